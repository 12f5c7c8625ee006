"""Linear rows and cones that hold a variable on the far side of an atom's value.

The lifted form and the conic form share these rules, and each adds its own. The model must follow the DCP
rules, so that nothing is gained by leaving such a variable slack.
"""

from functools import singledispatch

import numpy as np

from volcut_oracles.cones import Epigraph, Orthant, PowerCone, Semidefinite, Zero
from volcut_oracles.graph import elementwise, reductions, spectral
from volcut_oracles.graph.affine import Affine, side_by_side, stack
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compiler import Node
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array, symmetric_positions

_SHORT_ROW = 3


def start_values(model: Model) -> Array:
    return model.by_slot(np.nan_to_num(model.start), 0.0)


def copied(model: Model, flat: Affine, rows: Array) -> Affine:
    """The same values, with a new variable for each of these rows. `flat` must have no dense products."""
    if not len(rows):
        return flat
    copies = model.new_variables(len(rows), flat.at(start_values(model))[rows])
    model.constrain(flat.take(rows) - copies, Zero())
    index = np.arange(flat.size)
    index[rows] = flat.size + np.arange(len(rows))
    return stack([flat, copies]).take(index)


def short(model: Model, expression: Affine, longest: int = _SHORT_ROW) -> Affine:
    """The same values with few terms in each row, so that what is made of them is sparse."""
    flat = expression.expanded().merged()
    return copied(model, flat, np.flatnonzero(flat.counts() > longest))


def at_least(model: Model, larger: Affine, smaller: Affine | float) -> None:
    model.constrain(larger - smaller, Orthant())


def _identities(levels: Affine, order: int) -> Affine:
    """Each level times the identity matrix."""
    diagonals = np.arange(levels.size)[:, None] * order**2 + np.arange(order) * (order + 1)
    return levels.repeated(order).gathered(diagonals.ravel(), levels.size * order**2)


def _symmetric_variables(model: Model, count: int, order: int) -> Affine:
    size = order * (order + 1) // 2
    return model.new_variables(count * size).take(np.arange(count)[:, None, None] * size + symmetric_positions(order))


def _traces(matrices: Affine, order: int) -> Affine:
    where = np.arange(matrices.size).reshape(-1, order, order)
    return matrices.take(np.diagonal(where, axis1=1, axis2=2)).sums(len(where))


def _require_blocks(model: Model, corner: Affine, side: Affine, other: Affine, count: int) -> None:
    """[[corner, side], [sideᵀ, other]] is positive semidefinite, for each of `count` matrices."""
    rows, columns = (round((matrices.size / count) ** 0.5) for matrices in (corner, other))
    first, second, third = np.split(
        np.arange(corner.size + side.size + other.size), np.cumsum([corner.size, side.size])
    )
    across = second.reshape(count, rows, columns)
    top = np.concatenate([first.reshape(count, rows, rows), across], axis=2)
    bottom = np.concatenate([across.transpose(0, 2, 1), third.reshape(count, columns, columns)], axis=2)
    index: Array = np.concatenate([top, bottom], axis=1)
    model.constrain(stack([corner, side, other]).take(index), Semidefinite(rows + columns))


def _order(node: Node, arg: int = 0) -> int:
    return round(node.widths[arg] ** 0.5)


@singledispatch
def hold_level(atom: Atom, model: Model, node: Node, level: Affine) -> None:
    """Hold `level` on the far side of the node's value."""
    args = [short(model, arg) for arg in node.args]
    model.constrain(side_by_side([*args, level], level.size), Epigraph(atom, node.widths))
    low, high = atom.span
    model.constrain(level - low if atom.curvature > 0 else high - level, Orthant())


@hold_level.register
def _(atom: elementwise.Abs | reductions.NormInf, model: Model, node: Node, level: Affine) -> None:
    for sign in (1.0, -1.0):
        at_least(model, level.repeated(node.widths[0]), node.args[0] * sign)


@hold_level.register
def _(atom: elementwise.Pos, model: Model, node: Node, level: Affine) -> None:
    at_least(model, level, node.args[0])
    at_least(model, level, 0.0)


@hold_level.register
def _(atom: elementwise.Maximum | reductions.Max, model: Model, node: Node, level: Affine) -> None:
    for arg in node.args:
        kept = np.flatnonzero(arg.offset > -1e99)
        at_least(model, level.repeated(node.widths[0]).take(kept), arg.take(kept))


@hold_level.register
def _(atom: reductions.SumLargest, model: Model, node: Node, level: Affine) -> None:
    width = node.widths[0]
    threshold = model.new_variables(level.size)
    excess = model.apply(elementwise.Pos(), node.args[0] - threshold.repeated(width))
    at_least(model, level, excess.sums(level.size) + threshold * min(atom.k, width))


@hold_level.register
def _(atom: reductions.PNorm, model: Model, node: Node, level: Affine) -> None:
    entries = short(model, node.args[0])
    p = atom.p
    shares = model.new_variables(entries.size)
    wide = level.repeated(node.widths[0])
    if p > 1:
        points = [shares, wide, entries]
        exponent = 1 / p
    elif p > 0:
        points = [entries, wide, shares]
        exponent = p
    else:
        points = [entries, shares, wide]
        exponent = p / (p - 1)
    exponents = Affine.constant(np.tile([exponent, 1 - exponent], entries.size))
    model.constrain(side_by_side([*points, exponents], entries.size), PowerCone(2))
    model.constrain(level - shares.sums(level.size), Zero())


@hold_level.register
def _(atom: reductions.LogSumExp, model: Model, node: Node, level: Affine) -> None:
    exponents = node.args[0] - level.repeated(node.widths[0])
    model.constrain(-exponents, Orthant())
    model.constrain(1.0 - model.apply(elementwise.Exp(), exponents).sums(level.size), Orthant())


@hold_level.register
def _(atom: spectral.LargestEigenvalues, model: Model, node: Node, level: Affine) -> None:
    order = _order(node)
    if atom.k <= 1:
        model.constrain(_identities(level, order) - node.args[0] * atom.k, Semidefinite(order))
        return
    threshold = model.new_variables(level.size)
    excess = _symmetric_variables(model, level.size, order)
    model.constrain(excess, Semidefinite(order))
    model.constrain(excess + _identities(threshold, order) - node.args[0], Semidefinite(order))
    at_least(model, level, _traces(excess, order) + threshold * min(atom.k, order))


@hold_level.register
def _(atom: spectral.SingularValues, model: Model, node: Node, level: Affine) -> None:
    orders = atom.height, node.widths[0] // atom.height
    if atom.largest_only:
        left, right = (_identities(level, order) for order in orders)
    else:
        left, right = (_symmetric_variables(model, level.size, order) for order in orders)
        at_least(model, level * 2.0, _traces(left, orders[0]) + _traces(right, orders[1]))
    _require_blocks(model, left, node.args[0], right, level.size)


@hold_level.register
def _(atom: spectral.LogDet, model: Model, node: Node, level: Affine) -> None:
    order = _order(node)
    count = level.size
    triangle = _symmetric_variables(model, count, order) * np.tile(np.tri(order).ravel(), count)
    diagonal = triangle * np.tile(np.eye(order).ravel(), count)
    _require_blocks(model, node.args[0], triangle, diagonal, count)
    pivots = triangle.take(np.diagonal(np.arange(triangle.size).reshape(-1, order, order), axis1=1, axis2=2))
    at_least(model, model.apply(elementwise.Log(), pivots).sums(count), level)


@hold_level.register
def _(atom: spectral.TraceInverse | spectral.MatrixFrac, model: Model, node: Node, level: Affine) -> None:
    order = _order(node, -1)
    side = node.args[0] if len(node.args) > 1 else _identities(Affine.constant(np.ones(level.size)), order)
    columns = side.size // level.size // order
    above = _symmetric_variables(model, level.size, columns)
    _require_blocks(model, node.args[-1], side, above, level.size)
    at_least(model, level, _traces(above, columns))
