"""VOLCUT inside CVXPY: pickles and copies, the bisection, other solvers' warnings, and a later release's classes."""

import copy
import copyreg
import io
import pickle
import time
import warnings
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.constraints.constraint import Constraint
from cvxpy.reductions.cone2cone.exact import ExactCone2Cone
from cvxpy.reductions.dcp2cone.canonicalizers import CANON_METHODS
from hypothesis import given
from hypothesis import strategies as st

import volcut
from support.checks import clarabel, run_python
from support.models import minimise
from volcut.interfaces import cvxpy_solver
from volcut.result import Status


def lasso(seed, rows=12):
    rng = np.random.default_rng(seed)
    x, weight = cp.Variable(3), cp.Parameter(nonneg=True, value=1.0)
    fit = cp.sum_squares(rng.normal(size=(rows, 3)) @ x - rng.normal(size=rows))
    return minimise(fit + weight * cp.norm1(x), *(rng.normal(size=3) @ x <= rng.normal() for _ in range(6)))


def pickled(problem):
    return pickle.loads(pickle.dumps(problem))


def assert_is_right(problem):
    reference = clarabel(problem)
    problem.solve(solver="VOLCUT")
    assert problem.status == reference.status
    assert problem.value == pytest.approx(reference.solution.opt_val, rel=1e-5, abs=1e-6)


@given(st.integers(0, 10**6), st.sampled_from([pickled, copy.copy, copy.deepcopy]), st.floats(0.1, 10))
def test_a_pickle_or_a_copy_changes_neither_status_nor_value(seed, duplicate, weight):
    problem = lasso(seed)
    problem.solve(solver="VOLCUT")
    twin = duplicate(problem)
    for each in (problem, twin):
        each.parameters()[0].value = weight
        each.solve(solver="VOLCUT")
    assert twin.status == problem.status
    assert twin.value == pytest.approx(problem.value, rel=1e-5)
    assert_is_right(problem)


def test_a_pickle_holds_no_further_copy_of_the_data():
    problem = lasso(1, rows=20_000)
    before = len(pickle.dumps(problem))
    problem.solve(solver="VOLCUT")
    assert len(pickle.dumps(problem)) < before + 50_000


def test_the_cache_in_an_earlier_releases_pickle_is_dropped():
    class Earlier(pickle.Pickler):
        def reducer_override(self, item):
            if isinstance(item, cvxpy_solver._Memory):
                state = {"pieces": item.cache.base.pieces, "warm_start": item.warm_start}
                return copyreg.__newobj__, (type(item),), state
            return NotImplemented

    problem, file = lasso(1), io.BytesIO()
    problem.solve(solver="VOLCUT")
    Earlier(file).dump(problem)
    twin = pickle.loads(file.getvalue())
    assert twin._solver_cache["VOLCUT"].cache.base is None
    assert_is_right(twin)


def test_hidden_variables_do_not_take_the_ids_in_another_processs_pickle():
    parts = [cp.Variable(var_id=k) for k in range(1, 30)]
    x = cp.hstack(parts)
    problem = minimise(cp.sum(cp.cummax(x)), x >= -np.arange(29), x[1:] <= -1)
    code = "import pickle, sys, volcut; print(pickle.load(sys.stdin.buffer).solve(solver='VOLCUT'))"
    assert float(run_python(code, pickle.dumps(problem))) == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize("rows", [1, 20_000])
def test_a_constant_changed_in_place_is_read_again(rows):
    x, data = cp.Variable(2), cp.Constant(np.ones((rows, 2)))
    problem = minimise(-cp.Parameter(value=1.0) * cp.sum(x), data @ x <= 1, x >= 0)
    assert problem.solve(solver="VOLCUT") == pytest.approx(-1)
    data.value[:] = 0.5
    assert problem.solve(solver="VOLCUT") == pytest.approx(-2)


def test_bounds_that_are_parameters():
    low = cp.Parameter(2)
    problem = minimise(cp.sum_squares(cp.Variable(2, bounds=[low, 9])))
    for low.value in ([1, 2], [3, -1], [0.5, 0.5]):
        assert problem.solve(solver="VOLCUT") == pytest.approx(np.sum(np.maximum(low.value, 0) ** 2))


def test_a_cache_that_fails_the_audit_is_replaced():
    x = cp.Variable(2)
    shifted = x - 1
    problem = minimise(cp.norm(cp.Parameter(value=1.0) * shifted) + 0.1 * cp.sum(x))
    problem.solve(solver="VOLCUT")
    pieces = problem._solver_cache["VOLCUT"].cache.base.pieces
    pieces[id(shifted)] = (shifted, pieces[id(shifted)][1] + 5.0)
    assert problem.solve(solver="VOLCUT") == pytest.approx(0.2) and problem.status == "optimal"


def ratio():
    u, v = cp.Variable(), cp.Variable(pos=True)
    return cp.Problem(cp.Maximize(cp.sqrt(u) / v), [cp.exp(u) <= v])


def after_steps(monkeypatch, count, change):
    """From this step of the bisection on, `change` sees each solution."""
    solve, steps = cvxpy_solver.solve, []

    def changed(model, options, *rest):
        steps.append(options)
        solution = solve(model, options, *rest)
        return change(solution) if len(steps) > count else solution

    monkeypatch.setattr(cvxpy_solver, "solve", changed)
    return steps


def ending(status):
    return lambda solution: replace(solution, result=replace(solution.result, status=status))


def interrupt(solution):
    raise KeyboardInterrupt


def test_the_bisection_passes_options_on(monkeypatch):
    steps = after_steps(monkeypatch, np.inf, None)
    value = ratio().solve(solver="VOLCUT", qcp=True, algorithm="kelley", feas_tol=1e-8, eps=1e-4, time_limit=60)
    assert value == pytest.approx((2 * np.e) ** -0.5, abs=2e-4)
    assert {(each.algorithm, each.feas_tol) for each in steps} == {("kelley", 1e-8)}
    assert 60 > steps[0].time_limit > steps[-1].time_limit
    with pytest.raises(ValueError, match="no option 'tolerance'"):
        ratio().solve(solver="VOLCUT", qcp=True, tolerance=1e-3)


@pytest.mark.filterwarnings("ignore:Solver failed")
@pytest.mark.parametrize(
    "change",
    [interrupt, *map(ending, (Status.INTERRUPTED, Status.TIME_LIMIT, Status.STALLED, Status.OPTIMAL_INACCURATE))],
)
def test_an_unproved_step_decides_nothing(monkeypatch, change):
    after_steps(monkeypatch, 8, change)
    problem = ratio()
    with pytest.warns(UserWarning, match="bisection ended"):
        problem.solve(solver="VOLCUT", qcp=True, max_iters=20)
    assert problem.status == "user_limit" and problem.constraints[0].violation() < 1e-6
    assert 0 < problem.value < (2 * np.e) ** -0.5


def test_a_bound_without_a_proof_makes_the_bisection_inaccurate(monkeypatch):
    doubt = ending(Status.INFEASIBLE_INACCURATE)
    after_steps(monkeypatch, 0, lambda found: doubt(found) if found.result.status == "infeasible" else found)
    problem = ratio()
    with pytest.warns(UserWarning, match="bisection ended"):
        assert problem.solve(solver="VOLCUT", qcp=True) == pytest.approx((2 * np.e) ** -0.5, abs=1e-5)
    assert problem.status == "optimal_inaccurate"


def test_the_bisection_ends_inside_an_open_level_set():
    x = cp.Variable()
    assert cp.Problem(cp.Maximize(cp.ceil(x)), [x >= 11.9, x <= 15.8]).solve(solver="VOLCUT", qcp=True) == 16
    assert minimise(cp.floor(x), x >= -11.9, x <= -3).solve(solver="VOLCUT", qcp=True) == -12
    impossible = minimise(cp.ceil(x), x >= 1, x <= 0)
    assert impossible.solve(solver="VOLCUT", qcp=True) == np.inf and impossible.status == "infeasible"


def test_the_time_limit_is_for_the_whole_bisection(monkeypatch):
    after_steps(monkeypatch, 8, lambda solution: time.sleep(0.6) or solution)
    started = time.perf_counter()
    with pytest.warns(UserWarning, match="time_limit"):
        ratio().solve(solver="VOLCUT", qcp=True, time_limit=2)
    assert time.perf_counter() - started < 4
    with pytest.raises(cp.SolverError, match="no feasible point"):
        ratio().solve(solver="VOLCUT", qcp=True, time_limit=0)


def test_the_bisection_passes_a_refusal_on():
    count = cp.Variable()
    with pytest.raises(volcut.ModelError, match="infinite value"):
        minimise(cp.ceil(count), count == np.inf).solve(solver="VOLCUT", qcp=True)


def test_other_solvers_warnings_point_at_the_users_line():
    x, weight = cp.Variable(), cp.Parameter(value=1.0)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        minimise(weight * weight * x, x >= 1).solve(solver="CLARABEL")
        minimise(cp.ceil(x), x + cp.sum(cp.Variable((1, 1, 1), nonpos=True)) >= 0.5).solve(solver="SCS", qcp=True)
    assert len(caught) > 1 and {each.filename for each in caught} == {__file__}


def test_an_atom_whose_name_is_a_function():
    code = """
import cvxpy as cp
HuberAtom = cp.huber
cp.huber = lambda x, M=1: HuberAtom(x, M)
cp.log1p = lambda x: cp.log(1 + x)
del cp.conv
import volcut, volcut_oracles
x = cp.Variable()
(cut,) = volcut_oracles.CvxpyOracle([cp.huber(x) <= 1]).separate({x: 3.0})  # refused unless it is native
print(cut.bound, cp.Problem(cp.Maximize(cp.log1p(x) + cp.log(x)), [x <= 1]).solve(solver="VOLCUT"))
"""
    assert [float(word) for word in run_python(code).split()] == pytest.approx([1, np.log(2)])


class Rotated(Constraint):
    """2 y z >= |x|² with y, z >= 0."""

    def __init__(self, x, y, z, constr_id=None):
        super().__init__([x, y, z], constr_id)

    def get_data(self):
        return [self.id]

    def name(self):
        return "Rotated"

    def is_dcp(self, dpp=False):
        return True

    is_dgp = residual = None

    def save_dual_value(self, value):
        self.saved = value


def as_second_order(constraint, args, solver_context=None):
    x, y, z = args
    return cp.SOC(y + z, cp.hstack([y - z, np.sqrt(2) * x])), []


class RotatedConversion:
    source = Rotated
    targets = frozenset({cp.SOC})
    canonicalize = staticmethod(as_second_order)

    @staticmethod
    def recover_dual(constraint, dual, inverse_data, duals):
        return np.r_[np.sqrt(2) * dual[2:], dual[0] + dual[1], dual[0] - dual[1]]


@pytest.mark.parametrize("route", ["conversion", "canonicaliser", "none"])
def test_an_unknown_constraint_class(monkeypatch, route):
    x, y, z = cp.Variable(2), cp.Variable(), cp.Variable()
    cone = Rotated(x, y, z)
    problem = minimise(y + 2 * z, cone, x == [3, 4])
    if route == "none":
        with pytest.raises(volcut.ModelError, match=r"constraint 0 .* no conic form"):
            problem.solve(solver="VOLCUT")
        return
    if route == "conversion":
        monkeypatch.setattr(ExactCone2Cone, "CONVERSIONS", [*ExactCone2Cone.CONVERSIONS, RotatedConversion])
    else:
        monkeypatch.setitem(CANON_METHODS, Rotated, as_second_order)
    assert problem.solve(solver="VOLCUT") == pytest.approx(10, 1e-6) and problem.status == "optimal"
    expected = [-1.2, -1.6, 1, 2] if route == "conversion" else [1.5, -0.5, -1.2 / 2**0.5, -1.6 / 2**0.5]
    assert cone.saved == pytest.approx(expected, abs=1e-3)
