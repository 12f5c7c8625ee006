"""The shortest move that meets some equations, or some inequalities."""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.linalg import lapack
from scipy.optimize import nnls

from volcut_oracles.support.arrays import Array, Matrix, dense

_MOST_DENSE = 100_000  # entries of a system
_RIDGE = 1e-13
_NO_RESIDUAL = 1e-12  # a least-distance problem whose dual fits this well is infeasible


def least_norm(matrix: Matrix, right: Array) -> Array:
    """The shortest u with `u @ matrix` nearest to `right`."""
    if matrix.shape[0] * matrix.shape[1] <= _MOST_DENSE or isinstance(matrix, np.ndarray):
        return np.asarray(
            scipy.linalg.lstsq(dense(matrix).T, right, _RIDGE, lapack_driver="gelsy", check_finite=False)[0]
        )
    height, width = matrix.shape
    ridge = np.sqrt(_RIDGE)
    system = sp.block_array(
        [[ridge * sp.eye_array(height), matrix], [matrix.T, -ridge * sp.eye_array(width)]], format="csc"
    )
    return np.asarray(scipy.sparse.linalg.splu(system).solve(np.append(np.zeros(height), right))[:height])


def nearest_within(normals: Array, offsets: Array, point: Array, inverse: Array) -> Array | None:
    """The nearest point with `normals @ y <= offsets`, in the metric that has this inverse; None on failure.

    This is a least-distance problem, whose dual is nonnegative least squares.
    """
    excess = normals @ point - offsets
    if not (excess > 0).any():
        return point
    root, failed = lapack.dpotrf(inverse, lower=True)
    rows = normals @ root
    sizes = np.sqrt(np.einsum("ij,ij->i", rows, rows))
    rows = (rows / sizes[:, None])[sizes > 0]
    excess = (excess / sizes)[sizes > 0]
    if failed or not np.isfinite(excess).all() or not (scale := excess.max(initial=0.0)) > 0:
        return None
    system = np.vstack([-rows.T, excess / scale])
    try:
        fit = system @ nnls(system, np.eye(len(system))[-1])[0]
    except (RuntimeError, np.linalg.LinAlgError):  # its limit of iterations, or a singular subproblem
        return None
    return point + root @ fit[:-1] * scale / (1 - fit[-1]) if fit[-1] < 1 - _NO_RESIDUAL else None
