"""Dyadic draws, and arithmetic that is exact or says that it is not."""

from fractions import Fraction

import numpy as np

_to_fractions = np.frompyfunc(Fraction, 1, 1)


class InexactError(ArithmeticError):
    """A number is not a double."""


def rational(values):
    values = np.asarray(values)
    return _to_fractions(values.astype(object))


def doubles(values):
    """Fractions as doubles, with no rounding."""
    rounded = np.array(values, dtype=float)
    if np.any(rational(rounded) != values):
        raise InexactError
    return rounded


def whole(rng, low, high, shape=None):
    """As doubles, with both ends included."""
    return 1.0 * rng.integers(low, high + 1, shape)


def dyadic(rng, shape=None):
    """Quarters from -3 to 3."""
    return whole(rng, -12, 12, shape) / 4


def positive(rng, shape=None):
    """Quarters up to 3."""
    return whole(rng, 1, 12, shape) / 4


def signs(rng, shape=None):
    return rng.choice([-1.0, 1.0], shape)


def pick(rng, choices):
    choices = list(choices)
    return choices[rng.integers(len(choices))]


def pythagorean(rng):
    """A vector and its length."""
    *legs, length = pick(rng, [(1, 1), (3, 4, 5), (0, 2, 2), (1, 2, 2, 3), (2, 3, 6, 7), (1, 1, 1, 1, 2)])
    return rng.permutation(legs) * signs(rng, len(legs)) / 2, length / 2
