"""A limit in the middle of a step ends with the best point so far. The tests move the clock."""

import threading
import time
from concurrent.futures import ThreadPoolExecutor
from contextlib import nullcontext

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
import scipy.sparse as sp

import volcut
from support.models import minimise
from support.parts import N, huber, rows
from volcut.loop import formulation
from volcut.loop.ending import STALLED
from volcut.loop.loop import Loop
from volcut.loop.plan import Plan
from volcut.planning.planner import Planner
from volcut_oracles.from_cvxpy.built_parts import BuiltPart
from volcut_oracles.linalg import equalities, least_moves, square_roots
from volcut_oracles.support import clock

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LIMIT = 10
PATIENCE = 60  # seconds; only a failing test waits for them


class Time:
    def __init__(self):
        self.now = 0.0
        self.may_end = threading.Event()
        self.has_ended = False

    def endless(self, *args):
        self.now += 2 * LIMIT
        self.may_end.wait(PATIENCE)
        self.has_ended = True


@pytest.fixture
def moved(monkeypatch):
    own = Time()
    monkeypatch.setattr(time, "perf_counter", lambda: own.now)
    yield own
    own.may_end.set()


def result_of(problem, **options):
    problem.solve(solver="VOLCUT", time_limit=LIMIT, **options)
    return problem.solver_stats.extra_stats


def distance(x):
    return np.abs(x - 1).sum(), np.sign(x - 1)


@pytest.mark.parametrize("ending", ["time_limit", "interrupted"])
@pytest.mark.parametrize("has_executor", [False, True])
def test_a_batch_ends_early_and_its_answers_count(ending, has_executor, moved):
    values = []

    def slow(x):
        if len(values) == LIMIT and ending == "interrupted":
            raise KeyboardInterrupt
        if len(values) == LIMIT and has_executor:
            time.sleep(0.3)  # for the solve to take in the earlier ones
            moved.endless()
        moved.now += 1
        values.append(distance(x)[0])
        return distance(x)

    with ThreadPoolExecutor(1) if has_executor else nullcontext() as pool:
        result = volcut.minimize(slow, np.zeros(3), batch=40, sampler="regular", executor=pool, time_limit=LIMIT)
        assert (result.status, result.fun, result.oracle_calls) == (ending, min(values), len(values))
        assert LIMIT <= len(values) <= LIMIT + 1 and not moved.has_ended
        moved.may_end.set()
    assert len(values) <= LIMIT + 1


@pytest.mark.parametrize("integer", [False, True])
def test_a_sum_of_black_boxes_ends_between_two_calls(integer, moved):
    def slow(x):
        moved.now += 0.25
        return distance(x)

    x = cp.Variable(3, integer=integer)
    problem = minimise(sum(volcut.convex_function(slow, x + k / 7) for k in range(18)))
    result = result_of(problem)
    assert result.status == "time_limit" and moved.now <= LIMIT + 2
    if not integer:
        assert problem.value == pytest.approx(sum(distance(x.value + k / 7)[0] for k in range(18)))


def test_a_solve_within_a_black_box_has_its_own_limit(moved):
    def nested(x):
        moved.now += 2 * LIMIT
        inner.append(volcut.minimize(distance, np.zeros(1)))
        inner.append(volcut.convex_function(distance, cp.Constant(x)).value)
        return distance(x)

    inner = []
    assert volcut.minimize(nested, np.zeros(3), time_limit=LIMIT).fun == 3
    assert (inner[0].status, inner[1]) == ("optimal", 3)


def test_a_round_over_parts_ends_between_two_parts(moved, monkeypatch):
    def slow(part, values, question, args):
        moved.now += 0.25 * (question not in ("categories", "survey"))
        return answer(part, values, question, args)

    answer = BuiltPart.answer
    monkeypatch.setattr(BuiltPart, "answer", slow)
    data, x = rows(), cp.Variable(N)
    problem = minimise(volcut.sum_over(np.array_split(data, 12), huber, x))
    assert result_of(problem).status == "time_limit" and moved.now <= LIMIT + 2
    assert problem.value == pytest.approx(huber(data, x).value) == problem.objective.value


@pytest.mark.parametrize(("algorithm", "has_point"), [("kelley", True), ("volumetric", False)])
def test_the_qr_of_the_equalities_is_left_behind(algorithm, has_point, moved, monkeypatch):
    """Kelley's method needs it only for its sampler, and so has asked at a point before."""
    monkeypatch.setattr(clock, "_BRIEF", 0)
    monkeypatch.setattr(equalities, "_subspace", moved.endless)
    x = cp.Variable(4, bounds=[-1, 1])
    problem = minimise(cp.sum(cp.exp(x + np.arange(4) / 3)), cp.sum(x) == 0)
    result = result_of(problem, algorithm=algorithm, batch=3, sampler="gaussian")
    assert (result.status, result.fun < np.inf, moved.has_ended) == ("time_limit", has_point, False)


def test_a_limit_while_the_next_method_is_set_up_keeps_the_point(moved, monkeypatch):
    def stalled(loop):
        loop.ask([loop.state.program.start])
        return STALLED

    def plans(planner):
        first = next(iter(own_plans(planner)))
        return [first, Plan(**vars(first) | {"form": formulation.Form.LIFTED})]

    own_plans = Planner.plans
    monkeypatch.setattr(Planner, "plans", plans)
    monkeypatch.setattr(Loop, "run", stalled)
    monkeypatch.setattr(clock, "_BRIEF", 1)
    monkeypatch.setitem(formulation._REFORMULATIONS, formulation.Form.LIFTED, moved.endless)
    result = result_of(minimise(cp.norm(cp.Variable(4) - 1)), algorithm="volumetric")
    assert (result.status, result.fun, moved.has_ended) == ("time_limit", 2, False)


def test_the_factorisation_for_a_proof_is_left_behind(moved, monkeypatch):
    monkeypatch.setattr(least_moves, "_least_norm", moved.endless)
    with clock.in_force(LIMIT), pytest.raises(clock.OutOfTimeError):
        least_moves.least_norm(sp.eye_array(1000), np.ones(1000))


def test_the_convexity_test_of_a_pyomo_quadratic_is_left_behind(moved, monkeypatch):
    monkeypatch.setattr(square_roots, "_component_negativity", moved.endless)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(600))
    m.cost = pyo.Objective(expr=sum(m.x[i] * m.x[i] + 0.5 * m.x[i] * m.x[(i + 1) % 600] for i in range(600)))
    results = pyo.SolverFactory("volcut").solve(m, load_solutions=False, timelimit=LIMIT)
    assert (results.volcut.status, moved.has_ended) == ("time_limit", False)
