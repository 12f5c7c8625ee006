"""Squares that are limited to zero end with a proof, at the optimum of the equalities that they stand for."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

from support.models import maximise, minimise

RNG = np.random.default_rng(0)
A = RNG.standard_normal((3, 6))
CENTRE, COST = RNG.standard_normal((2, 6))
SPELLINGS = {
    "sum of squares": lambda d: cp.sum_squares(A @ d) <= 0,
    "each square": lambda d: cp.square(A @ d) <= 0,
    "singular form": lambda d: cp.quad_form(d, cp.psd_wrap(A.T @ A)) <= 0,
    "fourth powers": lambda d: cp.sum(cp.power(A @ d, 4)) <= 0,
    "huber": lambda d: cp.sum(cp.huber(A @ d)) <= 0,
    "squared norm": lambda d: cp.square(cp.norm(A @ d)) <= 0,
    "with a kink": lambda d: cp.sum_squares(A[:2] @ d) + cp.abs(A[2] @ d) + 1 <= 1,
    "tall": lambda d: cp.sum_squares(np.random.default_rng(1).standard_normal((500, 3)) @ A @ d) <= 0,
}


def solved(problem, **options):
    problem.solve(solver="VOLCUT", max_iters=200, **options)
    assert problem.status == "optimal"
    return problem.value


@pytest.mark.parametrize("name", SPELLINGS)
def test_the_optimum_is_that_on_the_null_space(name, algorithm):
    x = cp.Variable(6)
    problem = minimise(COST @ x, SPELLINGS[name](x - CENTRE), cp.norm(x - CENTRE) <= 2)
    along = COST - np.linalg.pinv(A) @ A @ COST
    assert solved(problem, algorithm=algorithm) == pytest.approx(COST @ CENTRE - 2 * np.linalg.norm(along), rel=2e-6)


def test_a_limit_is_swept_up_from_zero():
    x, limit = cp.Variable(6), cp.Parameter(nonneg=True)
    problem = maximise(1 + COST @ x, cp.sum_squares(x) <= limit)
    prices = []
    for limit.value in (0.0, 1e-12, 1e-6, 1.0):
        assert solved(problem) == pytest.approx(1 + np.sqrt(limit.value * (COST @ COST)), rel=1e-6)
        prices.append(problem.constraints[0].dual_value)
    assert prices == sorted(prices, reverse=True)
    assert prices[0] == pytest.approx(np.linalg.norm(COST) / 2e-7)


def test_the_duals_prove_the_bound_when_a_variable_is_the_limit():
    x, z = cp.Variable(6), cp.Variable()
    limit, cap = 3 * cp.sum_squares(x) <= 2 * z, z <= 0
    assert solved(minimise(1 + COST @ x + z, limit, cap)) == pytest.approx(1)
    price = limit.dual_value
    assert 1 - 2 * price + cap.dual_value == pytest.approx(0, abs=1e-6)
    assert COST @ COST / (12 * price) < 1e-6


def test_a_contradiction_names_the_limit():
    x = cp.Variable(2)
    limit = cp.sum_squares(x) <= 0
    problem = minimise(x[0], limit, cp.sum(x) >= 1)
    problem.solve(solver="VOLCUT")
    assert problem.status == "infeasible"
    price, other = (each.dual_value for each in problem.constraints)
    assert other - 2 * other**2 / (4 * price) > 0  # the least value of their weighted sum


def test_a_variable_that_may_be_positive_is_no_zero_limit():
    x, z = cp.Variable(), cp.Variable()
    assert solved(minimise(z - 2 * x, cp.square(x) <= z, z >= 0)) == pytest.approx(-1)


@pytest.mark.parametrize(("price", "count"), [(20.0, 0), (0.5, 4)])
def test_a_whole_limit(price, count):
    y, z = cp.Variable(4), cp.Variable(integer=True)
    problem = minimise(1 + price * z - cp.sum(y), cp.sum_squares(y) <= z)
    assert solved(problem) == pytest.approx(1 + price * count - 2 * np.sqrt(count), rel=1e-6)


WHOLE_LIMITS = {
    "squared norm": lambda y, z, t: [cp.norm(y) ** 2 <= 0.3 * z[0]],
    "fourth powers": lambda y, z, t: [cp.sum(y**4) <= 0.3 * z[0]],
    "cubes": lambda y, z, t: [2 * cp.abs(y) ** 3 <= 7 * z[0]],
    "huber": lambda y, z, t: [cp.sum(cp.huber(y, 0.5)) <= 3 * z[0]],
    "inner huber": lambda y, z, t: [cp.sum(cp.huber(y, 2)) <= 3 * z[0]],
    "signs apart": lambda y, z, t: [cp.sum_squares(cp.pos(y)) + cp.sum_squares(cp.minimum(y, 0)) <= z[0]],
    "square of squares": lambda y, z, t: [cp.sum_squares(y) ** 2 <= 0.3 * z[0]],
    "uneven steps": lambda y, z, t: [cp.sum_squares(y) <= 0.3 * z[0] + 1.7 * z[1]],
    "shared": lambda y, z, t: [cp.sum_squares(y) + t <= z[0] + 1, t >= 1],
    "passed on": lambda y, z, t: [cp.sum_squares(y) <= 2 * t, 3 * t <= z[0]],
    "defined": lambda y, z, t: [cp.sum_squares(y) + t <= 0, t == -3 * z[0]],
}


@pytest.mark.parametrize("spelling", WHOLE_LIMITS)
def test_a_whole_limit_of_zero_is_exact_and_quick(spelling):
    y, z = cp.Variable(3), cp.Variable(2, boolean=True)
    problem = minimise(cp.norm(y - [0.1, -0.2, 0.2]) + 5 * cp.sum(z), *WHOLE_LIMITS[spelling](y, z, cp.Variable()))
    problem.solve(solver="VOLCUT")
    assert (problem.status, problem.value) == ("optimal", pytest.approx(0.3, rel=1e-7))
    assert problem.solver_stats.extra_stats.oracle_calls < 30


@pytest.mark.parametrize("spelling", WHOLE_LIMITS)
@pytest.mark.parametrize("counts", [(1, 0), (2, 1)])
def test_a_whole_limit_loses_no_point(spelling, counts):
    y, z = cp.Variable(2), cp.Variable(2, integer=True, nonneg=True)
    rows = WHOLE_LIMITS[spelling]
    expected = minimise(y[0], *rows(y, np.array(counts), cp.Variable())).solve(solver="CLARABEL")
    problem = minimise(y[0] + 50 * cp.norm1(z - np.array(counts)), *rows(y, z, cp.Variable()))
    assert problem.solve(solver="VOLCUT", warm_start=False) == pytest.approx(expected, rel=1e-5)


@pytest.mark.parametrize("limit", [0, cp.Variable(boolean=True)])
def test_huber_with_no_threshold_limits_nothing(limit):
    y = cp.Variable()
    assert solved(minimise(y + 5 * limit, cp.huber(y, 0) <= limit, y >= -1)) == pytest.approx(-1)


def test_switches_on_squares():
    y, on = cp.Variable(5), cp.Variable(5, boolean=True)
    gains = np.arange(1.0, 6.0)
    problem = maximise(gains @ y - 5 * cp.sum(on), 4 * cp.square(y - 1) <= 16 * on)
    assert solved(problem) == pytest.approx(gains.sum() + np.maximum(2 * gains - 5, 0).sum(), rel=1e-6)


def test_no_risk_in_pyomo():
    m = pyo.ConcreteModel()
    m.cash, m.a, m.b = (pyo.Var(bounds=(-1, None)) for _ in range(3))
    m.gain = pyo.Objective(expr=m.cash + 1.2 * m.a + 0.9 * m.b, sense=pyo.maximize)
    m.risk = pyo.Constraint(expr=m.a**2 + 2 * m.a * m.b + m.b**2 <= 0)
    m.all = pyo.Constraint(expr=m.cash + m.a + m.b == 1)
    results = pyo.SolverFactory("volcut").solve(m)
    assert results.volcut.status == "optimal" and results.volcut.rounds < 30
    assert pyo.value(m.gain) == pytest.approx(1.3)
