"""Gram matrices AᵀA and their Cholesky factors. They are much faster than a QR, and lose twice as many digits."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp
from scipy.linalg import blas, lapack

from volcut_oracles.linalg.scaling import unit_diagonal
from volcut_oracles.linalg.square_roots import eliminated, is_sparse
from volcut_oracles.support.arrays import Array, Matrix, dense, scale_rows

_NARROW = 16  # columns; NumPy is slow along so short a row
_LEAST_PIVOT = 1e-5  # beside its column's norm, for a basis that is orthonormal to about six digits
_LEAST_EIGENVALUE = 1e-6  # of the scaled Gram matrix: a squared norm then keeps about ten digits
_SQUARES = (1e-200, 1e200)  # squared lengths of columns, whose terms neither overflow nor vanish


def weighted_gram(rows: Matrix, weights: Array) -> Array:
    """Aᵀ diag(weights) A, dense. No weight is negative."""
    if not isinstance(rows, np.ndarray):
        return np.asarray((rows.T @ scale_rows(rows, weights)).toarray())
    if rows.shape[1] < _NARROW:
        return np.asarray(np.multiply(rows.T, weights, order="C") @ rows)
    scaled = rows * np.sqrt(weights)[:, None]
    return np.asarray(scaled.T @ scaled)


def shifted_solver(gram: Matrix, shift: float) -> Callable[[Array], Array] | None:
    """For the matrix with this added to its diagonal; None if that is not definite. A sparse one stays sparse."""
    if is_sparse(gram):
        factors = eliminated(gram + shift * sp.eye_array(gram.shape[0]), 0.0)
        return None if factors is None else factors.solve
    root, failed = lapack.dpotrf(dense(gram) + shift * np.eye(gram.shape[0]))
    return None if failed else lambda right: lapack.dpotrs(root, right)[0]


def safe_root(gram: Array) -> Array | None:
    """The Cholesky factor, from the upper triangle, with no rows for columns of zeros; None if it would lose digits.

    With a unit diagonal the matrix is off by a few roundings. So ‖R x‖² is off, at every x and beside its own value
    there, by those over the least eigenvalue.
    """
    used = np.flatnonzero(gram.diagonal())
    squares = gram.diagonal()[used]
    if not (len(used) and _SQUARES[0] < squares.min() and squares.max() < _SQUARES[1]):
        return None
    scaled, lengths = unit_diagonal(gram[np.ix_(used, used)])
    if shifted_solver(scaled, -_LEAST_EIGENVALUE) is None:
        return None
    root = np.zeros((len(used), len(gram)))
    root[:, used] = lapack.dpotrf(scaled)[0] * lengths
    return root


def orthonormalised(rows: Array) -> tuple[Array, Array]:
    """U with orthonormal columns and a triangle R, with UR = rows; by QR if need be. The rows may be overwritten."""
    columns = rows.T  # in Fortran order, so that LAPACK copies nothing
    gram = blas.dsyrk(1.0, columns)
    norms = np.sqrt(gram.diagonal())
    root, failed = lapack.dpotrf(gram, overwrite_a=True)
    if failed or not (root.diagonal() > _LEAST_PIVOT * norms).all():
        return np.linalg.qr(rows)
    return blas.dtrsm(1.0, root, columns, trans_a=1, overwrite_b=True).T, root
