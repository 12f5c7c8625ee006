"""Convex polygons in the plane, as arrays of their corners in order."""

import numpy as np

from volcut.history import Probe
from volcut_oracles.support.arrays import Array

PRECISION = 3e-4  # as a share of the picture's width
_MOST_CALLS = 600


def rectangle(limits: Array) -> Array:
    (left, right), (bottom, top) = limits
    return np.array([[left, bottom], [right, bottom], [right, top], [left, top]])


def clipped(corners: Array, normals: Array, offsets: Array) -> Array:
    """The part with `normals @ x <= offsets`. An equality, as two rows, leaves a sliver."""
    for normal, offset in zip(normals, offsets, strict=True):
        excess = corners @ normal - offset - 1e-13 * np.abs(corners).max(axis=0, initial=0.0) @ np.abs(normal)
        if not (excess > 0).any():
            continue
        following = np.roll(corners, -1, axis=0)
        next_excess = np.roll(excess, -1)
        crosses = (excess > 0) != (next_excess > 0)
        shares = excess / np.where(crosses, excess - next_excess, 1.0)
        crossings = corners + shares[:, None] * (following - corners)
        corners = np.stack([corners, crossings], axis=1)[np.stack([excess <= 0, crosses], axis=1)]
    return corners


def feasible_set(probe: Probe, limits: Array) -> Array:
    """The feasible part of a rectangle, found by cutting off corners until the oracle all but accepts each."""
    lower = probe.program.lower[:2]
    upper = probe.program.upper[:2]
    corners = clipped(rectangle(limits), np.r_[np.eye(2), -np.eye(2)], np.r_[upper, -lower])
    widths = limits[:, 1] - limits[:, 0]
    accepted = set()
    for _ in range(_MOST_CALLS):
        corner = next((corner for corner in corners if corner.tobytes() not in accepted), None)
        if corner is None:
            break
        normals, offsets = probe.cuts_at(corner, PRECISION * widths)
        accepted.add(corner.tobytes())
        if (normals @ corner - offsets > PRECISION * np.abs(normals) @ widths).any():
            corners = clipped(corners, normals, offsets)
    return corners
