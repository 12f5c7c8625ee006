"""The conic form with a linear objective, in which a sum of squares ties none of its terms to another."""

from functools import partial

from volcut_oracles.forms.conic import with_cones
from volcut_oracles.forms.conic_atoms import squared_rows
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.elementwise import Square
from volcut_oracles.graph.reductions import QuadForm, SumSquares
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.support.arrays import Array


def _substituted(places: Array, sums: Affine, expression: Affine) -> Affine:
    return expression.expanded().substituted(places, sums) if (places[expression.support] >= 0).any() else expression


def separable_form(model: Model) -> Model:
    """It starts with the model's own variables, and its constraints keep their duals."""
    sums = [node for node in live_nodes(model) if isinstance(node.atom, SumSquares | QuadForm)]
    model = model.copy() if sums else model
    for first in (int(node.slots[0]) for node in sums):
        number, node = next((k, each) for k, each in enumerate(model.nodes) if each.slots[0] == first)
        rows = squared_rows(node)
        model.nodes[number] = squares = Node(Square(), (rows,), model.new_slots(rows.size))
        terms = Affine.of(squares.slots).sums(len(node.slots))
        model.rewrite(partial(_substituted, model.places(node.slots), terms))
    return with_cones(model, live_nodes(model), [], keeps_squares=False)
