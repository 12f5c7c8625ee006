"""Bounds that a model's constraints imply, by interval propagation over linear rows."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Orthant, SecondOrder, Zero
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.linalg.intervals import outer_bounds
from volcut_oracles.model import Model
from volcut_oracles.model.bounds import highest
from volcut_oracles.support.arrays import Array

_MOST_PASSES = 20  # each carries a bound one row further; real models need three or four
_MOST_ENTRIES = 5_000_000  # rows of tall data bound nothing that is worth a copy of them
_NORMS = (elementwise.Abs, reductions.Norm2, reductions.NormInf, reductions.PNorm)
_SQUARES = (elementwise.Square, reductions.SumSquares)
_MAXIMA = (elementwise.Pos, elementwise.Maximum, reductions.Max)


def nonnegative_rows(model: Model, most_entries: int) -> Iterator[Affine]:
    """Expressions that are so wherever the model is feasible, from those that have at most so many entries."""
    for constraint in (each for each in model.constraints if each.expression.entries <= most_entries):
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
        if type(node.atom) in _NORMS + _SQUARES + _MAXIMA and max(arg.entries for arg in node.args) <= most_entries:
            for arg, width in zip(node.args, node.widths, strict=True):
                level = Affine.of(node.slots).repeated(width)
                if type(node.atom) in _SQUARES:
                    level = (level + 1.0) * 0.5  # |u| <= (u² + 1) / 2
                yield level - arg
                if type(node.atom) not in _MAXIMA:
                    yield level + arg


def implied_ranges(model: Model, passes: int = _MOST_PASSES) -> tuple[Array, Array]:
    """By slot."""
    lower = np.full(model.slot_count, -np.inf)
    upper = np.full(model.slot_count, np.inf)
    for node in model.nodes:
        lower[node.slots], upper[node.slots] = node.atom.span
    rows = stack([each.expanded() for each in nonnegative_rows(model, _MOST_ENTRIES)]).merged()
    matrix = sp.coo_array((-rows.coefficients, (rows.rows, rows.slots)), (rows.size, model.slot_count))
    return outer_bounds(matrix, rows.offset, lower, upper, model.integers[:0], passes, shrinking=1.0)


def largest_sizes(model: Model, expression: Affine) -> Array:
    """For each entry, a bound on its absolute value over the feasible set; infinite if none is found."""
    lower, upper = implied_ranges(model)
    entries = expression.expanded().merged()
    return np.abs([highest(side, lower, upper) for side in (entries, -entries)]).max(axis=0)
