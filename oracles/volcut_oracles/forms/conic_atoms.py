"""The kept form of each atom: second-order, exponential and power cones that describe its epigraph exactly.

Piecewise linear atoms, p-norms and matrix atoms use the rules in `epigraphs`.
"""

from functools import singledispatch

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Exponential, PowerCone, SecondOrder
from volcut_oracles.external.remote import PartSum
from volcut_oracles.forms.epigraphs import at_least, hold_level, short
from volcut_oracles.graph import elementwise, reductions, spectral
from volcut_oracles.graph.affine import Affine, side_by_side, stack, total
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.perspective import Perspective
from volcut_oracles.linalg.square_roots import square_root
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array

_LONGEST_REPEATED = 8  # a longer row that a form uses twice gets a variable


def has_kept_form(atom: Atom) -> bool:
    return atom.curvature != 0 and not atom.opaque and not isinstance(atom, spectral.VonNeumannEntropy | PartSum)


def has_product(atom: Atom) -> bool:
    """Whether its kept form can hold a rotated cone, even in the objective."""
    return isinstance(atom, elementwise.Power | elementwise.PowerOver | reductions.GeoMean | reductions.QuadOverLin)


def _ones(like: Affine) -> Affine:
    return Affine.constant(np.ones(like.size))


def _exponential(model: Model, x: Affine, y: Affine, t: Affine) -> None:
    """y exp(x / y) <= t."""
    model.constrain(side_by_side([x, y, t], x.size), Exponential())


def _rotated(model: Model, x: Affine, y: Affine, rows: Affine) -> None:
    """‖row‖² <= x y."""
    model.constrain(side_by_side([x + y, x - y, rows * 2.0], x.size), SecondOrder(rows.size // x.size + 1))


def _power(model: Model, x: Affine, y: Affine, t: Affine, alpha: Array) -> None:
    """|t| <= x^α y^(1 - α). The symmetric cone takes fewer steps, so it serves where it can."""
    halves = np.flatnonzero(alpha == 0.5)
    others = np.flatnonzero(alpha != 0.5)
    if len(halves):
        _rotated(model, x.take(halves), y.take(halves), t.take(halves))
    if len(others):
        exponents = Affine.constant(np.c_[alpha, 1 - alpha][others])
        points = [x.take(others), y.take(others), t.take(others), exponents]
        model.constrain(side_by_side(points, len(others)), PowerCone(2))


def below_mean(model: Model, bases: Affine, weights: Array, level: Affine) -> None:
    """|level| is at most the geometric mean of each row, by a tree of means of two."""
    count, width = weights.shape
    where = np.arange(bases.size).reshape(count, width)
    if width == 1:
        at_least(model, stack([bases, bases]), stack([level, -level]))
    while width > 1:
        pairs = width // 2
        left = slice(0, 2 * pairs, 2)
        right = slice(1, 2 * pairs, 2)
        means = level if width == 2 else model.new_variables(count * pairs)
        sums = weights[:, left] + weights[:, right]
        _power(model, bases.take(where[:, left]), bases.take(where[:, right]), means, (weights[:, left] / sums).ravel())
        where = np.c_[bases.size + np.arange(means.size).reshape(count, pairs), where[:, 2 * pairs :]]
        weights = np.c_[sums, weights[:, 2 * pairs :]]
        bases = stack([bases, means])
        width -= pairs


def squared_rows(node: Node) -> Affine:
    """The entries whose squares add up to a square, a sum of squares or a quadratic form."""
    if not isinstance(node.atom, reductions.QuadForm):
        return node.args[0]
    return node.args[0].mapped(sp.csr_array(sp.kron(sp.eye_array(len(node.slots)), square_root(node.atom.matrix))))


def hold_squares(model: Model, node: Node, level: Affine, sizes: Array) -> None:
    """For a square, a sum of squares or a quadratic form. The cone is round where the level is about `sizes`."""
    roots = np.sqrt(sizes)
    _rotated(model, level * (1 / roots), Affine.constant(roots), squared_rows(node))


def huber_terms(model: Model, node: Node) -> Affine:
    """n² + 2 M |u - n| for a new variable n. Its least value is the Huber function of u."""
    assert isinstance(node.atom, elementwise.Huber)
    inner = model.new_variables(len(node.slots))
    outer = model.apply(elementwise.Abs(), node.args[0] - inner)
    return model.apply(elementwise.Square(), inner) + outer * (2 * node.atom.threshold)


@singledispatch
def keep(atom: Atom, model: Model, node: Node, level: Affine) -> None:
    """Hold `level` on the far side of the node's value."""
    hold_level(atom, model, node, level)


@keep.register
def _(atom: elementwise.Abs | reductions.NormInf, model: Model, node: Node, level: Affine) -> None:
    hold_level(atom, model, Node(atom, (short(model, node.args[0], _LONGEST_REPEATED),), node.slots), level)


@keep.register
def _(atom: reductions.DotSort, model: Model, node: Node, level: Affine) -> None:
    """Each rise of the weights adds a sum of the largest entries."""
    rises = np.diff(atom.weights)
    entries = short(model, node.args[0])
    terms = [entries.sums(level.size) * atom.weights[0]]
    for k in np.flatnonzero(rises):
        terms.append(
            model.apply(reductions.SumLargest(len(rises) - int(k)), entries, count=level.size) * float(rises[k])
        )
    at_least(model, level, total(terms))


@keep.register
def _(atom: reductions.Norm2, model: Model, node: Node, level: Affine) -> None:
    model.constrain(side_by_side([level, node.args[0]], level.size), SecondOrder(node.widths[0]))


@keep.register
def _(atom: reductions.QuadOverLin, model: Model, node: Node, level: Affine) -> None:
    _rotated(model, level, node.args[1], node.args[0])


@keep.register
def _(atom: elementwise.Power, model: Model, node: Node, level: Affine) -> None:
    _power(model, level, _ones(level), node.args[0], 1 / node.args[1].offset)


@keep.register
def _(atom: elementwise.InversePower, model: Model, node: Node, level: Affine) -> None:
    _power(model, level, node.args[0], _ones(level), 1 / (1 - node.args[1].offset))


@keep.register
def _(atom: elementwise.Root, model: Model, node: Node, level: Affine) -> None:
    _power(model, node.args[0], _ones(level), level, node.args[1].offset)


@keep.register
def _(atom: elementwise.PowerOver, model: Model, node: Node, level: Affine) -> None:
    _power(model, level, node.args[1], node.args[0], 1 / node.args[2].offset)


@keep.register
def _(atom: reductions.GeoMean, model: Model, node: Node, level: Affine) -> None:
    below_mean(model, node.args[0], node.args[1].offset.reshape(level.size, -1), level)


@keep.register
def _(atom: elementwise.Log, model: Model, node: Node, level: Affine) -> None:
    _exponential(model, level, _ones(level), node.args[0])


@keep.register
def _(atom: elementwise.Entropy, model: Model, node: Node, level: Affine) -> None:
    _exponential(model, level, node.args[0], _ones(level))


@keep.register
def _(atom: elementwise.RelativeEntropy, model: Model, node: Node, level: Affine) -> None:
    _exponential(model, -level, *node.args)


@keep.register
def _(atom: elementwise.Divergence, model: Model, node: Node, level: Affine) -> None:
    u, v = node.args
    _exponential(model, v - u - level, u, v)


def _perspective(function: Atom, model: Model, u: Affine, s: Affine, level: Affine) -> None:
    """s f(u / s) <= level, for an f of the exponential family."""
    if isinstance(function, elementwise.XExp):
        positive = model.new_variables(level.size)
        square = model.new_variables(level.size)
        at_least(model, positive, u)
        _rotated(model, square, s, positive)
        _exponential(model, square, positive, level)
    elif isinstance(function, elementwise.Exp):
        _exponential(model, u, s, level)
    else:
        if isinstance(function, elementwise.Logistic):
            u = side_by_side([u, Affine.constant(np.zeros(u.size))], u.size)
        width = u.size // level.size
        shares = model.new_variables(u.size)
        _exponential(model, u - level.repeated(width), s.repeated(width), shares)
        at_least(model, s, shares.sums(level.size))


@keep.register
def _(
    atom: elementwise.Exp | elementwise.Logistic | reductions.LogSumExp, model: Model, node: Node, level: Affine
) -> None:
    _perspective(atom, model, node.args[0], _ones(level), level)


@keep.register
def _(atom: Perspective, model: Model, node: Node, level: Affine) -> None:
    _perspective(atom.function, model, node.args[0], node.args[1], level)
