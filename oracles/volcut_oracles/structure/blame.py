"""How much each entry of a model's constraints has to do with a contradiction, or is violated at a point.

Both are given by dual position, and per unit of the row's own size, so that scaling a row changes neither.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compact import zeros
from volcut_oracles.graph.compiler import fused_nodes
from volcut_oracles.linalg.intervals import clashing_rows
from volcut_oracles.model import Constraint, Model
from volcut_oracles.support.arrays import Array

_PASSES = 12  # a longer chain of rows is no smaller a conflict than multipliers give
_MOST_PROPAGATED = 300_000  # entries of a block; longer rows of data bound nothing
_DIRECTIONS = 4  # in which a product with data is sampled; each costs a pass over the data


def _row_lengths(rows: Affine) -> Array:
    """The length of each row's coefficients, estimated behind a dense matrix. Of a constant, its size."""
    triples = replace(rows, products=()).merged()
    squares = np.bincount(triples.rows, triples.coefficients**2, rows.size).astype(float)
    if rows.products:
        products = replace(Affine.constant(zeros(rows.size)), products=rows.products)
        for direction in np.random.default_rng(0).standard_normal((_DIRECTIONS, int(rows.support.max()) + 1)):
            squares += products.at(direction) ** 2 / _DIRECTIONS
    return np.where(squares > 0, np.sqrt(squares), np.abs(rows.offset))


def shares(model: Model, farkas: Array) -> Array:
    """The weight that Farkas multipliers put on each entry."""
    found = np.zeros(model.dual_count)
    weighted = [each for each in model.constraints if farkas[each.duals].any()]
    for constraint in model.grouped(weighted):
        found[constraint.duals] = np.abs(farkas[constraint.duals]) * _row_lengths(constraint.expression)
    return np.nan_to_num(found)


def local_contradiction(model: Model) -> Array:
    """1 for the linear rows behind a contradiction that a few steps from row to row find. It tends to be small."""
    found = np.zeros(model.dual_count)
    linear = [each for each in model.grouped() if isinstance(each.cone, Orthant | Zero)]
    linear = [each for each in linear if each.expression.entries <= _MOST_PROPAGATED]
    both = [(each.expression.expanded(), each.duals) for each in linear]
    both += [(-rows, duals) for (rows, duals), each in zip(both, linear, strict=True) if each.cone == Zero()]
    if both:
        rows = stack([rows for rows, _ in both]).merged()
        matrix = sp.coo_array((-rows.coefficients, (rows.rows, rows.slots)), (rows.size, model.slot_count))
        found[np.concatenate([duals for _, duals in both])[clashing_rows(matrix, rows.offset, _PASSES)]] = 1.0
    return found


class Violations:
    """NaN stands for one that is not known: it depends on a value that is NaN, or on the user's code."""

    def __init__(self, model: Model) -> None:
        self._size = model.dual_count
        known = [each for each in model.constraints if not each.cone.opaque]
        self._opaque = [each.duals for each in model.constraints if each.cone.opaque]
        self._groups = [(each, _row_lengths(each.expression)) for each in model.grouped(known)]
        self._nodes = fused_nodes(model.nodes, [each.expression for each, _ in self._groups], model.slot_count)

    def at(self, slot_values: Array) -> Array:
        values = slot_values.copy()
        for node in self._nodes:
            args = node.args_at(values)
            is_known = not node.atom.opaque and all(np.isfinite(arg).all() for arg in args)
            values[node.slots] = node.atom.exact(args) if is_known else np.nan
        found = np.zeros(self._size)
        for duals in self._opaque:
            found[duals] = np.nan
        for constraint, sizes in self._groups:
            width = constraint.cone.width
            units = sizes.reshape(-1, width).max(axis=1)
            excess = _excess(constraint, constraint.expression.at(values).reshape(-1, width))
            found[constraint.duals] = np.repeat(excess / np.where(units > 0, units, 1.0), width)
        return found


def _excess(constraint: Constraint, points: Array) -> Array:
    cone = constraint.cone
    if isinstance(cone, Orthant | Zero):
        return np.abs(points[:, 0]) if isinstance(cone, Zero) else np.maximum(-points[:, 0], 0.0)
    finite = np.flatnonzero(np.isfinite(points).all(axis=1))
    excess = np.full(len(points), np.nan)
    excess[finite] = 0.0
    if len(finite) and (cuts := cone.separate(points[finite], len(finite))):
        np.maximum.at(excess, finite[cuts.index], -cone.values(cuts, points[finite]))
    return excess
