"""What the slopes at the points asked say about the objective's curvature."""

from dataclasses import dataclass

import numpy as np

from volcut_oracles.support.arrays import Array

_SLOPE_NOISE = 1e-24  # squared: a relative change of the slope this small is rounding error,
_STEP_NOISE = 1e-26  # and so is such a change of the point
_LEAST_COSINE = 1e-10  # between the step and the change of slope; less would make the update nearly singular
_NEWEST_WEIGHT = 0.2  # in the running mean, which so forgets a kink within about ten points


@dataclass(frozen=True)
class Sample:
    u: Array
    slope: Array
    value: float


class Secants:
    def __init__(self) -> None:
        self.forget()

    def forget(self) -> None:
        self.inverse: Array | None = None
        """The BFGS estimate of the inverse Hessian."""
        self.roughness = 1.0
        """A running mean that is 0 for a quadratic, and up to 0.5 across a kink."""

    def learn(self, old: Sample, new: Sample) -> None:
        step = new.u - old.u
        change = new.slope - old.slope
        curvature = step @ change
        is_same_slope = change @ change <= _SLOPE_NOISE * (old.slope @ old.slope)
        is_same_point = step @ step <= _STEP_NOISE * (old.u @ old.u) + 1e-190
        if is_same_slope or is_same_point or not curvature > _LEAST_COSINE * np.sqrt((step @ step) * (change @ change)):
            return
        bend = (new.value - old.value - old.slope @ step) / curvature
        self.roughness += _NEWEST_WEIGHT * (min(abs(bend - 0.5), 0.5) - self.roughness)
        if self.inverse is None or len(self.inverse) != len(step):
            self.inverse = np.eye(len(step)) * curvature / (change @ change)
        mapped = self.inverse @ change
        half = step[:, None] * ((0.5 * (1 + change @ mapped / curvature) * step - mapped) / curvature)
        self.inverse += half + half.T
