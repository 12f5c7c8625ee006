"""The audit: a result is checked on the model as the user wrote it, by the modeling language's own arithmetic.

Proofs are about the translated and presolved model. The audit shares no code with those steps, so it
shows when one of them has changed the model by more than rounding.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from volcut_oracles.arrays import Array

_LEEWAY = 10.0  # the languages measure a cone's violation in other norms than the oracle does
_NUDGE = 1e-13  # a relative move of the point that stands for the rounding errors of an evaluation
_MOST_BLUR = 1e3  # gaps; if rounding blurs the objective by more, the user would read a wrong value
_LEAST_GAP = 1e-9  # so that a gap of nearly zero still leaves room for rounding
_NUDGES = 3  # one alone may happen to change nothing, and each costs a pass over the data
_RAY_STEPS = (1e2, 1e5)  # in units of the point's own size
_RAY_SLOPE = 1e-9  # the violation that a ray may gather for each unit that it travels


@dataclass(frozen=True)
class Evaluation:
    objective: float
    """Negated if it is maximised."""
    violations: Array
    """For each entry of each constraint, bounds included, in the user's units. NaN outside a domain."""


class Original(Protocol):
    """The user's model. Evaluating it leaves its variables' values as they were."""

    def evaluate(self, slot_values: Array) -> Evaluation: ...

    def name(self, index: int) -> str:
        """The constraint that owns this entry of `Evaluation.violations`."""


def _rounding(original: Original, point: Array, found: Evaluation) -> Evaluation:
    """How much of each number rounding may explain. It costs further passes, so only a doubt calls for it."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_NUDGES, len(point)))
    signs[0] = 1.0
    nearby = [original.evaluate(point * (1 + _NUDGE * each)) for each in signs]
    changes = np.array(
        [np.append(each.violations - found.violations, each.objective - found.objective) for each in nearby]
    )
    noise = np.where(np.isfinite(changes), np.abs(changes), 0.0).max(axis=0)
    return Evaluation(float(noise[-1]), noise[:-1])


def _broken_constraint(original: Original, point: Array, found: Evaluation, allowed: float) -> str | None:
    if (found.violations <= allowed).all():
        return None
    excess = np.nan_to_num(found.violations - _rounding(original, point, found).violations, nan=np.inf)
    worst = int(excess.argmax())
    if excess[worst] <= allowed:
        return None
    return f"{original.name(worst)} is violated by {found.violations[worst]:.3g}"


def audit_point(original: Original, point: Array, value: float, gap: float, feas_tol: float) -> str | None:
    """What is wrong with the claim that the point is feasible and has this value, within `gap`; or None."""
    found = original.evaluate(point)
    if fault := _broken_constraint(original, point, found, _LEEWAY * feas_tol):
        return fault
    error = abs(found.objective - value)
    is_slight = error <= _MOST_BLUR * max(gap, _LEAST_GAP)
    if error <= gap or (is_slight and error <= gap + _rounding(original, point, found).objective):
        return None
    return f"the objective differs by {error:.3g} from the value that was found"


def audit_ray(original: Original, point: Array, ray: Array, feas_tol: float) -> str | None:
    """What is wrong with the claim that the objective falls without end along a feasible ray; or None.

    The ray is checked at its start and at two points far along it.
    """
    length = (1 + np.nanmax(np.abs(point))) / np.nanmax(np.abs(ray))
    values = []
    for step in (0.0, *_RAY_STEPS):
        move = np.ceil(step * length) * ray  # whole steps keep integers whole
        found = original.evaluate(point + move)
        allowed = _LEEWAY * feas_tol + _RAY_SLOPE * np.nanmax(np.abs(move))
        if fault := _broken_constraint(original, point + move, found, allowed):
            return f"along the ray, {fault}"
        values.append(found.objective)
    return None if values[-1] < values[-2] else "the objective rises again along the ray"
