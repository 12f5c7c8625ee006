"""The audit: a result is checked on the model as the user wrote it, by the modeling language's own arithmetic.

Proofs are about the translated and presolved model. The audit shares no code with those steps, so it
shows when one of them has changed the model by more than rounding.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from volcut_oracles.support.arrays import Array

NO_LIMIT = 1e18
"""A larger constant likely stands for infinity."""

LEEWAY = 10.0  # the languages measure a cone's violation in other norms than the oracle does
NUDGE = 3e-14  # a relative move of the point that stands for the rounding errors of an evaluation
_FARTHEST = 1e3  # times the largest size in the data,
_ORDINARY = 1e6  # which is taken to be at least this
_MOST_BLUR = 1e3  # gaps; if rounding blurs the objective by more, the user would read a wrong value
_TINIEST = 1e-7  # of `feas_tol`: a violation that no scale of its constraint makes count
_NO_VALUE = 1e90  # beyond it, an objective stands for the infinite one on the edge of a domain
_NUDGES = 3  # one alone may happen to change nothing, and each costs a pass over the data
RAY_STEPS = (0.0, 1e2, 1e5)  # in units of the point's own size
_RAY_SLOPE = 1e-9  # the violation that a ray may gather for each unit that it travels


Caps = Callable[[], Array | float]
"""Finds the size beyond which an entry of a point excuses no further rounding, for each entry or for all."""


@dataclass(frozen=True)
class Measurement:
    objective: float
    """Negated if it is maximised."""
    violations: Array
    """For each entry of each constraint, bounds included, in the user's units. NaN outside a domain."""


class Original(Protocol):
    """The user's model. Evaluating it leaves its variables' values as they were."""

    def evaluate(self, slot_values: Array) -> Measurement: ...

    def name(self, index: int) -> str:
        """The constraint that owns this entry of `Measurement.violations`."""


def largest_constant(arrays: Sequence[Array]) -> float:
    sizes = np.abs(np.concatenate(arrays))
    return float(sizes.max(initial=0.0, where=sizes < NO_LIMIT))


def farthest(size: Array | float = 0.0, unit: Array | float = 1.0) -> Array:
    """The cap where the data has this size. A variable with a small unit has large coefficients, and so a lower one."""
    return _FARTHEST * np.maximum(size, _ORDINARY * np.minimum(unit, 1.0))


def _rounding(original: Original, point: Array, found: Measurement, caps: Array | float) -> Measurement:
    """How much of each number rounding may explain. It costs further passes, so only a doubt calls for it."""
    signs = np.random.default_rng(0).choice([-1.0, 1.0], (_NUDGES, len(point)))
    signs[0] = 1.0
    signs[-1] *= np.random.default_rng(0).uniform(0.5, 1.0, len(point))  # equal signs alone leave x == 2 * y as it is
    nudges = NUDGE * np.clip(point, -caps, caps)
    nearby = [original.evaluate(point + each * nudges) for each in signs]
    changes = np.array(
        [np.append(each.violations - found.violations, each.objective - found.objective) for each in nearby]
    )
    noise = np.where(np.isfinite(changes), np.abs(changes), 0.0).max(axis=0)
    return Measurement(float(noise[-1]), noise[:-1])


def _broken_constraint(original: Original, point: Array, found: Measurement, allowed: float, caps: Caps) -> str | None:
    if (found.violations <= allowed).all():
        return None
    excess = np.nan_to_num(found.violations - _rounding(original, point, found, caps()).violations, nan=np.inf)
    worst = int(excess.argmax())
    if excess[worst] <= allowed:
        return None
    return f"{original.name(worst)} is violated by {found.violations[worst]:.3g}"


def audit_point(
    original: Original,
    point: Array,
    feas_tol: float,
    value: float = 0.0,
    is_within_gap: Callable[[float], bool] | None = None,
    caps: Caps = farthest,
) -> str | None:
    """What is wrong with the claim that the point is feasible, and has this value if a gap is given; or None."""
    found = original.evaluate(point)
    if fault := _broken_constraint(original, point, found, LEEWAY * feas_tol, caps):
        return fault
    error = abs(found.objective - value)
    if error < np.inf and (is_within_gap is None or is_within_gap(error)):
        return None
    if (
        is_within_gap
        and is_within_gap(error / _MOST_BLUR)
        and is_within_gap(error - _rounding(original, point, found, caps()).objective)
    ):
        return None
    return f"the objective differs by {error:.3g} from the value that was found"


def audit_contradiction(original: Original, point: Array, feas_tol: float) -> str | None:
    """What is wrong with the claim that no point is feasible, by the one that came nearest; or None."""
    found = original.evaluate(point)
    holds = (found.violations <= _TINIEST * feas_tol).all() and abs(found.objective) < _NO_VALUE
    return "a point that was ruled out keeps all constraints" if holds else None


def audit_ray(original: Original, point: Array, ray: Array, feas_tol: float) -> str | None:
    """What is wrong with the claim that the objective falls without end along a feasible ray; or None.

    The ray is checked at its start and at two points far along it. Far out, the rounding of a point can hide a
    contradiction. Any feasible start will do, so this one gets only the excuse of ordinary data.
    """
    length = (1 + np.nanmax(np.abs(point))) / np.nanmax(np.abs(ray))
    values = []
    for step in RAY_STEPS:
        move = np.ceil(step * length) * ray  # whole steps keep integers whole
        found = original.evaluate(point + move)
        allowed = LEEWAY * feas_tol + _RAY_SLOPE * np.nanmax(np.abs(move))
        if fault := _broken_constraint(
            original, point + move, found, allowed, partial(farthest, np.inf if step else 0)
        ):
            return f"along the ray, {fault}"
        values.append(found.objective)
    return None if values[-1] < values[-2] else "the objective rises again along the ray"
