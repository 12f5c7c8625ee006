"""The linear system of a Newton step, for the rows `A x + s = b` with s in the kept cones:

    P dx + Aᵀ dz = f,      A dx + ds = g,      ds + H dz = t.

Eliminating ds leaves the quasi-definite matrix [[P, Aᵀ], [A, -H]]. Its pattern is fixed once, and each step only
writes the entries of H. For a large matrix inequality dz is eliminated too, which adds a dense AᵀH⁻¹A to P.
The factors are regularised, so that redundant equalities and dependent columns do no harm, and iterative
refinement takes the regularisation out again.
"""

import math
import time
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.cones.semidefinite import Condensed, SemidefiniteCones
from volcut.methods.barrier.factors import Factors, Pieces
from volcut.methods.barrier.partition import DENSE_OPERATION, crowded_unknowns, partition
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import Array, Matrix, distinct, for_products, squared
from volcut_oracles.support.clock import NativeThread, OutOfTimeError

_SMALL_ORDER = 4  # a matrix of up to this order always keeps its rows
_SPARSE_PENALTY = 40  # how much slower a block is factored in the sparse part than in the border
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
_MOST_KEPT = 200_000  # entries
_STOPPABLE_FROM = 0.3  # estimated seconds, from which a factorisation runs on a thread that can be left behind


class Direction(NamedTuple):
    dx: Array
    dz: Array
    ds: Array

    def plus(self, factor: float, other: "Direction") -> "Direction":
        return Direction(self.dx + factor * other.dx, self.dz + factor * other.dz, self.ds + factor * other.ds)


def _length(vector: Array) -> float:
    return math.sqrt(vector.dot(vector))


def _share_along(axis: Array, vector: Array) -> float:
    return float(axis.dot(vector) / axis.dot(axis))


def _is_condensed(cone: KeptCone, rows: Matrix, span: slice) -> bool:
    if not isinstance(cone, SemidefiniteCones) or cone.order <= _SMALL_ORDER:
        return False
    variables = len(distinct(rows.indices[rows.indptr[span.start] : rows.indptr[span.stop]]))
    return variables**3 < _SPARSE_PENALTY * cone.count * cone.width**3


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
        self._explicit: list[tuple[KeptCone, slice]] = []
        self._condensed: list[tuple[SemidefiniteCones, slice, Matrix, Matrix]] = []
        self._layers: list[Condensed] = []
        is_explicit = np.ones(cones.size, dtype=bool)
        for cone, span in cones:
            if isinstance(cone, SemidefiniteCones) and _is_condensed(cone, rows, span):
                own = rows[span]
                is_explicit[span] = False
                self._condensed.append((cone, span, own, own.T))
                layers = [Condensed(cone, k, own[k * cone.width : (k + 1) * cone.width]) for k in range(cone.count)]
                self._layers += [layer for layer in layers if len(layer.variables)]
            else:
                self._explicit.append((cone, span))
        self._kept_rows = np.flatnonzero(is_explicit) if self._condensed else slice(None)
        explicit = rows[self._kept_rows] if self._condensed else rows
        self._end = self._n + explicit.shape[0]
        self._squares = for_products(squared(explicit))
        self._squares_transposed = self._squares.T
        self._assemble(curvature, explicit.tocoo())

        unknowns = np.arange(len(self._signs))
        is_equality = (unknowns >= self._n) & (unknowns < self._n + cones.equality_count)
        forced = np.zeros(len(unknowns), dtype=bool)
        for layer in self._layers:
            forced[layer.variables] = True
        chosen = partition(self._matrix, self._signs, forced, is_equality)
        self._in_border = chosen.in_border
        self._factors = Factors(self._matrix, chosen.in_border)
        self._seconds = chosen.seconds + DENSE_OPERATION * sum(layer.operations for layer in self._layers)
        self._last_seconds = 0.0
        self._is_pivoting = self.is_resumed = False
        self._point: tuple[bytes, bytes, bool] | None = None
        self._relative_shifts = np.where(
            is_equality, _EQUALITY_SHIFT, np.where(chosen.in_border, _DENSE_SHIFT, _SPARSE_SHIFT)
        )
        self._fixed_shifts = regularisation * np.where(chosen.in_border, _BORDER_SHARE, 1.0) * (unknowns < self._end)
        self._is_equilibrated = regularisation > 0
        self._x_sizes = np.ones(self._n)
        self._s_sizes = np.ones(cones.size)

    @property
    def is_worth_keeping(self) -> bool:
        """For another solve: it takes little memory, no thread may still work on it, and its factors have been good."""
        return self._matrix.nnz <= _MOST_KEPT and self._seconds < _STOPPABLE_FROM and not self._is_pivoting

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
        n = self._n
        start = n + self._cones.equality_count
        signs = [np.ones(n), -np.ones(self._end - n)]
        extra = self._end
        patterns = []
        for cone, _ in self._explicit:
            patterns.append([np.where(k < cone.size, k + start, k - cone.size + extra) for k in cone.pattern()])
            start += cone.size
            extra += len(cone.extra_signs)
            signs.append(cone.extra_signs)
        self._signs = np.concatenate(signs)

        curvature = sp.coo_array((n, n) if curvature is None else curvature)
        off = curvature.row != curvature.col
        diagonal = np.arange(n + self._cones.equality_count)
        self._curvature = np.concatenate([curvature.data[off], curvature.diagonal(), np.zeros(len(diagonal) - n)])
        patterns += [[curvature.row[off], curvature.col[off]], [diagonal, diagonal]]
        patterns += [[explicit.row + n, explicit.col], [explicit.col, explicit.row + n]]
        rows, columns = (np.concatenate(each) for each in zip(*patterns, strict=True))
        self._matrix = sp.csr_array((np.arange(1.0, len(rows) + 1), (rows, columns)), (extra, extra))
        places = np.empty(len(rows), dtype=np.intp)
        places[self._matrix.data.astype(np.intp) - 1] = np.arange(len(rows))
        constant = len(rows) - 2 * explicit.nnz
        self._matrix.data[places[constant:]] = np.tile(explicit.data, 2)
        self._of_curvature = places[constant - len(self._curvature) : constant]
        self._of_cones = places[: constant - len(self._curvature)]
        self._on_diagonal = np.empty(extra, dtype=np.intp)
        self._on_diagonal[rows[rows == columns]] = places[rows == columns]
        self._has_curvature = False
        self._matrix.data[self._of_curvature] = 0.0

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
        if self._explicit:
            data[self._of_cones] = np.concatenate([cone.entries() for cone, _ in self._explicit])
        self._stoppably_factor()

    def _stoppably_factor(self) -> None:
        started = time.perf_counter()
        if self._seconds < _STOPPABLE_FROM:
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
        pieces = [(layer.variables, layer.matrix()) for layer in self._layers]
        fixed_shifts = self._fixed_shifts.copy()
        fixed_shifts[: self._n] /= self._x_sizes**2
        weights = self._weights(pieces, fixed_shifts)
        self._scales = 1 / np.sqrt(weights)
        self._units = np.concatenate([self._x_sizes, 1 / self._s_sizes])
        """In which the equations' errors are compared. Those of a condensed matrix's rows are zero."""
        if not self._is_equilibrated:
            self._units = np.zeros(self._n + self._cones.size)
            self._units[: self._n] = self._scales[: self._n]
            self._units[self._n :][self._kept_rows] = self._scales[self._n : self._end]
        shifts = self._signs * (fixed_shifts + self._relative_shifts * weights)
        try:
            self._factors.factor(self._matrix.data, pieces, shifts, self._scales)
        except np.linalg.LinAlgError:
            if not self.start_pivoting():
                raise
            return False
        return True

    def _weights(self, pieces: Pieces, fixed_shifts: Array) -> Array:
        """The diagonal that each unknown would have if it were eliminated last among its neighbours."""
        n = self._n
        equalities = slice(n, n + self._cones.equality_count)
        weights = np.abs(self._matrix.data[self._on_diagonal]) + fixed_shifts
        for variables, piece in pieces:
            weights[variables] += piece.diagonal()
        weights[equalities] = np.inf
        weights[:n] += self._squares_transposed @ (1 / weights[n : self._end])
        weights[:n][weights[:n] == 0] = 1.0
        if self._is_equilibrated:
            weights[equalities] = 1.0
            weights[:n] = np.maximum(weights[:n], 1 / self._x_sizes**2)
        elif self._cones.equality_count:
            weights[equalities] = or_one((self._squares @ (1 / weights[:n]))[: self._cones.equality_count])
        return weights

    def _solve_once(self, f: Array, g: Array, t: Array) -> Direction:
        n = self._n
        difference = g - t
        right = np.zeros(len(self._signs))
        right[:n] = f
        right[n : self._end] = difference[self._kept_rows]
        for cone, span, _, transposed in self._condensed:
            right[:n] += transposed @ cone.inverse_times(difference[span])
        solution = self._factors.solve(right)

        dx = solution[:n]
        dz = np.empty(len(g))
        dz[self._kept_rows] = solution[n : self._end]
        ds = np.zeros(len(g))
        for explicit, span in self._explicit:
            ds[span] = t[span] - explicit.times(dz[span])
        for cone, span, rows, _ in self._condensed:
            ds[span] = g[span] - rows @ dx
            dz[span] = cone.inverse_times(t[span] - ds[span])
        return Direction(dx, dz, ds)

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
