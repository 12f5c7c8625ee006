"""The rows of a constraint on a hollow array. Those at its zeros differ only in a constant, so two stand for all."""

import math
from collections.abc import Iterator, Sequence
from typing import Any

import numpy as np

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.reader import Reader
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import Affine, total
from volcut_oracles.graph.compact import LONG
from volcut_oracles.graph.hollow import Hollow, entries_at, is_hollow
from volcut_oracles.support.arrays import Array

Signed = tuple[int, Any]


def _terms(sides: Sequence[Signed]) -> Iterator[Signed]:
    """A sum is taken apart, since a constant would fill it."""
    for sign, side in sides:
        is_sum = type(side) is private.AddExpression and any(arg.is_constant() for arg in side.args)
        for term in side.args if is_sum and not side.is_constant() else [side]:
            is_negated = type(term) is private.NegExpression and type(term.args[0]) is private.Promote
            term = term.args[0] if is_negated else term
            yield -sign if is_negated else sign, term.args[0] if type(term) is private.Promote else term


def _extremes(constants: Array, shape: tuple[int, ...], stored: Array) -> Array:
    """The flat positions of the least and of the largest constant outside the stored ones."""
    if constants.size == 1:
        return np.setdiff1d(np.arange(len(stored) + 1), stored)[:1]
    is_free = np.full(shape, True)
    is_free.flat[stored] = False
    spread = np.broadcast_to(constants, shape)
    ends = spread.min(where=is_free, initial=np.inf), spread.max(where=is_free, initial=-np.inf)
    return np.array([((spread == end) & is_free).argmax() for end in ends])


def hollow_rows(t: Reader, sides: Sequence[Signed], shape: tuple[int, ...]) -> tuple[Affine, Array] | None:
    """Those entries of the signed sum that imply the others, and their flat positions. None if that saves little."""
    if (size := math.prod(shape)) < LONG:
        return None
    terms = list(_terms(sides))
    arrays = [term for _, term in terms if term.size > 1 and not term.is_constant()]
    if not arrays or not all(term.size == size and t.hollow(term) for term in arrays):
        return None
    hollows, scalars, constants = [], [], np.zeros(())
    for sign, term in terms:
        data = t.data(term, finite=False) if term.is_constant() else None
        if hollow := t.hollow(term) if data is None else Hollow.constant(data) if term.size == size else None:
            hollows.append((sign, hollow))
        elif data is None:
            scalars.append((sign, term))
        else:
            constants = constants + sign * as_array(data)
    stored = np.unique(np.concatenate([hollow.positions for _, hollow in hollows]))
    if not is_hollow(len(stored), size) or np.isnan(constants).any():
        return None
    positions = np.union1d(stored, _extremes(constants, shape, stored))
    count = len(positions)
    pieces = [each.stored.gathered(np.searchsorted(positions, each.positions), count) * sign for sign, each in hollows]
    pieces += [t.broadcast(term, (*term.shape, count)) * sign for sign, term in scalars]
    return total(pieces) + entries_at(constants, positions, shape), positions
