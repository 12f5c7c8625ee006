"""Equalities that the others imply, but whose constants agree with them only within `feas_tol`, as rounded data does.

Read exactly, such a model has no solution, so the methods find neither a point nor a clear contradiction.
Dropping a row can only lower the optimum, and the audit checks the point against the rows that went. A row whose left
side only nearly repeats others stays, since it does cut the set.
"""

from functools import partial

import numpy as np

from volcut_oracles.cones import Zero
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.inspection import linear_part
from volcut_oracles.linalg.dependence import may_repeat, repeated_rows
from volcut_oracles.model import Constraint, Model, joined
from volcut_oracles.oracle.cuts import violation_units
from volcut_oracles.presolve.step import Aims, Reduction
from volcut_oracles.support.arrays import Array, row_sizes
from volcut_oracles.support.memo import Memo

_MOST_ROWS = 3000  # whose Gram matrix may have to be factored as a dense one, in a third of a second
_MOST_ENTRIES = 2_000_000  # more would take as long to multiply out as some methods take in all
_MOST_REMEMBERED = 300  # rows; for more, the test that serves all right sides would cost more than it saves
_MOST_ENTRIES_REMEMBERED = 10_000

_dependent: Memo[bool] = Memo()


def _without_own_variables(rows: Affine) -> Array:
    """The rows that have no variable to themselves. No others can depend on the rest."""
    counts = np.bincount(rows.slots, minlength=int(rows.support.max(initial=0)) + 1)
    for product in rows.products:
        counts[product.inner.support] += 1
    is_own = (counts[rows.slots] == 1) & (rows.coefficients != 0)
    return np.flatnonzero(rows.counts(is_own) == 0)


def _is_whole(rows: Affine) -> bool:
    """Such data was not rounded."""
    return not (rows.products or (rows.offset % 1).any() or (rows.coefficients % 1).any())


def _may_depend(equalities: list[Constraint]) -> bool:
    """Whatever their constants are."""
    rows = joined(equalities).expression
    if not len(suspects := _without_own_variables(rows)):
        return False
    return rows.entries > _MOST_ENTRIES_REMEMBERED or may_repeat(rows.take(suspects).expanded().matrix()[0])


def drop_repeated_equalities(model: Model, aims: Aims) -> Reduction | None:
    equalities = [each for each in model.constraints if each.cone == Zero() and not each.is_domain]
    if (count := sum(len(each.duals) for each in equalities)) < 2:
        return None
    slopes = [linear_part(each.expression) for each in equalities]
    if count <= _MOST_REMEMBERED and not _dependent.get(slopes, partial(_may_depend, equalities)):
        return None
    together = joined(equalities)
    rows = together.expression
    if not rows.offset.any() or _is_whole(rows):
        return None
    suspects = _without_own_variables(rows)
    if not 0 < len(suspects) <= _MOST_ROWS or (rows := rows.take(suspects)).entries > _MOST_ENTRIES:
        return None
    matrix = rows.expanded().matrix()[0]
    chosen, misses = model.clock.run(partial(repeated_rows, matrix, rows.offset), float(len(suspects)) ** 3)
    chosen = chosen[misses <= aims.feas_tol * violation_units(row_sizes(matrix)[chosen])]
    if not len(chosen):
        return None
    goes = np.zeros(model.dual_count, dtype=bool)
    goes[together.duals[suspects[chosen]]] = True
    reduced = model.copy()
    reduced.constraints = [left for each in model.constraints for left in each.without(goes[each.duals])]
    return Reduction(reduced, f"{len(chosen)} equalities dropped, which the others imply within feas_tol")
