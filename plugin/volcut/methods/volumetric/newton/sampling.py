"""A sample of the rows of tall terms, weighted so that it stands for all of them."""

from dataclasses import replace

import numpy as np

from volcut_oracles.arrays import Array
from volcut_oracles.terms.sums import Sums
from volcut_oracles.terms.tables import Table

_ROWS_A_VARIABLE = 40
_BALANCE = 0.25  # times (variables × rows)^⅔, where the sample costs as much as the rows that it leaves in doubt
_WORTHWHILE = 4  # a table of so many samples' size is tall


def sample_size(rows: int, variables: int) -> int:
    return int(max(_ROWS_A_VARIABLE * variables, _BALANCE * (variables * rows) ** (2 / 3), 300))


def is_tall(rows: int, variables: int) -> bool:
    return rows > _WORTHWHILE * sample_size(rows, variables)


def _drawn(table: Table, rng: np.random.Generator) -> tuple[Array, Array]:
    """Rows and their weights. Half the chance goes by leverage, so that rare indicators are in the sample."""
    rows = table.height
    variables = table.variables // table.columns
    chances = np.minimum((1 + table.leverages) * (sample_size(rows, variables) / (2 * rows)), 1.0)
    index = np.flatnonzero(rng.random(rows) < chances)
    weights = 1 / chances[index]
    return index, weights * (rows / weights.sum())


def sampled(sums: Sums, seed: int) -> Sums | None:
    """None if no term is tall."""
    rng = np.random.default_rng(seed)

    def is_drawn(table: Table, count: int) -> bool:
        return count == table.height and is_tall(count, table.variables // table.columns)

    smooth = [term.take(*_drawn(term.table, rng)) if is_drawn(term.table, term.count) else term for term in sums.smooth]
    kinks = [
        each.take(*_drawn(each.table, rng)) if is_drawn(each.table, each.table.height) else each for each in sums.kinks
    ]
    return None if [*smooth, *kinks] == [*sums.smooth, *sums.kinks] else replace(sums, smooth=smooth, kinks=kinks)
