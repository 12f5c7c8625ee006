"""Cones as curved rows, so that a slack in one of their entries can be eliminated like any other.

The exponential cone (x, y, z), for one, is the row `z - y exp(x / y) >= 0` on the domain y >= 0. The row keeps the dual
of z, and the domain that of y. On the way back, the other entries get the weights that the multipliers put on the
atom's arguments. Each tangent of the atom is a vector of the dual cone, and so is their sum.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Cone, Exponential, Orthant, PowerCone, SecondOrder
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.perspective import Perspective
from volcut_oracles.model import Constraint, Model
from volcut_oracles.presolve.step import ArgumentWeights
from volcut_oracles.support.arrays import Array, Matrix

_LONGEST_ROTATED = 4  # in a longer cone, only the first and the last of u are tried as v


@dataclass(frozen=True)
class RowForm:
    """A cone says that its `entry` is at least a convex atom of other entries, or at most a concave one."""

    entry: int
    atom: Atom
    args: Sequence[Sequence[int]]
    sign: int = 1
    """With -1, the entry is at most `-atom`."""
    turn: Matrix | None = None
    """A matrix that is applied to the entries first."""

    @property
    def takes_magnitudes(self) -> bool:
        """Whether the atom's first argument is the absolute value of its entry."""
        return isinstance(self.atom, elementwise.PowerOver)

    @property
    def is_one_of_two_sides(self) -> bool:
        """Whether the cone bounds the entry's magnitude. Then the row stands for it only where the row is tight."""
        return isinstance(self.atom, reductions.GeoMean)

    @property
    def domains(self) -> tuple[int, ...]:
        """The arguments whose entries must be nonnegative."""
        return self.atom.positive[self.takes_magnitudes :]


def _second_order_row_forms(length: int) -> Iterator[RowForm]:
    """‖u‖ <= t; and, where a slack is in both t and an entry v, ‖the others‖² <= (t + v)(t - v)."""
    entries = list(range(1, length + 1))
    yield RowForm(0, reductions.Norm2(), [entries])
    if length == 1:
        return
    for v in entries if length <= _LONGEST_ROTATED else [1, length]:
        for sign in (1, -1):
            turn = sp.eye_array(length + 1, format="lil")
            turn[np.ix_([0, v], [0, v])] = [[1, sign], [1, -sign]]
            yield RowForm(0, reductions.QuadOverLin(), [[k for k in entries if k != v], [v]], turn=turn.tocsr())


def row_forms(cone: Cone) -> Iterator[RowForm]:
    if isinstance(cone, Exponential):
        yield RowForm(2, Perspective(elementwise.Exp()), [[0], [1]])
        yield RowForm(0, elementwise.RelativeEntropy(), [[1], [2]], sign=-1)
    elif isinstance(cone, SecondOrder):
        yield from _second_order_row_forms(cone.length)
    elif isinstance(cone, PowerCone):
        n = cone.length
        yield RowForm(n, reductions.GeoMean(), [range(n), range(n + 1, 2 * n + 1)])
        if n == 2:
            yield from (RowForm(base, elementwise.PowerOver(), [[2], [1 - base], [3 + base]]) for base in (0, 1))


def turned(constraint: Constraint, form: RowForm) -> Affine:
    if form.turn is None:
        return constraint.expression
    count = len(constraint.duals) // constraint.cone.width
    return constraint.expression.mapped(sp.csr_array(sp.kron(sp.eye_array(count), form.turn)))


def slacks_of(entries: Affine, width: int, form: RowForm, candidates: Array) -> Array:
    """For each cone the one candidate in the form's entry, if it is in no other entry of any cone; or else -1."""
    count = entries.size // width
    cones, places = np.divmod(entries.rows, width)
    is_alone = candidates & (np.bincount(entries.slots, minlength=len(candidates)) == 1)
    found = is_alone[entries.slots] & (places == form.entry)
    slacks = np.full(count, -1)
    slacks[cones[found]] = entries.slots[found]
    slacks[np.bincount(cones[found], minlength=count) > 1] = -1
    # On the edge of its domain an atom stands for a constraint on its other arguments, which tangents cut badly.
    is_constant = (entries.counts() == 0) & ~entries.product_rows()
    is_on_edge = (is_constant & (entries.offset <= 0)).reshape(count, width)
    for index in form.domains:
        slacks[is_on_edge[:, form.args[index]].any(axis=1)] = -1
    return slacks


@dataclass(frozen=True)
class CurvedRows:
    """Cones that became rows. `duals` has the positions of each in a row."""

    form: RowForm
    duals: Array
    arguments: Sequence[tuple[Array, int]]
    """For each of the form's arguments: the slots of the node that takes it, and its place there."""

    def restore_duals(self, duals: Array, weights_on: ArgumentWeights) -> None:
        form = self.form
        found = duals[self.duals]
        found[:, form.entry] *= form.sign * form.atom.curvature
        for entries, (slots, place) in zip(form.args, self.arguments, strict=True):
            if weights := weights_on(slots):
                found[:, entries] -= weights[place].reshape(len(found), -1)
        duals[self.duals] = found if form.turn is None else found @ form.turn


def with_rows(model: Model, constraint: Constraint, form: RowForm, chosen: Array) -> tuple[Model, CurvedRows]:
    """The model with rows in the place of the `chosen` cones of one constraint."""
    entries = turned(constraint, form)
    places = np.arange(entries.size).reshape(len(chosen), -1)
    own = places[chosen]
    grown = model.copy()
    grown.constraints = [other for other in model.constraints if other is not constraint]
    grown.constraints += constraint.without(own.ravel())

    def applied(atom: Atom, *args: Affine) -> Array:
        grown.nodes.append(Node(atom, args, grown.new_slots(len(own))))
        return grown.nodes[-1].slots

    args = [entries.take(own[:, each]) for each in form.args]
    magnitudes = None
    if form.takes_magnitudes:
        magnitudes = applied(elementwise.Abs(), args[0])
        args = [Affine.of(magnitudes), args[1], Affine.constant(1 / args[2].offset)]
    for index in form.domains:
        if not args[index].is_constant:
            duals = constraint.duals[own[:, form.args[index]].ravel()]
            grown.constraints.append(Constraint(args[index], Orthant(), duals, is_domain=True))
    slots = applied(form.atom, *args)
    row = (entries.take(own[:, form.entry]) * form.sign - Affine.of(slots)) * form.atom.curvature
    grown.constraints.append(Constraint(row, Orthant(), constraint.duals[own[:, form.entry]]))
    arguments = [(slots, place) for place in range(len(args))]
    if magnitudes is not None:
        arguments[0] = (magnitudes, 0)
    return grown, CurvedRows(form, constraint.duals[own], arguments)
