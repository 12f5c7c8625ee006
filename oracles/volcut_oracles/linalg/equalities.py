"""The solutions of the equalities and the fixed variables, in as few coordinates as they need."""

from dataclasses import dataclass
from functools import partial

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.csgraph

from volcut_oracles.linalg.qr import CANCELLED, pivoted_rank
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import ROUNDING, Array, Matrix, column_sizes, dense, row_sizes
from volcut_oracles.support.clock import stoppable

MAX_VARIABLES = 4000  # the equalities are solved by a dense QR in this many columns
_RANK_TOLERANCE = 1e-12  # a pivot this small beside the first belongs to a redundant row
_MOST_FOR_EXACT_RANK = 3e7  # operations
_DIGITS = 14  # rows whose random projections agree in so many are taken as parallel


@dataclass(frozen=True)
class Subspace:
    """The points `origin + basis @ u`, where u moves the `free` variables and the others follow.

    Keeping some of the user's own coordinates, not an orthonormal basis, keeps their scales apart.
    """

    origin: Array
    free: Array
    basis: Array | None
    """None when no variable depends on another."""

    @property
    def dimension(self) -> int:
        return len(self.free)

    def point(self, u: Array) -> Array:
        return self.origin + self.direction(u)

    def direction(self, u: Array) -> Array:
        """Coordinates that `u` leaves off at the end count as zero."""
        if self.basis is not None:
            return self.basis[:, : len(u)] @ u
        step = np.zeros(len(self.origin))
        step[self.free[: len(u)]] = u
        return step

    def ellipsoid(self, axes: Array) -> Array:
        """The matrix, in the variables, of the ellipsoid of all `axes @ v` with ‖v‖ <= 1 in the coordinates."""
        images = np.array([self.direction(axis) for axis in axes.T])
        return np.asarray(images.T @ images)

    def coordinates(self, point: Array) -> Array:
        return (point - self.origin)[self.free]

    def axes(self, variables: Array) -> Array:
        """Each of these variables as a linear form in the coordinates u."""
        units = np.zeros((len(variables), len(self.origin)))
        units[np.arange(len(variables)), variables] = 1.0
        return self.restricted(units)

    def restricted(self, normals: Array) -> Array:
        """Linear forms in the coordinates u. What is left of a cancellation is set to zero."""
        if self.basis is None:
            return normals[:, self.free]
        reduced = normals @ self.basis
        reduced[np.abs(reduced) <= CANCELLED * (np.abs(normals) @ np.abs(self.basis))] = 0.0
        return reduced


def estimated_rank(normals: Matrix) -> int:
    """Exact for a small matrix. A large one's rank is no more than this, which sees zero and repeated rows."""
    if not min(normals.shape):
        return 0
    if min(normals.shape) ** 2 * max(normals.shape) <= _MOST_FOR_EXACT_RANK:
        return int(np.linalg.matrix_rank(dense(normals) / np.maximum(column_sizes(normals), 1e-300)))
    rows = sp.csr_array(normals, copy=True)
    rows.eliminate_zeros()
    first, second = np.random.default_rng(0).uniform(1, 2, (2, rows.shape[1]))
    directions = np.nan_to_num(np.abs(rows @ first) / (abs(rows) @ second))
    return int(scipy.sparse.csgraph.structural_rank(rows[np.unique(directions.round(_DIGITS), return_index=True)[1]]))


def solve_equalities(normals: Matrix, offsets: Array, fixed: Array, near: Array) -> Subspace:
    """The subspace `normals @ z = offsets` in which the `fixed` variables stay as they are in `near`.

    Redundant rows are dropped. So are inconsistent ones: the caller checks the origin.
    """
    operations = 4.0 * len(near) ** 2 * max(normals.shape) * bool(len(offsets))
    return stoppable(partial(_subspace, normals, offsets, fixed, near), operations)


def _subspace(normals: Matrix, offsets: Array, fixed: Array, near: Array) -> Subspace:
    movable = np.flatnonzero(~fixed)
    matrix = dense(normals[:, movable])
    if not matrix.any():
        return Subspace(near.copy(), movable, None)
    columns = or_one(column_sizes(matrix))
    rows = or_one(row_sizes(matrix / columns))
    q, r, order = scipy.linalg.qr(matrix / columns / rows[:, None], mode="economic", pivoting=True)
    rank = pivoted_rank(r, _RANK_TOLERANCE)
    basic = order[:rank]
    rest = np.sort(order[rank:])
    followers = -scipy.linalg.solve_triangular(r[:rank, :rank], r[:rank, rank + np.argsort(order[rank:])])
    followers[np.abs(followers) < ROUNDING] = 0.0
    basis = np.zeros((len(near), len(rest)))
    basis[movable[rest], np.arange(len(rest))] = 1.0
    basis[movable[basic]] = followers * columns[rest] / columns[basic, None]

    def corrected(point: Array) -> Array:
        residual = q[:, :rank].T @ ((offsets - normals @ point) / rows)
        point = point.copy()
        point[movable[basic]] += scipy.linalg.solve_triangular(r[:rank, :rank], residual) / columns[basic]
        return point

    origin = corrected(near)
    if len(rest) and (origin != near).any():
        origin += basis @ scipy.linalg.lstsq(basis, near - origin, lapack_driver="gelsy")[0]
    return Subspace(corrected(corrected(origin)), movable[rest], basis)
