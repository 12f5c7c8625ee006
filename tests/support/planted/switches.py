"""Terms behind switches, of which only a few may be on. Each has a planted best argument, so the choice is a sort."""

from fractions import Fraction

import numpy as np

from support.planted.atoms import ATOMS
from support.planted.model import Block, model, rows
from support.planted.numbers import dyadic, pick, positive, whole

_VALUES = {
    "sum_squares": lambda u: u**2,
    "fourth powers": lambda u: u**4,
    "huber": lambda u: np.where(abs(u) < 1, u**2, 2 * abs(u) - 1),
    "norm1": abs,
    "exp": np.exp,
    "inv_pos": lambda u: 1 / u,
    "log": lambda u: -np.log(u),
    "sqrt": lambda u: -np.sqrt(u),
}


def separable(rng):
    """Amounts, then binaries. A binary may stand for its switch's complement."""
    n, kind = rng.integers(3, 7), pick(rng, list(_VALUES))
    argument, _, slope, _ = ATOMS[kind].tangent(rng, n)
    has_domain = kind in ("inv_pos", "log", "sqrt")
    off = positive(rng, n) * (kind != "sqrt" or rng.integers(2)) if has_domain else dyadic(rng, n) / 4 * rng.integers(2)
    charges, is_flipped = whole(rng, 0, 16, n) / 16, rng.random(n) < pick(rng, [0, 0, 0.5])
    amounts = argument - off
    rises = _VALUES[kind](argument) - _VALUES[kind](off) - slope * amounts + charges
    most = rng.integers(1, n)
    is_on = (np.argsort(np.argsort(rises)) < most) & (rises < 0)

    big = max(10 ** whole(rng, 0, 9), np.ceil(abs(amounts).max()))
    signs = np.where(is_flipped, -1.0, 1.0)
    links = rows(np.block([[side * np.eye(n), big * np.diag(signs)] for side in (-1, 1)]), np.tile(big * is_flipped, 2))
    budget = rows(np.r_[np.zeros(n), -signs], most - is_flipped.sum())
    is_binary = np.repeat([False, True], n)
    return model(
        np.r_[-slope, charges * signs],
        [links, budget],
        sum(map(Fraction, [*_VALUES[kind](off), *rises[is_on]])),
        np.r_[amounts * is_on, is_on != is_flipped],
        terms=[Block(kind, np.eye(n, 2 * n), off)],
        constant=float(charges @ is_flipped),
        lower=np.where(is_binary, 0, -np.inf),
        upper=np.where(is_binary, 1, np.inf),
        integer=is_binary,
    )
