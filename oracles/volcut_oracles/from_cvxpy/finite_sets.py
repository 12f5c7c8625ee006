"""`FiniteSet`, by hidden integers."""

from typing import Any

import numpy as np

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.from_cvxpy.reader import Reader, numbered
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import ModelError


def difference(t: Reader, constraint: Any) -> Affine:
    """Each entry less a member of the set that hidden integers choose."""
    model = t.model
    expression, members = constraint.args
    if not members.is_constant():
        raise ModelError(f"The set of {model.context()} holds a variable. Give it numbers or parameters.")
    values = np.unique(as_array(t.data(members)))
    entries = t.finite(t.expression(expression))
    if not entries.size:
        return entries
    if not len(values):
        return Affine.constant(np.ones(entries.size))
    if (values == np.round(values)).all():
        _require_whole(model, entries)
    places = _starts(model, entries, values)
    steps = np.diff(values)
    if len(steps) and (steps == steps[0]).all():
        return entries - values[0] - _integers(model, places, len(steps)) * steps[0]
    if constraint.ineq_form and len(steps):
        taken = _integers(model, np.clip(places[:, None] - np.arange(len(steps)), 0, 1), 1)
        where = numbered((entries.size, len(steps)))
        model.constrain(taken.take(where[:, :-1]) - taken.take(where[:, 1:]), Orthant())
        return entries - values[0] - (taken * np.tile(steps, entries.size)).sums(entries.size)
    chosen = _integers(model, np.maximum(1 - np.abs(places[:, None] - np.arange(len(values))), 0), 1)
    model.constrain(chosen.sums(entries.size) - 1.0, Zero())
    return entries - (chosen * np.tile(values, entries.size)).sums(entries.size)


def _require_whole(model: Model, entries: Affine) -> None:
    """An entry that is just a variable is an integer itself, and so gets an exact value."""
    slots = entries.slots[entries.plain_rows()[entries.rows] & (entries.coefficients == 1)]
    model.require_integers(np.intersect1d(slots, model.variables))


def _starts(model: Model, entries: Affine, values: Array) -> Array:
    """For each entry, the position of the value nearest to its start, or NaN."""
    starts = entries.at(model.by_slot(model.start))
    return np.where(np.isnan(starts), np.nan, np.searchsorted((values[:-1] + values[1:]) / 2, starts))


def _integers(model: Model, starts: Array, most: int) -> Affine:
    """New integers from 0 to `most`."""
    integers = model.new_variables(starts.size, starts.ravel())
    model.require_integers(integers.slots)
    model.constrain(stack([integers, float(most) - integers]), Orthant())
    return integers
