"""Small blocks with one matrix and one cost: an optimal basis answers every block for which it is feasible.

So HiGHS solves only those that no known basis suits, and a pass is a few matrix products. Likewise, one block's Farkas
multipliers are tried on all.

Source: R. Wets, "Large scale linear programming techniques", in Numerical Techniques for Stochastic Optimization
(1988).
"""

from collections import defaultdict
from dataclasses import dataclass

import numpy as np

from volcut.decomposition.blocks import Blocks, Found, Pass, Question
from volcut.decomposition.linear import FOUND, Solver, cost_unit, row_factors
from volcut.masters.base import LinearProgram, Verdict
from volcut.masters.highs_series import BASIC, Solved, places
from volcut_oracles.support.arrays import ROUNDING, Array, dense, scale_rows

MOST_ROWS = 60
LEAST_BLOCKS = 30

_FREE_BASES = 20  # so many may be found before any has to pay,
_LEAST_BUNCH = 8  # and then each must answer so many blocks on average
_MOST_BASES = 600


class TooManyBasesError(Exception):
    """The blocks differ so much that HiGHS is the faster."""


@dataclass(frozen=True)
class _Basis:
    basic: Array
    """The columns. They make the tight rows hold exactly."""
    tight: Array
    loose: Array
    ends: Array
    """For each column, as in `places`."""
    inverse: Array
    duals: Array


@dataclass(frozen=True)
class _Tables:
    """One pass's data, with a row for each block. Bounds that all share have one row."""

    sides: Array
    lower: Array
    upper: Array
    y: Array
    z: Array
    found: Array
    units: Array


def _shared(table: Array) -> Array:
    return table[:1] if (table == table[0]).all() else table


def _rows_of(table: Array, chosen: Array) -> Array:
    return table if len(table) == 1 else table[chosen]


class Bunches:
    """A run of blocks whose costs differ by a positive factor, and whose bounds are finite in the same places."""

    def __init__(self, blocks: Blocks, first: int, end: int, tolerance: float) -> None:
        self._tolerance = tolerance
        self.span = first, end
        self._rows = slice(blocks.row_starts[first], blocks.row_starts[end])
        self._columns = slice(blocks.column_starts[first], blocks.column_starts[end])
        matrix = blocks.matrix(first, first + 1)
        self._factors = row_factors(matrix)
        self._sparse = scale_rows(matrix, self._factors)
        self._matrix = dense(self._sparse)
        self._is_equality = blocks.rows.is_equality[self._rows][: len(self._matrix)]
        self._bases: dict[object, list[_Basis]] = defaultdict(list)
        self._last: dict[object, Array] = defaultdict(lambda: np.full(end - first, -1, dtype=np.int16))

    def solve(self, question: Question, into: Pass, solver: Solver) -> None:
        count = self.span[1] - self.span[0]
        costs, lower, upper, y = (
            v[self._columns].reshape(count, -1) for v in (question.cost, question.lower, question.upper, into.y)
        )
        sides, z = (v[self._rows].reshape(count, -1) for v in (question.sides, into.z))
        largest = int(np.abs(costs[0]).argmax())
        cost = costs[0] / cost_unit(costs[0])
        units = costs[:, largest] / cost[largest] if cost.any() else np.ones(count)
        tables = _Tables(
            sides * self._factors, _shared(lower), _shared(upper), y, z, into.found[slice(*self.span)], units
        )

        bases, last = self._bases[question.key], self._last[question.key]
        order = np.argsort(last, kind="stable")
        unknown, *bunches = np.split(order, np.searchsorted(last[order], np.arange(len(bases))))
        left = np.concatenate(
            [unknown, *(self._try(basis, bunch, tables) for basis, bunch in zip(bases, bunches, strict=True))]
        )
        for number in np.argsort([-len(bunch) for bunch in bunches], kind="stable"):
            last[left] = number
            left = self._try(bases[number], left, tables)
        calls = 0
        while len(left):
            if len(bases) > _MOST_BASES or _LEAST_BUNCH * ((calls := calls + 1) - _FREE_BASES) > count - len(left):
                raise TooManyBasesError
            left = self._after(self._solve_one(left[0], cost, tables, solver), left, tables, question.key)

    def _solve_one(self, block: int, cost: Array, tables: _Tables, solver: Solver) -> Solved:
        sides = tables.sides[block]
        bounds = (each[min(block, len(each) - 1)] for each in (tables.lower, tables.upper))
        solved = solver(
            LinearProgram(cost, self._sparse, np.where(self._is_equality, sides, -np.inf), sides, *bounds), None
        )
        tables.y[block] = solved.point
        tables.z[block] = (
            solved.duals * self._factors * (tables.units[block] if solved.verdict is Verdict.SOLVED else 1)
        )
        tables.found[block] = FOUND.get(solved.verdict, Found.FAILED)
        return solved

    def _after(self, solved: Solved, left: Array, tables: _Tables, key: object) -> Array:
        """Those of the blocks that the first one's answer does not settle."""
        if solved.verdict is Verdict.INFEASIBLE:
            return self._refute(np.asarray(solved.duals), left[1:], tables)
        if solved.verdict is not Verdict.SOLVED:
            return left[:0]
        ends, of_rows = np.split(places(solved.basis), [self._matrix.shape[1]])
        basic, tight = np.flatnonzero(ends == BASIC), np.flatnonzero(of_rows != BASIC)
        inverse = np.linalg.pinv(self._matrix[np.ix_(tight, basic)], rtol=0.0)
        basis = _Basis(basic, tight, np.flatnonzero(of_rows == BASIC), ends, inverse, solved.duals * self._factors)
        self._last[key][left] = len(self._bases[key])
        self._bases[key].append(basis)
        return self._try(basis, left[1:], tables)

    def _try(self, basis: _Basis, chosen: Array, tables: _Tables) -> Array:
        """Answers the blocks that it suits, and returns the others."""
        if not len(chosen):
            return chosen
        lower, upper = _rows_of(tables.lower, chosen), _rows_of(tables.upper, chosen)
        at_ends = np.where(basis.ends == -1, lower, np.where(basis.ends == 1, upper, 0.0))
        sides = tables.sides[chosen] - at_ends @ self._matrix.T
        values = sides[:, basis.tight] @ basis.inverse.T
        slacks = sides - values @ self._matrix[:, basis.basic].T
        is_exact = self._is_equality.copy()
        is_exact[basis.tight] = True
        misses = [lower[:, basis.basic] - values, values - upper[:, basis.basic], -slacks, slacks[:, is_exact]]
        suits = np.hstack(misses).max(axis=1) <= self._tolerance
        y = np.broadcast_to(at_ends, (len(chosen), at_ends.shape[1]))[suits]
        y[:, basis.basic] = values[suits]
        served = chosen[suits]
        tables.y[served] = y
        tables.z[served] = tables.units[served, None] * basis.duals
        tables.found[served] = Found.SOLVED
        return chosen[~suits]

    def _refute(self, farkas: Array, chosen: Array, tables: _Tables) -> Array:
        slopes = farkas @ self._matrix
        slopes[np.abs(slopes) <= ROUNDING * np.abs(farkas) @ np.abs(self._matrix)] = 0.0
        ends = np.where(
            slopes > 0, _rows_of(tables.lower, chosen), np.where(slopes < 0, _rows_of(tables.upper, chosen), 0)
        )
        fails = ends @ slopes - tables.sides[chosen] @ farkas > self._tolerance * np.abs(farkas).sum()
        tables.z[chosen[fails]] = farkas * self._factors
        tables.found[chosen[fails]] = Found.INFEASIBLE
        return chosen[~fails]
