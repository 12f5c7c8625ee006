"""The domains of variables that are not continuous."""

import math
from dataclasses import dataclass
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np

from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import ModelError

_NEARLY_WHOLE = 1e-9  # a bound this close to a whole number, as 0.1 * 30 is, means that number


@dataclass(frozen=True)
class Grid:
    """origin + step · k for every integer k. The variable's bounds tell where it ends."""

    origin: float
    step: float

    @property
    def is_whole(self) -> bool:
        return self.origin.is_integer() and self.step.is_integer()

    def distances(self, x: Array) -> Array:
        steps = (x - self.origin) / self.step
        return np.abs(steps - np.round(steps)) * self.step


@dataclass(frozen=True)
class ValueList:
    values: tuple[float, ...]

    @property
    def is_whole(self) -> bool:
        return all(value.is_integer() for value in self.values)

    def distances(self, x: Array) -> Array:
        return np.abs(x[:, None] - self.values).min(axis=1, initial=np.inf)


Discrete = Grid | ValueList
INTEGERS = Grid(0.0, 1.0)


def whole_bounds(lower: float, upper: float) -> tuple[float, float]:
    """The least and the largest integer between two bounds."""
    return (
        float(math.ceil(lower - _NEARLY_WHOLE)) if math.isfinite(lower) else lower,
        float(math.floor(upper + _NEARLY_WHOLE)) if math.isfinite(upper) else upper,
    )


def discrete_domain(variable: Any) -> Discrete:
    """Pyomo's `is_integer` will not do: it holds for 0.5, 1.5, 2.5 too."""
    domain = getattr(variable, "domain", None)
    if domain is None:  # a kernel variable, which is real or integer
        return INTEGERS
    first, last, step = domain.get_interval()
    origin = next((end for end in (first, last) if end is not None), 0)
    if step and origin in domain:
        grid = Grid(float(origin), abs(float(step)))
        return INTEGERS if grid.is_whole and grid.step == 1 else grid
    if domain.isfinite() and all(isinstance(value, Real | Decimal) and math.isfinite(value) for value in domain):
        return ValueList(tuple(sorted(map(float, domain))))
    raise ModelError(
        f"The domain of variable '{variable.name}' is not an interval, a range with a step or a finite set of numbers. "
        "Give it one of these, such as Reals or Integers, and write the rest as constraints."
    )
