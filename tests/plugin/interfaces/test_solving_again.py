"""A problem with parameters, solved again and again: what is kept saves work, and never changes an answer."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.checks import assert_duals_are_optimal, clarabel
from support.models import minimise
from volcut.methods.interior import method
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator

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
