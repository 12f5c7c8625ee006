"""Equations that repeat others on the left side, but not quite on the right."""

import numpy as np
import scipy.linalg
from scipy.linalg import lapack

from volcut_oracles.linalg.gram import shifted_solver
from volcut_oracles.linalg.qr import CANCELLED, pivoted_rank
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import (
    Array,
    Matrix,
    column_sizes,
    dense,
    row_norms,
    row_sizes,
    scale_columns,
    scale_rows,
)

_SHIFT = 1e-12  # of a Gram matrix with unit diagonal: above its rounding errors, and below its true eigenvalues
_FILTERINGS = 3  # each leaves the shift over the eigenvalue of what the columns explain
_AGREED = 1e-13  # beside the largest right side, a miss that rounding explains and the methods take in their stride
_LEAST_PIVOT = 1e-11  # of that Gram matrix; a row with a smaller one may depend on the others
_REFINEMENTS = 2  # the Gram matrix has lost half of the digits
_FULL_ONE_IN = 10  # with a nonzero in this many entries, the dense product is the faster
_FILLS_IN_FROM = 30  # entries in a row of the Gram matrix, from which its factor is likely to be dense


def _may_disagree(gram: Matrix, sides: Array) -> bool:
    """Whether a part of the right sides lies in the null space. It takes one factorisation, sparse if the matrix is."""
    if (solve := shifted_solver(gram, _SHIFT)) is None:
        return True
    rest = sides
    for _ in range(_FILTERINGS):
        rest = _SHIFT * solve(rest)
    return bool(np.abs(rest).max() > _AGREED * np.abs(sides).max())


def _null_combinations(rows: Matrix, gram: Array) -> Array:
    """In columns, the combinations of the rows that vanish up to rounding. Those that nearly vanish are left out."""
    factor, pivots, rank, _ = lapack.dpstrf(gram, tol=_LEAST_PIVOT)
    basic, others = np.split(pivots - 1, [rank])
    combinations = np.zeros((len(gram), len(others)))
    combinations[others, np.arange(len(others))] = 1.0
    for _ in range(1 + _REFINEMENTS):
        residuals = rows[basic] @ (rows.T @ combinations)
        combinations[basic] -= scipy.linalg.cho_solve((factor[:rank, :rank], False), residuals)
    terms = column_sizes(abs(rows).T @ np.abs(combinations))
    return combinations[:, column_sizes(rows.T @ combinations) <= CANCELLED * terms]


def spanning_rows(matrix: Array) -> Array:
    """Rows of a tall dense matrix of which all others are combinations, up to rounding."""
    r, order = scipy.linalg.qr((matrix / np.maximum(column_sizes(matrix), 1e-300)).T, mode="r", pivoting=True)
    return np.sort(order[: pivoted_rank(r, CANCELLED)])


def _normalised(matrix: Matrix) -> tuple[Matrix, Array, Matrix]:
    """Rows of length 1, what each was divided by, and their Gram matrix."""
    sizes = or_one(row_sizes(matrix))
    rows = scale_rows(matrix, 1 / sizes)
    rows = scale_columns(rows, 1 / or_one(column_sizes(rows)))
    lengths = or_one(row_norms(rows))
    rows = scale_rows(rows, 1 / lengths)
    factor = dense(rows) if _FULL_ONE_IN * rows.nnz >= rows.shape[0] * rows.shape[1] else rows
    gram = factor @ factor.T
    fills_in = not isinstance(gram, np.ndarray) and gram.nnz > _FILLS_IN_FROM * gram.shape[0]
    return rows, lengths * sizes, dense(gram) if fills_in else gram


def may_repeat(matrix: Matrix) -> bool:
    """Whether `repeated_rows` can find any, for some right sides."""
    return _may_disagree(_normalised(matrix)[2], np.random.default_rng(0).standard_normal(matrix.shape[0]))


def repeated_rows(matrix: Matrix, sides: Array) -> tuple[Array, Array]:
    """Rows of `matrix @ x == sides` that the others imply, and by how much the others' solutions miss each.

    None are given if all rows agree up to rounding. The matrix is sparse.
    """
    nothing = np.zeros(0, dtype=np.intp), np.zeros(0)
    rows, scales, gram = _normalised(matrix)
    if not (matrix.data.any() and _may_disagree(gram, sides / scales)):
        return nothing
    combinations = _null_combinations(rows, dense(gram))
    if not (count := combinations.shape[1]):
        return nothing
    # The rows with the most weight in the combinations are those that the others miss by the least.
    chosen = scipy.linalg.qr(combinations.T, mode="r", pivoting=True)[1][:count]
    misses = np.linalg.solve(combinations[chosen].T, (sides / scales) @ combinations)
    return chosen, np.abs(misses) * scales[chosen]
