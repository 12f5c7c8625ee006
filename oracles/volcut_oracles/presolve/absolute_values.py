"""A row with one absolute value, such as |w| <= M b, becomes two linear rows.

For a model with integers, where fixing b then fixes w.
"""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from volcut_oracles.cones import Orthant
from volcut_oracles.graph.affine import stack
from volcut_oracles.graph.elementwise import Abs
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.presolve.step import Aims, Pressure, Reduction
from volcut_oracles.support.arrays import Array


@dataclass(frozen=True, kw_only=True)
class OpenedRows(Reduction):
    duals: Array
    mirrored: Array
    """For each row that was opened, the position of its second half's dual. The first half keeps the row's."""

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        duals[self.duals] += duals[self.mirrored]


def _name(model: Model, duals: Array, row: int) -> str:
    return model.name(int(duals[row]))


def open_absolute_values(model: Model, aims: Aims) -> Reduction | None:
    nodes = [node for node in model.nodes if isinstance(node.atom, Abs) and not node.args[0].products]
    nodes = [node for node in nodes if model.is_affine(node.args[0])]
    if not nodes or not model.is_disciplined:
        return None
    arguments = stack([node.args[0] for node in nodes])
    index = model.places(np.concatenate([node.slots for node in nodes]))
    is_variable = model.columns() >= 0

    opened = model.copy()
    opened.constraints = []
    firsts = []
    for constraint in model.constraints:
        rows = constraint.expression
        is_alone = (rows.counts(index[rows.slots] >= 0) == 1) & (rows.counts(~is_variable[rows.slots]) == 1)
        is_alone &= constraint.cone == Orthant() and not rows.products
        opened.constraints += constraint.without(is_alone)
        if is_alone.any():
            chosen = constraint.rows(np.flatnonzero(is_alone))
            first, second = (chosen.expression.substituted(index, arguments * sign) for sign in (1.0, -1.0))
            mirrored = opened.new_duals(second.size, partial(_name, model, chosen.duals))
            opened.constraints += [
                replace(chosen, expression=first),
                replace(chosen, expression=second, duals=mirrored),
            ]
            firsts.append(chosen.duals)
    if not firsts:
        return None
    opened.nodes = live_nodes(opened)
    return OpenedRows(opened, duals=np.concatenate(firsts), mirrored=np.arange(model.dual_count, opened.dual_count))
