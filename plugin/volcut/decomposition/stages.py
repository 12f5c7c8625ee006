"""A whole program taken apart: the first stage's rows and columns, the linking rows, and the blocks."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut.decomposition.blocks import Blocks
from volcut.decomposition.rows import Rows
from volcut.decomposition.solver import in_runs
from volcut_oracles.oracle.program import Program
from volcut_oracles.structure.blocks import FIRST, LINKING, Split
from volcut_oracles.support.arrays import Array, Matrix, dense, distinct


@dataclass(frozen=True)
class Table:
    """A program's rows in the variables that can move. One in no row stays at its best bound."""

    program: Program
    rows: Rows
    columns: Array
    base: Array
    """The values of all others."""

    @staticmethod
    def of(program: Program, integers: Array) -> "Table":
        rows = Rows.of(program)
        cost, lower, upper = program.cost, program.lower, program.upper
        best = np.where(cost > 0, lower, np.where(cost < 0, upper, program.start))
        is_idle = (np.bincount(rows.a.indices, minlength=program.n) == 0) & np.isfinite(best)
        is_idle[integers] = False
        moves = (lower < upper) & ~is_idle
        moves[integers] = True
        base = np.where(moves, 0.0, best)
        columns = np.flatnonzero(moves)
        return Table(program, rows if moves.all() else rows.with_values(columns, base), columns, base)

    @cached_property
    def pattern(self) -> Matrix:
        return self.rows.pattern()


@dataclass(frozen=True)
class Stages:
    """Rows and columns are given by their numbers in the whole program."""

    first: Rows
    first_rows: Array
    first_columns: Array
    cost: Array
    """Of the first stage's variables. With `constant` and the blocks' aim 0, it makes the objective."""
    constant: float
    links: Rows
    """The first stage's part of the linking rows. The blocks' part of row k is their aim k + 1."""
    link_rows: Array
    linked: Array
    """The first stage's variables that the blocks read."""
    blocks: Blocks
    block_rows: Array
    block_columns: Array
    definitions: "Definitions"
    base: Array
    row_count: int

    def point(self, x: Array, y: Array, is_ray: bool = False) -> Array:
        whole = 0 * self.base if is_ray else self.base.copy()
        whole[self.first_columns] = x[: len(self.first_columns)]
        whole[self.block_columns] = y
        self.definitions.complete(whole, is_ray)
        return whole


@dataclass(frozen=True)
class Definitions:
    """Linking rows that only give a value to a variable of the objective, as `total == sum(costs)` does.

    Their multipliers are known, so they join the objective. A bound on such a variable is left to the judge.
    """

    rows: Array
    columns: Array
    a: Matrix
    """In all columns of the program."""
    b: Array
    duals: Array

    def complete(self, point: Array, is_ray: bool) -> None:
        point[self.columns] = 0.0
        pivots = self.a[:, self.columns].diagonal()
        point[self.columns] = (self.b * (not is_ray) - self.a @ point) / pivots


def _definitions(table: Table, split: Split, is_integer: Array) -> Definitions:
    rows, program = table.rows, table.program
    found = []
    for row in np.flatnonzero(split.rows == LINKING):
        own = slice(*rows.a.indptr[row : row + 2])
        places, entries = rows.a.indices[own], rows.a.data[own]
        columns = table.columns[places]
        duals = -program.cost[columns] / entries
        is_open = np.isinf(np.where(entries < 0, program.lower[columns], program.upper[columns]))
        is_alone = np.bincount(rows.a.indices, minlength=len(table.columns))[places] == 1
        suits = is_alone & (split.columns[places] == FIRST) & ~is_integer[places]
        suits &= True if rows.kinds[row] == 0 else (duals > 0) & is_open
        if rows.kinds[row] <= 1 and np.count_nonzero(suits) == 1:
            found.append((row, columns[suits][0], duals[suits][0]))
    numbers, defined = (np.array([each[k] for each in found], dtype=np.intp) for k in range(2))
    a = rows.a[numbers]
    whole = sp.csr_array((a.data, table.columns[a.indices], a.indptr), (len(numbers), program.n))
    return Definitions(numbers, defined, whole, rows.b[numbers], np.array([each[2] for each in found]))


def _by_block(numbers: Array, ranks: Array) -> tuple[Array, Array]:
    """Those that are in blocks, in the order of their blocks' ranks; and how many each rank has."""
    members = np.flatnonzero(numbers >= 0)
    own = ranks[numbers[members]]
    return members[np.argsort(own, kind="stable")], np.bincount(own, minlength=len(ranks))


def take_apart(table: Table, split: Split, is_integer: Array, group_count: int) -> Stages:
    """The linking rows that are no definitions must be inequalities, or they are left as they are, for a refusal."""
    program, rows = table.program, table.rows
    definitions = _definitions(table, split, is_integer)
    of_rows = split.rows[rows.points]
    link_rows = np.setdiff1d(np.flatnonzero(of_rows == LINKING), definitions.rows)
    is_void = (np.diff(rows.a.indptr) == 0) & np.where(rows.is_equality, rows.b == 0, rows.is_linear & (rows.b >= 0))
    first_rows = np.flatnonzero((of_rows == FIRST) & ~is_void)
    first = np.flatnonzero((split.columns == FIRST) & ~np.isin(table.columns, definitions.columns))
    cost = (program.cost + definitions.duals @ definitions.a)[table.columns]
    links = rows[link_rows]

    block_rows, heights = _by_block(of_rows, np.arange(split.count))
    columns, widths = _by_block(split.columns, np.arange(split.count))
    own = rows[block_rows]
    ties = own.a[:, first]
    linked = distinct(ties.indices) if ties.nnz else np.zeros(1, dtype=np.intp)  # an atom needs an argument
    whole = table.columns[columns]
    groups = np.arange(split.count) * min(group_count, split.count) // split.count
    costs = np.vstack([cost[columns], dense(links.a[:, columns])])
    limits = program.lower[whole], program.upper[whole]
    blocks = Blocks(replace(own, a=own.a[:, columns]), ties[:, linked], *limits, costs, heights, widths, groups)
    del own, ties
    if (np.diff(order := in_runs(blocks)) < 0).any():
        new_rows, new_columns = blocks.places(order)
        blocks, block_rows, whole = blocks[order], block_rows[new_rows], whole[new_columns]

    return Stages(
        first=replace(rows[first_rows], a=rows.a[first_rows][:, first]),
        first_rows=first_rows,
        first_columns=table.columns[first],
        cost=cost[first],
        constant=float(program.constant + program.cost @ table.base - definitions.duals @ definitions.b),
        links=replace(links, a=links.a[:, first]),
        link_rows=link_rows,
        linked=linked,
        blocks=blocks,
        block_rows=block_rows,
        block_columns=whole,
        definitions=definitions,
        base=table.base,
        row_count=len(rows.b),
    )
