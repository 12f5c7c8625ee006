"""A far point is excused its rounding only where the data sends it there."""

import cvxpy as cp
import numpy as np
import pytest

from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.structure.far_points import FarPoint

x = cp.Variable(3)


def far(point, *constraints):
    return FarPoint(CvxpyTranslator(cp.Problem(cp.Minimize(0), list(constraints))).model, np.array(point), 1e-7)


def test_a_demand_reaches_only_through_tight_rows():
    constraints = x[0] >= 1e13, x[1] == x[0], x[2] <= x[1]
    assert far([1e13, 1e13, 1e13], *constraints).caps().tolist() == [1e16] * 3
    assert far([1e13, 1e13, -1e13], *constraints).caps().tolist() == [1e16, 1e16, 1e9]


def test_a_small_constant_limits_a_huge_one_unless_the_rows_can_hold():
    point, constraints = [1e15, 1e15, 1], [x[0] >= 1e15, x[0] - x[1] >= x[2], x[2] >= 1]
    assert far(point, *constraints).caps().max() == 1e18
    assert far(point, *constraints, x[1] >= x[0]).caps().max() <= 1e10
    assert far(point, *constraints, cp.SOC(x[1], x[:1])).caps().max() <= 1e10


def test_a_row_that_holds_only_in_doubles_is_found():
    constraints = [x[0] + x[1] - x[2] >= 0, x[1] <= -1, x[0] <= x[2], x[0] == 1e17]
    x.value = np.array([1e17, -1, 1e17])
    assert all(each.violation() == 0 for each in constraints)
    assert "is violated by 1 in exact" in far(x.value, *constraints).hidden_violation
    assert far(x.value, *constraints[1:]).hidden_violation is None


@pytest.mark.parametrize("size", [1e12, 1e14])
@pytest.mark.parametrize("spill", [0, 1])
def test_huge_flows_are_solved_beside_small_constants(size, spill):
    flows, shares = cp.Variable(3, nonneg=True), cp.Variable(2, nonneg=True)
    balance = [0.3 * flows[0] + 0.7 * flows[1] == 0.9 * flows[2] + spill, flows[2] >= size, flows[0] == 1.7 * flows[1]]
    problem = cp.Problem(cp.Minimize(cp.sum(flows) + shares[0]), [*balance, cp.sum(shares) == 1])
    assert problem.solve(solver="VOLCUT") == pytest.approx(size * (1 + 2.7 * 0.9 / 1.21))
    assert problem.status == "optimal"


def test_a_huge_multiple_of_an_integer_excuses_nothing():
    switch, y = cp.Variable(boolean=True), cp.Variable()
    constraints = [y <= 2 + 1e13 * (1 - switch), switch >= 1]
    assert far([2, 1], *constraints).hidden_violation is None
    assert "violated by 0.125" in far([2.125, 1], *constraints).hidden_violation
