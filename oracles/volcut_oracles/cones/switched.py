"""A convex term of one argument that a switch turns off, by the tangents of its perspective.

Where the switch s is 0, so is u. The term f(b + u) - f(b) then equals s (f(b + u / s) - f(b)) at both values of s,
and in between that is larger: it is the convex hull of the two cases.

Source: A. Frangioni and C. Gentile, "Perspective cuts for a class of convex 0-1 mixed integer programs", Math. Prog.
106 (2006).
"""

from dataclasses import dataclass

import numpy as np

from volcut_oracles.cones.base import NOISE, Cone, Separation, spread
from volcut_oracles.graph.atom import Atom
from volcut_oracles.support.arrays import Array

_DIVISORS = 4.0 ** np.arange(3, -6, -1)  # of u, in the place of a smaller s; a steeper tangent would spoil the master
_DEEP = 4.0  # times the level and the plain term: a cut this deep will do, and the gentlest of such is taken
_STEEP = 1e6  # a term this far above its level is better approached in steps


@dataclass(frozen=True)
class SwitchedTerm(Cone):
    """(t, s, u, b, p) with t >= s (f(b + u / s) - f(b)). The entries b and p, the atom's parameter, are constants.

    A concave atom is negated.
    """

    atom: Atom
    label = "switched terms"

    @property
    def width(self) -> int:
        return 5

    def tangents(self, points: Array, moves: Array) -> Array:
        """The normals of those at b plus the moves, each lowered by its rounding; NaN where none is safe."""
        base, parameter = points[:, 3], points[:, 4]
        sign, at = self.atom.curvature, base + moves
        value, off = self.atom.value(at, parameter), self.atom.value(base, parameter)
        is_inside = self.atom.inside([at, parameter], self.atom.margin)[0] == at
        slope = np.where(is_inside, np.asarray(self.atom.gradient(value, at, parameter)[0]), np.nan)
        rounding = NOISE * (np.abs(value) + np.abs(off) + np.abs(slope) * (np.abs(at) + np.abs(base)))
        intercept = sign * (value - off - slope * (at - base)) - rounding * (moves != 0)
        return np.stack([np.ones(len(at)), -intercept, -sign * slope, 0 * at, 0 * at], axis=1)

    def separate(self, points: Array, limit: int) -> Separation | None:
        t, s, u, base, parameter = points.T
        moves = u / np.maximum(s, _DIVISORS[:, None])
        normals = self.tangents(np.tile(points, (len(moves), 1)), moves.ravel()).reshape(len(moves), -1, self.width)
        terms = normals * points
        depths = np.nan_to_num(-terms.sum(axis=2) - NOISE * np.abs(terms).sum(axis=2), nan=-1.0, posinf=-1.0)
        plain = np.abs(self.atom.value(base + u, parameter) - self.atom.value(base, parameter))
        enough = _DEEP * (np.abs(t) + np.fmin(plain, _STEEP * (1 + np.abs(t))))
        chosen = np.minimum(depths, enough).argmax(axis=0)
        rows = spread(depths[chosen, np.arange(len(t))], limit)
        return Separation(rows, normals[chosen[rows], rows]) if len(rows) else None

    def touching(self, points: Array) -> Separation | None:
        """The cuts that are tight at these points, whatever their levels are."""
        _, s, u, *_ = points.T
        normals = self.tangents(points, np.where((u != 0) & (s > 0), u / s, np.nan))
        rows = np.flatnonzero(np.isfinite(normals).all(axis=1))
        return Separation(rows, normals[rows]) if len(rows) else None
