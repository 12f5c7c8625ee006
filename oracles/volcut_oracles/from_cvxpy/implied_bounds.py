"""Bounds that a model's constraints imply, by interval propagation over linear rows."""

from collections.abc import Iterator

import numpy as np

from volcut_oracles.cones import Orthant, SecondOrder, Zero
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array

_MOST_ROUNDS = 20  # each carries a bound one row further; real models need three or four
_MOST_ENTRIES = 5_000_000  # rows of tall data bound nothing that is worth a copy of them
_NORMS = (elementwise.Abs, reductions.Norm2, reductions.NormInf, reductions.PNorm)
_SQUARES = (elementwise.Square, reductions.SumSquares)
_MAXIMA = (elementwise.Pos, elementwise.Maximum, reductions.Max)


def _rows(model: Model) -> Iterator[Affine]:
    """Expressions that are nonnegative wherever the model is feasible."""
    for constraint in model.constraints:
        entries = constraint.expression
        cone = constraint.cone
        if isinstance(cone, Orthant | Zero):
            yield entries
        if isinstance(cone, Zero):
            yield -entries
        if isinstance(cone, SecondOrder):
            radii = entries.take(np.arange(entries.size) // cone.width * cone.width)
            yield from (radii - entries, radii + entries)
    for node in model.nodes:
        if type(node.atom) in _NORMS + _SQUARES + _MAXIMA:
            for arg, width in zip(node.args, node.widths, strict=True):
                level = Affine.of(node.slots).repeated(width)
                if type(node.atom) in _SQUARES:
                    level = (level + 1.0) * 0.5  # |u| <= (u² + 1) / 2
                yield level - arg
                if type(node.atom) not in _MAXIMA:
                    yield level + arg


def _highest_terms(rows: Affine, lower: Array, upper: Array) -> Array:
    return rows.coefficients * np.where(rows.coefficients > 0, upper[rows.slots], lower[rows.slots])


def _intervals(model: Model) -> tuple[Array, Array]:
    lower = np.full(model.slot_count, -np.inf)
    upper = np.full(model.slot_count, np.inf)
    for node in model.nodes:
        lower[node.slots], upper[node.slots] = node.atom.span
    rows = stack([each.expanded() for each in _rows(model) if each.entries <= _MOST_ENTRIES]).merged()
    rising = rows.coefficients > 0
    for _ in range(_MOST_ROUNDS):
        terms = _highest_terms(rows, lower, upper)
        is_open = np.isinf(terms)
        terms[is_open] = 0.0
        others = (rows.offset + np.bincount(rows.rows, terms, rows.size))[rows.rows] - terms
        usable = np.bincount(rows.rows, is_open, rows.size)[rows.rows] == is_open
        limits = -others / rows.coefficients
        before = np.r_[lower, upper]
        np.maximum.at(lower, rows.slots[usable & rising], limits[usable & rising])
        np.minimum.at(upper, rows.slots[usable & ~rising], limits[usable & ~rising])
        if (lower > upper).any() or np.array_equal(before, np.r_[lower, upper]):
            break
    return lower, upper


def largest_sizes(model: Model, expression: Affine) -> Array:
    """For each entry, a bound on its absolute value over the feasible set; infinite if none is found."""
    lower, upper = _intervals(model)
    entries = expression.expanded().merged()
    highest = [
        side.offset + np.bincount(side.rows, _highest_terms(side, lower, upper), side.size)
        for side in (entries, -entries)
    ]
    return np.abs(highest).max(axis=0)
