"""Rows with a single variable become bounds, which methods keep exactly and at no cost."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.graph.affine import Affine
from volcut_oracles.model import Constraint, Model
from volcut_oracles.support.arrays import Array, distinct, is_rising


@dataclass(frozen=True)
class Side:
    """The lower or the upper bounds, and the row that each came from."""

    values: Array
    duals: Array
    coefficients: Array


@dataclass(frozen=True)
class Bounds:
    lower: Side
    upper: Side

    def still_binding(self, lower: Array, upper: Array) -> "Bounds":
        """Without the rows that these tighter bounds have taken over from, and whose duals are then zero."""
        return Bounds(
            replace(self.lower, values=np.where(lower > self.lower.values, -np.inf, self.lower.values)),
            replace(self.upper, values=np.where(upper < self.upper.values, np.inf, self.upper.values)),
        )

    def add_duals(self, duals: Array, reduced_costs: Array) -> None:
        """Credit each variable's reduced cost to the row whose bound it presses on."""
        for side, sign in ((self.lower, 1), (self.upper, -1)):
            pressed = (sign * reduced_costs > 0) & np.isfinite(side.values)
            np.add.at(duals, side.duals[pressed], reduced_costs[pressed] / side.coefficients[pressed])


def _tightest(n: int, sign: int, columns: Array, values: Array, duals: Array, coefficients: Array) -> Side:
    """Of equal bounds the first one wins."""
    side = Side(np.full(n, -sign * np.inf), np.zeros(n, dtype=np.intp), np.ones(n))
    rows: Array | slice = slice(None)
    if not is_rising(columns):
        order = np.lexsort((-sign * values, columns))
        is_first = np.ones(len(order), dtype=bool)
        is_first[1:] = columns[order[1:]] != columns[order[:-1]]
        rows = order[is_first]
    found = columns[rows]
    side.values[found] = values[rows]
    side.duals[found] = duals[rows]
    side.coefficients[found] = coefficients[rows]
    return side


@dataclass(frozen=True)
class BoundRows:
    """The rows that became bounds. A side is 1 for a lower bound, -1 for an upper one, and 0 for both."""

    sides: Array
    columns: Array
    duals: Array
    coefficients: Array
    have_crossed: bool = False

    def bounds(self, n: int, offsets: Array) -> Bounds:
        """If the rows have these constants."""
        table = self.columns, -offsets / self.coefficients + 0.0, self.duals, self.coefficients
        lower, upper = (_tightest(n, sign, *[each[rows] for each in table]) for sign, rows in self._by_side)
        return Bounds(lower, upper)

    @cached_property
    def _by_side(self) -> list[tuple[int, Array]]:
        """The rows of each sign, in the order of their columns."""
        order = np.argsort(self.columns, kind="stable")
        return [(sign, order[sign * self.sides[order] >= 0]) for sign in (1, -1)]


def bound_rows(model: Model, constraints: Sequence[Constraint]) -> tuple[BoundRows, Bounds, list[Constraint]]:
    """Those of these constraints' rows that bound a variable, their bounds, and the constraints that remain.

    Bounds that cross stay rows, so that the proof of infeasibility can use them.
    """
    column_of = model.columns()
    n = len(model.variables)
    constraints = sorted(constraints, key=lambda constraint: constraint.is_domain)
    empty = np.zeros(0, dtype=np.intp)
    found = [(empty, empty, empty, empty, empty, empty, empty)]
    for index, constraint in enumerate(constraints):
        expression = constraint.expression
        if isinstance(constraint.cone, Orthant | Zero) and not expression.products:
            alone = expression.counts()[expression.rows] == 1
            alone &= (column_of[expression.slots] >= 0) & (expression.coefficients != 0)
            rows = expression.rows[alone]
            coefficients = expression.coefficients[alone]
            sides = np.sign(coefficients) * isinstance(constraint.cone, Orthant)
            offsets = expression.offset[rows]
            columns = column_of[expression.slots[alone]]
            owners = np.full(len(rows), index)
            found.append((owners, rows, sides, columns, constraint.duals[rows], coefficients, offsets))
    owners, rows, sides, columns, duals, coefficients, offsets = map(np.concatenate, zip(*found, strict=True))
    usable = np.ones(len(rows), dtype=bool)
    table = BoundRows(sides, columns, duals, coefficients)
    bounds = table.bounds(n, offsets)
    if (crossed := bounds.lower.values > bounds.upper.values).any():
        usable = ~crossed[columns] | (sides > 0)
        table = BoundRows(sides[usable], columns[usable], duals[usable], coefficients[usable], have_crossed=True)
        bounds = table.bounds(n, offsets[usable])
    remaining: list[Constraint | None] = list(constraints)
    for index in distinct(owners[usable]):
        kept = np.ones(constraints[index].expression.size, dtype=bool)
        kept[rows[usable & (owners == index)]] = False
        remaining[index] = constraints[index].rows(np.flatnonzero(kept)) if kept.any() else None
    return table, bounds, [constraint for constraint in remaining if constraint and constraint.expression.size]


def extract_bounds(model: Model, constraints: Sequence[Constraint]) -> tuple[Bounds, list[Constraint]]:
    return bound_rows(model, constraints)[1:]


def bounds_of(model: Model) -> Bounds:
    return extract_bounds(model, model.grouped())[0]


def highest(rows: Affine, lower: Array, upper: Array) -> Array:
    """The most that each entry of a merged expression without products can be, within bounds that are given by slot."""
    ends = np.where(rows.coefficients > 0, upper[rows.slots], lower[rows.slots])
    return rows.offset + np.bincount(rows.rows, rows.coefficients * ends, rows.size)
