"""Whether a matrix P is semidefinite, and factors F with FᵀF = P, which turn its form into a sum of squares."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import numpy as np
import qdldl
import scipy.sparse as sp
import scipy.sparse.csgraph
import scipy.sparse.linalg
from scipy.linalg import lapack

from volcut_oracles.linalg.scaling import unit_diagonal
from volcut_oracles.support.arrays import EPSILON, Array, Matrix, dense, row_sizes, scale_columns
from volcut_oracles.support.clock import stoppable
from volcut_oracles.support.errors import ModelError, TooLargeError

FINE_DATA = 1e-10  # the same as `ROUGH_DATA`, for a matrix that was computed in double precision
ROUGH_DATA = 1e-5
"""How far below zero, beside the largest, the eigenvalues of a semidefinite matrix may come out."""

_LARGEST_DENSE = 5000  # the order of a dense factor of 200 MB, whose factorisation cannot be interrupted
_LARGEST_LOCKED = 6000  # SuperLU is the faster, but holds the interpreter's lock while it orders the rows
_LARGEST_SPECTRUM = 2000  # the order up to which all eigenvalues take about a second
_SPECTRUM_COST = 10  # operations for all eigenvectors, over the cube of the order
_SPARSE_FROM = 300  # below this order a dense factorisation is the faster,
_SPARSE_ONE_IN = 10  # as it is with a nonzero in this many entries
_SAFE_PIVOT = 1e-9  # below it, elimination without pivoting may have lost the digits that matter
_MOST_NOISE = 1e-13  # the errors of a long sum grow far more slowly than their bound
_SHIFT_STEP = 3.0  # a shift is at most this many times as large as it need be, for about eight factorisations
_LEAST_ROUNDINGS = 4  # that an entry has been through, however small the matrix
_FAITHFUL = FINE_DATA / 10  # a Cholesky factor that misses by more leaves the verdict to the eigenvalues
_TEST_SHIFT = 1e-8  # makes a semidefinite matrix of unit diagonal safe to factorise without pivoting


def factorisation_cost(matrix: Matrix) -> float:
    """At worst, in operations: a sparse matrix may fill in, and a failed factorisation calls for the eigenvectors."""
    return _SPECTRUM_COST * float(matrix.shape[0]) ** 3


def is_sparse(matrix: Matrix) -> bool:
    order = matrix.shape[0]
    return bool(sp.issparse(matrix) and order >= _SPARSE_FROM and _SPARSE_ONE_IN * matrix.nnz < order**2)


class Elimination(NamedTuple):
    """Sparse factors L D Lᵀ. `lower` gives L, and the place in it of each row of the matrix."""

    solve: Callable[[Array], Array]
    pivots: Array
    lower: Callable[[], tuple[Matrix, Array]]


def _by_superlu(matrix: Matrix) -> Elimination | None:
    lu = scipy.sparse.linalg.splu(
        sp.csc_array(matrix), "MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True}
    )
    is_symmetric = np.array_equal(lu.perm_r, lu.perm_c)
    return Elimination(lu.solve, lu.U.diagonal(), lambda: (lu.L, lu.perm_c)) if is_symmetric else None


def _by_qdldl(matrix: Matrix) -> Elimination | None:
    if not matrix.diagonal().all():
        return None
    factors = qdldl.Solver(sp.csc_matrix(sp.triu(matrix)), upper=True)
    below, pivots, order = factors.factors()
    return Elimination(factors.solve, pivots, lambda: (sp.eye_array(len(order)) + below, np.argsort(order)))


def eliminated(matrix: Matrix, least_pivot: float) -> Elimination | None:
    """None unless all pivots are above the least."""
    try:
        factors = _by_superlu(matrix) if matrix.shape[0] <= _LARGEST_LOCKED else _by_qdldl(matrix)
    except RuntimeError:  # exactly singular
        return None
    return factors if factors and factors.pivots.min() > least_pivot else None


def sparse_root(matrix: Matrix) -> Matrix | None:
    """By sparse elimination, for a matrix with unit diagonal. None unless it is safely definite."""
    if (factors := eliminated(matrix, _SAFE_PIVOT)) is None:
        return None
    lower, places = factors.lower()
    return sp.csr_array(sp.diags_array(np.sqrt(factors.pivots)) @ lower.T)[:, places]


def _noise(order: int) -> float:
    """Beside the largest entry, the size of the errors that rounding leaves in a matrix of this order."""
    return min(max(order, _LEAST_ROUNDINGS) * EPSILON, _MOST_NOISE)


def _not_semidefinite(eigenvalue: float) -> ModelError:
    return ModelError(
        f"The matrix of a quadratic form has the eigenvalue {eigenvalue:.3g}, so the form is not convex. "
        "Set its negative eigenvalues to zero, or use a solver for nonconvex models."
    )


def _spectral_root(matrix: Array) -> tuple[Array, Array]:
    """The factor of the positive part, and all eigenvalues."""
    values, vectors = np.linalg.eigh(matrix)
    kept = values > _noise(len(matrix)) * np.abs(matrix).max()
    return (vectors[:, kept] * np.sqrt(values[kept])).T, values


def _dense_root(matrix: Array, rounding: float) -> Array:
    """By pivoted Cholesky with the diagonal scaled to 1, so that an eigenvalue is not lost for being small.

    An eigenvalue above `-rounding` counts as zero, and so does one that `negativity` puts within `ROUGH_DATA`.
    """
    rough = None
    if (matrix.diagonal() > 0).all():
        unit, sizes = unit_diagonal(matrix)
        factor, pivots, rank, _ = lapack.dpstrf(unit, tol=_noise(len(unit)))
        root = np.triu(factor)[:rank, np.argsort(pivots)]
        fault = 0.0
        if np.abs(root.T @ root - unit).max() > _FAITHFUL:
            root, values = _spectral_root(unit)
            fault = -values[0] / values[-1]
        root = np.where(np.abs(root) < _LEAST_ROUNDINGS * EPSILON, 0.0, root) * sizes
        if fault <= FINE_DATA:
            return root
        rough = root if fault <= ROUGH_DATA else None
    # A row of pure rounding errors looks indefinite once it is scaled up.
    root, values = _spectral_root(matrix)
    if values[0] >= -rounding:
        return root
    if rough is None:
        raise _not_semidefinite(values[0])
    return rough


def _component_root(component: Matrix, rounding: float) -> Matrix:
    if is_sparse(component) and (component.diagonal() > 0).all():
        unit, sizes = unit_diagonal(component)
        if (root := sparse_root(unit)) is not None:
            return scale_columns(root, sizes)
    if component.shape[0] > _LARGEST_DENSE:
        raise TooLargeError(
            f"A quadratic form of order {component.shape[0]} is too large to factor. Write it as a sum of squares."
        )
    return sp.csr_array(_dense_root(dense(component), rounding))


def square_root(matrix: Matrix) -> Matrix:
    """A sparse factor of a positive semidefinite matrix, one connected component at a time.

    It is exact up to rounding, but for the negative part of rough data, of which the caller must have warned.
    A matrix that is further from semidefinite is refused.
    """
    matrix = sp.csr_array(matrix)
    diagonal = matrix.diagonal()
    rounding = 2 * FINE_DATA * diagonal.max(initial=0.0)
    _, labels = scipy.sparse.csgraph.connected_components(matrix != 0, directed=False)
    counts = np.bincount(labels)
    is_alone = counts[labels] == 1
    if (least := diagonal[is_alone].min(initial=0.0)) < -rounding:
        raise _not_semidefinite(least)
    groups = [np.flatnonzero(is_alone & (diagonal > 0))]
    roots = [sp.diags_array(np.sqrt(diagonal[groups[0]]))]
    for label in np.flatnonzero(counts > 1):
        groups.append(np.flatnonzero(labels == label))
        component = matrix[groups[-1]][:, groups[-1]]
        roots.append(stoppable(partial(_component_root, component, rounding), factorisation_cost(component)))
    joined = sp.coo_array(sp.block_diag(roots))
    columns = np.concatenate(groups)[joined.col]
    return sp.csr_array((joined.data, (joined.row, columns)), (joined.shape[0], matrix.shape[0]))


def _is_definite(matrix: Matrix, shifts: Array) -> bool:
    """Whether it is positive definite once these numbers are added to its diagonal."""
    if sp.issparse(matrix) and (2 * matrix.diagonal() + shifts >= abs(matrix).sum(axis=1)).all():
        return True  # diagonally dominant
    if is_sparse(matrix):
        return eliminated(matrix + sp.diags_array(shifts), 0.0) is not None
    shifted = np.array(dense(matrix).T, order="F")
    shifted[np.diag_indices(len(shifts))] += shifts
    try:
        np.linalg.cholesky(shifted)  # SciPy's would keep the thread that waits for the time limit from running
    except np.linalg.LinAlgError:
        return False
    return True


@dataclass(frozen=True)
class Repair:
    """A semidefinite matrix, which exceeds an indefinite one by at most `shift` times the identity on `rows`."""

    matrix: Matrix
    rows: Array
    shift: float
    largest: float
    """The largest eigenvalue; for a large sparse matrix, an estimate."""


def semidefinite_repair(matrix: Matrix) -> Repair | None:
    """None if the symmetric matrix is positive semidefinite up to rounding, which one Cholesky factorisation shows.

    Otherwise it loses its negative eigenvalues, or if it is large and sparse its diagonal is raised.
    """
    sizes = row_sizes(matrix)
    rounding = FINE_DATA * np.abs(matrix.diagonal()) + _noise(len(sizes)) * sizes.max(initial=0.0)
    if not sizes.any() or _is_definite(matrix, rounding):
        return None
    rows = np.flatnonzero(sizes)
    if is_sparse(matrix):
        shift = rounding.max()
        while not _is_definite(matrix, np.full(len(sizes), _SHIFT_STEP**3 * shift)):
            shift *= _SHIFT_STEP**3
        while not _is_definite(matrix, np.full(len(sizes), shift)):
            shift *= _SHIFT_STEP
        largest = float(np.sqrt((matrix * matrix).sum(axis=1).max()))
        return Repair(sp.csr_array(matrix + sp.diags_array(shift * (sizes > 0))), rows, float(shift), largest)
    repaired = np.array(dense(matrix))
    block = np.ix_(rows, rows)
    values, vectors = np.linalg.eigh(repaired[block])
    negative = vectors[:, values < 0] * np.sqrt(-values[values < 0])
    repaired[block] += negative @ negative.T
    return Repair(repaired, rows, max(float(-values[0]), 0.0), max(float(values[-1]), 0.0))


def _component_negativity(unit: Matrix) -> float:
    if unit.shape[0] > _LARGEST_SPECTRUM:
        return 0.0 if eliminated(unit + _TEST_SHIFT * sp.eye_array(unit.shape[0]), _SAFE_PIVOT) else np.inf
    values = np.linalg.eigvalsh(dense(unit))
    return float(-values[0] / values[-1])


def negativity(matrix: Matrix) -> float:
    """-λmin / λmax once the diagonal is scaled to 1, at worst over the connected components; 0 if semidefinite."""
    diagonal = matrix.diagonal()
    used = np.flatnonzero(np.diff(matrix.indptr))
    if (diagonal[used] <= 0).any():
        return np.inf
    unit = sp.csr_array(unit_diagonal(matrix[used][:, used])[0])
    _, labels = scipy.sparse.csgraph.connected_components(unit, directed=False)
    worst = 0.0
    for label in np.flatnonzero(np.bincount(labels) > 1):
        members = np.flatnonzero(labels == label)
        component = unit[members][:, members]
        worst = max(worst, stoppable(partial(_component_negativity, component), factorisation_cost(component)))
    return worst
