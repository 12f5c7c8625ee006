"""The least move that meets some equations, or comes as near to that as it can; or that meets some inequalities.

A variable's `mobility` is the unit of its move, and 0 keeps it still. With one, rows count alike whatever their scale.
"""

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.linalg import lapack
from scipy.optimize import nnls

from volcut_oracles.linalg.qr import dense_cost
from volcut_oracles.linalg.scaling import normalised
from volcut_oracles.support.arrays import Array, Matrix, dense
from volcut_oracles.support.clock import stoppable

_MOST_DENSE = 100_000  # entries of a system
_MOST_LOCKED = 2e10  # operations, about a second, for which SciPy's faster routine may hold the interpreter's lock
_RIDGE = 1e-13
_NO_RESIDUAL = 1e-12  # a least-distance problem whose dual fits this well is infeasible
_ROUGH = 1e-6  # the relative error of a move that is checked, and made again if it falls short
_DAMPING = 1e-14  # lets the rows depend on each other
_LONG_ROW = 10  # times the root of the order, from which the ordering of columns ignores a row
_LAST_PIVOT = 2.0**-30  # below the root of the ridge


def least_move(rows: Matrix, changes: Array, mobility: Array, error: float = _ROUGH, steps: int | None = None) -> Array:
    """By an iteration, which suits many or dense rows. It ends at this relative `error`, or after so many `steps`."""
    scaled, factors = normalised(rows, mobility)
    stationary = _ROUGH if steps is None else 0.0  # without a limit, rows that contradict each other must end it
    wanted = factors * changes
    size = 2.0 ** np.frexp(np.abs(wanted).max(initial=0.0))[1]  # LSQR takes a residual below 1e-16 for zero
    move = scipy.sparse.linalg.lsqr(scaled, wanted / size, atol=stationary, btol=error, iter_lim=steps)[0]
    return np.asarray(mobility * size * move)


def _solution(system: Matrix, right: Array) -> Array:
    """Of a symmetric system. A long row, such as an objective's cut, would fill in the factors as an early pivot.

    So such rows are scaled down until they come last.
    """
    is_long = np.diff(system.indptr) > _LONG_ROW * np.sqrt(len(right))
    factors = np.where(is_long, _LAST_PIVOT, 1.0)
    solve = scipy.sparse.linalg.splu(sp.csc_array(sp.diags_array(factors) @ system)).solve
    solution = solve(factors * right)
    return np.asarray(solution + solve(factors * (right - system @ solution)) if is_long.any() else solution)


def factored_least_move(rows: Matrix, changes: Array, mobility: Array) -> Array:
    """To full precision, for sparse rows. Along a chain of them, the iteration would take a step for each link."""
    rows = rows @ sp.diags_array(mobility)
    lengths = scipy.sparse.linalg.norm(rows, axis=1)
    factors = np.divide(1.0, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    scaled = sp.diags_array(factors) @ rows
    m, n = rows.shape
    system = sp.block_array([[sp.eye_array(n), scaled.T], [scaled, -_DAMPING * sp.eye_array(m)]], format="csc")
    right = np.append(np.zeros(n), factors * changes)
    return np.asarray(mobility * stoppable(lambda: _solution(system, right), dense_cost(system))[:n])


def least_norm(matrix: Matrix, right: Array) -> Array:
    """The shortest u with `u @ matrix` nearest to `right`."""
    return stoppable(lambda: _least_norm(matrix, right), dense_cost(matrix))


def _least_norm(matrix: Matrix, right: Array) -> Array:
    if isinstance(matrix, np.ndarray) and dense_cost(matrix) > _MOST_LOCKED:
        return np.asarray(np.linalg.lstsq(matrix.T, right, _RIDGE)[0])
    if matrix.shape[0] * matrix.shape[1] <= _MOST_DENSE or isinstance(matrix, np.ndarray):
        return np.asarray(
            scipy.linalg.lstsq(dense(matrix).T, right, _RIDGE, lapack_driver="gelsy", check_finite=False)[0]
        )
    height, width = matrix.shape
    ridge = np.sqrt(_RIDGE)
    system = sp.block_array(
        [[ridge * sp.eye_array(height), matrix], [matrix.T, -ridge * sp.eye_array(width)]], format="csc"
    )
    return _solution(system, np.append(np.zeros(height), right))[:height]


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
