"""Factors F with FᵀF = P, which turn a quadratic form into a sum of squares."""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.csgraph
import scipy.sparse.linalg
from scipy.linalg import lapack

from volcut_oracles.arrays import Array, Matrix, dense
from volcut_oracles.errors import TooLargeError

ROUNDING, ROUGH_DATA = 1e-10, 1e-5
"""How far below zero, beside the largest, the eigenvalues of a semidefinite matrix may come out."""

_LARGEST_DENSE = 5000
_LARGEST_SPECTRUM = 2000
_SPARSE_FROM = 300


def sparse_root(matrix: Matrix) -> Matrix | None:
    """By sparse elimination, for a matrix with unit diagonal. None unless it is safely definite."""
    try:
        lu = scipy.sparse.linalg.splu(
            sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
        )
    except RuntimeError:  # exactly singular
        return None
    pivots = lu.U.diagonal()
    if pivots.min() < 1e-9 or not np.array_equal(lu.perm_r, lu.perm_c):
        return None
    return sp.csr_array(sp.diags_array(np.sqrt(pivots)) @ lu.L.T)[:, lu.perm_c]


def _dense_root(matrix: Array) -> Array:
    """By pivoted Cholesky. A matrix that is indefinite through rounding loses its negative part."""
    factor, pivots, rank, _ = lapack.dpstrf(matrix, tol=1e-13)
    root = np.triu(factor)[:rank, np.argsort(pivots)]
    if np.abs(root.T @ root - matrix).max() > 1e-11:
        values, vectors = np.linalg.eigh(matrix)
        root = (vectors[:, values > 1e-13] * np.sqrt(values[values > 1e-13])).T
    return np.where(np.abs(root) < 1e-15, 0.0, root)


def square_root(matrix: Matrix) -> Matrix:
    """A sparse factor of a positive semidefinite matrix, one connected part at a time."""
    matrix = sp.csr_array(matrix)
    sizes = np.sqrt(np.maximum(matrix.diagonal(), 0.0))
    used = np.flatnonzero(sizes)
    unit = sp.csr_array(matrix[used][:, used] / sizes[used] / sizes[used, None])
    _, labels = scipy.sparse.csgraph.connected_components(unit, directed=False)
    counts = np.bincount(labels)
    groups = [np.flatnonzero(counts[labels] == 1)]
    roots = [sp.eye_array(len(groups[0]))]
    for label in np.flatnonzero(counts > 1):
        groups.append(np.flatnonzero(labels == label))
        part, order = unit[groups[-1]][:, groups[-1]], len(groups[-1])
        root = sparse_root(part) if order >= _SPARSE_FROM and 10 * part.nnz < order**2 else None
        if root is None and order > _LARGEST_DENSE:
            raise TooLargeError(
                f"A quadratic form of order {order} is too large to factor. Write it as a sum of squares."
            )
        roots.append(sp.csr_array(_dense_root(dense(part)) if root is None else root))
    joined, columns = sp.coo_array(sp.block_diag(roots)), used[np.concatenate(groups)]
    entries = (joined.data * sizes[columns[joined.col]], (joined.row, columns[joined.col]))
    return sp.csr_array(entries, (joined.shape[0], matrix.shape[0]))


def negativity(matrix: Matrix) -> float:
    """-λmin / λmax once the diagonal is scaled to 1, at worst over the connected parts; 0 if semidefinite."""
    diagonal, used = matrix.diagonal(), np.flatnonzero(np.diff(matrix.indptr))
    if (diagonal[used] <= 0).any():
        return np.inf
    sizes = np.sqrt(diagonal[used])
    unit = sp.csr_array(matrix[used][:, used] / sizes / sizes[:, None])
    _, labels = scipy.sparse.csgraph.connected_components(unit, directed=False)
    worst = 0.0
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        part = unit[members][:, members]
        if len(members) <= _LARGEST_SPECTRUM:
            values = np.linalg.eigvalsh(dense(part))
            worst = max(worst, -values[0] / values[-1])
        elif sparse_root(part + 1e-8 * sp.eye_array(len(members))) is None:
            return np.inf
    return float(worst)
