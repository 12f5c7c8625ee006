"""A linear program goes to HiGHS whole, ends at a vertex, and is checked like any other model."""

import cvxpy as cp
import highspy
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linear_sum_assignment

import linear_shapes
from support.checks import assert_matches_clarabel
from support.models import minimise
from volcut.masters import highs_whole
from volcut.masters.session import Session


def result_of(problem):
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize("route", ["simplex", "crossover"])
def test_an_assignment_with_ties_comes_back_whole(route, monkeypatch):
    monkeypatch.setattr(highs_whole, "_pivots_are_slow", lambda rows: route == "crossover")
    cost, X = np.random.default_rng(5).integers(1, 10, (60, 60)), cp.Variable((60, 60), nonneg=True)
    problem = minimise(cp.sum(cp.multiply(cost, X)), cp.sum(X, 0) == 1, cp.sum(X, 1) == 1)
    assert problem.solve(solver="VOLCUT") == pytest.approx(cost[linear_sum_assignment(cost)].sum())
    assert np.array_equal(X.value, X.value.round())
    assert (result_of(problem).route, result_of(problem).bound_source) == (route, "checked")


@pytest.mark.parametrize(
    ("family", "size", "route"),
    [
        (linear_shapes.packing, (80, 80), "simplex"),
        (linear_shapes.packing, (600, 300, 0.03), "crossover"),
        (linear_shapes.denoising, (12,), "simplex"),
        (linear_shapes.median_fit, (2000, 5), "newton"),
        (linear_shapes.packing, (3000, 20), "newton"),
    ],
)
def test_the_shape_decides_and_the_duals_are_right(family, size, route):
    problem = family(np.random.default_rng(0), *size)
    assert_matches_clarabel(problem)
    assert result_of(problem).route == route


def chain(length):
    x = cp.Variable(length)
    return x, [cp.diff(x) >= 1, x[0] == 0]


@pytest.mark.parametrize("crosses_over", [False, True])
def test_rays_prove_the_other_two_statuses(crosses_over, monkeypatch):
    monkeypatch.setattr(highs_whole, "_pivots_are_slow", lambda rows: crosses_over)
    x, rows = chain(700)
    short = minimise(x[3], *rows, x[5] + x[6] <= 10)
    assert short.solve(solver="VOLCUT") == np.inf and short.status == "infeasible"
    assert np.count_nonzero(rows[0].dual_value) == 6 and result_of(short).route in ("simplex", "crossover")
    endless = minimise(-x[-1], *rows)
    assert endless.solve(solver="VOLCUT") == -np.inf and endless.status == "unbounded"
    assert result_of(endless).ray[-1] > 0 and result_of(endless).route in ("simplex", "crossover")


def test_a_model_with_a_ray_and_no_point_is_infeasible():
    x, rows = chain(5)
    problem = minimise(-cp.Variable(), *rows, x[3] + x[4] <= 2)
    assert problem.solve(solver="VOLCUT") == np.inf and problem.status == "infeasible"


def test_a_wrong_vertex_is_refused_and_another_method_answers(monkeypatch):
    solution = Session.solution
    monkeypatch.setattr(highs_whole.WholeProgram, "solution", lambda self: [0 * v for v in solution(self._session)])
    problem = linear_shapes.packing(np.random.default_rng(0), 80, 80)
    assert_matches_clarabel(problem)
    assert result_of(problem).route == "interior"


def test_a_small_change_of_the_data_takes_few_pivots(monkeypatch):
    run, pivots = highspy.Highs.run, []

    def counted(highs):
        status = run(highs)
        pivots.append(highs.getInfo().simplex_iteration_count)
        return status

    monkeypatch.setattr(highspy.Highs, "run", counted)
    rng = np.random.default_rng(0)
    x, room = cp.Variable(80, nonneg=True), cp.Parameter(80, value=rng.uniform(1, 2, 80))
    problem = minimise(-cp.sum(x), rng.uniform(size=(80, 80)) @ x <= room)
    problem.solve(solver="VOLCUT")
    room.value = room.value * rng.uniform(0.999, 1.001, 80)
    value = problem.solve(solver="VOLCUT")
    assert 5 * pivots[1] < pivots[0] and value == pytest.approx(problem.solve(solver="CLARABEL"))


@given(st.integers(0, 10_000))
def test_the_last_basis_never_changes_the_answer(seed):
    rng = np.random.default_rng(seed)
    A, cost, x = cp.Parameter((6, 5)), cp.Parameter(5), cp.Variable(5, nonneg=True)
    problem = minimise(cost @ x, A @ x <= np.arange(6) - 1, cp.sum(x[:2]) == 1)
    for _ in range(4):
        A.value = sp.random_array((6, 5), density=0.8, rng=rng).toarray() * rng.choice([-1, 1], (6, 5))
        cost.value = rng.integers(-2, 3, 5)
        fresh = cp.Problem(problem.objective, problem.constraints).solve(solver="CLARABEL")
        assert problem.solve(solver="VOLCUT") == pytest.approx(fresh, rel=1e-5, abs=1e-6)
