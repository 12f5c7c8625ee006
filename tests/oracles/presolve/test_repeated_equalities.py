"""Dependent equalities whose constants agree within `feas_tol` have an optimum, and others are left as they are."""

import cvxpy as cp
import numpy as np
import pytest

from support.models import minimise


@pytest.mark.parametrize("digits", [8, 10])
def test_rounded_constants(digits, algorithm):
    rng = np.random.default_rng(0)
    A, point = rng.standard_normal((3, 6)), rng.standard_normal(6)
    rows = np.r_[A, rng.uniform(-1, 1, (2, 3)) @ A]
    x, step = cp.Variable(6), A.T @ rng.standard_normal(3)
    equalities = rows @ x == (rows @ point).round(digits)
    problem = minimise(cp.norm(x - point + step), equalities)
    problem.solve(solver="VOLCUT", algorithm=algorithm, max_iters=300)
    assert problem.status == "optimal" and problem.value == pytest.approx(np.linalg.norm(step), rel=2e-6)
    assert equalities.violation().max() <= 1e-7
    assert rows.T @ equalities.dual_value == pytest.approx(-step / np.linalg.norm(step), abs=1e-3)


def test_a_long_network_whose_supplies_do_not_quite_add_up():
    supplies = np.random.default_rng(0).standard_normal(400)
    supplies = (supplies - supplies.mean()).round(9)
    flows = cp.Variable(400)
    problem = minimise(cp.sum_squares(flows), flows - flows[np.arange(-1, 399)] == supplies)
    problem.solve(solver="VOLCUT", max_iters=30)
    assert problem.status == "optimal" and problem.value == pytest.approx(400 * np.cumsum(supplies).var(), rel=1e-6)


def test_rounded_eigenvectors():
    known = np.linalg.qr(np.random.default_rng(1).standard_normal((4, 4)))[0][:, :2].round(8)
    shares, state = np.array([0.35, 0.15, 0.25, 0.25]), cp.Variable((4, 4), PSD=True)
    problem = minimise(-cp.log_det(state), state @ known == known * shares[:2], cp.trace(state) == 1)
    problem.solve(solver="VOLCUT", max_iters=30)
    assert problem.status == "optimal" and problem.value == pytest.approx(-np.log(shares).sum(), rel=1e-6)


def test_a_miss_beyond_the_tolerance_is_a_contradiction():
    x = cp.Variable(2)
    problem = minimise(cp.sum_squares(x), x[0] + x[1] == 0.3, 2 * x[0] + 2 * x[1] == 0.60001)
    problem.solve(solver="VOLCUT")
    assert problem.status == "infeasible"


def test_rows_that_are_only_nearly_parallel_both_hold():
    x, tilt = cp.Variable(2), 2.0**-24
    problem = minimise(cp.sum_squares(x), x[0] + x[1] == 1, x[0] + (1 + tilt) * x[1] == 1 + tilt)
    assert problem.solve(solver="VOLCUT") == pytest.approx(1, rel=1e-5)
