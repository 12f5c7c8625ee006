"""An exception in the user's code reaches the caller as it is, whichever call raises it."""

import itertools
import os
import traceback
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from matplotlib.figure import Figure

import volcut
from support.models import minimise
from volcut import plots
from volcut_oracles import CvxpyOracle
from volcut_oracles.support.errors import TooLargeError

ERRORS = [StopIteration, ValueError, ZeroDivisionError, TooLargeError, np.linalg.LinAlgError, cp.SolverError]


class Code:
    """A function, a set and a callback, which count their calls together. One of these raises."""

    def __init__(self, error=None, failing=None):
        self.error, self.failing, self.calls = error, failing, itertools.count()

    def callback(self, _):
        if next(self.calls) == self.failing:
            raise self.error

    def f(self, x):
        self.callback(x)
        return np.abs(x - 2).sum(), np.sign(x - 2)

    def separate(self, x):
        self.callback(x)
        return None if x.sum() >= 1.5 else (-np.ones_like(x), -1.5)


def in_cvxpy(code, integer=False):
    x = cp.Variable(2, integer=integer, bounds=[0, 1])
    problem = minimise(volcut.convex_function(code.f, x), volcut.convex_set(code.separate, x))
    problem.solve(solver="VOLCUT", callback=code.callback)


def by_bisection(code):
    x = cp.Variable(2, pos=True)
    constraints = [volcut.convex_set(code.separate, x), x >= 0.1, x <= 1]
    minimise(x[0] / x[1], *constraints).solve(solver="VOLCUT", qcp=True, eps=0.1, callback=code.callback)


def in_pyomo(code, has_set=False):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 2))
    m.p = pyo.Param(initialize=1.0, mutable=True)
    m.f = pyo.ExternalFunction(lambda u: code.f(np.array([u]))[0], lambda args, fixed: code.f(np.array(args))[1])
    m.cost = pyo.Objective(expr=m.x if has_set else m.f(m.x) + m.f(m.p))
    if has_set:
        m.inside = pyo.Constraint(expr=volcut.convex_set(code.separate, [m.x]))
    pyo.SolverFactory("volcut").solve(m)


def in_a_conflict(code):
    x = cp.Variable(2)
    volcut.find_conflict(minimise(0, volcut.convex_set(code.separate, x), x <= 0.5), callback=code.callback)


def on_threads(code):
    with ThreadPoolExecutor(1) as pool:
        volcut.minimize(code.f, np.zeros(2), (0, 1), code.separate, executor=pool)


def without_a_solve(code):
    x = cp.Variable(2, value=np.zeros(2))
    function, inside = volcut.convex_function(code.f, x), volcut.convex_set(code.separate, x)
    return function.value, function.grad, inside.violation(), CvxpyOracle([inside]).separate()


ROUTES = {
    "minimize": lambda code: volcut.minimize(code.f, np.zeros(2), (0, 1), code.separate, callback=code.callback),
    "find_point": lambda code: volcut.find_point(code.separate, 2),
    "find_matrix": lambda code: volcut.find_matrix(code.separate, 2),
    "threads": on_threads,
    "cvxpy": in_cvxpy,
    "integers": lambda code: in_cvxpy(code, integer=True),
    "bisection": by_bisection,
    "conflict": in_a_conflict,
    "values": without_a_solve,
    "pyomo_function": in_pyomo,
    "pyomo_set": lambda code: in_pyomo(code, has_set=True),
}


@pytest.mark.parametrize("route", ROUTES)
def test_the_first_calls_and_the_last(route):
    """The last are those of the audit."""
    ROUTES[route](sound := Code())
    calls = range(next(sound.calls))
    assert calls
    for kind, failing in itertools.product(ERRORS, {*calls[:2], len(calls) // 2, *calls[-3:]}):
        error = kind("mine")
        with pytest.raises(kind) as caught:
            ROUTES[route](Code(error, failing))
        assert caught.value is error


def test_from_a_picture():
    code = Code(StopIteration())
    result = volcut.minimize(code.f, np.zeros(2), (0, 1), code.separate, history=True)
    code.failing = next(code.calls) + 1
    with pytest.raises(StopIteration):
        plots.still(result, 1, ax=Figure().subplots())


def test_from_another_process_with_its_traceback():
    here = os.getpid()

    def f(x):
        return (x @ x, 2 * x) if os.getpid() == here else next(iter(()))

    with ProcessPoolExecutor(1) as pool, pytest.raises(StopIteration) as caught:
        volcut.minimize(f, np.ones(2), executor=pool)
    assert ", in f\n" in "".join(traceback.format_exception(caught.value))


@pytest.mark.parametrize("qcp", [False, True])
def test_that_of_a_build_is_the_cause(qcp):
    x = cp.Variable(2, pos=True)
    problem = minimise(x[0] / x[1] if qcp else x[0], volcut.for_all([1], lambda part, y: next(iter(())), x))
    with pytest.raises(volcut.ModelError, match="build raised StopIteration") as caught:
        problem.solve(solver="VOLCUT", qcp=qcp)
    assert isinstance(caught.value.__cause__, StopIteration)
