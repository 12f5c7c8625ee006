"""The lifted form: each term of the model gets a variable, and is cut on its own.

In many variables one cut for a whole sum says too little. Here every node's outputs become variables,
held on the right side of the node by linear rows, a matrix inequality or the atom's epigraph. Long norms
are split into cones of three dimensions, which few cuts describe well. The lifted model
starts with the model's own variables, and its constraints keep their duals.
"""

from dataclasses import replace
from functools import singledispatch

import numpy as np

from volcut_oracles.cones import PowerCone, SecondOrder, Zero
from volcut_oracles.forms.conic_atoms import squared_rows
from volcut_oracles.forms.epigraphs import at_least, hold_level, short, start_values
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.affine import Affine, side_by_side
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compiler import Node
from volcut_oracles.model import Constraint, Model, live_nodes


def lift(model: Model) -> Model:
    lifted = model.draft("a term of the lifted form")
    lifted.is_lifted = True
    lifted.nodes = live_nodes(model)
    for constraint in model.constraints:
        _add_constraint(lifted, constraint)
    while lifted.nodes:
        node = lifted.nodes.pop(0)
        tangent = node.atom.tangent(node.args_at(start_values(lifted)))
        start = np.where(np.abs(tangent.value) < (1e3 if tangent.moved else 1e18), tangent.value, 0.0)
        _lift(node.atom, lifted, node, lifted.declare(node.slots, start))
    return lifted


def _add_constraint(model: Model, constraint: Constraint) -> None:
    cone = constraint.cone
    if not (isinstance(cone, SecondOrder) and cone.length > 2):
        model.constraints.append(constraint)
        return
    # The multipliers of the equality with a copy are the cone's duals.
    copy = model.new_variables(constraint.expression.size, constraint.expression.at(start_values(model)))
    model.constraints.append(replace(constraint, expression=constraint.expression - copy, cone=Zero()))
    where = np.arange(copy.size).reshape(-1, cone.width)
    _norm_below(model, copy.take(where[:, 1:]), copy.take(where[:, 0]))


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
        at_least(model, bounds, _squares_over(model, entries * np.sqrt(length), bounds) * (1 / length))


@singledispatch
def _lift(atom: Atom, model: Model, node: Node, level: Affine) -> None:
    hold_level(atom, model, node, level)


@_lift.register
def _(atom: reductions.Norm2, model: Model, node: Node, level: Affine) -> None:
    _norm_below(model, short(model, node.args[0]), level)


@_lift.register
def _(atom: reductions.SumSquares, model: Model, node: Node, level: Affine) -> None:
    at_least(model, level, model.apply(elementwise.Square(), node.args[0]).sums(level.size))


@_lift.register
def _(atom: reductions.QuadForm, model: Model, node: Node, level: Affine) -> None:
    squares = model.apply(elementwise.Square(), squared_rows(node))
    at_least(model, level, squares.sums(level.size))


@_lift.register
def _(atom: reductions.QuadOverLin, model: Model, node: Node, level: Affine) -> None:
    at_least(model, level, _squares_over(model, *(short(model, arg) for arg in node.args)))
