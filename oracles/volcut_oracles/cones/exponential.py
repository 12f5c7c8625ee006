"""The exponential cone."""

from dataclasses import dataclass

import numpy as np
from scipy import special

from volcut_oracles.cones.base import Cone, Separation, deepest, exact_margins, on_every_row, one_for_each_row
from volcut_oracles.support.arrays import Array

_FACES = np.array([[0.0, 1.0, 0.0], [0.0, 0.0, 1.0]])


def _supports(ratios: Array) -> Array:
    """The normals of the planes z >= exp(r) (x + (1 - r) y), which touch where x / y = r."""
    r = np.clip(np.nan_to_num(ratios), -600.0, 600.0)
    small = np.exp(np.minimum(r, 0.0))
    return np.stack([-small, (r - 1) * small, np.exp(-np.maximum(r, 0.0))], axis=-1)


@dataclass(frozen=True)
class Exponential(Cone):
    """The closure of the points (x, y, z) with y > 0 and y exp(x / y) <= z."""

    label = "exponential cones"

    @property
    def width(self) -> int:
        return 3

    def separate(self, points: Array, limit: int) -> Separation | None:
        x, y, z = points.T
        ones = np.ones(len(x))
        ratios = np.array([x / y, np.log(z / y), np.log(z / x) + 2, 0 * ones, 2 * ones])
        return deepest(points, np.concatenate([_supports(ratios), _FACES[:, None] * ones[:, None]]), limit)

    def dual_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        w = np.maximum(duals[:, 2], 0.0)
        u = np.minimum(duals[:, 0], 0.0) * (w > 0)
        least = u + special.rel_entr(-u, w)
        return one_for_each_row(np.c_[u, np.maximum(duals[:, 1], least), w])

    def ray_margins(self, points: Array, directions: Array) -> Array:
        x, y, z = directions.T
        margins = (np.log(z) - np.log(y) - x / y) / (1 + np.abs(x / y))
        return np.where((y > 0) & (z > 0), margins, exact_margins((y == 0) & (x <= 0) & (z >= 0)))

    def first_cuts(self, points: Array) -> Separation:
        return on_every_row(len(points), np.r_[_FACES, _supports(np.array([-1.0, 1.0]))])
