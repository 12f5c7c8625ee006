"""What a solve leaves to the next solve of the same problem: where its optima have been, and its curvature."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from volcut.masters.highs_whole import LastBasis
from volcut_oracles.linalg.secants import Secants
from volcut_oracles.support.arrays import Array

_SAFETY = 3.0
_STILL = 1e-3  # the radius of a variable that has not moved, beside that of the one that moved most


def _extrapolations(past: list[Array]) -> list[Array]:
    """The next point if the path is constant, straight or a parabola."""
    weights = ([1], [-1, 2], [1, -3, 3])
    return [np.array(each) @ np.array(past[-len(each) :]) for each in weights if len(each) <= len(past)]


@dataclass
class WarmStart:
    optima: list[Array] = field(default_factory=list)
    secants: Secants = field(default_factory=Secants)
    basis: LastBasis = field(default_factory=LastBasis)
    path_end: Any = None
    """The interior-point method's own: its last iterate, and its Newton system."""

    def record(self, x: Array) -> None:
        self.optima = [*self.optima[-3:], x]

    def forecast(self, start: Array) -> tuple[Array, Array] | None:
        """The centre and the radii of a small first box, by the extrapolation that did best last time.

        None, and the past is forgotten, if the solve does not start from the last optimum.
        """
        if not self.optima or not (
            start.shape == self.optima[-1].shape and np.allclose(start, self.optima[-1], 1e-9, 0)
        ):
            self.optima = []
            self.secants.forget()
        if len(self.optima) < 2:
            return None
        errors = [np.abs(point - self.optima[-1]) for point in _extrapolations(self.optima[:-1])]
        order = int(np.argmin([error.max() for error in errors]))
        largest = max(errors[order].max(), 1e-5 * np.abs(start).max(), 1e-12)
        is_moving = np.abs(self.optima[-1] - self.optima[-2]) > _STILL * largest
        radii = _SAFETY * np.where(is_moving, np.maximum(errors[order], 0.3 * largest), _STILL * largest)
        return _extrapolations(self.optima)[order], radii
