"""The lifted form: each term of the model gets a variable, and is cut on its own.

In many variables one cut for a whole sum says too little. Here every node's outputs become variables,
held on the right side of the node by linear rows, a matrix inequality or the atom's epigraph. The model
must follow the DCP rules, so that nothing is gained by leaving such a variable slack. The lifted model
starts with the model's own variables, and its constraints keep their duals.
"""

from dataclasses import replace
from functools import singledispatch

import numpy as np
import scipy.sparse as sp

from volcut_oracles.arrays import Array, symmetric_positions
from volcut_oracles.cones import Epigraph, Orthant, PowerCone, SecondOrder, Semidefinite, Zero
from volcut_oracles.graph import elementwise, reductions, spectral
from volcut_oracles.graph.affine import Affine, side_by_side, stack
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compiler import Node, fused_nodes
from volcut_oracles.linalg.square_roots import square_root
from volcut_oracles.model import Constraint, Model

_SHORT_ROW = 3


def live_nodes(model: Model) -> list[Node]:
    roots = [model.objective, *(constraint.expression for constraint in model.constraints)]
    return fused_nodes(model.nodes, roots, model.slot_count)


def can_lift(model: Model) -> bool:
    has_black_box = any(constraint.cone.opaque for constraint in model.constraints)
    return model.is_disciplined and not has_black_box


def lifted_terms(model: Model) -> int:
    """About how many variables lifting adds."""
    nodes = [node for node in live_nodes(model) if not isinstance(node.atom, spectral.LargestEigenvalues)]
    cones = [c for c in model.constraints if isinstance(c.cone, SecondOrder)]
    return sum(node.args[0].size for node in nodes) + sum(cone.expression.size for cone in cones)


def lift(model: Model) -> Model:
    lifted = model.copy()
    lifted.is_lifted = True
    lifted.context = lambda: "a term of the lifted form"
    lifted.nodes = live_nodes(model)
    lifted.constraints = []
    for constraint in model.constraints:
        _add_constraint(lifted, constraint)
    while lifted.nodes:
        node = lifted.nodes.pop(0)
        tangent = node.atom.tangent(node.args_at(_start_values(lifted)))
        start = np.where(np.abs(tangent.value) < (1e3 if tangent.moved else 1e18), tangent.value, 0.0)
        _lift(node.atom, lifted, node, lifted.declare(node.slots, start))
    return lifted


def _start_values(model: Model) -> Array:
    values = np.zeros(model.slot_count)
    values[model.variables] = np.nan_to_num(model.start)
    return values


def _short(model: Model, expression: Affine) -> Affine:
    """The same values with few terms in each row, so that cuts are sparse. Long rows get a variable."""
    flat = expression.expanded().merged()
    long = np.flatnonzero(np.bincount(flat.rows, minlength=flat.size) > _SHORT_ROW)
    if not len(long):
        return flat
    copies = model.new_variables(len(long), flat.at(_start_values(model))[long])
    model.constrain(flat.take(long) - copies, Zero())
    index = np.arange(flat.size)
    index[long] = flat.size + np.arange(len(long))
    return stack([flat, copies]).take(index)


def _add_constraint(model: Model, constraint: Constraint) -> None:
    cone = constraint.cone
    if not (isinstance(cone, SecondOrder) and cone.length > 2):
        model.constraints.append(constraint)
        return
    # The multipliers of the equality with a copy are the cone's duals.
    copy = model.new_variables(constraint.expression.size, constraint.expression.at(_start_values(model)))
    model.constraints.append(replace(constraint, expression=constraint.expression - copy, cone=Zero()))
    where = np.arange(copy.size).reshape(-1, cone.width)
    _norm_below(model, copy.take(where[:, 1:]), copy.take(where[:, 0]))


def _at_least(model: Model, larger: Affine, smaller: Affine | float) -> None:
    model.constrain(larger - smaller, Orthant())


def _squares_over(model: Model, entries: Affine, divisors: Affine) -> Affine:
    """Variables that add up to at least ‖row‖² / divisor, each in a cone of three dimensions."""
    width = entries.size // divisors.size
    shares = model.new_variables(entries.size)
    wide = divisors.repeated(width)
    exponents = Affine.constant(np.full(2 * entries.size, 0.5))
    model.constrain(side_by_side([shares, wide, entries, exponents], entries.size), PowerCone(2))
    return shares.sums(divisors.size)


def _norm_below(model: Model, entries: Affine, bounds: Affine) -> None:
    length = entries.size // bounds.size
    if length <= 2:
        model.constrain(side_by_side([bounds, entries], bounds.size), SecondOrder(length))
    else:
        # With shares of the size of the bound, each cone is round where the entries are alike.
        _at_least(model, bounds, _squares_over(model, entries * np.sqrt(length), bounds) * (1 / length))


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
def _lift(atom: Atom, model: Model, node: Node, level: Affine) -> None:
    """Hold `level` on the far side of the node's value."""
    args = [_short(model, arg) for arg in node.args]
    model.constrain(side_by_side([*args, level], level.size), Epigraph(atom, node.widths))
    low, high = atom.span
    model.constrain(level - low if atom.curvature > 0 else high - level, Orthant())


@_lift.register
def _(atom: elementwise.Abs | reductions.NormInf, model: Model, node: Node, level: Affine) -> None:
    for sign in (1.0, -1.0):
        _at_least(model, level.repeated(node.widths[0]), node.args[0] * sign)


@_lift.register
def _(atom: elementwise.Pos, model: Model, node: Node, level: Affine) -> None:
    _at_least(model, level, node.args[0])
    _at_least(model, level, 0.0)


@_lift.register
def _(atom: elementwise.Maximum | reductions.Max, model: Model, node: Node, level: Affine) -> None:
    for arg in node.args:
        kept = np.flatnonzero(arg.offset > -1e99)
        _at_least(model, level.repeated(node.widths[0]).take(kept), arg.take(kept))


@_lift.register
def _(atom: reductions.SumLargest, model: Model, node: Node, level: Affine) -> None:
    width = node.widths[0]
    threshold = model.new_variables(level.size)
    excess = model.apply(elementwise.Pos(), node.args[0] - threshold.repeated(width))
    _at_least(model, level, excess.sums(level.size) + threshold * min(atom.k, width))


@_lift.register
def _(atom: reductions.Norm2, model: Model, node: Node, level: Affine) -> None:
    _norm_below(model, _short(model, node.args[0]), level)


@_lift.register
def _(atom: reductions.PNorm, model: Model, node: Node, level: Affine) -> None:
    entries = _short(model, node.args[0])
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


@_lift.register
def _(atom: reductions.LogSumExp, model: Model, node: Node, level: Affine) -> None:
    exponents = node.args[0] - level.repeated(node.widths[0])
    model.constrain(-exponents, Orthant())
    model.constrain(1.0 - model.apply(elementwise.Exp(), exponents).sums(level.size), Orthant())


@_lift.register
def _(atom: reductions.SumSquares, model: Model, node: Node, level: Affine) -> None:
    _at_least(model, level, model.apply(elementwise.Square(), node.args[0]).sums(level.size))


@_lift.register
def _(atom: reductions.QuadForm, model: Model, node: Node, level: Affine) -> None:
    root = sp.csr_array(sp.kron(sp.eye_array(level.size), square_root(atom.matrix)))
    squares = model.apply(elementwise.Square(), node.args[0].mapped(root))
    _at_least(model, level, squares.sums(level.size))


@_lift.register
def _(atom: reductions.QuadOverLin, model: Model, node: Node, level: Affine) -> None:
    _at_least(model, level, _squares_over(model, *(_short(model, arg) for arg in node.args)))


@_lift.register
def _(atom: spectral.LargestEigenvalues, model: Model, node: Node, level: Affine) -> None:
    order = _order(node)
    if atom.k <= 1:
        model.constrain(_identities(level, order) - node.args[0] * atom.k, Semidefinite(order))
        return
    threshold = model.new_variables(level.size)
    excess = _symmetric_variables(model, level.size, order)
    model.constrain(excess, Semidefinite(order))
    model.constrain(excess + _identities(threshold, order) - node.args[0], Semidefinite(order))
    _at_least(model, level, _traces(excess, order) + threshold * min(atom.k, order))


@_lift.register
def _(atom: spectral.SingularValues, model: Model, node: Node, level: Affine) -> None:
    orders = atom.height, node.widths[0] // atom.height
    if atom.largest_only:
        left, right = (_identities(level, order) for order in orders)
    else:
        left, right = (_symmetric_variables(model, level.size, order) for order in orders)
        _at_least(model, level * 2.0, _traces(left, orders[0]) + _traces(right, orders[1]))
    _require_blocks(model, left, node.args[0], right, level.size)


@_lift.register
def _(atom: spectral.LogDet, model: Model, node: Node, level: Affine) -> None:
    order = _order(node)
    count = level.size
    triangle = _symmetric_variables(model, count, order) * np.tile(np.tri(order).ravel(), count)
    diagonal = triangle * np.tile(np.eye(order).ravel(), count)
    _require_blocks(model, node.args[0], triangle, diagonal, count)
    pivots = triangle.take(np.diagonal(np.arange(triangle.size).reshape(-1, order, order), axis1=1, axis2=2))
    _at_least(model, model.apply(elementwise.Log(), pivots).sums(count), level)


@_lift.register
def _(atom: spectral.TraceInverse | spectral.MatrixFrac, model: Model, node: Node, level: Affine) -> None:
    order = _order(node, -1)
    side = node.args[0] if len(node.args) > 1 else _identities(Affine.constant(np.ones(level.size)), order)
    columns = side.size // level.size // order
    above = _symmetric_variables(model, level.size, columns)
    _require_blocks(model, node.args[-1], side, above, level.size)
    _at_least(model, level, _traces(above, columns))
