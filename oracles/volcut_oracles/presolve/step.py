"""The interface of a presolve step: a way in, and a way back for values, rays and duals.

A step is a function from a model to a `Reduction`, or to None if it changes nothing. Slots and the positions
of duals keep their numbers, so the way back only fills in those that the step took out of the model.
"""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import ClassVar

from volcut_oracles.graph.affine import Affine
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array

ArgumentWeights = Callable[[Array], list[Array]]
"""For the node with these output slots, the weight that the multipliers put on each of its arguments."""


@dataclass(frozen=True)
class Aims:
    """What the methods that follow would like the model to be."""

    most_variables: int
    """Eliminating slacks pays only if at most this many variables stay,"""
    least_slacks: Callable[[int], float]
    """and, for the number that stay, at least this many go."""
    objective_levels: int
    """Into how many levels, at most, a sum of black boxes is split."""
    keeps_coordinates: bool
    """Whether the user will look at cuts, which must then be in the user's variables."""
    feas_tol: float


@dataclass(frozen=True)
class Pressure:
    """What the way back for duals may need of the proof."""

    argument_weights: Callable[[], ArgumentWeights]
    objective_weight: float
    """1 for a bound, and 0 for a proof of infeasibility."""


@dataclass(frozen=True)
class Reduction:
    """A changed model. As it stands, it serves a step that removes no variable and no row that has a dual."""

    model: Model
    note: str = ""
    """For the log."""
    replays_cuts: ClassVar[bool] = False
    """Whether the duals come from evaluating this model's graph again where the proof's cuts were taken."""
    lowers_objective: ClassVar[bool] = False
    """Whether it may have a `shortfall`."""

    def restore_values(self, values: Array) -> None:
        """Fill in, by slot, the values of the variables that went."""

    def restore_ray(self, values: Array, ray: Array) -> None:
        """The same for a ray from the point `values`, which is whole already."""

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        """Fill in the duals of the rows that went."""

    def shortfall(self, values: Array) -> float:
        """By how much the new objective lies below the old one at these values, which are whole already."""
        return 0.0


@dataclass(frozen=True)
class Substitution(Reduction):
    """The variables in these slots are gone, and have a definition in those that are left."""

    slots: Array = field(kw_only=True)
    definition: Affine = field(kw_only=True)

    def restore_values(self, values: Array) -> None:
        values[self.slots] = self.definition.at(values)

    def restore_ray(self, values: Array, ray: Array) -> None:
        ray[self.slots] = (self.definition - self.definition.offset).at(ray)


Step = Callable[[Model, Aims], Reduction | None]
