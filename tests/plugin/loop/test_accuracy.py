"""The answer does not depend on how the model is scaled, shifted or padded, and is tidy."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

import volcut
from support.models import minimise

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

LOSSES = [
    cp.sum_squares,
    cp.norm1,
    cp.norm,
    cp.norm_inf,
    lambda misses: cp.sum(cp.huber(misses)),
    lambda misses: cp.sum(cp.logistic(misses)),
    lambda misses: cp.sum_squares(cp.neg(misses)) + 1,
    lambda misses: cp.sum(misses) + 100,
]
seeds, exponents = st.integers(0, 10**6), st.integers(-8, 8)


def fit(seed, cost=1.0, row=1.0, unit=1.0, shift=0.0, constant=0.0, padded=False):
    """One model for each seed. The other arguments change how it is written. A sixth of them are infeasible."""
    rng = np.random.default_rng(seed)
    n = int(rng.integers(2, 6))
    written = cp.Variable(n)
    x = cp.multiply(np.where(np.arange(n) == 0, unit, 1.0), written) - shift
    rows, limits = rng.normal(size=(4, n)), rng.random(4)
    plane = rng.normal(size=(1, n))
    scales = np.array([row, 1, 1, 1])
    constraints = [(scales[:, None] * rows) @ x <= scales * limits, cp.norm(x) <= 3, row * plane @ x == 0]
    if seed % 6 == 0:
        constraints.append(row * rows[0] @ x >= row * (limits[0] + 0.1))
    if padded:
        constraints += [
            np.r_[plane, 0 * plane, 3 * plane] @ x == 0,
            np.r_[rows, 0 * rows] @ x <= np.r_[limits, 0 * limits],
        ]
    loss = LOSSES[seed % len(LOSSES)](rng.normal(size=(12, n)) @ x - rng.normal(size=12))
    return minimise(cost * loss + constant, *constraints)


def assert_unchanged(seed, cost=1.0, constant=0.0, **changes):
    plain, changed = fit(seed), fit(seed, cost, constant=constant, **changes)
    plain.solve(solver="CLARABEL")
    changed.solve(solver="VOLCUT")
    assert changed.status == plain.status
    assert changed.value == pytest.approx(cost * plain.value + constant, rel=3e-6, abs=0)


@given(seeds, exponents)
def test_rescaling_the_objective(seed, exponent):
    assert_unchanged(seed, cost=10.0**exponent)


@given(seeds, exponents)
def test_shifting_the_objective(seed, exponent):
    assert_unchanged(seed, constant=10.0**exponent)


@given(seeds, exponents)
def test_rescaling_a_row(seed, exponent):
    assert_unchanged(seed, row=10.0**exponent)


@given(seeds, exponents)
def test_rescaling_a_variable(seed, exponent):
    assert_unchanged(seed, unit=10.0**exponent)


@given(seeds, st.integers(0, 6))
def test_shifting_the_variables(seed, exponent):
    assert_unchanged(seed, shift=10.0**exponent)


@given(seeds)
def test_repeated_and_zero_rows(seed):
    assert_unchanged(seed, padded=True)


@pytest.mark.parametrize("size", [1e-3, 1e-5])
def test_a_tiny_variance(size, algorithm):
    variances, w = size**2 * np.arange(1.0, 6), cp.Variable(5, nonneg=True)
    problem = minimise(variances @ cp.square(w), cp.sum(w) == 1)
    assert problem.solve(solver="VOLCUT", algorithm=algorithm) == pytest.approx(1 / (1 / variances).sum(), 2e-6, 0)
    assert problem.status == "optimal"


@pytest.mark.parametrize("size", [1e-8, 1.0, 1e8])
@pytest.mark.parametrize("loss", [cp.sum_squares, cp.norm1, cp.norm, lambda r: cp.sum(cp.exp(r) - r - 1)])
def test_an_optimum_of_zero_ends(loss, size):
    rng, x = np.random.default_rng(0), cp.Variable(3)
    problem = minimise(size * loss(rng.normal(size=(9, 3)) @ (x - [1, 2, 3])))
    assert problem.solve(solver="VOLCUT") == pytest.approx(0, abs=1e-6 * size)
    assert problem.status == "optimal"


def test_an_explicit_tolerance_is_relative_to_at_least_one():
    def tiny(x):
        return 1e-8 * (np.abs(x - 1).sum() + 1), 1e-8 * np.sign(x - 1)

    explicit, default = (volcut.minimize(tiny, np.zeros(2), (-2, 2), tol=tol) for tol in (1e-6, None))
    assert explicit.oracle_calls < 5 and explicit.fun - explicit.lower_bound <= 1e-6
    assert default.fun == pytest.approx(1e-8, 1e-6, 0)


@pytest.mark.parametrize("price", [1e4, 5e6, 1e8])
def test_a_large_price_does_not_magnify_the_feasibility_tolerance(price):
    t, v = cp.Variable(), cp.Variable()
    problem = minimise((t + v) / 2 + price * (t - v) / 2, cp.SOC(t, cp.hstack([2, v])))
    assert problem.solve(solver="VOLCUT") == pytest.approx(2 * np.sqrt(price), rel=2e-6)


@pytest.mark.parametrize("tol", [None, 1e-6])
def test_variables_on_a_bound_are_exactly_on_it(tol, algorithm):
    target, w = np.array([0.9, 0.5, -0.3, -1.0, 0.4]), cp.Variable(5, bounds=[0, 0.5])
    minimise(cp.norm(w - target), cp.sum(w) == 1).solve(solver="VOLCUT", algorithm=algorithm, tol=tol)
    assert list(w.value[[0, 2, 3]]) == [0.5, 0, 0]
    assert w.value.sum() == pytest.approx(1, abs=1e-9)


def test_of_equally_good_points_a_modest_one_is_returned(algorithm):
    x = cp.Variable(3, nonneg=True)
    minimise(cp.abs(x[0] - x[1] - 2) + cp.square(1e-3 * x[2] - 1)).solve(solver="VOLCUT", algorithm=algorithm)
    assert x.value[2] == pytest.approx(1000, rel=1e-3) and x.value.max() < 1e4


@pytest.mark.parametrize("start, step", [(2.46e6, 1 / 24), (1.7e9, 60.0), (1.7e9, 1.0), (1.7e12, 86.4e6)])
@pytest.mark.parametrize("kind", ["squares", "quantile"])
def test_a_trend_on_raw_dates(kind, start, step):
    k = np.arange(200.0)
    y = 5 + k / 200 + np.random.default_rng(0).normal(size=200)
    misses = y - np.c_[np.ones(200), start + step * k] @ cp.Variable(2)
    if kind == "squares":
        problem, optimum = minimise(cp.sum_squares(misses)), np.linalg.lstsq(np.c_[np.ones(200), k], y)[1][0]
    else:
        problem = minimise(cp.sum(cp.maximum(0.8 * misses, -0.2 * misses)))
        optimum = -scipy.optimize.linprog(-y, A_eq=[np.ones(200), k], b_eq=[0, 0], bounds=(-0.2, 0.8)).fun
    assert problem.solve(solver="VOLCUT") == pytest.approx(optimum, rel=2e-6)
    assert problem.status == "optimal"


@pytest.mark.parametrize("noise", [np.array([1e-17, -3e-17, 2e-17]), np.array([2e-15, 0, -1e-15])])
def test_a_row_of_rounding_noise_is_no_constraint(noise, algorithm):
    x = cp.Variable(3)
    problem = minimise(cp.sum_squares(x - [1, 2, 3]), cp.sum(x) == 3, noise @ x == 0, noise @ x >= 1e-16)
    assert problem.solve(solver="VOLCUT", algorithm=algorithm) == pytest.approx(3)


def test_a_tiny_row_with_a_real_limit_stays():
    x = cp.Variable()
    assert minimise(-1e-6 * x, 1e-14 * x <= 1e-5).solve(solver="VOLCUT") == pytest.approx(-1e3)


@pytest.mark.parametrize("mask", [np.diag(np.arange(450) < 9) * 1.0, np.ones((450, 450))], ids=["zero", "repeated"])
def test_void_equalities_fix_no_variable(mask):
    x = cp.Variable(450)
    problem = minimise(cp.norm1(x) + cp.abs(x[0] - 1), mask @ x == mask @ np.ones(450))
    assert problem.solve(solver="VOLCUT") == pytest.approx(np.count_nonzero(mask.any(axis=0)), rel=2e-6)


def test_kelley_keeps_the_cuts_of_terms_that_are_alike():
    u = cp.Variable(50)
    problem = minimise(cp.sum_squares(u), cp.sum(u) == 1)
    assert problem.solve(solver="VOLCUT_KELLEY") == pytest.approx(1 / 50)
    assert problem.solver_stats.num_iters < 90
