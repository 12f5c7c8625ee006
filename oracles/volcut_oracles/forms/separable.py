"""The conic form with a linear objective, in which a sum of squares ties none of its terms to another."""

from functools import partial

import numpy as np

from volcut_oracles.forms.conic import QUADRATIC, with_cones
from volcut_oracles.forms.conic_atoms import squared_rows
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.elementwise import Square
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.structure.units import variable_units
from volcut_oracles.support.arrays import Array


def _substituted(places: Array, sums: Affine, expression: Affine) -> Affine:
    return expression.expanded().substituted(places, sums) if (places[expression.support] >= 0).any() else expression


def _units_by_rows(model: Model) -> Array:
    """By slot."""
    rows_alone = model.copy()
    rows_alone.nodes = []
    return model.by_slot(variable_units(rows_alone), 1.0)


def separable_form(model: Model) -> Model:
    """It starts with the model's own variables, and its constraints keep their duals.

    Each square is of an entry over its likely size, since its cone keeps few digits far from 1.
    """
    sums = [node for node in live_nodes(model) if isinstance(node.atom, QUADRATIC)]
    if sums:
        model = model.copy()
        model.nodes = live_nodes(model)
        units = _units_by_rows(model)
    for first in (int(node.slots[0]) for node in sums):
        number, node = next((k, each) for k, each in enumerate(model.nodes) if each.slots[0] == first)
        rows = squared_rows(node).expanded()
        sizes = np.zeros(rows.size)
        np.maximum.at(sizes, rows.rows, np.abs(rows.coefficients) * np.append(units, 1.0).take(rows.slots, mode="clip"))
        sizes = 2.0 ** np.frexp(or_one(sizes) / 2)[1]
        model.nodes[number] = squares = Node(Square(), (rows * (1 / sizes),), model.new_slots(rows.size))
        terms = (Affine.of(squares.slots) * sizes**2).sums(len(node.slots))
        model.rewrite(partial(_substituted, model.places(node.slots), terms))
    return with_cones(model, live_nodes(model), [], keeps_squares=False)
