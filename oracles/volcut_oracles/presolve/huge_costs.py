"""A cost that only forbids, such as 1e20 on a pair that must not be matched, is cut down to a large one.

Beside such a cost the others are lost in rounding. The variable is priced from its cheapest end, so the new objective
is nowhere higher, and its bounds hold for the old one. The two agree where the variable stays at that end. If it does
not, the point has its true value, the gap stays open, and the solve is repeated without this step.
"""

from dataclasses import dataclass

import numpy as np

from volcut_oracles.graph.affine import Affine, total
from volcut_oracles.model import Model
from volcut_oracles.model.bounds import Bounds
from volcut_oracles.oracle.program import Program
from volcut_oracles.presolve.step import Aims, Pressure, Reduction
from volcut_oracles.structure.objective_sizes import term_sizes
from volcut_oracles.structure.units import variable_units
from volcut_oracles.support.arrays import Array

_SUSPECT = 1e5  # the ratio of two coefficients from which the terms are measured
_MANY = 100_000
_HUGE = 1e7  # times the next smaller term
_LARGE = 1e4  # the same, for what is left of it
_AT_THE_END = 1e-8  # in its unit, the distance from which a variable is put exactly there


@dataclass(frozen=True, kw_only=True)
class _Discount(Reduction):
    lowers_objective = True
    slots: Array
    ends: Array
    units: Array
    savings: Array
    """By variable, what has been taken off its cost."""
    bounds: Bounds

    def restore_values(self, values: Array) -> None:
        is_near = np.abs(values[self.slots] - self.ends) <= _AT_THE_END * self.units
        values[self.slots[is_near]] = self.ends[is_near]

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        self.bounds.add_duals(duals, pressure.objective_weight * self.savings)

    def shortfall(self, values: Array) -> float:
        return float(self.savings[self.savings != 0] @ (values[self.slots] - self.ends))


def _has_wide_costs(model: Model, objective: Affine) -> bool:
    """Only those of variables can be cut down. Among very many costs, only a leap is worth the measuring."""
    sizes = np.abs(objective.coefficients)
    if len(sizes) > _MANY:
        ordered = np.unique(np.append(sizes[sizes > 0], 1.0))
        return bool((ordered[1:] >= _SUSPECT * ordered[:-1]).any())
    largest = sizes.max(initial=0.0, where=model.columns()[objective.slots] >= 0)
    return bool(largest >= _SUSPECT * sizes.min(initial=1.0, where=sizes > 0))


def discount_huge_costs(model: Model, aims: Aims) -> Reduction | None:
    objective = model.objective.expanded()
    if objective.size != 1 or not _has_wide_costs(model, objective):
        return None
    program = Program(model)
    if program.can_only_be_cut:
        return None
    n = program.n
    sizes = term_sizes(model, program)
    if not len(steps := np.flatnonzero(sizes[1:] > _HUGE * sizes[:-1])):
        return None
    units = np.minimum(variable_units(model), (program.upper - program.lower)[:n])
    costs = np.bincount(objective.slots, objective.coefficients, model.slot_count)[model.variables]
    ends = np.where(costs > 0, program.lower[:n], program.upper[:n])
    is_huge = (np.abs(costs) * units >= sizes[steps[0] + 1]) & np.isfinite(ends)
    if not is_huge.any():
        return None

    slots = model.variables[is_huge]
    left = np.sign(costs[is_huge]) * _LARGE * sizes[steps[0]] / units[is_huge]
    changed = model.copy()
    priced = (Affine.of(slots) - ends[is_huge]).premultiplied(left[None])
    changed.objective = total([objective.substituted(model.places(slots), Affine.constant(ends[is_huge])), priced])
    savings = np.zeros(n)
    savings[is_huge] = costs[is_huge] - left
    note = f"{len(slots)} huge costs cut down"
    return _Discount(
        changed, note, slots=slots, ends=ends[is_huge], units=units[is_huge], savings=savings, bounds=program.bounds
    )
