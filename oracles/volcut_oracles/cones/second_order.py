"""The second-order cone."""

from dataclasses import dataclass

import numpy as np

from volcut_oracles.cones.base import (
    LEFT_OF_ZERO,
    NOISE,
    Cone,
    Separation,
    exact_margins,
    on_every_row,
    one_for_each_row,
    spread,
)
from volcut_oracles.graph.atom import RAY_NOISE
from volcut_oracles.graph.reductions import squared_norms
from volcut_oracles.support.arrays import Array


@dataclass(frozen=True)
class SecondOrder(Cone):
    """(t, u) with ‖u‖ <= t, where u has `length` entries."""

    length: int
    label = "second-order cones"

    @property
    def width(self) -> int:
        return self.length + 1

    def separate(self, points: Array, limit: int) -> Separation | None:
        norms = np.sqrt(squared_norms(points[:, 1:]))
        rows = spread((1 - NOISE) * norms - points[:, 0], limit)
        if not len(rows):
            return None
        normals = -points[rows] / np.where(norms[rows] > 0, norms[rows], 1.0)[:, None]
        normals[:, 0] = 1.0
        return Separation(rows, normals)

    def dual_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        norms = np.sqrt(squared_norms(duals[:, 1:]))
        return one_for_each_row(np.c_[np.maximum(duals[:, 0], norms), duals[:, 1:]])

    def proof_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        return self.dual_cuts(np.where(np.abs(duals) > LEFT_OF_ZERO * duals[:, :1], duals, 0.0), points)

    def ray_margins(self, points: Array, directions: Array) -> Array:
        heights = directions[:, 0]
        norms = np.hypot.reduce(directions[:, 1:], axis=1, initial=0.0)
        is_on_axis = np.count_nonzero(directions[:, 1:], axis=1) <= 1
        margins = (heights - norms) / np.maximum(np.abs(heights), norms)
        return np.where(is_on_axis, exact_margins((1 + RAY_NOISE) * heights >= norms), margins)

    def first_cuts(self, points: Array) -> Separation:
        axes = np.eye(self.length)
        return on_every_row(len(points), np.c_[np.ones(2 * self.length), np.r_[axes, -axes]])
