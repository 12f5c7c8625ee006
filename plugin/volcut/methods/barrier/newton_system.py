"""The linear system of a Newton step, for the rows `A x + s = b` with s in the kept cones:

    P dx + Aᵀ dz = f,      A dx + ds = g,      ds + H dz = t.

Eliminating ds leaves the quasi-definite matrix [[P, Aᵀ], [A, -H]]. Its pattern is fixed once, and each step only
writes the entries of H. A large matrix inequality is reduced to its smaller side first, which adds a dense piece.
The factors are regularised, so that redundant equalities and dependent columns do no harm, and iterative
refinement takes the regularisation out again.
"""

import math
import time
from itertools import compress

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.factors import Factors, Pieces
from volcut.methods.barrier.partition import DENSE_OPERATION, crowded_unknowns, dense_pieces, partition
from volcut.methods.barrier.reduction import Direction, Reduction
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import Array, Matrix, for_products, squared
from volcut_oracles.support.clock import NativeThread, OutOfTimeError

_DENSE_SHIFT = 1e-15  # beside an unknown's own weight
_SPARSE_SHIFT = 1e-15
_EQUALITY_SHIFT = 1e-13
_BORDER_SHARE = 1e-4  # of the fixed regularisation; with pivoting, little is needed
_EXPECTED_SIZE = 10.0  # of x and s, on equilibrated data
_MOST_REFINEMENTS = 6
_WORTHWHILE = 0.8  # the share of the error that a refinement may leave
_SOLVED = 1e-13  # an error of this share of the right side needs no refinement
_HOPELESS = 1e-3  # an error of this share of the right side calls for pivoting
_MAY_FILL_FROM = 1000  # unknowns; pivots undo the ordering, so no estimate says how long their factors take
_SLOW_TO_ORDER = 2_000_000  # entries; the estimate leaves out their ordering
_MOST_KEPT = 200_000  # entries
_STOPPABLE_FROM = 0.3  # estimated seconds, from which a factorisation runs on a thread that can be left behind


def _length(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def _share_along(axis: Array, vector: Array) -> float:
    return float(axis.dot(vector) / axis.dot(axis))


def _with_places(rows: Array, columns: Array, size: int, may_repeat: bool) -> tuple[Matrix, Array]:
    """A matrix of zeros with these entries, and the place of each in its data."""
    if may_repeat:
        keys, places = np.unique(rows.astype(np.int64) * size + columns, return_inverse=True)
        return sp.csr_array((np.zeros(len(keys)), np.divmod(keys, size)), (size, size)), places
    matrix = sp.csr_array((np.arange(1.0, len(rows) + 1), (rows, columns)), (size, size))
    places = np.empty(len(rows), dtype=np.intp)
    places[matrix.data.astype(np.intp) - 1] = np.arange(len(rows))
    matrix.data[:] = 0.0
    return matrix, places


class NewtonSystem:
    def __init__(
        self, curvature: Matrix | None, rows: Matrix, cones: ConeProduct, regularisation: float, deadline: float
    ) -> None:
        """A `regularisation` needs equilibrated data. With none, each unknown is taken at its own weight."""
        self._n = rows.shape[1]
        self._p = for_products(curvature) if curvature is not None and curvature.nnz else None
        self._rows = for_products(rows)
        self._transposed = self._rows.T
        self._cones = cones
        self._deadline = deadline
        self._reduction = reduction = Reduction(curvature, rows, cones)
        self._first_row = reduction.rows.shape[1]
        self._end = self._first_row + reduction.rows.shape[0]
        self._squares = for_products(squared(reduction.rows))
        self._squares_transposed = self._squares.T
        self._is_dense = dense_pieces([piece.unknowns for piece in reduction.pieces])
        self._assemble(reduction.curvature, reduction.rows.tocoo())

        unknowns = np.arange(len(self._signs))
        forced = np.zeros(len(unknowns), dtype=bool)
        has_piece = forced.copy()
        for piece, is_dense in zip(reduction.pieces, self._is_dense, strict=True):
            forced[piece.unknowns] |= is_dense
            has_piece[piece.unknowns] = True
        is_equality = (unknowns >= self._first_row) & (unknowns < self._first_row + cones.equality_count) & ~has_piece
        self._equalities = np.flatnonzero(is_equality)
        """Those with nothing on the diagonal."""
        chosen = partition(self._matrix, self._signs, forced, is_equality)
        self._in_border = chosen.in_border
        self._factors = Factors(self._matrix, chosen.in_border)
        self._seconds = chosen.seconds + DENSE_OPERATION * sum(piece.operations for piece in reduction.pieces)
        self._last_seconds = 0.0
        self._is_pivoting = self.is_resumed = False
        self._point: tuple[bytes, bytes, bool] | None = None
        self._relative_shifts = np.where(
            is_equality, _EQUALITY_SHIFT, np.where(chosen.in_border, _DENSE_SHIFT, _SPARSE_SHIFT)
        )
        shares = np.where(chosen.in_border | has_piece, _BORDER_SHARE, 1.0)
        self._fixed_shifts = regularisation * shares * (unknowns < self._end)
        self._is_equilibrated = regularisation > 0
        self._x_sizes = np.ones(self._n)
        self._s_sizes = np.ones(cones.size)

    @property
    def seconds(self) -> float:
        """About what a factorisation takes."""
        return self._seconds

    @property
    def is_worth_keeping(self) -> bool:
        """For another solve: it takes little memory, no thread may still work on it, and its factors have been good."""
        entries = self._matrix.nnz + self._cones.size * bool(self._reduction.pieces)
        return entries <= _MOST_KEPT and self._seconds < _STOPPABLE_FROM and not self._is_pivoting

    def resume(self, deadline: float) -> None:
        """In a later solve, which falls back on a new system. There, poor factors need only show in the residuals."""
        self._deadline = deadline
        self._factors.checks_pivots = False
        self.is_resumed = True

    def note_sizes(self, x: Array, s: Array) -> None:
        """Where a solution turns out far larger than its data, the regularisation and the errors follow suit."""
        self._point = None
        self._x_sizes = np.maximum(np.abs(x) / _EXPECTED_SIZE, 1.0)
        self._s_sizes = np.maximum(np.abs(s) / _EXPECTED_SIZE, 1.0)

    def _assemble(self, curvature: Matrix | None, explicit: Matrix) -> None:
        """The matrix, and the places in its data of the entries that change."""
        n = self._first_row
        signs = [np.ones(n), -np.ones(self._end - n)]
        extra = self._end
        patterns = []
        places_of_rows = np.arange(self._cones.size)[self._reduction.kept_rows]
        is_blank = np.ones(self._end, dtype=bool)
        for cone, span in self._reduction.explicit:
            start = n + int(np.searchsorted(places_of_rows, span.start))
            patterns.append([np.where(k < cone.size, k + start, k - cone.size + extra) for k in cone.pattern()])
            is_blank[start : start + cone.size] = False
            extra += len(cone.extra_signs)
            signs.append(cone.extra_signs)
        self._signs = np.concatenate(signs)

        curvature = sp.coo_array((n, n) if curvature is None else curvature)
        off = curvature.row != curvature.col
        diagonal = np.flatnonzero(is_blank)
        self._curvature = np.concatenate([curvature.data[off], curvature.diagonal(), np.zeros(len(diagonal) - n)])
        patterns += [[curvature.row[off], curvature.col[off]], [diagonal, diagonal]]
        patterns += [[explicit.row + n, explicit.col], [explicit.col, explicit.row + n]]
        constant = sum(len(each[0]) for each in patterns[:-2])
        patterns += [
            [np.repeat(piece.unknowns, len(piece.unknowns)), np.tile(piece.unknowns, len(piece.unknowns))]
            for piece, is_dense in zip(self._reduction.pieces, self._is_dense, strict=True)
            if not is_dense
        ]
        rows, columns = (np.concatenate(each) for each in zip(*patterns, strict=True))
        self._matrix, places = _with_places(rows, columns, extra, may_repeat=not self._is_dense.all())
        of_rows, self._of_pieces = np.split(places[constant:], [2 * explicit.nnz])
        self._matrix.data[of_rows] = np.tile(explicit.data, 2)
        self._of_curvature = places[constant - len(self._curvature) : constant]
        self._of_cones = places[: constant - len(self._curvature)]
        self._on_diagonal = np.empty(extra, dtype=np.intp)
        self._on_diagonal[rows[rows == columns]] = places[rows == columns]
        self._has_curvature = False

    def start_pivoting(self) -> bool:
        """For more digits at more cost, from the next factorisation on. False if nothing changes."""
        if not self._factors.start_pivoting():
            return False
        self._is_pivoting = True
        self._point = None
        if self._matrix.shape[0] >= _MAY_FILL_FROM:
            self._seconds = max(self._seconds, _STOPPABLE_FROM)
        if (crowded := crowded_unknowns(self._matrix) & ~self._in_border).any():
            self._factors = Factors(self._matrix, self._in_border | crowded)
            self._factors.start_pivoting()
        return True

    def factor_at(self, s: Array, z: Array, with_curvature: bool = True) -> None:
        """Scale the cones there, and factor; unless that was the last thing done."""
        if self._point != (point := (s.tobytes(), z.tobytes(), with_curvature)):
            self._point = None
            self._cones.scale(s, z)
            self.factor(with_curvature)
            self._point = point

    def factor(self, with_curvature: bool = True) -> None:
        """At the cones' current scaling."""
        self._point = None
        data = self._matrix.data
        if with_curvature != self._has_curvature:
            data[self._of_curvature] = self._curvature * with_curvature
            self._has_curvature = with_curvature
        if explicit := self._reduction.explicit:
            data[self._of_cones] = np.concatenate([cone.entries() for cone, _ in explicit])
        self._stoppably_factor()

    def _stoppably_factor(self) -> None:
        started = time.perf_counter()
        if self._seconds < _STOPPABLE_FROM and self._matrix.nnz < _SLOW_TO_ORDER:
            is_done = self._factor()
        elif started + self._last_seconds > self._deadline:
            raise OutOfTimeError
        else:
            is_done = NativeThread().run(self._factor, self._deadline)
        self._last_seconds = time.perf_counter() - started
        if not is_done:
            self._stoppably_factor()

    @np.errstate(all="ignore")
    def _factor(self) -> bool:
        """False if it needs pivots, and must be done again."""
        reduction = self._reduction
        data, pieces = self._with_pieces()
        x_sizes = self._x_sizes[reduction.kept_variables]
        fixed_shifts = self._fixed_shifts.copy()
        fixed_shifts[: self._first_row] /= x_sizes**2
        weights = self._weights(data, pieces, fixed_shifts, x_sizes)
        self._scales = 1 / np.sqrt(weights)
        self._units = np.concatenate([self._x_sizes, 1 / self._s_sizes])
        """In which the equations' errors are compared. Those of what the reduction has eliminated are zero."""
        if not self._is_equilibrated:
            self._units = np.zeros(self._n + self._cones.size)
            self._units[: self._n][reduction.kept_variables] = self._scales[: self._first_row]
            self._units[self._n :][reduction.kept_rows] = self._scales[self._first_row : self._end]
        shifts = self._signs * (fixed_shifts + self._relative_shifts * weights)
        try:
            self._factors.factor(data, pieces, shifts, self._scales)
        except np.linalg.LinAlgError:
            if not self.start_pivoting():
                raise
            return False
        return True

    def _with_pieces(self) -> tuple[Array, Pieces]:
        """The matrix's data with the small pieces added, and the others."""
        pieces = [(piece.unknowns, piece.matrix()) for piece in self._reduction.pieces]
        if not len(self._of_pieces):
            return self._matrix.data, pieces
        small = np.concatenate([matrix.ravel() for _, matrix in compress(pieces, ~self._is_dense)])
        data = self._matrix.data + np.bincount(self._of_pieces, small, self._matrix.nnz)
        return data, list(compress(pieces, self._is_dense))

    def _weights(self, data: Array, pieces: Pieces, fixed_shifts: Array, x_sizes: Array) -> Array:
        """The diagonal that each unknown would have if it were eliminated last among its neighbours."""
        n = self._first_row
        equalities = self._equalities
        weights = np.abs(data[self._on_diagonal]) + fixed_shifts
        for unknowns, piece in pieces:
            weights[unknowns] += np.abs(piece.diagonal())
        weights[equalities] = np.inf
        weights[:n] += self._squares_transposed @ (1 / weights[n : self._end])
        weights[:n][weights[:n] == 0] = 1.0
        if self._is_equilibrated:
            weights[equalities] = 1.0
            weights[:n] = np.maximum(weights[:n], 1 / x_sizes**2)
        elif len(equalities):
            weights[equalities] = or_one((self._squares @ (1 / weights[:n]))[equalities - n])
        return weights

    def _solve_once(self, f: Array, g: Array, t: Array) -> Direction:
        n = self._first_row
        right = np.zeros(len(self._signs))
        right[:n], right[n : self._end] = self._reduction.right_sides(f, g - t)
        solution = self._factors.solve(right)
        return self._reduction.direction(solution[:n], solution[n : self._end], f, g, t)

    def _image(self, direction: Direction) -> Array:
        """The left sides of the first two equations. Its ds has H from the cones, which keep the small eigenvalues."""
        first = self._transposed @ direction.dz
        if self._has_curvature and self._p is not None:
            first += self._p @ direction.dx
        return np.concatenate([first, self._rows @ direction.dx + direction.ds])

    def refined(self, f: Array, g: Array, t: Array, accuracy: float = 0.0) -> tuple[Direction, bool]:
        """The solution, and whether it is of any use. Corrections are combined for the least residual."""
        direction = self._solve_once(f, g, t)
        residual = np.concatenate([f, g]) - self._image(direction)
        units = self._units
        if (error := _length(units * residual)) <= accuracy:
            return direction, True
        size = _length(units * np.concatenate([f, g - t]))
        earlier: list[tuple[Direction, Array]] = []
        while error > max(accuracy, _SOLVED * size) and len(earlier) < _MOST_REFINEMENTS:
            correction = self._solve_once(residual[: self._n], residual[self._n :], np.zeros(len(t)))
            image = self._image(correction)
            for other, other_image in earlier:
                overlap = _share_along(units * other_image, units * image)
                correction = correction.plus(-overlap, other)
                image -= overlap * other_image
            length = _share_along(units * image, units * residual)
            if not np.isfinite(length):
                break
            earlier.append((correction, image))
            direction = direction.plus(length, correction)
            residual -= length * image
            last_error = error
            error = _length(units * residual)
            if error > _WORTHWHILE * last_error:
                break
        return direction, error <= max(accuracy, _HOPELESS * size)

    def solve(self, f: Array, g: Array, t: Array, accuracy: float = 0.0) -> Direction:
        """`accuracy` is an error in the first two equations that is good enough. Poor factors are made again."""
        if accuracy == np.inf:
            return self._solve_once(f, g, t)
        direction, is_usable = self.refined(f, g, t, accuracy)
        if not is_usable and self.start_pivoting():
            self._stoppably_factor()
            direction, _ = self.refined(f, g, t, accuracy)
        return direction
