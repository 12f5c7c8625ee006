"""One term of a sum of squares or of a long norm, in three dimensions."""

from dataclasses import dataclass

import numpy as np

from volcut_oracles.cones.base import NOISE, Cone, Separation, on_every_row, one_for_each_row, spread
from volcut_oracles.support.arrays import Array


def parabola_tangents(ratios: Array) -> Array:
    """The normals of the planes s >= 2 a e - a² r, which touch where e / r = a."""
    return np.c_[np.ones(len(ratios)), ratios**2, -2 * ratios]


@dataclass(frozen=True)
class Parabolic(Cone):
    """(s, r, e) above each tangent of s = e² / r whose ratio is at most `steepest` in size.

    The terms of a norm need no steeper ones. Unlike those of a second-order cone, the cuts lose no digits to any scale.
    """

    steepest: float
    label = "squares"

    @property
    def width(self) -> int:
        return 3

    def separate(self, points: Array, limit: int) -> Separation | None:
        s, r, e = points.T
        ratios = np.clip(e / np.maximum(r, 1e-100), -self.steepest, self.steepest)
        rows = spread((1 - NOISE) * ratios * (2 * e - ratios * r) - s, limit)
        return Separation(rows, parabola_tangents(ratios[rows])) if len(rows) else None

    def dual_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        weights = np.maximum(duals[:, :1], 0.0)
        ratios = np.divide(duals[:, 2], -2 * duals[:, 0], out=np.zeros(len(duals)), where=duals[:, 0] > 0)
        return one_for_each_row(weights * parabola_tangents(ratios))

    def first_cuts(self, points: Array) -> Separation:
        ratios = [0.0] if self.steepest == np.inf else [0.0, 1.0, -1.0, self.steepest, -self.steepest]
        return on_every_row(len(points), parabola_tangents(np.array(ratios)))
