"""Units and an origin for the master, whose solver works to absolute tolerances.

They are powers of two, and 1 wherever that will do: a solver finds more structure in a model as it was written.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from volcut.integers.oracle import Oracle
from volcut.integers.pool import MasterPool
from volcut.masters.base import LinearProgram
from volcut_oracles.linalg.scaling import Units, or_one
from volcut_oracles.model.audit import NO_LIMIT
from volcut_oracles.support.arrays import Array, Matrix, row_sizes, scale_columns, scale_rows, stack_rows

RESOLUTION = 1e-6
"""The least difference in its objective that a master tells apart."""

_ORDINARY = {True: (1e-3, 4096.0), False: (1 / 64, 4096.0)}  # sizes that need no unit: in a linear model, and in others
_LARGEST_ENTRY = 2.0**20  # of a row
_LARGEST_COST = 2.0**24
_GAP_IN_UNITS = 1e-3  # the cost's unit makes the gap of a nonlinear model this large
_PASSES = 8
_NOISE = 1e-13  # a constant or an entry this small beside its row says nothing about sizes
_FAR_INTEGER = 1024.0  # one beyond this is counted from the best point, or from the relaxation's
_BIG = 10.0  # times the constant of its row, from which a coefficient is an M, and not a least size
_STALE = 32.0  # the factor by which a unit may be off before the master is set up anew


def _power_of_two(sizes: Array | float) -> Array:
    return np.asarray(2.0 ** np.floor(np.log2(sizes)))


def _row_factors(rows: Matrix, largest: float) -> Array:
    sizes = _power_of_two(or_one(row_sizes(rows)))
    return np.clip(sizes, 1.0, largest) / sizes


def _sizes_by_rows(linear: LinearProgram, known: Array) -> Array:
    """Sizes at which the terms of each row are alike. `known` is NaN for the variables that are to get one."""
    entries = sp.coo_array(linear.rows)
    floors = _NOISE * row_sizes(linear.rows)
    seen = np.abs(entries.data) > floors[entries.row]
    rows = entries.row[seen]
    columns = entries.col[seen]
    logs = np.log(np.abs(entries.data[seen]))
    constants = np.abs(linear.row_upper)
    has_constant = (constants > floors) & (constants < NO_LIMIT)
    of_constants = np.log(np.where(has_constant, constants, 1.0))
    sizes = np.log(known)
    for _ in range(_PASSES):
        is_known = np.isfinite(sizes)[columns]
        counts = np.bincount(rows, is_known, len(floors)) + has_constant
        levels = (np.bincount(rows, np.nan_to_num(logs + sizes[columns]), len(floors)) + of_constants) / counts
        tells = counts[rows] > 0
        guesses = np.bincount(columns, np.nan_to_num(levels[rows] - logs), len(sizes))
        sizes = np.where(np.isfinite(sizes), sizes, guesses / np.bincount(columns, tells, len(sizes)))
        if np.isfinite(sizes[columns]).all():
            break
    return np.exp(sizes)


class MasterUnits(Units):
    """Those of the master, whose rows get factors as they come."""

    def is_near(self, other: "MasterUnits") -> bool:
        ratios = np.append(self.columns / other.columns, self.cost / other.cost)
        has_moved = (np.abs(self.origin - other.origin) > _FAR_INTEGER * self.columns).any()
        return bool(ratios.max() <= _STALE and ratios.min() >= 1 / _STALE and not has_moved)

    def cuts(self, normals: Matrix, offsets: Array) -> tuple[Matrix, Array, Array]:
        """With the factors that they were multiplied by."""
        rows = scale_columns(normals, self.columns)
        factors = _row_factors(rows, 1.0)
        return scale_rows(rows, factors), (offsets - normals @ self.origin) * factors, factors

    def master(self, pool: MasterPool, chosen: Array | slice = slice(None)) -> tuple[LinearProgram, Array]:
        """With the chosen cuts as its last rows; and each row's factor."""
        linear = pool.linear
        rows = scale_columns(linear.rows, self.columns)
        factors = _row_factors(rows, _LARGEST_ENTRY)
        shifts = linear.rows @ self.origin
        normals, offsets, of_cuts = self.cuts(pool.normals[chosen], pool.offsets[chosen])
        master = LinearProgram(
            linear.cost * self.columns / self.cost,
            stack_rows([scale_rows(rows, factors), sp.csr_array(normals)]),
            np.concatenate([(linear.row_lower - shifts) * factors, np.full(len(offsets), -np.inf)]),
            np.concatenate([(linear.row_upper - shifts) * factors, offsets]),
            self.scaled(linear.lower),
            self.scaled(linear.upper),
        )
        return master, np.concatenate([factors, of_cuts])


class Sizes:
    """How large each of the master's variables gets.

    Any row can show that one is small. A big M does not show that one is large, so no row with an integer does.
    """

    def __init__(self, oracle: Oracle, linear: LinearProgram) -> None:
        self._oracle = oracle
        self._linear = linear
        program = oracle.program
        self._levels = np.r_[oracle.split.model.columns()[oracle.split.levels], program.n : program.size]
        self._rows = sp.coo_array(abs(linear.rows))
        self._rows.eliminate_zeros()
        self._ends = or_one(np.maximum(np.abs(linear.lower), np.abs(linear.upper)))
        known = np.full(program.size, np.nan)
        known[oracle.integers] = 1.0
        guesses = _sizes_by_rows(linear, known)
        if not oracle.is_linear:
            guesses[: program.n] = np.fmin(guesses[: program.n], oracle.form.units)
        plain = np.flatnonzero(abs(linear.rows) @ np.isfinite(known) == 0)
        of_plain = _sizes_by_rows(replace(linear, rows=linear.rows[plain], row_upper=linear.row_upper[plain]), known)
        self._least = np.minimum(np.fmax(np.fmin(guesses, 1.0), of_plain), self._ends)
        self.seen = np.zeros(program.size)
        self._span = np.full((2, program.size), np.nan)
        """The least and the greatest value so far."""
        self.centre = np.clip(0.0, linear.lower, linear.upper)
        """The last good point."""

    def of_rows(self, linear: LinearProgram) -> "Sizes":
        """For the same search with other rows."""
        other = Sizes(self._oracle, linear)
        other.seen = self.seen
        other._span = self._span
        other.centre = self.centre
        return other

    def note(self, z: Array) -> None:
        """z may lack the last variables, and have NaN for others."""
        self.seen[: len(z)] = np.fmax(self.seen[: len(z)], np.abs(z))
        self._span[:, : len(z)] = np.fmin(self._span[0, : len(z)], z), np.fmax(self._span[1, : len(z)], z)
        self.centre[: len(z)] = np.where(np.isfinite(z), z, self.centre[: len(z)])

    @property
    def known(self) -> Array:
        return np.asarray(np.maximum(self._least, self.seen))

    @property
    def typical(self) -> Array:
        """A variable that has been small so far may grow to match the other terms of its rows."""
        rows = self._rows
        seen = self.seen.copy()
        seen[self._oracle.integers] = 0.0
        terms = np.zeros(rows.shape[0])
        np.maximum.at(terms, rows.row, rows.data * seen[rows.col])
        matching = np.full(len(seen), np.inf)
        np.minimum.at(matching, rows.col, terms[rows.row] / rows.data)
        matching = np.minimum(np.where(matching < np.inf, matching, 0.0), self._ends)
        return np.asarray(np.max([self._least, self.seen, matching], axis=0))

    @property
    def beside_switches(self) -> Array:
        """For judging an M. In x <= c + M b, only the distance of x from c counts, since c may be a mere offset."""
        linear, sizes = self._linear, self.typical
        if self._oracle.is_linear:
            return sizes
        pairs = np.flatnonzero(np.diff(linear.rows.indptr) == 2)
        places = linear.rows.indptr[pairs] + np.array([[0], [1]])
        is_integer = np.isin(linear.rows.indices[places], self._oracle.integers)
        is_mixed = is_integer[0] != is_integer[1]
        places = np.where(is_integer[0], places, places[::-1])[:, is_mixed]
        (b, x), (m, a) = linear.rows.indices[places], linear.rows.data[places]
        offsets = (linear.row_upper[pairs[is_mixed]] - m * np.where(m > 0, linear.upper[b], linear.lower[b])) / a
        is_shifted = (np.abs(offsets) > 1) & (np.abs(m / a) > _BIG * np.abs(offsets))
        distances = np.abs(self._span[:, x] - offsets).max(axis=0)
        np.fmin.at(sizes, x[is_shifted], np.maximum(distances[is_shifted], 1.0))
        return sizes

    def scaling(self, value: float, gap: float) -> MasterUnits:
        """For an objective of about this value, which is wanted within this gap; NaN if they are not known."""
        linear = self._linear
        integers = self._oracle.integers
        sizes = self.typical
        if abs(value) + gap > 0:
            weights = np.abs(linear.cost[self._levels])
            sizes[self._levels] = np.where(weights > 0, max(abs(value), gap / RESOLUTION) / weights, 1.0)
        least, most = _ORDINARY[self._oracle.is_linear]
        columns = np.where((sizes < least) | (sizes > most), _power_of_two(sizes), 1.0)
        columns[integers] = 1.0
        origin = np.zeros(len(sizes))
        origin[integers] = np.round(self.centre[integers]) * (np.abs(self.centre[integers]) > _FAR_INTEGER)
        costs = np.abs(linear.cost * columns)
        if not costs.any():
            return MasterUnits(columns, 1.0, origin)
        unit = min(costs[costs > 0].min(), 1.0) if self._oracle.is_linear or np.isnan(gap) else gap / _GAP_IN_UNITS
        if self._oracle.is_linear:
            unit = np.fmin(unit, gap / RESOLUTION)
        return MasterUnits(columns, float(_power_of_two(max(unit, costs.max() / _LARGEST_COST))), origin)
