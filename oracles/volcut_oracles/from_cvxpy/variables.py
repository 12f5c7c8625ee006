"""CVXPY variables and their attributes. Structure (symmetry, zeros) costs no constraints."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Orthant, Semidefinite
from volcut_oracles.from_cvxpy.private import current_value
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array, is_masked, symmetric_positions
from volcut_oracles.support.errors import ModelError


@dataclass(frozen=True, eq=False)
class Placed:
    """A variable, and the slot of each of its entries; -1 for an entry that is always zero."""

    variable: cp.Variable
    slots: Array

    def expression(self) -> Affine:
        if self.slots.min(initial=0) >= 0:
            return Affine.of(self.slots.ravel())
        rows = np.flatnonzero(self.slots >= 0)
        return Affine(rows, self.slots.ravel()[rows], np.ones(len(rows)), np.zeros(self.slots.size))

    def names(self) -> list[str]:
        """For each slot, the first entry that it holds."""
        if not self.slots.size:
            return []
        slots, firsts = np.unique(self.slots, return_index=True)
        name = self.variable.name()
        shape = self.slots.shape
        if not shape:
            return [name]
        return [f"{name}{index}" for index in np.transpose(np.unravel_index(firsts[slots >= 0], shape)).tolist()]

    def read(self, slot_values: Array) -> Array:
        present = self.slots >= 0
        value = np.zeros(self.slots.shape)
        value[present] = slot_values[self.slots[present]]
        return value

    def value(self, slot_values: Array) -> Any:
        """The variable's value in the form that CVXPY keeps."""
        value = self.read(slot_values)
        return sp.diags_array(np.diag(value)) if self.variable.attributes["diag"] else value


def as_array(value: Any) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def _positions(variable: cp.Variable) -> Array:
    attributes = variable.attributes
    shape = variable.shape
    if not variable.size:
        return np.zeros(shape, dtype=int)
    if attributes["diag"]:
        return np.diag(np.arange(1, shape[0] + 1)) - 1
    if attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]:
        one = symmetric_positions(shape[-1])
        firsts = np.arange(variable.size // one.size) * (one.max() + 1)
        return (firsts[:, None, None] + one).reshape(shape)
    if variable.sparse_idx is not None:
        present = np.zeros(shape, dtype=bool)
        present[variable.sparse_idx] = True
        return np.where(present, np.cumsum(present).reshape(shape) - 1, -1)
    return np.arange(variable.size).reshape(shape)


def _marked(placed: Placed, kind: str) -> Array:
    """The slots of the entries that the attribute `integer` or `boolean` covers."""
    index = getattr(placed.variable, f"{kind}_idx")
    if not (len(index) and placed.slots.size):
        return np.zeros(0, dtype=np.intp)
    try:
        slots = placed.slots.ravel()[np.ravel_multi_index(index, placed.slots.shape or (1,))]
    except (TypeError, ValueError):
        raise ModelError(
            f"The attribute {kind} of {placed.variable.name()} is {index!r:.60}, which does not fit its shape "
            f"{placed.slots.shape}. Give one list of indices for each axis, as in {kind}=([0, 2],) for a vector."
        ) from None
    return np.unique(slots[slots >= 0])


def place(model: Model, variable: cp.Variable, use_value: bool) -> Placed:
    """Add a variable and the constraints of its attributes to the model."""
    attributes = variable.attributes
    name = variable.name()
    positions = _positions(variable)
    present = positions >= 0
    start = np.full(int(positions.max(initial=-1)) + 1, np.nan)
    if use_value and (value := current_value(variable)) is not None:
        start[positions[present]] = as_array(value).reshape(variable.shape)[present]
    first = model.slot_count
    model.new_variables(len(start), start)
    placed = Placed(variable, np.where(present, positions + first, -1))
    entries = Affine.of(placed.slots[present])

    def require(expression: Affine, attribute: str, cone: Any = Orthant()) -> None:  # noqa: B008
        model.constrain(expression, cone, lambda _: f"the attribute {attribute} of {name}")

    for attribute, sign in (("nonneg", 1), ("pos", 1), ("nonpos", -1), ("neg", -1)):
        if attributes[attribute]:
            require(entries * sign, attribute)
    for attribute, sign in (("PSD", 1), ("NSD", -1)):
        if attributes[attribute]:
            require(entries * sign, attribute, Semidefinite(variable.shape[-1]))
    if len(booleans := _marked(placed, "boolean")):
        require(stack([Affine.of(booleans), 1.0 - Affine.of(booleans)]), "boolean")
    if len(integers := np.union1d(booleans, _marked(placed, "integer"))):
        model.require_integers(integers)
    for bound, sign in zip(variable.bounds or (), (1, -1), strict=False):
        if is_masked(bound):
            raise ModelError(f"The bounds of {name} have masked entries. Fill them, with -inf or inf for no bound.")
        limit = as_array(bound.value if isinstance(bound, cp.Expression) else bound)
        require((entries - np.broadcast_to(limit, variable.shape)[present]) * sign, "bounds")
    return placed
