"""Eigenvalue models are solved through a few eigenvectors. Their duals prove it, by the conditions of optimality."""

import cvxpy as cp
import numpy as np
import pytest

from support.models import maximise, minimise
from volcut.methods.spectral import method
from volcut.methods.spectral.small_sdp import path

ORDER = 120
N = 6
EYE = np.eye(ORDER)
FEW_CALLS = 4


def symmetric(rng, order=ORDER):
    entries = rng.standard_normal((order, order))
    return (entries + entries.T) / np.sqrt(2 * order)


def pencil(x, matrices):
    return sum(x[i] * matrix for i, matrix in enumerate(matrices))


def solved(problem, **options):
    problem.solve(solver="VOLCUT", **options)
    assert problem.status == "optimal"
    assert problem.solver_stats.extra_stats.oracle_calls <= FEW_CALLS
    return problem.value


KINDS = {
    "dense": symmetric,
    "diagonal": lambda rng: np.diag(rng.standard_normal(ORDER)),
    "repeated": lambda rng: np.kron(np.eye(3), symmetric(rng, ORDER // 3)),
    "unsymmetric": lambda rng: rng.standard_normal((ORDER, ORDER)) / np.sqrt(ORDER),
}


@pytest.mark.parametrize("kind", KINDS)
def test_a_matrix_inequality_with_rows_meets_its_dual(kind):
    rng = np.random.default_rng(0)
    matrices = np.array([KINDS[kind](rng) for _ in range(N)])
    cost, rows = rng.standard_normal(N), rng.standard_normal((8, N))
    x = cp.Variable(N)
    constraints = [EYE + pencil(x, matrices) >> 0, rows @ x <= 0.5, cp.sum(x) == 0.1, x >= -0.25]
    value = solved(minimise(cost @ x, *constraints), algorithm="volumetric")
    y, of_rows, of_sum, of_bounds = (constraint.dual_value for constraint in constraints)
    assert max(np.max(constraint.violation()) for constraint in constraints) <= 1e-7
    assert min(np.linalg.eigvalsh(y)[0], of_rows.min(), of_bounds.min()) >= -1e-12
    assert cost - np.tensordot(matrices, y) + of_rows @ rows + of_sum - of_bounds == pytest.approx(0, abs=1e-9)
    assert -np.trace(y) - 0.5 * of_rows.sum() - 0.1 * of_sum - 0.25 * of_bounds.sum() == pytest.approx(value, rel=1e-6)


MODELS = {
    "largest": lambda x, a: minimise(cp.lambda_max(a)),
    "smallest on a simplex": lambda x, a: maximise(cp.lambda_min(a), x >= 0, cp.sum(x) == 1),
    "spread": lambda x, a: minimise(2 * cp.lambda_max(a) - cp.lambda_min(a) + 0.1 * x[0]),
    "in a row": lambda x, a: maximise(cp.sum(x), cp.lambda_max(a) + x[0] <= 2.5, x[1] == 0.2),
}


@pytest.mark.parametrize("name", MODELS)
def test_eigenvalues_agree_with_plain_cuts(name):
    rng = np.random.default_rng(1)
    x = cp.Variable(N)
    problem = MODELS[name](x, symmetric(rng) + pencil(x, [symmetric(rng) for _ in range(N)]))
    value = solved(problem)
    bound = problem.solver_stats.extra_stats.lower_bound
    duals = [constraint.dual_value for constraint in problem.constraints]
    problem.solve(solver="VOLCUT", algorithm="kelley", tol=1e-7)
    assert value == pytest.approx(problem.value, rel=1e-6)
    assert abs(bound) == pytest.approx(abs(value), rel=1e-6)
    for constraint, dual in zip(problem.constraints, duals, strict=True):
        assert dual == pytest.approx(constraint.dual_value, abs=3e-3)


def test_a_closed_form_repeats_exactly():
    """The eigenvalues are the cosines of many angles, whose largest is about the distance from (1, 2)."""
    angles = 2 * np.pi * np.arange(ORDER) / ORDER
    rotation = np.linalg.qr(symmetric(np.random.default_rng(2)))[0]
    points = []
    for _ in range(2):
        x = cp.Variable(2)
        matrix = pencil(x - [1, 2], [rotation * f(angles) @ rotation.T for f in (np.cos, np.sin)])
        assert solved(minimise(cp.lambda_max(3 * EYE + matrix))) == pytest.approx(3)
        points.append(x.value)
    assert points[0] == pytest.approx([1, 2], abs=1e-5)
    assert np.array_equal(*points)


@pytest.mark.parametrize(("constant", "slope", "status"), [(-1, 0, "infeasible"), (1, 9, "unbounded")])
def test_without_an_optimum_the_centres_soon_take_over(constant, slope, status):
    rng = np.random.default_rng(3)
    x = cp.Variable(N)
    problem = maximise(x[0], (constant + slope * x[0]) * EYE + pencil(x, [symmetric(rng) for _ in range(N)]) >> 0)
    problem.solve(solver="VOLCUT")
    assert problem.status == status
    assert problem.solver_stats.extra_stats.newton_steps < 300


def test_wrong_duals_prove_nothing(monkeypatch):
    rng = np.random.default_rng(4)
    x = cp.Variable(N)
    matrix = symmetric(rng) + pencil(x, [symmetric(rng) for _ in range(N)])
    value = solved(minimise(cp.lambda_max(matrix)))
    monkeypatch.setattr(method, "balanced", lambda _, factors, *rest: [factor + 0.01 for factor in factors])
    problem = minimise(cp.lambda_max(matrix))
    assert problem.solve(solver="VOLCUT") == pytest.approx(value, rel=1e-6)
    assert problem.solver_stats.extra_stats.oracle_calls > FEW_CALLS


def test_the_small_program_agrees_with_clarabel():
    rng = np.random.default_rng(5)
    matrices = np.array([np.eye(5), *(symmetric(rng, 5) for _ in range(3))])
    rows = np.r_[np.full((1, 4), 0.3), rng.standard_normal((3, 4))]
    cost, curvature = rng.standard_normal(3), np.diag([0.0, 1.0, 2.0])
    last = next(each for each in path(cost, curvature, [matrices[:, None], rows[:, :, None, None]]) if each.gap < 1e-9)
    u = cp.Variable(3)
    constraints = [matrices[0] + pencil(u, matrices[1:]) >> 0, rows[0] + u @ rows[1:] >= 0]
    minimise(cost @ u + cp.quad_form(u, curvature) / 2, *constraints).solve(solver="CLARABEL")
    assert last.point == pytest.approx(u.value, abs=1e-4)
    assert last.factors[1].ravel() ** 2 == pytest.approx(constraints[1].dual_value, abs=1e-4)
