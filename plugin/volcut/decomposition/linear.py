"""Linear blocks on HiGHS: a few at a time, each from its own last basis. Those with one matrix share a session."""

from collections import defaultdict
from collections.abc import Callable
from itertools import pairwise
from typing import Any

import numpy as np

from volcut.decomposition.blocks import Blocks, Found, Pass, Question
from volcut.masters.base import LinearProgram, Verdict
from volcut.masters.highs_series import Solved
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import Array, Matrix, row_sizes, scale_rows

Solver = Callable[[LinearProgram, Any], Solved]
"""From a basis, or None. It raises at a limit."""

FOUND = {Verdict.SOLVED: Found.SOLVED, Verdict.INFEASIBLE: Found.INFEASIBLE, Verdict.UNBOUNDED: Found.UNBOUNDED}

_AT_ONCE = 600  # rows and columns, which cost about as much as a call of HiGHS
_WIDEST_COSTS = 2.0**20


def row_factors(matrix: Matrix) -> Array:
    """HiGHS's tolerance is absolute, as `feas_tol` is for all but a small row. Powers of two round nothing."""
    return np.asarray(2.0 ** np.maximum(-np.floor(np.log2(or_one(row_sizes(matrix)))), 0.0))


def cost_unit(cost: Array) -> float:
    """That of its least entry, as far as the largest allows."""
    sizes = np.abs(cost[cost != 0])
    return float(2.0 ** np.round(np.log2(max(sizes.min(), sizes.max() / _WIDEST_COSTS)))) if len(sizes) else 1.0


class Batches:
    """A run of blocks. If they are `alike`, all have one matrix."""

    def __init__(self, blocks: Blocks, first: int, end: int, alike: bool) -> None:
        self._blocks = blocks
        self._are_alike = alike
        sizes = blocks.heights[first:end] + blocks.widths[first:end]
        numbers = np.arange(len(sizes)) // -(-_AT_ONCE // sizes[0]) if alike else (np.cumsum(sizes) - sizes) // _AT_ONCE
        self._edges = (first + np.flatnonzero(np.diff(numbers, prepend=-1, append=-1))).tolist()
        self._bases: dict[object, dict[int, Any]] = defaultdict(dict)
        self._last: tuple[int, Matrix, Array] | None = None

    def _matrix(self, first: int, end: int) -> tuple[Matrix, Array]:
        """Scaled; and the factors of its rows."""
        if not (self._are_alike and self._last and self._last[0] == end - first):
            matrix = self._blocks.matrix(first, end)
            self._last = end - first, scale_rows(matrix, factors := row_factors(matrix)), factors
        assert self._last is not None
        return self._last[1:]

    def solve(self, question: Question, into: Pass, solver: Solver) -> None:
        blocks = self._blocks
        bases = self._bases[question.key]
        is_equality = blocks.rows.is_equality
        for first, end in pairwise(self._edges):
            rows = slice(blocks.row_starts[first], blocks.row_starts[end])
            columns = slice(blocks.column_starts[first], blocks.column_starts[end])
            matrix, factors = self._matrix(first, end)
            sides = question.sides[rows] * factors
            unit = cost_unit(question.cost[columns])
            limits = (
                np.where(is_equality[rows], sides, -np.inf),
                sides,
                question.lower[columns],
                question.upper[columns],
            )
            solved = solver(LinearProgram(question.cost[columns] / unit, matrix, *limits), bases.get(first))
            bases[first] = solved.basis
            into.y[columns] = solved.point
            into.z[rows] = solved.duals * factors * (unit if solved.verdict is Verdict.SOLVED else 1.0)
            into.found[first:end] = FOUND.get(solved.verdict, Found.FAILED)
