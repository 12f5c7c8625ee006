"""The nearest point of each kept cone.

The exponential cone's is found as in H. A. Friberg, "Projection onto the exponential cone: a univariate root-finding
problem", Optimization Methods and Software 38 (2023); the power cone's as in L. T. K. Hien, "Differential properties
of Euclidean projection onto power cone", Mathematical Methods of Operations Research 82 (2015).
"""

from collections.abc import Callable
from functools import singledispatch

import numpy as np

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.barrier.cones.epigraphs import AbsSets, LogDetSets
from volcut.methods.barrier.cones.exponential import ExponentialCones
from volcut.methods.barrier.cones.linear import Inequalities
from volcut.methods.barrier.cones.power import PowerCones
from volcut.methods.barrier.cones.second_order import SecondOrderCones
from volcut.methods.barrier.cones.semidefinite import SemidefiniteCones
from volcut_oracles.support.arrays import Array

_HALVINGS = 58  # of a range of logarithms, down to rounding
_WIDEST = 300.0  # of a logarithm whose number may be squared


def _root(is_past: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """By bisection, for many equations at once."""
    step = high - low
    for _ in range(_HALVINGS):
        step = step / 2
        low = np.where(is_past(low + step), low, low + step)
    return low + step / 2


def _pushed_up(values: Array, force: Array) -> Array:
    """The positive x with x - force / x = value."""
    larger = (np.abs(values) + np.sqrt(values**2 + 4 * force)) / 2
    return np.where(values >= 0, larger, force / larger)


@singledispatch
def projected(cone: KeptCone, v: Array, factors: Array) -> Array:
    """Onto the set whose entries are multiplied by these factors. They map a true cone onto itself."""
    raise NotImplementedError


@projected.register
def _(cone: Inequalities, v: Array, factors: Array) -> Array:
    return np.maximum(v, 0.0)


@projected.register
def _(cone: AbsSets, v: Array, factors: Array) -> Array:
    x, t = v.reshape(2, -1)
    slopes = np.divide(*factors.reshape(2, -1))
    levels = np.maximum(np.maximum(slopes * np.abs(x) + t, 0.0) / (1 + slopes**2), t)
    return np.append(np.clip(x, -slopes * levels, slopes * levels), levels)


@projected.register
def _(cone: SecondOrderCones, v: Array, factors: Array) -> Array:
    is_head = cone.unit() > 0
    heads = v[is_head]
    norms = np.sqrt(np.bincount(cone.owners, (v * ~is_head) ** 2))
    tops = np.maximum(np.maximum(heads + norms, 0.0) / 2, heads)
    nearest = v * np.where(tops < norms, tops / norms, 1.0)[cone.owners]
    nearest[is_head] = tops
    return nearest


@projected.register
def _(cone: SemidefiniteCones, v: Array, factors: Array) -> Array:
    return cone.with_eigenvalues(v, lambda values: np.maximum(values, 0.0))


@projected.register
def _(cone: LogDetSets, v: Array, factors: Array) -> Array:
    """A force m lowers the level and raises each eigenvalue, until they meet."""
    matrices = cone.matrices
    levels, rates = v[matrices.size :], factors[matrices.size :]
    offsets = np.log(matrices.diagonals(factors[: matrices.size])).sum(axis=1)
    nearest_levels = levels.copy()

    def pushed(values: Array) -> Array:
        def is_past(logs: Array) -> Array:
            forces = np.exp(logs)
            heights = np.log(_pushed_up(values, (rates * forces)[:, None])).sum(axis=1) - offsets
            return np.asarray(rates * heights >= levels - forces)

        forces = np.exp(_root(is_past, np.full(len(levels), -_WIDEST), np.full(len(levels), _WIDEST)))
        nearest_levels[:] -= forces
        return _pushed_up(values, (rates * forces)[:, None])

    return np.append(matrices.with_eigenvalues(v[: matrices.size], pushed), nearest_levels)


@projected.register
def _(cone: ExponentialCones, v: Array, factors: Array) -> Array:
    """It lies along (r, 1, exp r), and the rest of v along (1, 1 - r, -exp -r); or else on a flat face."""
    x, y, t = points = v.reshape(3, -1)

    def lengths(r: Array) -> tuple[Array, Array]:
        square = r * (r - 1) + 1
        return ((r - 1) * x + y) / square, (x - r * y) / square

    def is_past(r: Array) -> Array:
        inner, outer = lengths(r)
        return np.asarray(inner * np.exp(r) - outer * np.exp(-r) > t)

    low = np.maximum(np.where(x > 0, 1 - y / x, -_WIDEST), np.where(y < 0, x / y, -_WIDEST))
    high = np.minimum(np.where(x < 0, 1 - y / x, _WIDEST), np.where(y > 0, x / y, _WIDEST))
    r = _root(is_past, np.clip(low, -_WIDEST, _WIDEST), np.clip(high, -_WIDEST, _WIDEST))
    inner, outer = lengths(r)
    inner = np.maximum(np.where(r > 0, (t + outer * np.exp(-r)) * np.exp(-r), inner), 0.0)
    candidates = np.array(
        [
            [np.minimum(x, 0.0), 0 * y, np.maximum(t, 0.0)],
            [x, y, np.where(y > 0, np.maximum(t, y * np.exp(x / y)), np.inf)],
            [inner * r, inner, inner * np.exp(r)],
        ]
    )
    # Near the nearest point the distance hardly changes, but the angle between it and the rest of v does.
    rests = points - candidates
    u, w, top = -rests.swapaxes(0, 1)
    misses = np.maximum(u, 0.0) + np.maximum(-top, 0.0)
    misses += np.where(u < 0, np.fmin(-u * np.exp(w / u - 1) - top, -u + np.maximum(-w, 0.0)), -w).clip(0.0)
    errors = np.abs((candidates * rests).sum(axis=1)) + misses * np.abs(points).max(axis=0)
    best = np.nan_to_num(errors, nan=np.inf).argmin(axis=0)
    return candidates[best, :, np.arange(len(x))].T.ravel()


@projected.register
def _(cone: PowerCones, v: Array, factors: Array) -> Array:
    """By the size r of its last entry."""
    bases, t = np.split(v.reshape(3, -1), [2])
    size = np.abs(t[0])

    def raised(r: Array) -> Array:
        return np.nan_to_num(_pushed_up(bases, cone.exponents * r * (size - r)))

    r = _root(lambda r: r >= (raised(r) ** cone.exponents).prod(axis=0), 0 * size, size)
    return np.append(raised(r), np.sign(t) * r)
