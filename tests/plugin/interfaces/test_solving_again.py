"""A problem with parameters, solved again and again: what is kept saves work, and never changes an answer."""

import sys
import threading
import time

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.checks import assert_duals_are_optimal, clarabel
from support.models import minimise
from volcut.masters.session import Session
from volcut.methods.interior import method
from volcut.planning import attempts, compiled
from volcut_oracles.forms import conic_memo
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.presolve import parabolas
from volcut_oracles.support.clock import OutOfTimeError
from volcut_oracles.support.memo import Memo

RNG = np.random.default_rng(0)
ROOT, ROWS = RNG.normal(size=(6, 6)), RNG.normal(size=(110, 4))


def controller(p):
    state, push = cp.Variable((2, 7)), cp.Variable((1, 6))
    motion = state[:, 1:] == np.array([[1, 0.2], [0, 0.97]]) @ state[:, :-1] + np.array([[0.02], [0.2]]) @ push
    cost = cp.sum_squares(state) + 0.3 * cp.sum_squares(push)
    return minimise(cost, state[:, 0] == p[:2], motion, cp.abs(push) <= 1 + p[2])


def trades(p):
    x = cp.Variable(6)
    cost = cp.sum_squares(ROOT @ x) + cp.sum(cp.abs(x - 0.1) ** 1.5) + p @ x[:3]
    return minimise(cost, x >= 0, cp.sum(x) == 1)


def ball(p):
    """The parameters are in the matrix, too."""
    x = cp.Variable(6)
    return minimise(cp.sum(x[:2]) + p[0] * x[5], cp.norm(ROOT[:5, :5] @ x[:5]) <= 1 + p[1], p[2] * x[5] <= 1)


def reductions(p):
    """At zero, presolve finds a limit of zero, a void row and a repeated equality."""
    x = cp.Variable(4)
    rows = [cp.sum_squares(x[:2] - 1) <= p[0] ** 2, p[1] * x[2] >= p[1], x[2] + x[3] == 0.5]
    return minimise(cp.log_sum_exp(x) + cp.sum_squares(x), *rows, x[2] + (1 + p[2]) * x[3] == 0.5)


def loop(p):
    x, tilt = cp.Variable(3), p[0]
    misses = [row[1:] @ x - row[0] for row in ROWS]
    weights = [tilt if k % 20 else p[k % 3] for k in range(len(ROWS))]
    terms = [cp.abs(miss) + weight * miss for miss, weight in zip(misses, weights, strict=True)]
    return minimise(sum(terms) + cp.square(x[0] - p[1]) + cp.norm(x) + cp.abs(cp.abs(x[1]) + 1), cp.abs(x) <= 9)


def vector_sum(p):
    x = cp.Variable(4, bounds=[-5, p[2] + 4])
    total = sum(p[k % 2] * (x - k) + cp.multiply(row, x) + row for k, row in enumerate(ROWS[:6])) + p[0] * x[0]
    return minimise(cp.sum(cp.huber(total, 2)) + cp.sum(cp.cummax(x)) + cp.sum(cp.exp(x)))


@pytest.mark.parametrize("build", [controller, trades, ball, reductions, loop, vector_sum])
@settings(max_examples=2)
@given(seed=st.integers(1, 10**6))
def test_each_of_a_sequence_of_changes_gets_its_own_answer(build, seed):
    rng = np.random.default_rng(seed)
    p = cp.Parameter(3, value=[0.5, 0.4, 0.3])
    problem = build(p)
    for _ in range(2 if build is loop else 6):
        problem.solve(solver="VOLCUT")
        reference = clarabel(problem, ignore_dpp=True)
        assert problem.status == reference.status.removesuffix("_inaccurate")
        tolerance = 1e-3 if build is reductions and not p.value[0] else 2e-6  # Clarabel gains by its violation there
        assert problem.value == pytest.approx(reference.value, rel=tolerance, abs=tolerance)
        factors = rng.choice([1.0, 1.03, 0.98, 0.0, -1.0, 4.0], 3)
        p.value = np.clip(np.where(p.value, p.value, 0.6) * factors, -3, 3)


@pytest.mark.parametrize("build", [controller, trades])
def test_a_small_change_takes_fewer_steps_and_no_new_setup(build, monkeypatch):
    p = cp.Parameter(3, value=[0.5, 0.4, 0.3])
    problem = build(p)
    problem.solve(solver="VOLCUT", algorithm="analytic")
    cold = problem.solver_stats.extra_stats
    monkeypatch.setattr(method, "equilibrated", None)
    p.value = 1.01 * p.value
    problem.solve(solver="VOLCUT", algorithm="analytic")
    warm = problem.solver_stats.extra_stats
    assert (warm.route, warm.status, warm.bound_source) == ("interior", "optimal", "checked")
    assert warm.newton_steps < cold.newton_steps and warm.oracle_calls < cold.oracle_calls
    assert_duals_are_optimal(problem)


def test_a_warm_start_gives_way_when_the_optimum_is_gone():
    p = cp.Parameter(3, value=[-0.5, 0.4, 0.3])
    problem = ball(p)
    for first, second, status in [(-0.5, 0.4, "optimal"), (0.5, 0.4, "unbounded"), (-0.5, -2, "infeasible")] * 2:
        p.value = [-0.5, 0.4, 0.3]
        problem.solve(solver="VOLCUT", algorithm="analytic")
        p.value = [first, second, 0.3]
        problem.solve(solver="VOLCUT", algorithm="analytic")
        assert problem.status == status


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_limit_after_a_warm_start_leaves_a_point():
    p = cp.Parameter(3, value=[0.5, 0.4, 0.3])
    problem = trades(p)
    problem.solve(solver="VOLCUT", algorithm="analytic")
    problem.solve(solver="VOLCUT", algorithm="analytic", time_limit=1e-9)
    assert problem.status == "user_limit" and np.isfinite(problem.solver_stats.extra_stats.fun)


def test_the_terms_of_a_loop_are_translated_once(monkeypatch):
    p = cp.Parameter(3, value=[0.5, 0.4, 0.3])
    problem = loop(p)
    problem.solve(solver="VOLCUT")
    nodes, translated = [], CvxpyTranslator._translated
    monkeypatch.setattr(CvxpyTranslator, "_translated", lambda t, node: nodes.append(node) or translated(t, node))
    problem.solve(solver="VOLCUT")
    assert len(nodes) < 10


def test_a_parameter_beside_an_atoms_arguments_is_read_again():
    x, p = cp.Variable(), cp.Parameter(nonneg=True, value=2.0)
    problem = minimise(cp.huber(x, p), x >= 3)
    for p.value in (2.0, 1.5, 4.0):
        assert problem.solve(solver="VOLCUT") == pytest.approx(cp.huber(cp.Constant(3.0), p.value).value)
        assert problem.solution.opt_val == pytest.approx(problem.value)


@pytest.mark.parametrize("exponent", [1.5, 2, 3])
def test_a_power_of_an_absolute_value_is_even(exponent, algorithm):
    x = cp.Variable(2)
    minimise(cp.sum(cp.abs(x) ** exponent) + exponent * (x[0] - x[1])).solve(solver="VOLCUT", algorithm=algorithm)
    assert x.value == pytest.approx([-1, 1], abs=1e-3)


def lasso(p):
    x = cp.Variable(4)
    return minimise(cp.sum_squares(ROWS[:20] @ x - ROWS[20:40, 0]) + cp.abs(p[0]) * cp.norm1(x) + p[1:] @ x[:2])


def tracking(p):
    """The parameters are within atoms, and limit a square."""
    x = cp.Variable(3)
    return minimise(cp.sum_squares(ROOT[:, :3] @ (x - p)) - cp.sum(cp.entr(x)), cp.sum_squares(x) <= 2 + p[0])


def shipping(p):
    x = cp.Variable((3, 3))
    rows = [cp.sum(x, axis=0) >= p, cp.sum(x, axis=1) <= 2, x[0, 0] + p[2] * x[1, 1] <= 1, x >= p[1] / 4]
    return minimise(cp.sum(cp.multiply(np.abs(ROOT[:3, :3]), x)) + p[0] * x[2, 2], *rows)


def parabola(p):
    """Presolve turns this cone if the data is wide, and the second parameter is 1 or -1."""
    x, v = cp.Variable(2), cp.Variable()
    return minimise(
        1e-5 * cp.sum(x) + v + 2 + p[0] * x[0], cp.SOC(v + 1 + p[2], cp.hstack([2 * x, p[1] * v - 1])), v <= 9
    )


def forget_all(monkeypatch):
    modules = [module for name, module in sys.modules.items() if name.startswith("volcut")]
    for module in modules:
        for name, value in [*vars(module).items()]:
            if isinstance(value, Memo):
                monkeypatch.setattr(module, name, Memo())


CHANGES = st.lists(
    st.tuples(st.integers(0, 2), st.sampled_from([0.0, 0.31, 0.52, -0.5, 1.0, 2.9])), min_size=4, max_size=6
)


@pytest.mark.parametrize("build", [controller, trades, reductions, lasso, tracking, shipping, parabola])
@settings(max_examples=3)
@given(changes=CHANGES)
def test_a_solve_after_changes_in_place_agrees_with_one_that_remembers_nothing(build, changes):
    p = cp.Parameter(3, value=np.array([0.5, 0.4, 0.3]))
    problem = build(p)
    problem.solve(solver="VOLCUT")
    for place, value in changes:
        p.value[place] = value
        problem.solve(solver="VOLCUT")
        fresh = build(cp.Parameter(3, value=p.value.copy()))
        with pytest.MonkeyPatch.context() as patch:
            forget_all(patch)
            fresh.solve(solver="VOLCUT")
        assert problem.status == fresh.status
        assert problem.value == pytest.approx(fresh.value, rel=2e-6, abs=1e-7)


def test_new_constants_need_no_conic_form_no_shape_and_no_search_for_parabolas(monkeypatch):
    x, limit = cp.Variable(6), cp.Parameter(value=1.0)
    problem = minimise(1e-5 * x[0] + cp.sum(x[1:]), cp.norm(ROOT @ x) <= limit)
    problem.solve(solver="VOLCUT", algorithm="analytic")
    first = problem.value
    for module, name in [(conic_memo, "conic_form"), (compiled, "shape_of"), (parabolas, "with_products")]:
        monkeypatch.setattr(module, name, lambda *args: pytest.fail("It was not kept."))
    limit.value = 2.0
    assert problem.solve(solver="VOLCUT", algorithm="analytic") == pytest.approx(2 * first)
    assert_duals_are_optimal(problem)


def test_a_remembered_conic_form_shares_no_array_with_the_user():
    def lowest(centre):
        x = cp.Variable(3)
        return minimise(cp.sum_squares(x - centre) + cp.sum_squares(x + centre), x[0] >= 1).solve(
            solver="VOLCUT_ANALYTIC"
        )

    centre = np.array([0.5, 1.5, 2.5])
    lowest(centre)
    centre *= 3
    assert lowest(centre / 3) == pytest.approx(2 + 2 * 8.75)


def test_highs_keeps_its_model_while_the_rows_stay_and_keeps_no_thread(monkeypatch):
    added, add_rows = [], Session.add_rows
    monkeypatch.setattr(Session, "add_rows", lambda *args: added.append(1) or add_rows(*args))
    p = cp.Parameter(3, value=[0.5, 0.4, 0.3])
    problem, threads = shipping(p), set(threading.enumerate())
    for p.value, count in [([0.5, 0.4, 0.3], 1), ([-0.9, 0.7, 0.3], 1), ([0.5, 0.4, 0.6], 2), ([0.2, 0.1, 0.6], 2)]:
        assert problem.solve(solver="VOLCUT") == pytest.approx(clarabel(problem).value, abs=1e-7)
        assert len(added) == count
    for thread in set(threading.enumerate()) - threads:
        thread.join(5)
        assert not thread.is_alive()


@pytest.mark.parametrize("sense, term", [(cp.Minimize, cp.square), (cp.Maximize, lambda u: cp.log(9 + u) - cp.abs(u))])
def test_the_value_of_a_long_sum_is_cvxpys_own_and_is_computed_once(sense, term, monkeypatch):
    x = cp.Variable(3)
    problem = cp.Problem(sense(sum(term(row[1:] @ x - row[0]) for row in ROWS[:30])))
    with monkeypatch.context() as patch:
        patch.setattr(sense, "value", None)
        problem.solve(solver="VOLCUT")
    assert problem.value == problem.objective.value and isinstance(problem.value, np.float64)


def test_the_presolve_of_a_retry_has_the_time_limit(monkeypatch):
    def step(model, aims):
        deadlines.append(model.clock.deadline)
        raise OutOfTimeError

    deadlines = []
    monkeypatch.setattr(attempts, "_RETRIES", [attempts._Retry("again", lambda last: True, lambda steps: [step])])
    problem = trades(cp.Parameter(3, value=[0.5, 0.4, 0.3]))
    problem.solve(solver="VOLCUT", time_limit=1000)
    assert problem.status == "optimal" and 0 < deadlines[0] - time.perf_counter() < 1001
