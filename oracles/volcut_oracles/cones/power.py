"""The power cone, in three dimensions or more."""

from dataclasses import dataclass

import numpy as np

from volcut_oracles.cones.base import Cone, Separation, deepest, exact_margins, one_for_each_row
from volcut_oracles.support.arrays import Array

_FLOORS = np.array([1.0, 1e-1, 1e-2, 1e-4, 1e-8, 1e-16, 1e-100])[:, None, None]


@dataclass(frozen=True)
class PowerCone(Cone):
    """(w, z, α) with w >= 0 and Π w^α >= |z|, where w and α have `length` entries.

    The exponents α are constants. They ride in the point so that cones with different ones can fuse.
    """

    length: int
    label = "power cones"

    @property
    def width(self) -> int:
        return 2 * self.length + 1

    def _supports(self, bases: Array, signs: Array, exponents: Array) -> Array:
        """The normals of the planes that touch the cone above the positive points `bases`."""
        normals = np.zeros((*bases.shape[:-1], self.width))
        means = np.exp((exponents * np.log(bases)).sum(axis=-1, keepdims=True))
        normals[..., : self.length] = exponents * means / bases
        normals[..., self.length] = -signs
        return normals

    def separate(self, points: Array, limit: int) -> Separation | None:
        n = self.length
        w = points[:, :n]
        z = points[:, n]
        exponents = points[:, n + 1 :]
        size = np.maximum(np.abs(points[:, : n + 1]).max(axis=1, keepdims=True), 1e-100)
        supports = self._supports(np.maximum(w / size, _FLOORS), np.sign(z), exponents)
        faces = np.zeros((1, *points.shape))
        faces[0, np.arange(len(w)), w.argmin(axis=1)] = 1.0
        return deepest(points, np.concatenate([supports, faces]), limit)

    def dual_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        n = self.length
        exponents = points[:, n + 1 :]
        bases = np.maximum(duals[:, :n], 0.0)
        most = np.prod((bases / exponents) ** exponents, axis=1)
        return one_for_each_row(np.c_[bases, np.clip(duals[:, n], -most, most), 0 * exponents])

    def first_cuts(self, points: Array) -> Separation:
        n = self.length
        count = len(points)
        sides = [self._supports(np.ones((count, n)), np.full(count, s), points[:, n + 1 :]) for s in (1, -1)]
        faces = np.repeat(np.eye(n, self.width), count, axis=0)
        return Separation(np.tile(np.arange(count), n + 2), np.concatenate([*sides, faces]))

    def ray_margins(self, points: Array, directions: Array) -> Array:
        n = self.length
        w = directions[:, :n]
        z = directions[:, n]
        margins = (points[:, n + 1 :] * np.log(w / np.abs(z)[:, None])).sum(axis=1)
        return np.where((w > 0).all(axis=1) & (z != 0), margins, exact_margins((w >= 0).all(axis=1) & (z == 0)))
