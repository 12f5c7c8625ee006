"""For each convex atom: its spelling, and a dyadic argument at which a subgradient is known exactly."""

import math
from collections.abc import Callable
from typing import NamedTuple

import cvxpy as cp
import numpy as np

from support.planted.cones import identity, singular_pair, square
from support.planted.numbers import dyadic, pick, positive, pythagorean, signs, whole


class Tangent(NamedTuple):
    """The value and a subgradient of weight * atom at an argument."""

    argument: np.ndarray
    value: float
    slope: np.ndarray
    weight: float = 1.0


class Atom(NamedTuple):
    spell: Callable
    tangent: Callable
    """Takes the generator and a length, which atoms of a special shape ignore."""


def _with_zeros(rng, length):
    return dyadic(rng, length) * (rng.random(length) < 0.7)


def _norm1(rng, length):
    u = _with_zeros(rng, length)
    return Tangent(u, abs(u).sum(), np.where(u, np.sign(u), whole(rng, -4, 4, length) / 4))


def _pos(rng, length):
    u = _with_zeros(rng, length)
    return Tangent(u, u[u > 0].sum(), np.where(u, u > 0, whole(rng, 0, 4, length) / 4))


def _norm(rng, _):
    legs, length = pythagorean(rng)
    if rng.random() < 0.2:
        return Tangent(0 * legs, 0.0, legs / 2, length)
    return Tangent(legs, length**2, legs, length)


def _squares(rng, length):
    u = dyadic(rng, length) * (rng.random() < 0.85)
    return Tangent(u, u @ u, 2 * u)


def _fourth_powers(rng, length):
    u = whole(rng, -3, 3, length) / 2
    return Tangent(u, (u**4).sum(), 4 * u**3)


def _huber(rng, length):
    u = dyadic(rng, length)
    inner = np.clip(u, -1, 1)
    return Tangent(u, inner @ (2 * u - inner), 2 * inner)


def _max(rng, length):
    shares = rng.multinomial(4, np.full(length, 1 / length)) / 4
    top = positive(rng)
    return Tangent(top - (shares == 0) * whole(rng, 0, 4, length) * top / 4, top, shares)


def _norm_inf(rng, length):
    u, top, shares, _ = _max(rng, length)
    flips = signs(rng, length)
    return Tangent(flips * u, top, flips * shares)


def _log_sum_exp(rng, _):
    length, level = pick(rng, [2, 4]), dyadic(rng)
    return Tangent(np.full(length, level), level + math.log(length), np.full(length, 1 / length))


def _lambda_max(rng, _):
    slack, dual = singular_pair(rng)
    top, eye = dyadic(rng), identity(len(slack))
    return Tangent(top * eye - slack, top * (dual @ eye), dual, dual @ eye)


def _log_det(rng, length):
    """At L Lᵀ, where L is the identity plus a corner. Its determinant is 1, and its inverse is dyadic."""
    eye = square(identity(length))
    corner = np.zeros(eye.shape)
    corner[4:, :4] = whole(rng, -1, 1, (len(eye) - 4, 4)) / 2
    triangle = np.triu_indices(len(eye))
    slope = -((eye - corner).T @ (eye - corner)) * (2 - eye)
    return Tangent(((eye + corner) @ (eye + corner).T)[triangle], 0.0, slope[triangle])


def _quad_over_lin(rng, length):
    u, below = dyadic(rng, length), 2 ** whole(rng, -1, 2)
    return Tangent(np.r_[below, u], u @ u / below, np.r_[-(u @ u) / below**2, 2 * u / below])


def _entrywise(function, argument, value, slope):
    def tangent(_, length):
        return Tangent(np.full(length, argument), length * value, np.full(length, slope))

    return Atom(lambda u: cp.sum(function(u)), tangent)


ATOMS = {
    "norm1": Atom(cp.norm1, _norm1),
    "pos": Atom(lambda u: cp.sum(cp.pos(u)), _pos),
    "max": Atom(cp.max, _max),
    "norm_inf": Atom(cp.norm_inf, _norm_inf),
    "norm": Atom(cp.norm, _norm),
    "sum_squares": Atom(cp.sum_squares, _squares),
    "fourth powers": Atom(lambda u: cp.sum(cp.power(u, 4)), _fourth_powers),
    "huber": Atom(lambda u: cp.sum(cp.huber(u)), _huber),
    "log_sum_exp": Atom(cp.log_sum_exp, _log_sum_exp),
    "lambda_max": Atom(lambda u: cp.lambda_max(square(u)), _lambda_max),
    "log_det": Atom(lambda u: -cp.log_det(square(u)), _log_det),
    "quad_over_lin": Atom(lambda u: cp.quad_over_lin(u[1:], u[0]), _quad_over_lin),
    "exp": _entrywise(cp.exp, 0.0, 1.0, 1.0),
    "logistic": _entrywise(cp.logistic, 0.0, math.log(2), 0.5),
    "inv_pos": _entrywise(cp.inv_pos, 2.0, 0.5, -0.25),
    "log": _entrywise(lambda u: -cp.log(u), 1.0, 0.0, -1.0),
    "entr": _entrywise(lambda u: -cp.entr(u), 1.0, 0.0, 1.0),
    "sqrt": _entrywise(lambda u: -cp.sqrt(u), 4.0, -2.0, -0.25),
}
LINEAR_ATOMS = ("norm1", "pos", "max", "norm_inf")
IRRATIONAL_ATOMS = ("log_sum_exp", "logistic")
"""Their planted values are no doubles, so no constraint can be made exactly tight with them."""


def value_of(kind, u, room=0.0):
    """Infinite if u is farther than `room` outside the atom's domain."""
    if kind in ("inv_pos", "log", "entr", "sqrt", "quad_over_lin"):
        is_nonneg = np.arange(len(u)) < (1 if kind == "quad_over_lin" else len(u))
        if u[is_nonneg].min() < -room:
            return math.inf
        u = np.where(is_nonneg, np.maximum(u, 1e-300), u)
    with np.errstate(all="ignore"):
        return float(ATOMS[kind].spell(cp.Constant(u)).value)
