"""Second derivatives of the smooth atoms, and where each has the slope that they predict.

Any point of the domain gives a valid tangent, so an error in this file can cost a proof but cannot make a false one.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.atom import Atom
from volcut_oracles.support.arrays import Array

_VANISHED = 1e-18  # the share of a slope that is left where the prediction would use it all up


class Bend(NamedTuple):
    """For each row, the Hessian diag(diagonal) - v vᵀ in the first argument. For a concave atom, its negative."""

    diagonal: Array
    vectors: Array | None = None


class Rule(NamedTuple):
    bend: Callable[..., Bend]
    """From the atom, the value, the slope, and the arguments."""
    shift: Callable[..., Array]
    """From the atom, the slope, a change of the argument, and the arguments: to where the predicted slope holds."""


def _log1p(share: Array) -> Array:
    return np.asarray(np.log(np.maximum(1 + share, _VANISHED)))


def _as_it_is(atom: Atom, slope: Array, change: Array, *args: Array) -> Array:
    return change


def _of_power(atom: Atom, value: Array, slope: Array, u: Array, p: Array) -> Bend:
    return Bend(np.abs(np.divide((p - 1) * slope, u, out=np.zeros(len(u)), where=u != 0)))


def _shift_of_power(atom: Atom, slope: Array, change: Array, u: Array, p: Array) -> Array:
    share = 1 + (p - 1) * np.divide(change, u, out=np.zeros(len(u)), where=u != 0)
    return np.asarray(np.where(share > 0, u * (np.abs(share) ** (1 / (p - 1)) - 1), change))


def _of_norm(atom: Atom, value: Array, slope: Array, u: Array) -> Bend:
    inverse = np.divide(1, value, out=np.zeros(len(value)), where=value > 0)[:, None]
    return Bend(np.broadcast_to(inverse, u.shape), slope * np.sqrt(inverse))


_QUADRATIC = Rule(lambda atom, value, slope, u: Bend(np.full(u.shape, 2.0)), _as_it_is)
_POWER = Rule(_of_power, _shift_of_power)
RULES: dict[type, Rule] = {
    elementwise.Square: _QUADRATIC,
    reductions.SumSquares: _QUADRATIC,
    reductions.QuadForm: Rule(lambda atom, value, slope, u: Bend(np.zeros(u.shape)), _as_it_is),  # its matrix is apart
    reductions.Norm2: Rule(_of_norm, _as_it_is),
    elementwise.Power: _POWER,
    elementwise.PowerFromZero: _POWER,
    elementwise.InversePower: _POWER,
    elementwise.Root: _POWER,
    elementwise.Exp: Rule(lambda atom, value, slope, u: Bend(value), lambda atom, slope, change, u: _log1p(change)),
    elementwise.Log: Rule(
        lambda atom, value, slope, u: Bend(slope**2),
        lambda atom, slope, change, u: change / np.maximum(1 - change / u, _VANISHED),
    ),
    elementwise.Entropy: Rule(
        lambda atom, value, slope, u: Bend(1 / u), lambda atom, slope, change, u: u * np.expm1(change / u)
    ),
    elementwise.Logistic: Rule(
        lambda atom, value, slope, u: Bend(slope * (1 - slope)),
        lambda atom, slope, change, u: _log1p((1 - slope) * change) - _log1p(-slope * change),
    ),
    elementwise.Huber: Rule(
        lambda atom, value, slope, u: Bend(2.0 * (np.abs(u) < atom.threshold)),
        lambda atom, slope, change, u: change * (np.abs(u) < atom.threshold),
    ),
    reductions.LogSumExp: Rule(
        lambda atom, value, slope, u: Bend(slope, slope),
        lambda atom, slope, change, u: _log1p(change - np.einsum("ij,ij->i", slope, change)[:, None]),
    ),
}
