"""Whether the objective falls without end along a direction.

At the edge of a curved cone, a miss of ε buys a sideways move of √ε. So a direction that is in a cone only up to
rounding can show a slope in a bounded model. A ray must lie strictly inside each curved cone, or exactly on one of its
faces, or have a slope well above what such a move could gain.
"""

import numpy as np

from volcut_oracles.graph.atom import RAY_NOISE
from volcut_oracles.graph.ray import Ray
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, dense

_SIDEWAYS = 10 * RAY_NOISE**0.5


def is_ray(program: Program, z: Array, direction: Array) -> bool:
    """From a feasible point z."""
    n = program.n
    d = direction[:n]
    is_blocked = ((d > 0) & np.isfinite(program.upper[:n])) | ((d < 0) & np.isfinite(program.lower[:n]))
    if is_blocked.any() or not np.isfinite(d).all():
        return False
    ray = Ray(program.graph, z[:n], d)
    fall = -ray.rate(program.objective).sum()
    if not (fall > 0 and program.holds_ray(ray)):
        return False
    if not ray.edges:
        return True
    steepness = ray.steepness()
    is_felt = (steepness > 0) & (d != 0)
    slopes = dense(ray.base.terms(program.objective, np.ones((1, len(program.objective.offset)))))[0]
    return bool(fall > _SIDEWAYS * (slopes[is_felt] / steepness[is_felt]).sum())
