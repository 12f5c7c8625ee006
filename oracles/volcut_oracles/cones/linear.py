"""Inequalities and equalities, entry by entry."""

from dataclasses import dataclass

import numpy as np

from volcut_oracles.cones.base import Cone, Separation, exact_margins, spread, spread_among
from volcut_oracles.support.arrays import Array


@dataclass(frozen=True)
class Orthant(Cone):
    """u >= 0. The only cone whose expression need not be affine: it may be concave."""

    label = "inequalities"

    @property
    def width(self) -> int:
        return 1

    def separate(self, points: Array, limit: int) -> Separation | None:
        if points.min() >= 0:
            return None
        rows = spread_among(points[:, 0] < 0, points[:, 0], limit)
        return Separation(rows, np.ones((len(rows), 1))) if len(rows) else None

    def ray_margins(self, points: Array, directions: Array) -> Array:
        return exact_margins(directions[:, 0] >= 0)


@dataclass(frozen=True)
class Zero(Cone):
    """u = 0."""

    label = "equalities"

    @property
    def width(self) -> int:
        return 1

    def separate(self, points: Array, limit: int) -> Separation | None:
        rows = spread(np.abs(points[:, 0]), limit)
        return Separation(rows, -np.sign(points[rows])) if len(rows) else None

    def ray_margins(self, points: Array, directions: Array) -> Array:
        return exact_margins(directions[:, 0] == 0)
