"""From an interior method's multipliers to ones that prove a bound.

The judge wants P x + q + Aᵀz to vanish up to rounding, and the iterates only make it small. Newton steps on that
equation alone, in the barrier's metric, move each multiplier in proportion to its size. A multiplier that has
to be zero collapses under them, and is then set to zero.
"""

from typing import NamedTuple

import numpy as np

from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.conic_problem import ConicProblem
from volcut.methods.barrier.newton_system import NewtonSystem
from volcut_oracles.support.arrays import Array

_MOST_PASSES = 10
_BALANCED = 3e-15  # the residual, beside the terms that it is the sum of
_NEGLIGIBLE = 1e-22  # or beside the largest multiplier
_NOISE = 0.1  # a smaller share of that is left alone, since its correction would disturb the tiny multipliers
_WORTHWHILE = 0.5  # the share of the residual that a full step may leave
_ROUGH = 1e-2  # of what rounding explains, the error of a first step after a warm start; a cold one can follow
_COLLAPSED = 2e-3  # of a multiplier's size
_INACTIVE = 1e-6  # a multiplier this small beside its slack, on equilibrated data
_GOOD_ENOUGH = 100.0
_SHORTER_STEPS = (0.999, 0.99, 0.9, 0.5, 0.1, 0.0)


class Balanced(NamedTuple):
    x: Array
    """The point of the objective's tangent."""
    z: Array
    excess: float
    """The largest residual, as a multiple of what rounding explains."""


def _inside(cones: ConeProduct, z: Array, dz: Array) -> tuple[Array, bool]:
    """Each cone goes as far along its part of the step as it can. Also, whether all went the whole way."""
    moved = z + dz
    is_whole = True
    for length in _SHORTER_STEPS:
        outside = ~cones.dual_holds(moved)
        if not outside.any():
            break
        moved[outside] = (z + length * dz)[outside]
        is_whole = False
    return moved, is_whole


def balanced(
    problem: ConicProblem,
    system: NewtonSystem,
    x: Array | None,
    s: Array,
    z: Array,
    dropped: Array,
    cancelled: Array | float = 0.0,
) -> Balanced:
    """With no x, the objective is left out. The `dropped` multipliers end at zero; the metric is that of (s, z).

    `cancelled` is the size of the terms that q was summed from, beyond its own.
    """
    cones = problem.cones
    is_cone = np.arange(cones.size) >= cones.equality_count
    is_zero = dropped.copy()
    has_objective = x is not None
    x = np.zeros(len(problem.q)) if x is None else x
    q = problem.q * has_objective
    terms = np.abs(q) + cancelled + abs(problem.maps.p) @ np.abs(x) + abs(problem.maps.transposed) @ np.abs(z)
    allowed = _BALANCED * terms + _NEGLIGIBLE * np.abs(z).max(initial=1.0)
    first_sizes = cones.totals(np.abs(z))
    zeros = np.zeros(cones.size)
    is_metric_stale = True
    excess = last_excess = np.inf
    try:
        for passes in range(_MOST_PASSES):
            residual = q + problem.maps.p @ x + problem.maps.transposed @ (z * ~is_zero)
            excess = np.abs(residual / allowed).max(initial=0.0)
            if not excess > 1 or (excess > _WORTHWHILE * last_excess and not is_metric_stale):
                break
            last_excess = excess
            if is_metric_stale:
                system.factor_at(s, z, has_objective)
            residual *= np.abs(residual) > _NOISE * allowed
            accuracy = _ROUGH * np.abs(residual).max() / excess if system.is_resumed and not passes else 0.0
            step = system.solve(-residual, zeros, zeros, accuracy)
            x = x + has_objective * step.dx
            z, is_whole = _inside(cones, z, step.dz * ~is_zero)
            collapsed = (cones.totals(np.abs(z)) < _COLLAPSED * first_sizes) & is_cone
            is_metric_stale = not is_whole or bool((collapsed & ~is_zero).any())
            is_zero |= collapsed
    except np.linalg.LinAlgError:
        pass  # the multipliers are as good as rounding allows, and the judge will see them
    return Balanced(x, z * ~is_zero, float(excess))


def balanced_without_inactive(
    problem: ConicProblem, system: NewtonSystem, x: Array | None, s: Array, z: Array, cancelled: Array | float = 0.0
) -> Balanced:
    """First with the multipliers of clearly inactive cones at zero: they are the hardest to balance, and not needed."""
    cones = problem.cones
    is_inactive = cones.totals(np.abs(z) - _INACTIVE * np.abs(s)) < 0
    first = balanced(problem, system, x, s, z, is_inactive, cancelled)
    if first.excess <= _GOOD_ENOUGH or not is_inactive.any():
        return first
    return min(
        first,
        balanced(problem, system, x, s, z, np.zeros(cones.size, dtype=bool), cancelled),
        key=lambda each: each.excess,
    )
