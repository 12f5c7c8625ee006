"""Rows that say nothing go, and the values, duals and rays of the whole model come back."""

import cvxpy as cp
import numpy as np
import pytest

from support.models import minimise

NOISE = 0.1 + 0.2 - 0.3


@pytest.fixture
def solve(algorithm, capsys):
    def solved(problem, dropped):
        value = problem.solve(solver="VOLCUT", algorithm=algorithm, solver_verbose=True)
        log = capsys.readouterr().out
        assert f"{dropped} rows that say nothing" in log if dropped else "say nothing" not in log
        assert "without presolve" not in log
        return value

    return solved


@pytest.mark.parametrize("noise", [0.0, NOISE])
def test_values_and_duals_keep_their_places(noise, solve):
    x = cp.Variable(3)
    equalities = np.array([[noise, 0, -noise], [1, 1, 0]]) @ x == [0, 2]
    inequalities = np.array([[0, 0, 0], [0, -1, -1], [noise, noise, 0]]) @ x <= [5, -4, 0]
    assert solve(minimise(cp.sum_squares(x), equalities, inequalities), dropped=3) == pytest.approx(8)
    assert x.value == pytest.approx([0, 2, 2], abs=1e-4)
    assert inequalities.dual_value == pytest.approx([0, 4, 0], abs=1e-3)
    assert equalities.dual_value == pytest.approx([0, 0], abs=1e-3)
    assert equalities.dual_value[0] == inequalities.dual_value[0] == inequalities.dual_value[2] == 0


def test_farkas_multipliers_are_zero_on_the_rows_that_went(solve):
    x = cp.Variable(2)
    rows = np.array([[0, 0], [1, 1], [NOISE, 0], [-1, -1]]) @ x <= [1, 1, 0, -2]
    assert solve(minimise(x[0], rows), dropped=2) == np.inf
    assert rows.dual_value == pytest.approx([0, 1, 0, 1])


def test_a_row_of_noise_does_not_block_a_ray(solve):
    x = cp.Variable(2)
    problem = minimise(-x[0], np.array([[NOISE, NOISE], [1, -1]]) @ x == 0)
    assert solve(problem, dropped=1) == -np.inf
    assert problem.solver_stats.extra_stats.ray == pytest.approx([1, 1])


def test_an_empty_row_that_fails_stays(solve):
    x = cp.Variable(2)
    assert solve(minimise(cp.sum_squares(x), np.zeros(2) @ x <= -1), dropped=0) == np.inf


def test_a_small_row_that_is_no_noise_stays(solve):
    x = cp.Variable(2)
    problem = minimise(cp.sum_squares(x - 1), 1e-9 * cp.sum(x) <= 0)
    assert solve(problem, dropped=0) == pytest.approx(2, rel=1e-5)
