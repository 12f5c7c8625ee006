"""CVXPY's affine atoms on hollow arrays, in time and memory that grow with the stored entries alone.

A rule returns None where it does not apply. The atom's usual rule then gets the array with its zeros filled in.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from volcut_oracles.from_cvxpy.reader import Reader, Rule
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.hollow import Hollow, entries_at, scattered
from volcut_oracles.support.arrays import Array

_Move = Callable[[Any, Sequence[Array]], Array]
"""From an atom, and the coordinates of entries of its argument, to their flat places in its value; -1 for none."""


def _flat(coordinates: Sequence[Array], shape: Sequence[int], count: int) -> Array:
    return np.asarray(np.ravel_multi_index(tuple(coordinates), shape)) if shape else np.zeros(count, dtype=np.intp)


def _moving(move: _Move) -> Rule:
    def rule(t: Reader, atom: Any) -> Affine | Hollow | None:
        if (hollow := t.hollow(atom.args[0])) is None:
            return None
        targets = move(atom, np.unravel_index(hollow.positions, atom.args[0].shape))
        kept = np.flatnonzero(targets >= 0)
        return scattered(hollow.stored.take(kept), targets[kept], atom.size)

    return rule


@_moving
def transpose(atom: Any, where: Sequence[Array]) -> Array:
    return _flat(where[::-1] if atom.axes is None else [where[k] for k in atom.axes], atom.shape, len(where[0]))


@_moving
def reshape(atom: Any, where: Sequence[Array]) -> Array:
    read = np.ravel_multi_index(tuple(where), atom.args[0].shape, order=atom.order)
    return _flat(np.unravel_index(read, atom.shape, order=atom.order), atom.shape, len(read))


@_moving
def sums(atom: Any, where: Sequence[Array]) -> Array:
    summed = range(len(where)) if atom.axis is None else np.atleast_1d(atom.axis) % len(where)
    kept = [k for k in range(len(where)) if k not in summed]
    return _flat([where[k] for k in kept], [atom.args[0].shape[k] for k in kept], len(where[0]))


@_moving
def trace(atom: Any, where: Sequence[Array]) -> Array:
    return np.where(where[-2] == where[-1], _flat(where[:-2], atom.shape, len(where[0])), -1)


def negate(t: Reader, atom: Any) -> Hollow | None:
    hollow = t.hollow(atom.args[0])
    return hollow and Hollow(hollow.size, hollow.positions, -hollow.stored)


def _constant(t: Reader, arg: Any) -> Hollow | None:
    return Hollow.constant(t.data(arg, finite=False)) if arg.is_constant() else None


def _pieces(t: Reader, args: Sequence[Any]) -> list[Hollow | None]:
    """Constants are read only beside an expression that is hollow."""
    return [t.hollow(arg) or _constant(t, arg) for arg in args] if any(map(t.hollow, args)) else []


def add(t: Reader, atom: Any) -> Affine | Hollow | None:
    terms = [term for term in _pieces(t, atom.args) if term and term.size == atom.size]
    if len(terms) < len(atom.args):
        return None
    return scattered(stack([term.stored for term in terms]), np.concatenate([e.positions for e in terms]), atom.size)


def joining(axis_of: Callable[[Any], int | None]) -> Rule:
    """The rule of an atom that joins arrays along an axis."""

    def rule(t: Reader, atom: Any) -> Affine | Hollow | None:
        pieces = _pieces(t, atom.args)
        if not pieces or (axis := axis_of(atom)) is None or any(arg.ndim != atom.ndim for arg in atom.args):
            return None
        stored, targets, start = [], [], 0
        for arg, piece in zip(atom.args, pieces, strict=True):
            piece = piece or Hollow.whole(t.expression(arg))
            where = list(np.unravel_index(piece.positions, arg.shape))
            where[axis] = where[axis] + start
            start += arg.shape[axis]
            stored.append(piece.stored)
            targets.append(_flat(where, atom.shape, piece.stored.size))
        return scattered(stack(stored), np.concatenate(targets), atom.size)

    return rule


def divide(t: Reader, atom: Any) -> Hollow | None:
    hollow = t.hollow(atom.args[0])
    if hollow is None or hollow.size != atom.size:
        return None
    divisors = entries_at(t.divisors(atom), hollow.positions, atom.shape)
    return Hollow(hollow.size, hollow.positions, hollow.stored * (1 / divisors))


def multiply(t: Reader, atom: Any, factors: Any, other: Any) -> Affine | Hollow | None:
    """The product, entry by entry, of data and an expression, if either is hollow."""
    if (hollow := t.hollow(other)) and hollow.size == atom.size:
        return Hollow(hollow.size, hollow.positions, hollow.stored * entries_at(factors, hollow.positions, atom.shape))
    if (mask := Hollow.constant(factors)) is None or mask.size != atom.size or other.size not in (1, atom.size):
        return None
    sources = mask.positions % other.size
    entries = t.spread(other, len(sources) / other.size).take(sources)
    return Hollow(mask.size, mask.positions, entries * mask.stored.offset)


def transposed(hollow: Hollow, shape: tuple[int, int]) -> Affine | Hollow:
    rows, columns = np.divmod(hollow.positions, shape[1])
    return scattered(hollow.stored, columns * shape[0] + rows, hollow.size)
