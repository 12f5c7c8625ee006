import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.checks import clarabel
from support.models import ORDINARY, random_model
from volcut_oracles import CvxpyOracle, ModelError


def left_side(cut, point):
    return sum((cut.coefficients[v] * point[v]).sum() for v in cut.coefficients)


def assert_cuts_keep_the_set(constraints, rng):
    """Clarabel maximises each cut's left side over the set."""
    variables = cp.Problem(cp.Minimize(0), constraints).variables()
    oracle, seen = CvxpyOracle(constraints), 0
    for scale in (0.0, 1.0, 30.0):
        point = {v: scale * rng.standard_normal(v.shape) for v in variables}
        for cut in oracle.separate(point, max_cuts=3):
            seen += 1
            assert left_side(cut, point) - cut.bound == pytest.approx(cut.violation)
            side = sum(cp.sum(cp.multiply(a, v)) for v, a in cut.coefficients.items())
            assert clarabel(cp.Problem(cp.Maximize(side), constraints)).value <= cut.bound + 1e-5 * (1 + abs(cut.bound))
    return seen


@pytest.mark.parametrize("name", ["risk_limit", "second_order_cones", "exponential_cones", "power_cones", "lyapunov"])
def test_no_cut_removes_a_feasible_point(name):
    rng = np.random.default_rng(0)
    assert assert_cuts_keep_the_set(ORDINARY[name](rng).constraints, rng) > 0


@given(st.integers(0, 10**6))
def test_no_cut_removes_a_feasible_point_of_a_random_model(seed):
    rng = np.random.default_rng(seed)
    assert_cuts_keep_the_set(random_model(rng).constraints, rng)


def test_a_cut_names_its_constraint():
    x = cp.Variable(2, nonneg=True, name="x")
    ball, row = (cp.norm(x) <= 1).set_label("ball"), x <= [5, 0.5]
    oracle = CvxpyOracle([ball, row])
    assert oracle.separate({x: [0.1, 0.1]}) == []
    cuts = oracle.separate({x: [-3.0, 4.0]})
    assert [cut.name for cut in cuts] == [
        "constraint 'ball'",
        "constraint 1 (x <= [5. 0.5]) at [1]",
        "the attribute nonneg of x",
    ]
    assert all(cut.constraint is source for cut, source in zip(cuts, [ball, row, x], strict=True))
    assert cuts[0].coefficients[x] / cuts[0].bound == pytest.approx([-0.6, 0.8])


def test_the_point_defaults_to_the_values():
    x = cp.Variable(2, name="x")
    oracle = CvxpyOracle([cp.sum(x) == 1])
    with pytest.raises(ValueError, match="x has no value"):
        oracle.separate()
    with pytest.raises(ValueError, match=r"shape \(2,\)"):
        oracle.separate({x: [1.0]})
    x.value = np.zeros(2)
    assert oracle.separate()[0].violation == 1


def test_refusals():
    x = cp.Variable(2)
    with pytest.raises(cp.DCPError):
        CvxpyOracle([cp.norm(x) >= 1])
    with pytest.raises(ModelError, match="hidden variables"):
        CvxpyOracle([cp.cummax(x) <= 1])
