"""Linear functions below the piecewise linear atoms, with chosen slopes.

Each atom is the largest of a set of linear functions. The shares are first put into that set, so the result is
valid whatever they are.
"""

from collections.abc import Sequence

import numpy as np

from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.atom import Atom, Tangent
from volcut_oracles.support.arrays import Array


def _adding_up_to(total: float, shares: Array) -> Array:
    """Shares between 0 and 1. Those in between make up the difference, if they can."""
    missing = total - shares.sum()
    room = 1 - shares if missing > 0 else shares
    inner = shares * (1 - shares)
    room = inner if inner.sum() > abs(missing) else room
    return shares + room * (missing / room.sum()) if missing else shares


def _slopes(atom: Atom, shares: Sequence[Array]) -> list[Array]:
    if isinstance(atom, reductions.Max):
        sides = np.maximum(shares, 0.0)
        sides = sides / sides.sum() if sides.any() else sides + 1 / sides.size
        return [(sides[0] - sides[1] if atom.both_signs else sides[0])[None]]
    share = np.clip(shares[0], 0.0, 1.0)
    if isinstance(atom, reductions.SumLargest):
        return [_adding_up_to(atom.k, share)[None]]
    if isinstance(atom, elementwise.Abs):
        return [2 * share - 1]
    return [share] if isinstance(atom, elementwise.Pos) else [share, 1 - share]


def tangent_with(atom: Atom, shares: Sequence[Array], args: Sequence[Array]) -> Tangent:
    """`shares` has an array for each of the atom's sets of kinks: how far each row is on its positive side."""
    slopes = _slopes(atom, shares)
    products = [slope * arg for slope, arg in zip(slopes, args, strict=True)]
    value = sum(products[1:], products[0])
    tangent = Tangent(value if atom.elementwise else value.sum(axis=1), lambda rows: [s[rows] for s in slopes], True)
    if isinstance(atom, elementwise.Abs):  # its slope is the difference of two shares that add up to 1
        return tangent._replace(terms=lambda rows: [np.broadcast_to(1.0, slopes[0].shape)[rows]])
    return tangent
