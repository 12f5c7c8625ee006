"""A cost that only forbids changes neither the optimum nor the duals of the rest."""

import cvxpy as cp
import numpy as np
import pytest
from scipy.optimize import linear_sum_assignment

from support.integers import solved
from support.models import maximise, minimise


@pytest.mark.parametrize("huge", [1e12, 1e20, 1e30])
@pytest.mark.parametrize("attribute", ["nonneg", "boolean"])
def test_forbidden_pairs(huge, attribute, algorithm):
    rng = np.random.default_rng(0)
    cost, is_banned = rng.uniform(1, 900, (5, 5)), (rng.random((5, 5)) < 0.6) & (np.eye(5) == 0)
    X = cp.Variable((5, 5), **{attribute: True})
    problem = minimise(cp.sum(cp.multiply(np.where(is_banned, huge, cost), X)), cp.sum(X, 0) == 1, cp.sum(X, 1) == 1)
    assert solved(problem, algorithm=algorithm).status == "optimal"
    assert problem.value == pytest.approx(cost[linear_sum_assignment(np.where(is_banned, np.inf, cost))].sum())


def test_the_duals_are_those_of_the_costs_as_written():
    x, slack = cp.Variable(), cp.Variable()
    limit, sign = x - slack <= 1, slack <= 0
    assert maximise(-cp.square(x - 3) + 1e15 * slack, limit, sign).solve(solver="VOLCUT") == pytest.approx(-4)
    assert (slack.value, limit.dual_value) == (0, pytest.approx(4))
    assert sign.dual_value == pytest.approx(1e15 + 4, rel=1e-15, abs=0)


@pytest.mark.parametrize("integer", [False, True])
def test_a_huge_cost_that_must_be_paid(integer):
    x = cp.Variable(2, nonneg=True, integer=integer)
    result = solved(minimise(x[0] + 1e12 * x[1], cp.sum(x) >= 5, x[0] <= 3))
    assert result.status == "optimal" and result.fun == pytest.approx(2e12 + 3, rel=1e-6)


def test_a_cost_that_was_cut_down_too_far():
    x = cp.Variable(2, nonneg=True)
    problem = minimise(1e12 * x[1] - cp.sqrt(x[0]) * 1e-3, x[0] <= 1 + 1e16 * x[1], x[1] <= 1)
    assert solved(problem).status == "optimal" and problem.value == pytest.approx(24e-4 - 5e-3)  # at x[0] = 25
