"""The presolve steps, in their order."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

from volcut_oracles.model import Model
from volcut_oracles.oracle.program import Answer
from volcut_oracles.presolve.absolute_values import open_absolute_values
from volcut_oracles.presolve.collinear import decorrelate
from volcut_oracles.presolve.faces import open_faces
from volcut_oracles.presolve.huge_costs import discount_huge_costs
from volcut_oracles.presolve.least_squares import compress_norms
from volcut_oracles.presolve.long_cones import compress_cones
from volcut_oracles.presolve.objective_levels import split_objective
from volcut_oracles.presolve.parabolas import turn_parabolas
from volcut_oracles.presolve.repeated_equalities import drop_repeated_equalities
from volcut_oracles.presolve.slacks import eliminate_slacks
from volcut_oracles.presolve.step import Aims, Pressure, Reduction, Step
from volcut_oracles.presolve.switched_squares import separate_switched_squares
from volcut_oracles.presolve.void_rows import drop_void_rows
from volcut_oracles.presolve.zero_limits import link_whole_limits, open_zero_limits
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import in_force

STEPS: tuple[Step, ...] = (
    discount_huge_costs,
    open_zero_limits,
    open_faces,
    drop_void_rows,
    eliminate_slacks,
    drop_repeated_equalities,
    turn_parabolas,
    compress_norms,
    compress_cones,
    decorrelate,
    split_objective,
)
INTEGER_STEPS: tuple[Step, ...] = (open_absolute_values, link_whole_limits, *STEPS, separate_switched_squares)
SAFE_STEPS: tuple[Step, ...] = (split_objective,)
"""Those that round nothing."""


@dataclass(frozen=True)
class Presolved:
    model: Model
    reductions: Sequence[Reduction]

    @property
    def notes(self) -> list[str]:
        return [reduction.note for reduction in self.reductions if reduction.note]

    @property
    def replays_cuts(self) -> bool:
        return any(reduction.replays_cuts for reduction in self.reductions)

    @property
    def lowers_objective(self) -> bool:
        return any(reduction.lowers_objective for reduction in self.reductions)

    def valued(self, answer: Answer, values: Array) -> Answer:
        """The oracle's answer, with the value that the objective had before presolve."""
        return replace(answer, value=answer.value + sum(reduction.shortfall(values) for reduction in self.reductions))

    def values(self, x: Array) -> Array:
        """The value of each original variable's slot, from those of the variables that are left."""
        values = self.model.by_slot(x)
        for reduction in reversed(self.reductions):
            reduction.restore_values(values)
        return values

    def ray(self, x: Array, direction: Array) -> Array:
        values = self.values(x)
        ray = self.model.by_slot(direction)
        for reduction in reversed(self.reductions):
            reduction.restore_ray(values, ray)
        return ray

    def duals(self, duals: Array, pressure: Pressure) -> Array:
        for reduction in reversed(self.reductions):
            reduction.restore_duals(duals, pressure)
        return duals


def without_discounts(steps: Sequence[Step]) -> tuple[Step, ...]:
    return tuple(step for step in steps if step is not discount_huge_costs)


def presolve(model: Model, steps: Sequence[Step], aims: Aims) -> Presolved:
    reductions = []
    for step in steps:
        with in_force(model.clock.deadline):
            reduction = step(model, aims)
        if reduction:
            reductions.append(reduction)
            model = reduction.model
    return Presolved(model, reductions)
