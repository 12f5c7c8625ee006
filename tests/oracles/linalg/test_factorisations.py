"""The shared Gram, QR and scaling routines, beside the plain formulas."""

import numpy as np
import pytest
import scipy.linalg
import scipy.sparse as sp

from volcut_oracles.linalg import gram, qr, square_roots
from volcut_oracles.linalg.scaling import balancing_scales, normalised

RNG = np.random.default_rng(0)
DATA = RNG.standard_normal((200, 20))
COLLINEAR = np.c_[DATA[:, :3], DATA[:, 0] + 1e-9 * DATA[:, 3]]


@pytest.mark.parametrize("form", [np.ascontiguousarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("width", [3, 20])
def test_a_weighted_gram_matrix(form, width):
    rows, weights = DATA[:, :width], np.linspace(0, 5, len(DATA))
    assert gram.weighted_gram(form(rows), weights) == pytest.approx(rows.T @ np.diag(weights) @ rows)


@pytest.mark.parametrize("order", [5, 400])
def test_a_shift_makes_a_singular_matrix_solvable(order):
    differences = sp.eye_array(order - 1, order) - sp.eye_array(order - 1, order, k=1)
    singular, right = sp.csr_array(differences.T @ differences), np.cos(np.arange(order))
    expected = np.linalg.solve(singular.toarray() + 0.1 * np.eye(order), right)
    assert gram.shifted_solver(singular, 0.1)(right) == pytest.approx(expected)
    assert gram.shifted_solver(singular, -0.1) is None


@pytest.mark.parametrize("largest", [400, 0], ids=["SuperLU", "QDLDL"])
def test_a_sparse_root_and_the_test_of_definiteness(largest, monkeypatch):
    monkeypatch.setattr(square_roots, "_LARGEST_LOCKED", largest)
    factor = sp.csr_array(np.where(RNG.random((400, 400)) < 0.005, RNG.standard_normal((400, 400)), 0.0))
    matrix = sp.csr_array(factor @ factor.T + sp.eye_array(400))
    root = square_roots.sparse_root(matrix)
    assert np.abs(root.T @ root - matrix).max() < 1e-12
    lowered = matrix - 0.999 * sp.eye_array(400), matrix - 1.001 * sp.eye_array(400), sp.csr_array(np.ones((2, 2)))
    assert [square_roots.eliminated(each, 0.0) is not None for each in lowered] == [True, False, False]


def test_a_root_is_refused_where_it_would_lose_digits():
    rows = DATA[:, :4] * [1e-8, 1, 0, 1e8]
    root = gram.safe_root(np.triu(rows.T @ rows))
    assert root.shape == (3, 4) and root.T @ root == pytest.approx(rows.T @ rows, rel=1e-11, abs=0)
    assert gram.safe_root(COLLINEAR.T @ COLLINEAR) is None


@pytest.mark.parametrize("rows", [DATA, COLLINEAR], ids=["by Cholesky", "by QR"])
def test_an_orthonormal_basis(rows):
    basis, triangle = gram.orthonormalised(rows.copy())
    assert basis.T @ basis == pytest.approx(np.eye(rows.shape[1]), abs=1e-12)
    assert basis @ np.triu(triangle) == pytest.approx(rows, abs=1e-12)


@pytest.mark.parametrize("work", [1e4, 1e9], ids=["updated", "factorised again"])
def test_chunks_give_the_whole_triangle(work, monkeypatch):
    monkeypatch.setattr(qr, "_CHUNK_WORK", work)
    monkeypatch.setattr(qr, "CHUNK_ENTRIES", 1)
    triangle = qr.triangle_by_chunks(lambda rows: np.split(DATA, range(rows, len(DATA), rows)), 20)
    assert np.abs(triangle) == pytest.approx(np.abs(scipy.linalg.cholesky(DATA.T @ DATA)))


def test_a_ridge_gives_repeated_and_empty_columns_an_inverse():
    triangle = qr.ridged_triangle(np.array([[2.0, 2.0, 0.0]]), 0.1)
    assert triangle.T @ triangle == pytest.approx(np.array([[4.04, 4, 0], [4, 4.04, 0], [0, 0, 1]]))


def test_distances_are_sines():
    assert qr.column_distances(np.array([[7.0, 4.0, 1.0], [0.0, 3.0, 1.0]])) == pytest.approx([1, 0.6, 0])


def test_balancing_undoes_any_units():
    rows = np.sign(DATA) * 10.0 ** RNG.uniform(-3, 3, (200, 1)) * 10.0 ** RNG.uniform(-3, 3, 20)
    assert np.abs(normalised(rows, balancing_scales(rows))[0]).min() >= 0.5
