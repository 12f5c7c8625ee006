"""The continuous model that is left once the integers are fixed, with the same slots and positions of duals.

The integers become constants in the rows, so that `x <= M z` is a bound on x. They stay as variables between equal
bounds, for the atoms and the dense products that read them.
"""

from dataclasses import replace

import numpy as np

from volcut_oracles.cones import Zero
from volcut_oracles.graph.affine import Affine
from volcut_oracles.model import Constraint, Model, live_nodes
from volcut_oracles.support.arrays import Array


def _moving(rows: Affine, moves: Array, count: int) -> Array:
    """Which of `count` equal runs of the entries depend on a slot that moves."""
    products = tuple(product for product in rows.products if moves[product.inner.support].any())
    found = (rows.counts(moves[rows.slots]) > 0) | replace(rows, products=products).product_rows()
    return np.asarray(found.reshape(count, -1).any(axis=1))


def _moves(model: Model) -> Array:
    """By slot, whether it depends on more than integers."""
    moves = np.ones(model.slot_count, dtype=bool)
    moves[model.integers] = False
    for node in model.clock.watched(live_nodes(model)):
        moves[node.slots] = np.any([_moving(arg, moves, len(node.slots)) for arg in node.args], axis=0)
    return moves


def _deciding(constraint: Constraint, moves: Array, implied: Array) -> list[Constraint]:
    """Without the rows that hold only integers, and those that are implied."""
    width = constraint.cone.width
    is_idle = ~_moving(constraint.expression, moves, len(constraint.duals) // width)
    return constraint.without(np.repeat(is_idle, width) | implied[constraint.duals])


class FixedForm:
    def __init__(self, model: Model, values: Array, implied: Array) -> None:
        """`values` are those of a feasible point, by slot. The rows whose duals are at `implied` are left out."""
        self._whole = model
        self.model = fixed = model.draft("an integer that is fixed")
        fixed.integers = model.integers[:0]
        fixed.start = values[model.variables]
        moves = _moves(model)
        is_implied = np.zeros(model.dual_count, dtype=bool)
        is_implied[implied] = True
        groups = model.clock.watched(model.grouped())
        self._kept = [rest for each in groups for rest in _deciding(each, moves, is_implied)]
        index, constants = model.places(model.integers), Affine.constant(values[model.integers])
        for each in model.clock.watched(self._kept):
            fixed.constraints.append(replace(each, expression=each.expression.substituted(index, constants)))
        self._fixings = fixed.constrain(Affine.of(model.integers) - constants, Zero())
        fixed.nodes = live_nodes(fixed)

    def duals(self, duals: Array) -> Array:
        """Those of the whole model, and after them the optimum's slope in each integer."""
        model = self._whole
        slopes = np.zeros(model.slot_count)
        for constraint in self._kept:
            rows = constraint.expression
            np.subtract.at(slopes, rows.slots, duals[constraint.duals][rows.rows] * rows.coefficients)
        return np.concatenate([duals[: model.dual_count], duals[self._fixings] + slopes[model.integers]])
