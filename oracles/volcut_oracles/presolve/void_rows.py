"""Linear rows that say nothing: 0 = 0 or 0 <= b, exactly or but for rounding.

Rows are normalised later, which would blow such noise up into a constraint. Dropping a row can only lower
the optimum, so bounds stay valid, and the audit checks the point against the rows that went.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compact import zeros
from volcut_oracles.graph.inspection import linear_part
from volcut_oracles.model import Constraint, Model
from volcut_oracles.presolve.step import Aims, Reduction
from volcut_oracles.support.arrays import EPSILON, Array
from volcut_oracles.support.memo import Memo

_CANCELLED = 16 * EPSILON  # a sum this small beside its terms is their rounding error
_NOISE = 1e-13  # noise from the user's own arithmetic is below this size,
_BESIDE_OTHERS = 1e-13  # and this small beside the same variable's coefficients in other places
_SUSPECT = 1e-6  # far above what the noise in a row's coefficients can add up to
_MOST_EXPANDED = 1_000_000  # entries of a dense block of inequalities; a taller one is cut row by row anyway

_suspected: Memo[list[bool]] = Memo()


def _largest(index: Array, values: Array, size: int) -> Array:
    largest = np.zeros(size)
    np.maximum.at(largest, index, np.abs(values))
    return largest


def _slot_sizes(model: Model) -> Array:
    """The largest coefficient of each slot anywhere in the model. Behind a dense matrix it is taken as 1."""
    expressions = model.expressions
    expressions += [product.inner for expression in expressions for product in expression.products]
    slots = np.concatenate([expression.slots for expression in expressions])
    return _largest(slots, np.concatenate([expression.coefficients for expression in expressions]), model.slot_count)


def _void(rows: Affine, slot_sizes: Array, is_equality: bool) -> Array:
    terms = _largest(rows.rows, rows.coefficients, rows.size)
    merged = rows.merged()
    sizes = np.abs(merged.coefficients)
    noise = np.maximum(np.minimum(_NOISE, _BESIDE_OTHERS * slot_sizes[merged.slots]), _CANCELLED * terms[merged.rows])
    is_empty = merged.counts(sizes > noise) == 0
    shortfall = np.abs(rows.offset) if is_equality else -rows.offset
    # A tiny row with a constant of ordinary size is a real, distant limit.
    is_exact = np.bincount(merged.rows, minlength=rows.size) == 0
    allowed = np.maximum(_NOISE, _CANCELLED * terms)
    return is_empty & (np.where(is_exact, shortfall, np.abs(rows.offset)) <= allowed)


def _hardly_change(rows: Affine, seed: int) -> Array:
    """Which rows do so in a random direction. To see that, no data is multiplied out."""
    direction = np.random.default_rng(seed).uniform(1, 2, int(rows.support.max(initial=0)) + 1)
    nothing = Affine.constant(zeros(rows.size))
    slopes = [replace(nothing, products=(product,)).at(direction) for product in rows.products]
    terms = rows.coefficients * direction[rows.slots]
    sizes = np.bincount(rows.rows, np.abs(terms), rows.size) + sum(map(np.abs, slopes))
    return ~(np.abs(np.bincount(rows.rows, terms, rows.size) + sum(slopes)) > _SUSPECT * (1 + sizes))


def _may_have_void_rows(constraint: Constraint) -> bool:
    """Among very many rows, one direction finds some by chance."""
    rows = constraint.expression
    is_small = constraint.cone == Zero() or rows.entries <= _MOST_EXPANDED
    if not (isinstance(constraint.cone, Orthant | Zero) and is_small) or constraint.is_domain:
        return False
    suspects = _hardly_change(rows, 0)
    return bool(suspects.any() and (suspects & _hardly_change(rows, 1)).any())


def drop_void_rows(model: Model, aims: Aims) -> Reduction | None:
    groups = cache(model.grouped)
    structure = [(each.cone, each.is_domain, linear_part(each.expression)) for each in model.constraints]
    suspected = _suspected.get((structure, model.variables), lambda: [*map(_may_have_void_rows, groups())])
    if not any(suspected):
        return None
    slot_sizes = _slot_sizes(model)
    reduced = model.copy()
    reduced.constraints = []
    dropped = 0
    for constraint, is_suspect in zip(groups(), suspected, strict=True):
        if is_suspect:
            void = _void(constraint.expression.expanded(), slot_sizes, constraint.cone == Zero())
            dropped += int(void.sum())
            reduced.constraints += constraint.without(void)
        else:
            reduced.constraints.append(constraint)
    return Reduction(reduced, f"{dropped} rows that say nothing dropped") if dropped else None
