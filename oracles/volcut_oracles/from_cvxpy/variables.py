"""CVXPY variables and their attributes. Structure (symmetry, zeros) costs no constraints."""

from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Orthant, Semidefinite
from volcut_oracles.from_cvxpy.private import stored_value
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compact import compact
from volcut_oracles.graph.hollow import Hollow, entries_at, is_hollow, scattered
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array, is_masked, symmetric_positions
from volcut_oracles.support.errors import ModelError
from volcut_oracles.support.memory import LEAST_COUNTED_ORDER, MOST_CUT_VARIABLES, check_matrix_memory


@dataclass(frozen=True, eq=False)
class Placed:
    """A variable, the rising flat `positions` of its entries that are not always zero, and the slot of each."""

    variable: cp.Variable
    positions: Array
    slots: Array

    @property
    def is_hollow(self) -> bool:
        return self.variable.ndim == 2 and is_hollow(len(self.slots), self.variable.size)

    def expression(self) -> Affine | Hollow:
        entries = Affine.of(self.slots)
        size = self.variable.size
        return entries if entries.size == size else scattered(entries, self.positions, size)

    def names(self) -> list[str]:
        """For each slot, the first entry that it holds."""
        name = self.variable.name()
        if not self.variable.shape:
            return [name]
        firsts = self.positions[np.unique(self.slots, return_index=True)[1]]
        where = np.unravel_index(firsts, self.variable.shape) if len(firsts) else ()
        return [f"{name}{index}" for index in np.transpose(where).tolist()]

    def stored(self, value: Any) -> Array:
        """The entries at `positions` of a dense or sparse value, which may need a broadcast."""
        if sp.issparse(value) or len(self.slots) < self.variable.size:
            return np.asarray(entries_at(value, self.positions, self.variable.shape), dtype=float)
        value = as_array(value)
        return (value if value.shape == self.variable.shape else np.broadcast_to(value, self.variable.shape)).ravel()

    def filled(self, stored: Array) -> Array:
        """The inverse of that."""
        if len(stored) == self.variable.size:
            return stored.reshape(self.variable.shape)
        value = np.zeros(self.variable.size)
        value[self.positions] = stored
        return value.reshape(self.variable.shape)

    def read(self, slot_values: Array) -> Any:
        """The value, which is sparse if the variable is hollow."""
        if not self.is_hollow:
            return self.filled(slot_values[self.slots])
        shape = self.variable.shape
        return sp.csr_array((slot_values[self.slots], np.unravel_index(self.positions, shape)), shape)

    def value(self, slot_values: Array) -> Any:
        """The variable's value in the form that CVXPY keeps."""
        value = self.read(slot_values)
        return sp.diags_array(value.diagonal()) if self.variable.attributes["diag"] else value


def as_array(value: Any) -> Array:
    return np.asarray(value.toarray() if sp.issparse(value) else value, dtype=float)


def _layout(variable: cp.Variable) -> tuple[Array, Array]:
    """The flat positions of the entries that are not always zero, and the number of each among the distinct ones."""
    attributes = variable.attributes
    shape = variable.shape
    if variable.size and attributes["diag"]:
        return np.arange(shape[0]) * (shape[0] + 1), np.arange(shape[0])
    if variable.size and variable.sparse_idx is not None:
        positions = np.unique(np.ravel_multi_index(variable.sparse_idx, shape))
        return positions, np.arange(len(positions))
    positions = compact(np.arange(variable.size))
    if variable.size and (attributes["symmetric"] or attributes["PSD"] or attributes["NSD"]):
        one = symmetric_positions(shape[-1])
        firsts = np.arange(variable.size // one.size) * (one.max() + 1)
        return positions, (firsts[:, None, None] + one).ravel()
    return positions, positions


def marked(placed: Placed, kind: str) -> Array:
    """Which of the stored entries the attribute `integer` or `boolean` covers."""
    variable = placed.variable
    index = getattr(variable, f"{kind}_idx")
    if not (len(index) and variable.size):
        return np.zeros(len(placed.slots), dtype=bool)
    try:
        return np.isin(placed.positions, np.ravel_multi_index(index, variable.shape or (1,)))
    except (TypeError, ValueError):
        raise ModelError(
            f"The attribute {kind} of {variable.name()} is {index!r:.60}, which does not fit its shape "
            f"{variable.shape}. Give one list of indices for each axis, as in {kind}=([0, 2],) for a vector."
        ) from None


def check_matrix_sizes(problem: cp.Problem) -> None:
    """What will not fit is refused before it is translated. A symmetric variable counts as an inequality."""
    of_variables = [
        (each.shape[-1], each.size)
        for each in problem.variables()
        if any(each.attributes[name] for name in ("PSD", "NSD", "symmetric")) and each.shape[-1] >= LEAST_COUNTED_ORDER
    ]
    check_matrix_memory(of_variables)
    inequalities = [
        each for each in problem.constraints if isinstance(each, cp.PSD) and each.shape[-1] >= LEAST_COUNTED_ORDER
    ]
    check_matrix_memory(
        [
            (each.shape[-1], each.size)
            for each in inequalities
            if sum(variable.size for variable in each.variables()) >= max(each.shape[-1], MOST_CUT_VARIABLES + 1)
        ]
    )


def place(model: Model, variable: cp.Variable, use_value: bool) -> Placed:
    """Add a variable and the constraints of its attributes to the model."""
    attributes = variable.attributes
    name = variable.name()
    positions, numbers = _layout(variable)
    placed = Placed(variable, positions, compact(numbers + model.slot_count))
    start = np.full(int(numbers.max(initial=-1)) + 1, np.nan)
    if use_value and (value := stored_value(variable)) is not None:
        start[numbers] = placed.stored(value if sp.issparse(value) else np.reshape(value, variable.shape))
    model.new_variables(len(start), start)
    entries = Affine.of(placed.slots)

    def require(expression: Affine, attribute: str, cone: Any = Orthant()) -> None:  # noqa: B008
        model.constrain(expression, cone, lambda _: f"the attribute {attribute} of {name}")

    for attribute, sign in (("nonneg", 1), ("pos", 1), ("nonpos", -1), ("neg", -1)):
        if attributes[attribute]:
            require(entries * sign, attribute)
    for attribute, sign in (("PSD", 1), ("NSD", -1)):
        if attributes[attribute]:
            require(entries * sign, attribute, Semidefinite(variable.shape[-1]))
    if len(booleans := np.unique(placed.slots[marked(placed, "boolean")])):
        require(stack([Affine.of(booleans), 1.0 - Affine.of(booleans)]), "boolean")
    if len(integers := np.union1d(booleans, placed.slots[marked(placed, "integer")])):
        model.require_integers(integers)
    for bound, sign in zip(variable.bounds or (), (1, -1), strict=False):
        if is_masked(bound):
            raise ModelError(f"The bounds of {name} have masked entries. Fill them, with -inf or inf for no bound.")
        require((entries - placed.stored(bound.value if isinstance(bound, cp.Expression) else bound)) * sign, "bounds")
    return placed
