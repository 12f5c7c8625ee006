"""A large diagonal that a positive definite matrix can give up."""

import numpy as np
from scipy.linalg import cho_factor, cho_solve

from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import Clock

_WEIGHTS = (1.0, 0.2, 0.04)  # of the barrier; about the last one's share of the diagonal stays behind
_MOST_STEPS = 12  # for each weight
_NEAR = 0.5  # Newton's decrement, below which the next weight may follow


def _inverse(matrix: Array) -> Array | None:
    try:
        return np.asarray(cho_solve(cho_factor(matrix, check_finite=False), np.eye(len(matrix)), check_finite=False))
    except np.linalg.LinAlgError:
        return None


def separable_part(matrix: Array, least: float, clock: Clock) -> Array:
    """A positive d with `matrix - diag(d)` positive definite, from a `least` eigenvalue that is positive.

    Newton steps raise the sum of log d, behind a barrier. So the own risks of a factor model are found again, where
    the least eigenvalue would give only the smallest of them.
    """
    d = np.full(len(matrix), least / 2)
    inverse = _inverse(matrix - np.diag(d))
    for weight in _WEIGHTS:
        for _ in clock.watched(range(_MOST_STEPS)):
            assert inverse is not None
            slope = 1 - weight * d * inverse.diagonal()
            step = np.linalg.solve(np.eye(len(d)) + weight * inverse**2 * np.outer(d, d), slope)
            if slope @ step < _NEAR**2 * weight * len(d) / 10:
                break
            step /= max(-2 * step.min(), 1.0)
            while _inverse(matrix - np.diag(d * (1 + 1.25 * step))) is None:
                step /= 2
            d = d * (1 + step)
            inverse = _inverse(matrix - np.diag(d))
    return d
