"""A guess at each variable's size from the data, for the first artificial box."""

import numpy as np

from volcut_oracles.arrays import Array
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.model import Model

_SAMPLED_ROWS = 40
_ORDINARY = 30.0


def _sample(expression: Affine) -> Affine:
    if expression.entries <= max(20_000, 10 * len(expression.support)):
        return expression.expanded()
    return expression.take(np.linspace(0, expression.size - 1, _SAMPLED_ROWS).astype(np.intp)).expanded()


def variable_units(model: Model) -> Array:
    """The geometric mean of |constant / coefficient| over a variable's rows; 1 unless that is far from 1.

    A row without a constant says nothing, unless it is the argument of an atom, whose unit is taken as 1.
    """
    args = stack([_sample(arg) for node in model.nodes for arg in node.args])
    rows = stack([_sample(constraint.expression) for constraint in model.constraints])
    constants = np.abs(np.concatenate([np.where(args.offset == 0, 1.0, args.offset), rows.offset]))
    joined = stack([args, rows])
    constants = constants[joined.rows]
    telling = (constants > 1e-12) & (constants < 1e18) & (np.abs(joined.coefficients) > 1e-12)
    logs = np.log(constants[telling] / np.abs(joined.coefficients[telling]))
    slots = joined.slots[telling]
    counts = np.bincount(slots, minlength=model.slot_count)
    means = (np.bincount(slots, logs, model.slot_count) / np.maximum(counts, 1))[model.variables]
    return np.where(np.abs(means) < np.log(_ORDINARY), 1.0, np.clip(np.exp(means), 1e-8, 1e9))
