"""Rows that hold a matrix on a face, against the smaller model on that face."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.linalg

import volcut  # noqa: F401  (registers the solver)

N = 13
_rng = np.random.default_rng(0)
C = (lambda matrix: matrix + matrix.T)(_rng.standard_normal((N, N)))
ONES, U, V = np.ones(N), *_rng.integers(-2, 3, (2, N)).astype(float)
NOTE = "no interior"

# The forms of the rows, and how each row is written.
FACES = {
    "sum": [(np.outer(ONES, ONES), lambda value: value == 0)],
    "inequality": [(np.outer(U, U), lambda value: value <= 0)],
    "negative": [(-1e-3 * np.outer(U, U), lambda value: value == 0)],
    "rank two": [(np.outer(U, U) + np.outer(V, V), lambda value: value == 0)],
    "several": [(np.outer(each, each), lambda value: value <= 0) for each in (U, V, U + V, np.eye(N)[3])],
}


def on_the_face(forms):
    basis = scipy.linalg.null_space(np.concatenate(forms))
    return 2 * np.linalg.eigvalsh(basis.T @ C @ basis)[0]


@pytest.mark.parametrize("factor", [1, -1, 1e3])
@pytest.mark.parametrize("name", FACES)
def test_the_value_and_the_duals(name, factor, capsys):
    variable = cp.Variable((N, N), symmetric=True)
    X = factor * variable
    forms = [form for form, _ in FACES[name]]
    cone, trace, *rows = X >> 0, cp.trace(X) == 2, *(row(cp.trace(form @ X)) for form, row in FACES[name])
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cone, trace, *rows])
    assert problem.solve(solver="VOLCUT", solver_verbose=True) == pytest.approx(on_the_face(forms), rel=1e-6)
    assert problem.status == "optimal" and NOTE in capsys.readouterr().out
    slack = C + trace.dual_value * np.eye(N) + sum(row.dual_value * form for row, form in zip(rows, forms, strict=True))
    assert cone.dual_value == pytest.approx(slack, abs=1e-6)
    assert np.linalg.eigvalsh(slack)[0] > -1e-5 and -2 * trace.dual_value == pytest.approx(problem.value, rel=1e-6)
    assert all(row.dual_value >= 0 for row in rows if isinstance(row, cp.constraints.Inequality))


def test_a_row_that_has_a_multiplier_gets_a_moderate_one():
    X, centring = cp.Variable((N, N), PSD=True), np.eye(N) - 1 / N
    row = cp.sum(X) == 0
    problem = cp.Problem(cp.Minimize(cp.trace((centring @ C @ centring - 5) @ X)), [X >> 0, cp.trace(X) == 2, row])
    assert problem.solve(solver="VOLCUT") == pytest.approx(on_the_face([ONES[None]]), rel=1e-6)
    assert 4 < row.dual_value < 5


@pytest.mark.parametrize(
    "row",
    [
        lambda X: cp.sum(X) >= 0,
        lambda X: cp.sum(X) == 1e-3,
        lambda X: cp.sum(X) - 1e-3 * cp.trace(X) == 0,
        lambda X: cp.sum(X) == cp.Variable(nonneg=True),
        lambda X: X[0, 0] + 2 * X[0, 1] == 0,
    ],
)
def test_other_rows_are_left_as_they_are(row, capsys):
    X = cp.Variable((N, N), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(C @ X)), [cp.trace(X) == 2, row(X)])
    expected = problem.solve(solver="CLARABEL")
    assert problem.solve(solver="VOLCUT", solver_verbose=True) == pytest.approx(expected, rel=1e-5)
    assert NOTE not in capsys.readouterr().out


def test_a_contradiction_and_integers_on_a_face():
    X, count = cp.Variable((N, N), NSD=True), cp.Variable(integer=True)
    face = [cp.sum(X) == 0, cp.trace(X) == -count]
    problem = cp.Problem(cp.Maximize(cp.trace(C @ X)), [*face, count <= 2.5])
    assert problem.solve(solver="VOLCUT") == pytest.approx(-on_the_face([ONES[None]]), rel=1e-6)
    problem = cp.Problem(problem.objective, [*face, cp.sum(X[0]) == 1])
    assert problem.solve(solver="VOLCUT") == -np.inf and problem.status == "infeasible"
