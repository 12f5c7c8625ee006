"""For each cone: its spelling, a test of membership, and a dyadic point with a complementary dual point."""

import math
from collections.abc import Callable
from functools import partial
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from support.planted.numbers import dyadic, pick, positive, pythagorean, signs, whole


class Cone(NamedTuple):
    spell: Callable
    holds: Callable
    """Whether u is within about `room` of the cone."""
    pair: Callable | None = None
    """A point of the cone's boundary and a point of the dual cone, with a product of zero."""
    inner: Callable | None = None
    """A point of the relative interior, of the given length."""


def _order(length):
    return math.isqrt(2 * length)


def square(u):
    """The symmetric matrix whose upper triangle is u."""
    order = _order(u.shape[0])
    places = np.zeros((order, order), dtype=int)
    places[np.triu_indices(order)] = np.arange(u.shape[0])
    return u[np.maximum(places, places.T).ravel()].reshape((order, order), order="C")


def hermitian(u):
    """From the triangle of the real part, and then that of the imaginary part."""
    order = math.isqrt(u.shape[0])
    count = order * (order + 1) // 2
    places = np.zeros((order, order), dtype=int)
    places[np.triu_indices(order, 1)] = np.arange(count, u.shape[0])
    imaginary = u[np.maximum(places, places.T).ravel()].reshape((order, order), order="C")
    times = cp.multiply if isinstance(u, cp.Expression) else np.multiply
    return square(u[:count]) + times(1j * np.sign(places - places.T), imaginary)


def identity(length):
    return np.eye(_order(length))[np.triu_indices(_order(length))]


def singular_pair(rng):
    """The triangles of S >= 0 and of v v' with S v = 0. The second counts its off-diagonal entries twice."""
    order = pick(rng, [2, 3])
    v = rng.permutation([1.0, *whole(rng, -1, 1, order - 1)])
    root = (v @ v * np.eye(order) - np.outer(v, v)) @ whole(rng, -1, 1, (order, order)) / 2
    triangle = np.triu_indices(order)
    return (root @ root.T)[triangle], (np.outer(v, v) * (2 - np.eye(order)))[triangle]


def _linear_pair(rng):
    count = rng.integers(1, 6)
    is_active = rng.random(count) < 0.6
    return positive(rng, count) * ~is_active, positive(rng, count) * is_active * (rng.random(count) < 0.85)


def _second_order_pair(rng):
    legs, length = pythagorean(rng)
    if rng.random() < 0.15:
        return np.zeros(len(legs) + 1), np.r_[length + 1, legs]
    return np.r_[length, legs], np.r_[length, -legs] * positive(rng)


def _exponential_pair(rng):
    if rng.random() < 0.15:
        return np.array([-positive(rng), 0, positive(rng)]), np.array([0, positive(rng), 0])
    return np.array([0, 1, 1]) * positive(rng), np.array([-1, -1, 1]) * positive(rng)


def _in_exponential(u, room):
    x, y, z = u + room * np.array([-1, 1, 2])
    return y > 0 and z > 0 and x <= y * (math.log(z) - math.log(y))


def _power_pair(alpha, rng):
    (p, q), sign = whole(rng, -1, 0, 2), signs(rng)
    x, y, z = 4 * 16**p, 4 * 16**q, 4 * 2 ** (4 * alpha * p + 4 * (1 - alpha) * q)
    return np.array([x, y, sign * z]), np.array([alpha * z / x, (1 - alpha) * z / y, -sign]) * positive(rng)


def _power(alpha):
    def holds(u, room):
        x, y = u[:2] + room
        return min(x, y) >= 0 and abs(u[2]) <= x**alpha * y ** (1 - alpha) + room

    def spell(u):
        return cp.PowCone3D(u[0], u[1], u[2], alpha)

    return Cone(spell, holds, partial(_power_pair, alpha), lambda _: np.array([1.0, 1, 0]))


POWERS = {f"power {alpha}": _power(alpha) for alpha in (0.25, 0.5, 0.75)}
CONES = POWERS | {
    "nonneg": Cone(lambda u: u >= 0, lambda u, room: np.all(u >= -room), _linear_pair, np.ones),
    "zero": Cone(
        lambda u: u == 0, lambda u, room: np.all(abs(u) <= room), lambda rng: (np.zeros(1), dyadic(rng, 1)), np.zeros
    ),
    "second order": Cone(
        lambda u: cp.SOC(u[0], u[1:]),
        lambda u, room: np.linalg.norm(u[1:]) <= u[0] + room,
        _second_order_pair,
        lambda length: np.eye(length)[0],
    ),
    "exponential": Cone(
        lambda u: cp.ExpCone(u[0], u[1], u[2]), _in_exponential, _exponential_pair, lambda _: np.array([-1.0, 1, 1])
    ),
    "semidefinite": Cone(
        lambda u: square(u) >> 0, lambda u, room: np.linalg.eigvalsh(square(u))[0] >= -room, singular_pair, identity
    ),
    "hermitian": Cone(lambda u: hermitian(u) >> 0, lambda u, room: np.linalg.eigvalsh(hermitian(u))[0] >= -room),
}
LINEAR_CONES = ("nonneg", "zero")
