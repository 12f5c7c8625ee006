"""The L1 penalties of an objective. Knowing them, a method can treat the rest as smooth."""

import numpy as np

from volcut_oracles.graph.elementwise import Abs
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array


def kink_weights(model: Model) -> Array:
    """For each variable x, the weight of |x| among the objective's terms."""
    objective = model.objective
    column_of = model.columns()
    kinks = np.zeros(len(model.variables))
    nodes = [node for node in model.nodes if type(node.atom) is Abs and len(node.slots) <= len(kinks)]
    if nodes:
        by_slot = objective.slot_weights(np.ones(objective.size), model.slot_count)
    for node in nodes:
        arg = node.args[0]
        weights = by_slot[node.slots]
        chosen = (arg.plain_rows() & (weights > 0))[arg.rows] & (column_of[arg.slots] >= 0)
        np.add.at(kinks, column_of[arg.slots[chosen]], (weights[arg.rows] * np.abs(arg.coefficients))[chosen])
    return kinks
