"""How much rounding the size of a point may excuse. Far enough out, rounding hides any contradiction.

So a huge constant counts only for the variables that it is tied to, and only as long as the small constants among
those still show, or exact sums confirm that their rows can hold.
"""

from collections.abc import Iterator
from dataclasses import replace
from fractions import Fraction
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.linalg.least_moves import factored_least_move
from volcut_oracles.model import Constraint, Model
from volcut_oracles.model.audit import LEEWAY, NO_LIMIT, NUDGE, farthest
from volcut_oracles.structure.units import variable_units
from volcut_oracles.support.arrays import Array

_LOOSE = 1e-9  # of the point's largest entry: rounding cannot make a row with this much room part of a contradiction
_NEAR = 1e-12  # of the same: a move that breaks no loose row
_SPAN = 1e7  # times the least constant; at that size, the rounding that is excused is 3e-4 of it
_UNSEEN = 3e-5  # a smaller constant is lost in the rounding that any model is excused
_MOVES = 10  # each may break further rows, which the next then holds too


class _Ties(NamedTuple):
    """Rows, each of which ties its slots together. `rows` and `slots` list the pairs."""

    rows: Array
    slots: Array
    most: Array
    """For each row, the size that it may demand."""
    least: Array
    """For each row, the move of a variable that its constant stands for."""
    is_curved: Array


def _sizes(constants: Array) -> Array:
    return np.where(np.abs(constants) < NO_LIMIT, np.abs(constants), 0.0)


def _scales(entries: Affine) -> Array:
    scales = np.zeros(entries.size)
    np.maximum.at(scales, entries.rows, np.abs(entries.coefficients))
    return np.where(scales, scales, 1.0)


def _row_ties(constraint: Constraint) -> _Ties:
    """An inequality that holds at zero demands nothing."""
    rows = constraint.expression
    most = _sizes(np.minimum(rows.offset, 0.0) if constraint.cone == Orthant() else rows.offset)
    return _Ties(rows.rows, rows.slots, most, np.abs(rows.offset) / _scales(rows), np.full(rows.size, False))


def _one_tie(slots: Array, entries: Affine) -> _Ties:
    """For the entries of a cone or the arguments of an atom."""
    constant = _sizes(entries.offset).max(initial=0.0, keepdims=True)
    scale = np.abs(entries.coefficients).max(initial=0.0) or 1.0
    return _Ties(np.zeros(len(slots), dtype=np.intp), slots, constant, constant / scale, np.array([True]))


def _exact_values(rows: Affine, slot_values: Array) -> Array:
    sums = list(map(Fraction, rows.offset.tolist()))
    for row, a, x in zip(rows.rows.tolist(), rows.coefficients.tolist(), slot_values[rows.slots].tolist(), strict=True):
        sums[row] += Fraction(a) * Fraction(x)
    return np.array(sums, dtype=float)


class FarPoint:
    """The point goes by slot. Little is computed for one of ordinary size."""

    def __init__(self, model: Model, point: Array, feas_tol: float) -> None:
        self._model = model
        self._point = point
        self._feas_tol = feas_tol
        self._reach = np.abs(point[model.variables]).max(initial=0.0)
        self._is_far = farthest(0.0) < self._reach < np.inf

    @cached_property
    def _values(self) -> Array:
        """NaN for the nodes, whose rows so count as tight."""
        return self._model.by_slot(self._point[self._model.variables])

    @cached_property
    def _tight(self) -> list[Constraint]:
        """The equalities, and the inequalities that are not loose at the point."""
        found = []
        for each in self._model.constraints:
            if each.cone in (Orthant(), Zero()):
                rows = each.expression.expanded()
                is_loose = (each.cone == Orthant()) & (rows.at(self._values) > _LOOSE * self._reach * _scales(rows))
                found += replace(each, expression=rows).without(is_loose)
        return found

    def _ties(self) -> Iterator[_Ties]:
        model = self._model
        own = model.by_slot(variable_units(model), 0.0)
        slots = np.arange(model.slot_count)
        yield _Ties(slots, slots, own, np.zeros(len(own)), model.columns() < 0)
        yield from map(_row_ties, self._tight)
        for each in model.constraints:
            if each.cone not in (Orthant(), Zero()):
                yield _one_tie(each.expression.support, each.expression)
        for node in model.nodes:
            args = stack(node.args)
            yield _one_tie(np.append(node.slots, args.support), args)._replace(least=np.zeros(1))

    @cached_property
    def _groups(self) -> tuple[Array, Array, Array]:
        """By slot: its group's largest demand; the same as far as its least constant shows; whether it is curved."""
        ties = list(self._ties())
        slot_count = self._model.slot_count
        firsts = np.cumsum([slot_count, *(len(each.most) for each in ties)])
        ties = [each._replace(rows=first + each.rows) for first, each in zip(firsts, ties, strict=False)]
        rows, slots, demands, constants, are_curved = map(np.concatenate, zip(*ties, strict=True))
        graph = sp.coo_array((np.ones(len(rows)), (rows, slots)), (firsts[-1], firsts[-1]))
        count, groups = connected_components(graph, directed=False)
        of_slots, of_rows = groups[:slot_count], groups[slot_count:]
        most, least = np.zeros(count), np.full(count, np.inf)
        np.maximum.at(most, of_rows, demands)
        np.minimum.at(least, of_rows, np.where(constants > _UNSEEN, constants, np.inf))
        return most[of_slots], np.minimum(most, _SPAN * least)[of_slots], np.isin(of_slots, of_rows[are_curved])

    def _has_huge_whole_terms(self) -> bool:
        """Whether the rounding of an integer's term, which has none, would excuse a violation."""
        if not len(integers := self._model.integers):
            return False
        sizes = np.zeros(self._model.slot_count)
        sizes[integers] = np.abs(self._values[integers])
        expressions = (each.expression for each in self._model.constraints)
        terms = (np.abs(each.coefficients * sizes[each.slots]).max(initial=0.0) for each in expressions)
        return bool(NUDGE * max(terms, default=0.0) > LEEWAY * self._feas_tol)

    def _rounding(self, rows: Affine, caps: Array) -> Array:
        """What each row is excused. Whole multiples of integers are exact, and so is their sum with the constant."""
        is_exact = np.isin(rows.slots, self._model.integers) & (rows.coefficients % 1 == 0)
        constants = _exact_values(rows.triples(is_exact), self._values)
        others = np.abs(rows.coefficients) * np.minimum(np.abs(self._values), caps)[rows.slots] * ~is_exact
        written = np.spacing(np.abs(rows.offset)) * (rows.offset % 1 != 0)
        return np.asarray(written + NUDGE * (np.abs(constants) + np.bincount(rows.rows, others, rows.size)))

    @cached_property
    def hidden_violation(self) -> str | None:
        """A linear row that no move as small as rounding can mend. In doubles, luck may let it seem to hold."""
        caps = farthest(self._groups[1] if self._is_far else 0.0)
        if not ((self._is_far and (np.abs(self._values) > caps).any()) or self._has_huge_whole_terms()):
            return None
        linear = [part for each in self._tight for part in each.without(~np.isfinite(each.expression.at(self._values)))]
        if not linear:
            return None
        rows = stack([each.expression for each in linear])
        is_held = is_equality = np.concatenate([np.full(len(each.duals), each.cone == Zero()) for each in linear])
        matrix, slots = rows.matrix()
        mobility = 1.0 - np.isin(slots, self._model.integers)
        allowed = LEEWAY * self._feas_tol + self._rounding(rows, caps)
        moved = exact = _exact_values(rows, self._values)
        for _ in range(_MOVES):
            is_broken = np.where(is_equality, np.abs(moved), -moved) > allowed
            if not is_broken.any():
                return None
            is_held = is_held | is_broken
            move = factored_least_move(matrix[np.flatnonzero(is_held)], -exact[is_held], mobility)
            moved = exact + matrix @ move if np.abs(move).max(initial=0.0) <= _NEAR * self._reach else exact
        worst = (np.where(is_equality, np.abs(exact), -exact) - allowed).argmax()
        name = self._model.name(int(np.concatenate([each.duals for each in linear])[worst]))
        return f"{name} is violated by {abs(exact[worst]):.3g} in exact arithmetic"

    def caps(self) -> Array:
        """For each entry of the point, the size beyond which it excuses no further rounding."""
        caps = np.full(len(self._point), farthest())
        variables = self._model.variables
        units = variable_units(self._model)
        if (np.abs(self._point[variables]) > farthest(0.0, units)).any() and self._reach < np.inf:
            most, capped, is_curved = self._groups
            sizes = np.where(is_curved | bool(self.hidden_violation), capped, most)
            caps[variables] = farthest(sizes[variables], units)
        return caps
