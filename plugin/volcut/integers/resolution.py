"""Whether a scaled master lies well inside what a mixed-integer solver resolves. Only then is its bound believed.

HiGHS takes 1e-6 for an integer's zero and 1e-7 for a cost of nothing, and drops tiny entries. The limits here stay
a factor of ten or more inside those at which `tests/benchmarks/master_range.py` first finds a false bound.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from volcut.masters.base import LinearProgram
from volcut_oracles.support.arrays import Array

LARGEST_M = 1e4
"""An integer's coefficient, beside the smallest other term of its row."""
MOST_CANCELLED = 1e5
"""That times the large units of the objective's atoms, beside its value. An offset makes a unit, and hides an M."""
_WIDEST_ROW = 1e8  # the same for any term
_LARGEST_INTEGER = 1e6
_LEAST_COST = 1e-5
_UNFELT = 1e-9  # beside its row, an entry that can do no more than this over its variable's whole range
_ROAMING = 100.0  # times its size: how far a variable without bounds is taken to move
_LEAK = 1e-3  # the share of a row's smallest term that the tolerance for integers may let through
_TINY = 1e-9  # HiGHS drops such entries by default, and its presolve has crashed when it was told to keep them
_TOLERANCES = (1e-9, 1e-6)


@dataclass(frozen=True)
class Spread:
    """Of the model's own rows."""

    m: float
    row: float
    integer: float
    lost_cost: float
    """What the costs that the solver takes for nothing may add up to."""

    def is_resolved(self, gap: float) -> bool:
        """For a gap in the master's units, or NaN."""
        return (
            self.m <= LARGEST_M
            and self.row <= _WIDEST_ROW
            and self.integer <= _LARGEST_INTEGER
            and not self.lost_cost > gap
        )

    @property
    def tolerance(self) -> float:
        """For rows and integrality."""
        return float(np.clip(_LEAK / self.m, *_TOLERANCES))


def without_tiny_entries(master: LinearProgram, count: int, sizes: Array) -> LinearProgram:
    """The cuts, which follow the first `count` rows, give way by what those entries can add up to."""
    rows = sp.csr_array(master.rows)
    tiny = sp.csr_array((np.abs(rows.data) * (np.abs(rows.data) <= _TINY), rows.indices, rows.indptr), rows.shape)
    if not tiny.data.any():
        return master
    reach = np.minimum(np.maximum(np.abs(master.lower), np.abs(master.upper)), _ROAMING * np.maximum(sizes, 1.0))
    give = (tiny @ reach) * (np.arange(rows.shape[0]) >= count)
    kept = sp.csr_array((rows.data * (tiny.data == 0), rows.indices.copy(), rows.indptr.copy()), rows.shape)
    kept.eliminate_zeros()
    return replace(master, rows=kept, row_upper=master.row_upper + give)


def row_spreads(rows: sp.coo_array, sizes: Array, ranges: Array, is_integer: Array) -> tuple[Array, Array]:
    """For each row, its largest term with an integer and its largest term, beside its smallest."""
    terms = np.abs(rows.data) * (sizes * (ranges > 0))[rows.col]
    largest, of_integers = np.zeros((2, rows.shape[0]))
    np.maximum.at(largest, rows.row, terms)
    np.maximum.at(of_integers, rows.row, terms * is_integer[rows.col])
    is_felt = np.abs(rows.data) * ranges[rows.col] > _UNFELT * np.minimum(largest[rows.row], 1.0)
    smallest = np.full(rows.shape[0], np.inf)
    np.minimum.at(smallest, rows.row[is_felt], terms[is_felt])
    return of_integers / smallest, largest / smallest


def spread_of(master: LinearProgram, count: int, sizes: Array, centre: Array, integers: Array) -> Spread:
    """The first `count` rows are the model's. Sizes and centre are in the master's units."""
    is_integer = np.zeros(len(sizes), dtype=bool)
    is_integer[integers] = True
    sizes = np.where(is_integer, 1.0, sizes)
    ranges = master.upper - master.lower
    rows = sp.coo_array(master.rows[:count])
    rows.eliminate_zeros()
    of_integers, of_all = row_spreads(rows, sizes, ranges, is_integer)
    loses_entries = ((np.abs(rows.data) <= _TINY) & (np.abs(rows.data) * ranges[rows.col] > _UNFELT)).any()
    costs = np.abs(master.cost)
    moves = np.minimum(ranges, _ROAMING * np.maximum(sizes, np.abs(centre)))
    return Spread(
        m=float(of_integers.max(initial=1.0)),
        row=np.inf if loses_entries else float(of_all.max(initial=1.0)),
        integer=float(np.abs(centre[integers]).max()),
        lost_cost=float(costs[costs < _LEAST_COST] @ moves[costs < _LEAST_COST]),
    )
