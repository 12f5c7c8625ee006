"""Cones whose entries differ in size by many digits."""

import cvxpy as cp
import numpy as np
import pytest

from support.models import minimise

TURN = np.linalg.qr(np.random.default_rng(0).standard_normal((4, 4)))[0]
SHAPE = TURN * np.logspace(0, -2, 4) @ TURN.T
V = np.arange(1.0, 5.0)
FALLING = {
    "log_det": (lambda X: -cp.log_det(X), lambda A: -np.linalg.slogdet(A)[1]),
    "tr_inv": (cp.tr_inv, lambda A: np.trace(np.linalg.inv(A))),
    "matrix_frac": (lambda X: cp.matrix_frac(V, X), lambda A: V @ np.linalg.solve(A, V)),
    "inv_pos": (lambda X: cp.sum(cp.inv_pos(cp.diag(X))), lambda A: (1 / np.diag(A)).sum()),
    "log": (lambda X: -cp.sum(cp.log(cp.diag(X))), lambda A: -np.log(np.diag(A)).sum()),
}


def solved(problem):
    problem.solve(solver="VOLCUT", algorithm="analytic", max_iters=60)
    assert problem.status == "optimal"
    return problem.value


@pytest.mark.parametrize("unit", [1e-6, 1e6])
@pytest.mark.parametrize("name", FALLING)
def test_a_falling_function_is_least_at_the_largest_matrix(name, unit):
    objective, value = FALLING[name]
    X = cp.Variable((4, 4), PSD=True)
    assert solved(minimise(objective(X), X << unit * SHAPE)) == pytest.approx(value(unit * SHAPE), rel=1e-6)


def test_the_dual_comes_back_in_the_units_of_the_model():
    X = cp.Variable((4, 4), symmetric=True)
    limit = X << 1e-6 * SHAPE
    solved(minimise(-cp.log_det(X), limit))
    assert limit.dual_value @ (1e-6 * SHAPE) == pytest.approx(np.eye(4), abs=1e-2)


def test_a_contradiction_in_one_entry_of_a_matrix():
    X = cp.Variable((2, 2))
    problem = minimise(0, X >> 0, X[0, 0] <= -1)
    problem.solve(solver="VOLCUT", algorithm="analytic")
    assert problem.status == "infeasible"


def test_a_design_on_tiny_vectors():
    vectors, weights = np.linalg.cholesky(1e-6 * SHAPE), cp.Variable(4, nonneg=True)
    problem = minimise(cp.tr_inv(vectors @ cp.diag(weights) @ vectors.T), cp.sum(weights) == 1)
    assert solved(problem) == pytest.approx(np.linalg.norm(np.linalg.inv(vectors), axis=1).sum() ** 2, rel=1e-6)


@pytest.mark.parametrize("unit", [1e-6, 1.0, 1e6])
def test_a_dual_matrix_with_zeros_proves_its_bound(unit):
    X = cp.Variable((4, 4))
    assert solved(minimise(cp.normNuc(X), cp.diag(X) == unit * V)) == pytest.approx(unit * V.sum(), rel=1e-6)
