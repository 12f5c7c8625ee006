"""The epigraph of a convex atom, or the hypograph of a concave one."""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from volcut_oracles.cones.base import NOISE, Cone, Separation, one_for_each_row, spread
from volcut_oracles.graph.atom import ALL, Atom, Tangent
from volcut_oracles.support.arrays import EPSILON, Array


@dataclass(frozen=True)
class Epigraph(Cone):
    """(arguments, t) with t on the far side of the atom's value. `widths` are those of the arguments."""

    atom: Atom
    widths: tuple[int, ...]
    label = "epigraphs"

    @property
    def width(self) -> int:
        return sum(self.widths) + 1

    def _args(self, points: Array) -> Sequence[Array]:
        if self.atom.elementwise:
            return list(points[:, :-1].T)
        return np.split(points[:, :-1], np.cumsum(self.widths[:-1]), axis=1)

    def _cuts(self, tangent: Tangent, points: Array) -> Array:
        """Each row holds a normal with largest entry 1, its offset, and the depth of the cut."""
        count = len(points)
        sign = self.atom.curvature
        blocks = zip(tangent.slopes(ALL), self.widths, strict=True)
        slopes = np.hstack([np.zeros((count, w)) if s is None else s.reshape(count, w) for s, w in blocks])
        terms = slopes * points[:, :-1]
        rounding = 2 * EPSILON * (np.abs(terms).sum(axis=1) + np.abs(tangent.value))
        offsets = sign * (terms.sum(axis=1) - tangent.value) + rounding
        depths = sign * (tangent.value - points[:, -1])
        normals = sign * np.c_[-slopes, np.ones(count)]
        return np.c_[normals, offsets, depths] / np.abs(normals).max(axis=1, keepdims=True)

    def _deepest(self, points: Array) -> Array:
        tangents = self.atom.tangents(self._args(points), points[:, -1])
        cuts = np.array([self._cuts(tangent, points) for tangent in tangents])
        depths = np.where(np.isfinite(cuts).all(axis=2), cuts[:, :, -1], -np.inf)
        best = depths.max(axis=0)
        # Of the cuts that are about as deep as any, the least steep one is kindest to the methods.
        gentleness = np.where(depths >= np.minimum(best, 0.3 * best), np.abs(cuts[:, :, -3]), -1.0)
        return cuts[gentleness.argmax(axis=0), np.arange(len(points))]

    def separate(self, points: Array, limit: int) -> Separation | None:
        levels = points[:, -1]
        violations = self.atom.curvature * (self.atom.tangent(self._args(points)).value - levels)
        rows = spread(violations - NOISE * np.abs(levels), limit)
        if not len(rows):
            return None
        cuts = self._deepest(points[rows])
        return Separation(rows, cuts[:, :-2], cuts[:, -2])

    def dual_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        """For an atom that knows the `intercepts` of its tangents."""
        sign = self.atom.curvature
        normals = np.c_[duals[:, :-1], sign * np.maximum(sign * duals[:, -1], 0.0)]
        found, weights = one_for_each_row(normals)
        offsets = self.atom.intercepts(found.data[:, :-1], np.abs(found.data[:, -1]))
        return replace(found, offsets=offsets)[np.isfinite(offsets)], weights[np.isfinite(offsets)]

    def first_cuts(self, points: Array) -> Separation:
        cuts = self._cuts(self.atom.tangents(self._args(points), np.ones(len(points)))[:2][-1], points)
        return Separation(np.arange(len(points)), cuts[:, :-2], cuts[:, -2])
