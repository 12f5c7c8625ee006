"""Some blocks as data, and what a pass over them finds."""

from dataclasses import dataclass, replace
from enum import IntEnum
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut.decomposition.rows import Rows
from volcut_oracles.support.arrays import Array, Matrix, ranges


class Found(IntEnum):
    """What became of a block. One that is solved together with others may only share their fate."""

    SOLVED = 0
    INFEASIBLE = 1
    UNBOUNDED = 2
    FAILED = 3


@dataclass(frozen=True)
class Blocks:
    """Each has a run of rows and a run of columns. At the linking variables x, the sides are `b - ties @ x`."""

    rows: Rows
    ties: Matrix
    lower: Array
    upper: Array
    costs: Array
    """A row for each aim."""
    heights: Array
    widths: Array
    groups: Array
    """For each block."""

    def __len__(self) -> int:
        return len(self.widths)

    @cached_property
    def row_starts(self) -> Array:
        return np.append(0, np.cumsum(self.heights))

    @cached_property
    def column_starts(self) -> Array:
        return np.append(0, np.cumsum(self.widths))

    def by_row(self, of_blocks: Array) -> Array:
        return np.repeat(of_blocks, self.heights)

    def by_column(self, of_blocks: Array) -> Array:
        return np.repeat(of_blocks, self.widths)

    def places(self, chosen: Array) -> tuple[Array, Array]:
        """The rows and the columns of these blocks."""
        return (
            ranges(self.row_starts[chosen], self.heights[chosen]),
            ranges(self.column_starts[chosen], self.widths[chosen]),
        )

    def __getitem__(self, chosen: Array) -> "Blocks":
        rows, columns = self.places(chosen)
        own = self.rows[rows]
        return Blocks(
            replace(own, a=own.a[:, columns]),
            self.ties[rows],
            self.lower[columns],
            self.upper[columns],
            self.costs[:, columns],
            *(each[chosen] for each in (self.heights, self.widths, self.groups)),
        )

    def matrix(self, first: int, end: int) -> Matrix:
        """Of a run of blocks."""
        a = self.rows.a
        starts = a.indptr[self.row_starts[first] : self.row_starts[end] + 1]
        own = slice(starts[0], starts[-1])
        entries = a.data[own], a.indices[own] - int(self.column_starts[first]), starts - starts[0]
        return sp.csr_array(entries, (len(starts) - 1, self.column_starts[end] - self.column_starts[first]))


@dataclass(frozen=True)
class Question:
    """The blocks as they are to be solved in one pass."""

    key: object
    """Passes with the same key start from each other's bases."""
    cost: Array
    sides: Array
    lower: Array
    upper: Array
    is_ray: bool = False
    """Then the sides are rates, and each cone's point is to stay as it is."""


@dataclass(frozen=True)
class Pass:
    """The solvers fill it in. An infeasible block has Farkas multipliers, and an unbounded one a ray."""

    y: Array
    z: Array
    found: Array

    @staticmethod
    def over(blocks: Blocks) -> "Pass":
        return Pass(
            np.zeros(len(blocks.lower)), np.zeros(len(blocks.rows.b)), np.full(len(blocks), Found.FAILED, np.int8)
        )
