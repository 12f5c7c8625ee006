"""Nearly collinear columns are taken apart, and values, duals and rays come back in the user's variables."""

import cvxpy as cp
import numpy as np
import pytest

from support.models import minimise

NOTE = "nearly collinear columns taken apart"
FIRST_DAY = 730_000.0
DAYS = np.arange(20.0)
DATES = np.c_[np.ones(20), FIRST_DAY + DAYS]
SALES = 3 + 0.5 * DAYS + np.cos(DAYS)


@pytest.fixture
def solve(algorithm, capsys):
    def solved(problem, applies=True, **options):
        value = problem.solve(solver="VOLCUT", algorithm=algorithm, solver_verbose=True, **options)
        log = capsys.readouterr().out
        assert (NOTE in log) == applies
        assert "without presolve" not in log
        return value

    return solved


def capped_fit(columns, x):
    cap = columns[-1] @ x <= 10
    return minimise(cp.sum(cp.huber(columns @ x - SALES)), cap), cap


@pytest.mark.parametrize("slope_bounds", [None, [[-np.inf, 0], [np.inf, 0.2]]])
def test_values_and_duals_are_those_of_the_centred_model(slope_bounds, solve):
    bounds = slope_bounds and list(np.array(slope_bounds))
    x = cp.Variable(2, bounds=bounds)
    centred = cp.Variable(2, bounds=bounds)
    problem, cap = capped_fit(DATES, x)
    reference, reference_cap = capped_fit(np.c_[np.ones(20), DAYS], centred)
    assert solve(problem) == pytest.approx(reference.solve(solver="CLARABEL"), rel=1e-6)
    assert [x.value[0] + FIRST_DAY * x.value[1], x.value[1]] == pytest.approx(centred.value, abs=1e-3)
    assert cap.dual_value == pytest.approx(reference_cap.dual_value, abs=1e-2)


def test_the_ray_is_in_the_users_variables(solve):
    x = cp.Variable(2)
    heights = DATES @ x
    problem = minimise(heights[0] - heights[-1], heights >= 0, heights[0] <= 1)
    assert solve(problem) == -np.inf
    ray = problem.solver_stats.extra_stats.ray
    assert ray[1] > 0 and ray[0] == pytest.approx(-FIRST_DAY * ray[1], rel=1e-9)


def test_farkas_multipliers_cancel_the_users_columns(solve):
    x = cp.Variable(2)
    above = DATES @ x >= SALES - 0.1
    below = DATES @ x <= SALES + 0.1
    assert solve(minimise(0, above, below)) == np.inf
    net = above.dual_value - below.dual_value
    assert [net.sum(), net @ DAYS] == pytest.approx([0, 0], abs=1e-7)
    assert above.dual_value @ (SALES - 0.1) - below.dual_value @ (SALES + 0.1) == pytest.approx(1)


def test_columns_that_are_well_apart_stay(solve):
    x = cp.Variable(2)
    solve(minimise(cp.sum_squares(np.c_[np.ones(20), DAYS] @ x - SALES)), applies=False)
    assert x.value == pytest.approx(np.polyfit(DAYS, SALES, 1)[::-1], abs=1e-3)
