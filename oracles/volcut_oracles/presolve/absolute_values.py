"""A row with one absolute value, such as |w| <= M b, becomes two linear rows.

For a model with integers, where fixing b then fixes w. The rows get no duals back, as such a model reports none.
"""

from dataclasses import replace

import numpy as np

from volcut_oracles.cones import Orthant
from volcut_oracles.graph.affine import stack
from volcut_oracles.graph.elementwise import Abs
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.presolve.step import Aims, Reduction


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
    for constraint in model.constraints:
        rows = constraint.expression
        is_alone = (rows.counts(index[rows.slots] >= 0) == 1) & (rows.counts(~is_variable[rows.slots]) == 1)
        is_alone &= constraint.cone == Orthant() and not rows.products
        opened.constraints += constraint.without(is_alone)
        if is_alone.any():
            chosen = constraint.rows(np.flatnonzero(is_alone))
            sides = (chosen.expression.substituted(index, arguments * sign) for sign in (1.0, -1.0))
            opened.constraints += [replace(chosen, expression=side) for side in sides]
    if len(opened.constraints) == len(model.constraints):
        return None
    opened.nodes = live_nodes(opened)
    return Reduction(opened)
