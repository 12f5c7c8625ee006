"""A billiard walk: points spread about evenly over a polytope."""

import time

import numpy as np

from volcut_oracles.support.arrays import Array

_REFLECTIONS_PER_DIMENSION = 10  # a flight that needs more is caught in a corner
_PARALLEL = 1e-14  # a flight that nears a wall more slowly runs along it, but for rounding


def billiard_walk(
    normals: Array, slacks: Array, reach: float, count: int, rng: np.random.Generator, deadline: float = np.inf
) -> Array:
    """The ends of `count` successive flights in {u : normals @ u <= slacks}, from u = 0.

    Each flight has a random direction and an exponential length with mean `reach`, and is reflected by
    the walls. One that runs out of reflections, as in a narrow corner, ends halfway along its last leg.
    """
    lengths = np.linalg.norm(normals, axis=1)
    normals = normals[lengths > 0] / lengths[lengths > 0, None]
    slacks = slacks[lengths > 0] / lengths[lengths > 0]
    dimension = normals.shape[1]
    position = np.zeros(dimension)
    ends: list[Array] = []
    while len(ends) < count and time.perf_counter() < deadline:
        direction = rng.standard_normal(dimension)
        direction /= np.linalg.norm(direction)
        left = rng.exponential(reach)
        for reflections in range(_REFLECTIONS_PER_DIMENSION * dimension, -1, -1):
            speeds = normals @ direction
            times = np.where(speeds > _PARALLEL, np.maximum(slacks - normals @ position, 0.0) / speeds, np.inf)
            wall = int(times.argmin())
            if left <= times[wall] or not reflections:
                position = position + direction * (left if left <= times[wall] else times[wall] / 2)
                break
            position = position + times[wall] * direction
            left = left - times[wall]
            direction = direction - 2 * speeds[wall] * normals[wall]
        ends.append(position)
    return np.array(ends).reshape(len(ends), dimension)
