"""A second-order cone that stands for a parabola, as `‖(2 x, v - 1)‖ <= v + 1` does, is written as the product it is.

Far out, the two sides differ only in their last digits: at v = 1e10 a cut's slope in v is the difference of two numbers
1e10 times its size, and the proof is charged for their rounding. With the head t and the entry w, the cone says that
‖rest‖² <= (t + w) (t - w). Once those sums are taken in the data, nothing is left to cancel.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from volcut_oracles.cones import Orthant, PowerCone, SecondOrder
from volcut_oracles.forms.conic import conic_form
from volcut_oracles.graph.affine import Affine, side_by_side
from volcut_oracles.graph.compiler import Node
from volcut_oracles.model import Constraint, Model
from volcut_oracles.support.arrays import Array


@dataclass(frozen=True)
class Turned:
    """Positions of duals, with a row for each cone. A norm in an inequality has only that of its head."""

    head: Array
    partner: Array | None
    rest: Array | None
    factors: Array
    """Of t + w and t - w."""
    new_rest: Array

    def restore_duals(self, duals: Array) -> None:
        of_sum, of_difference = duals[self.factors].T
        duals[self.head] = of_sum + of_difference
        if self.partner is not None:
            duals[self.partner] = of_sum - of_difference
            duals[self.rest] = duals[self.new_rest]


def _partners(points: Affine, width: int) -> Array:
    """For each cone, the first entry that cancels a variable of the head when added or subtracted; 0 if none does."""
    flat = points.merged()
    cones, places = np.divmod(flat.rows, width)
    keys = np.c_[cones, flat.slots, np.abs(flat.coefficients)]
    terms = np.unique(keys, axis=0, return_inverse=True)[1].ravel()
    cancels = np.isin(terms, terms[places == 0]) & (places > 0)
    partners = np.zeros(points.size // width, dtype=np.intp)
    partners[cones[cancels][::-1]] = places[cancels][::-1]
    return partners


def _turn(model: Model, points: Affine, width: int, partners: Array, duals: Array) -> Turned:
    """Adds the cones that have a partner. `duals` has a row for each cone."""
    cones = np.flatnonzero(partners)
    count = len(cones)
    where = np.arange(points.size).reshape(-1, width)[cones]
    is_rest = (np.arange(width) != partners[cones, None]) & (np.arange(width) > 0)
    head, partner = points.take(where[:, 0]), points.take(where[:, 0] + partners[cones])
    rest = length = points.take(where[is_rest])
    if width > 3:
        length = model.new_variables(count)
        of_norm = model.constrain(side_by_side([length, rest], count), SecondOrder(width - 2))
    halves = Affine.constant(np.full(2 * count, 0.5))
    sides = [(head + partner).merged(), (head - partner).merged(), length, halves]
    of_product = model.constrain(side_by_side(sides, count), PowerCone(2)).reshape(count, -1)
    new_rest = (of_norm.reshape(count, -1)[:, 1:] if width > 3 else of_product[:, 2]).ravel()
    own = duals[cones]
    if own.shape[1] == 1:
        return Turned(own[:, 0], None, None, of_product[:, :2], new_rest)
    return Turned(own[:, 0], own[np.arange(count), partners[cones]], own[is_rest], of_product[:, :2], new_rest)


def _turn_cones(model: Model, constraint: Constraint, turned: list[Turned]) -> Array:
    """Returns the entries that stay."""
    width = constraint.cone.width
    partners = _partners(constraint.expression, width)
    if partners.any():
        turned.append(_turn(model, constraint.expression, width, partners, constraint.duals.reshape(-1, width)))
    return np.repeat(partners == 0, width)


def _turn_norms(model: Model, constraint: Constraint, norms: Sequence[Node], turned: list[Turned]) -> Array:
    """The same for inequalities, each of which limits one norm."""
    rows = constraint.expression.merged()
    is_atom = model.columns()[rows.slots] < 0
    is_alone = (rows.counts(is_atom) == 1)[rows.rows] & (rows.coefficients < 0)
    stays = np.ones(rows.size, dtype=bool)
    for node in norms:
        places = model.places(node.slots)
        terms = np.flatnonzero(is_alone & (places[rows.slots] >= 0))
        if not len(terms):
            continue
        own, length = rows.rows[terms], node.widths[0]
        heads = replace(rows, coefficients=rows.coefficients * ~is_atom).take(own).merged()
        tails = node.args[0].take(places[rows.slots[terms], None] * length + np.arange(length))
        if not np.intersect1d(heads.slots, tails.slots).size:
            continue
        points = side_by_side([heads, tails * np.repeat(-rows.coefficients[terms], length)], len(own))
        if (partners := _partners(points, 1 + length)).any():
            turned.append(_turn(model, points, 1 + length, partners, constraint.duals[own, None]))
            stays[own[partners > 0]] = False
    return stays


def with_products(model: Model, constraints: Sequence[Constraint], norms: Sequence[Node]) -> tuple[Model, list[Turned]]:
    """The model with these constraints in the place of its own, and what was turned in them."""
    reduced = model.draft("a rotated cone")
    turned: list[Turned] = []
    for constraint in model.grouped(constraints):
        cone = constraint.cone
        left = [constraint]
        if isinstance(cone, SecondOrder) and cone.length > 1 and model.is_affine(constraint.expression):
            left = constraint.without(~_turn_cones(reduced, constraint, turned))
        elif norms and cone == Orthant() and not (constraint.is_domain or constraint.expression.products):
            left = constraint.without(~_turn_norms(reduced, constraint, norms, turned))
        reduced.constraints += left
    return reduced, turned


def product_form(model: Model) -> Model:
    """The conic form, with its own rotated cones turned. It takes more steps, but their factors may be far apart."""
    conic = conic_form(model)
    given = [each for each in conic.constraints if each.duals[0] < model.dual_count]
    own = [each for each in conic.constraints if each.duals[0] >= model.dual_count]
    products, turned = with_products(conic, own, [])
    products.constraints += given
    return products if turned else conic
