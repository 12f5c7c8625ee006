"""A row with one absolute value, such as |w| <= M b, becomes two linear rows.

For a model with integers, where fixing b then fixes w. The rows get no duals back, as such a model reports none.
"""

from dataclasses import replace

import numpy as np

from volcut_oracles.cones import Orthant
from volcut_oracles.forms.epigraphs import live_nodes
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.elementwise import Abs
from volcut_oracles.model import Model
from volcut_oracles.presolve.step import Aims, Reduction
from volcut_oracles.support.arrays import Array


def open_absolute_values(model: Model, aims: Aims) -> Reduction | None:
    nodes = [node for node in model.nodes if isinstance(node.atom, Abs) and not node.args[0].products]
    nodes = [node for node in nodes if model.is_affine(node.args[0])]
    if not nodes or not model.is_disciplined:
        return None
    arguments = stack([node.args[0] for node in nodes])
    index = np.full(model.slot_count, -1)
    index[np.concatenate([node.slots for node in nodes])] = np.arange(arguments.size)
    is_variable = model.columns() >= 0

    opened = model.copy()
    opened.constraints = []
    for constraint in model.constraints:
        rows = constraint.expression
        is_alone = _counts(rows, index >= 0) == 1
        is_alone &= (_counts(rows, ~is_variable) == 1) & (constraint.cone == Orthant()) & (not rows.products)
        if not is_alone.any():
            opened.constraints.append(constraint)
            continue
        if not is_alone.all():
            opened.constraints.append(constraint.rows(np.flatnonzero(~is_alone)))
        chosen = constraint.rows(np.flatnonzero(is_alone))
        for sign in (1.0, -1.0):
            opened.constraints.append(
                replace(chosen, expression=chosen.expression.substituted(index, arguments * sign))
            )
    if len(opened.constraints) == len(model.constraints):
        return None
    opened.nodes = live_nodes(opened)
    return Reduction(opened)


def _counts(rows: Affine, is_counted: Array) -> Array:
    """For each row, how many of its slots are marked."""
    return np.bincount(rows.rows, is_counted[rows.slots], rows.size)
