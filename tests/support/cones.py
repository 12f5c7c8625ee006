"""The kept cones by their definitions: membership, and the barrier of the dual cone."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from volcut.methods.barrier.cones.exponential import ExponentialCones
from volcut.methods.barrier.cones.linear import Inequalities
from volcut.methods.barrier.cones.power import PowerCones
from volcut.methods.barrier.cones.second_order import SecondOrderCones
from volcut.methods.barrier.cones.semidefinite import SemidefiniteCones

WIDTHS = np.array([2, 7, 1, 5, 6])
ALPHA = np.array([0.5, 0.1, 0.75])
ORDER = 3


class Family(NamedTuple):
    build: Callable
    holds: Callable
    dual_holds: Callable
    barrier: Callable


def _positive(point):
    return (point > 0).all()


def _second_order_parts(point):
    return np.split(point, np.cumsum(WIDTHS)[:-1])


def _in_second_order(point):
    return all(part[0] > np.linalg.norm(part[1:]) for part in _second_order_parts(point))


def _second_order_barrier(z):
    return -sum(np.log(part[0] ** 2 - part[1:] @ part[1:]) for part in _second_order_parts(z)) / 2


def _matrices(point):
    rows, columns = np.triu_indices(ORDER)
    matrices = np.zeros((len(point) // len(rows), ORDER, ORDER), dtype=point.dtype)
    entries = point.reshape(len(matrices), -1) / np.where(rows == columns, 1, np.sqrt(2))
    matrices[:, rows, columns] = matrices[:, columns, rows] = entries
    return matrices


def _definite(point):
    return _positive(np.linalg.eigvalsh(_matrices(point)))


def _semidefinite_barrier(z):
    return -np.log(np.linalg.det(_matrices(z))).sum()


def _in_exponential(s):
    x, y, t = s.reshape(3, -1)
    return _positive(y) and _positive(t) and (x / y < np.log(t / y)).all()


def _in_dual_exponential(z):
    u, v, w = z.reshape(3, -1)
    return _in_exponential(np.array([u - v, -u, w]))


def _exponential_barrier(z):
    u, v, w = z.reshape(3, -1)
    return -(np.log(v - u - u * np.log(-w / u)) + np.log(-u) + np.log(w)).sum()


def _in_power(s):
    x, y, t = s.reshape(3, -1)
    return _positive(x) and _positive(y) and (x**ALPHA * y ** (1 - ALPHA) > np.abs(t)).all()


def _in_dual_power(z):
    u, v, w = z.reshape(3, -1)
    return _in_power(np.array([u / ALPHA, v / (1 - ALPHA), w]))


def _power_barrier(z):
    u, v, w = z.reshape(3, -1)
    mean = (u / ALPHA) ** ALPHA * (v / (1 - ALPHA)) ** (1 - ALPHA)
    return -(np.log(mean**2 - w**2) + (1 - ALPHA) * np.log(u) + ALPHA * np.log(v)).sum()


FAMILIES = {
    "inequalities": Family(lambda: Inequalities(4), _positive, _positive, lambda z: -np.log(z).sum()),
    "second_order": Family(lambda: SecondOrderCones(WIDTHS), _in_second_order, _in_second_order, _second_order_barrier),
    "semidefinite": Family(lambda: SemidefiniteCones(ORDER, 2), _definite, _definite, _semidefinite_barrier),
    "exponential": Family(lambda: ExponentialCones(3), _in_exponential, _in_dual_exponential, _exponential_barrier),
    "power": Family(lambda: PowerCones(ALPHA), _in_power, _in_dual_power, _power_barrier),
}


def _interior_point(unit, holds, rng):
    step = 2 * rng.standard_normal(len(unit))
    while not holds(unit + 1.05 * step):
        step *= 0.8
    return (unit + step) * 10 ** rng.uniform(-1, 1)


def interior_pair(family, rng):
    """The cone, scaled at a random s and z."""
    cone = family.build()
    s, z = (_interior_point(cone.unit(), holds, rng) for holds in (family.holds, family.dual_holds))
    cone.scale(s, z)
    return cone, s, z


def scaling_matrix(cone):
    return np.array([cone.times(axis) for axis in np.eye(cone.size)]).T


def eliminated(cone):
    """What is left of the cone's entries without its extra unknowns."""
    size = cone.size
    whole = np.zeros((size + len(cone.extra_signs),) * 2)
    whole[cone.pattern()] = cone.entries()
    return whole[:size, :size] - whole[:size, size:] @ np.linalg.solve(whole[size:, size:], whole[size:, :size])
