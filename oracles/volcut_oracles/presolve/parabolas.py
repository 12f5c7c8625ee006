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
from volcut_oracles.forms.epigraphs import live_nodes
from volcut_oracles.graph.affine import Affine, side_by_side
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.reductions import Norm2
from volcut_oracles.model import Constraint, Model
from volcut_oracles.oracle.stages import grouped_by_form
from volcut_oracles.presolve.step import Aims, Pressure, Reduction
from volcut_oracles.support.arrays import Array

_WIDE_DATA = 1e4  # a v of 1e8, from which digits run short, takes numbers whose ratio is about its root
_MOST_ENTRIES = 20_000  # of the model; in a larger one, the further steps that power cones take would be felt


@dataclass(frozen=True)
class _Turned:
    """Positions of duals, with a row for each cone. A norm in an inequality has only that of its head."""

    head: Array
    partner: Array | None
    rest: Array | None
    factors: Array
    """Of t + w and t - w."""
    new_rest: Array


@dataclass(frozen=True)
class TurnedCones(Reduction):
    turned: Sequence[_Turned] = ()

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        for each in self.turned:
            of_sum, of_difference = duals[each.factors].T
            duals[each.head] = of_sum + of_difference
            if each.partner is not None:
                duals[each.partner] = of_sum - of_difference
                duals[each.rest] = duals[each.new_rest]


def _span(parts: Sequence[Array]) -> float:
    numbers = np.abs(np.concatenate(parts))
    return float(max(numbers.max(initial=0.0) / numbers[numbers > 0].min(initial=np.inf), 1.0))


def _has_wide_data(model: Model) -> bool:
    """The objective's own scale does not move the optimum, so its numbers are only compared with each other."""
    objective, *others = model.expressions
    of_others = _span([part for each in others for part in (each.coefficients, each.offset)])
    return _span([objective.coefficients]) * of_others >= _WIDE_DATA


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


def _turn(model: Model, points: Affine, width: int, partners: Array, duals: Array) -> _Turned:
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
        return _Turned(own[:, 0], None, None, of_product[:, :2], new_rest)
    return _Turned(own[:, 0], own[np.arange(count), partners[cones]], own[is_rest], of_product[:, :2], new_rest)


def _turn_cones(model: Model, constraint: Constraint, turned: list[_Turned]) -> Array:
    """Returns the entries that stay."""
    width = constraint.cone.width
    partners = _partners(constraint.expression, width)
    if partners.any():
        turned.append(_turn(model, constraint.expression, width, partners, constraint.duals.reshape(-1, width)))
    return np.repeat(partners == 0, width)


def _turn_norms(model: Model, constraint: Constraint, norms: Sequence[Node], turned: list[_Turned]) -> Array:
    """The same for inequalities, each of which limits one norm."""
    rows = constraint.expression.merged()
    is_atom = model.columns()[rows.slots] < 0
    is_alone = (np.bincount(rows.rows[is_atom], minlength=rows.size) == 1)[rows.rows] & (rows.coefficients < 0)
    stays = np.ones(rows.size, dtype=bool)
    for node in norms:
        places = np.full(model.slot_count, -1)
        places[node.slots] = np.arange(len(node.slots))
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


def _turned(model: Model, constraints: Sequence[Constraint], norms: Sequence[Node]) -> TurnedCones | None:
    """With these constraints in the place of the model's."""
    reduced = model.copy()
    reduced.context = lambda: "a rotated cone"
    reduced.constraints = []
    turned: list[_Turned] = []
    for constraint in grouped_by_form(constraints, model.columns()):
        cone = constraint.cone
        if isinstance(cone, SecondOrder) and cone.length > 1 and model.is_affine(constraint.expression):
            constraint = constraint.rows(np.flatnonzero(_turn_cones(reduced, constraint, turned)))
        elif norms and cone == Orthant() and not (constraint.is_domain or constraint.expression.products):
            constraint = constraint.rows(np.flatnonzero(_turn_norms(reduced, constraint, norms, turned)))
        if len(constraint.duals):
            reduced.constraints.append(constraint)
    note = f"{sum(len(each.head) for each in turned)} cones written as products"
    return TurnedCones(reduced, note, turned) if turned else None


def turn_parabolas(model: Model, aims: Aims) -> Reduction | None:
    has_cones = any(isinstance(each.cone, SecondOrder) for each in model.constraints)
    if aims.keeps_coordinates or not (has_cones or any(type(node.atom) is Norm2 for node in model.nodes)):
        return None
    if sum(each.entries for each in model.expressions) > _MOST_ENTRIES or not _has_wide_data(model):
        return None
    norms = [node for node in live_nodes(model) if type(node.atom) is Norm2 and node.widths[0] > 1]
    if reduction := _turned(model, model.constraints, [node for node in norms if model.is_affine(node.args[0])]):
        reduction.model.nodes = live_nodes(reduction.model)
    return reduction


def product_form(model: Model) -> Model:
    """The conic form, with its own rotated cones turned. It takes more steps, but their factors may be far apart."""
    conic = conic_form(model)
    given = [each for each in conic.constraints if each.duals[0] < model.dual_count]
    reduction = _turned(conic, [each for each in conic.constraints if each.duals[0] >= model.dual_count], [])
    if reduction is None:
        return conic
    reduction.model.constraints += given
    return reduction.model
