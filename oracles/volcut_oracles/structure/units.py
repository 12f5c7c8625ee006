"""A guess at each variable's size from the data, for the first artificial box."""

import numpy as np

from volcut_oracles.cones import Orthant
from volcut_oracles.external.remote import sketches_of
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.model import Model
from volcut_oracles.model.audit import NO_LIMIT, largest_constant
from volcut_oracles.support.arrays import Array

_SAMPLED_ROWS = 40  # of a large expression: enough for an order of magnitude
_ORDINARY = 30.0  # a guess within this factor of 1 is no better than 1
_FEW_ENTRIES = 20_000  # an expression this small is read whole,
_FEW_ENTRIES_A_SLOT = 10  # and so is one so sparse that a sample would miss most of its variables
_NOISE = 1e-12  # a smaller number is likely a zero with rounding error
_RANGE = (1e-8, 1e9)  # of a guess, so that a wrong one costs only a few growths of the box


def _sample(expression: Affine) -> Affine:
    if expression.entries <= max(_FEW_ENTRIES, _FEW_ENTRIES_A_SLOT * len(expression.support)):
        return expression.expanded()
    return expression.take(np.linspace(0, expression.size - 1, _SAMPLED_ROWS).astype(np.intp)).expanded()


def largest_size(model: Model) -> float:
    """The largest constant in the model, or the largest unit of a variable if that is more."""
    constant = largest_constant([expression.offset for expression in model.expressions])
    return max(constant, float(variable_units(model).max(initial=0.0)))


def variable_units(model: Model) -> Array:
    """The geometric mean of |constant / coefficient| over a variable's rows; 1 unless that is far from 1.

    A row without a constant says nothing, unless it is the argument of an atom, whose unit is taken as 1.
    Nor does a bound or a slack inequality beyond any guess, if other rows say something: it stands for no limit.
    """
    sketches = sketches_of(model)
    own = [arg for node in model.nodes for arg in node.args if arg not in sketches]
    args = stack([_sample(arg) for arg in (*own, *sketches.values())])
    samples = [_sample(constraint.expression) for constraint in model.constraints]
    rows = stack(samples)
    are_slack = [
        (each.offset > 0) & (whole.cone == Orthant()) for each, whole in zip(samples, model.constraints, strict=True)
    ]
    constants = np.abs(np.concatenate([np.where(args.offset == 0, 1.0, args.offset), rows.offset]))
    joined = stack([args, rows])
    constants = constants[joined.rows]
    telling = (constants > _NOISE) & (constants < NO_LIMIT) & (np.abs(joined.coefficients) > _NOISE)
    size = int(model.variables.max(initial=0)) + 1  # the slots of long nodes mostly come later
    telling &= joined.slots < size
    logs = np.log(constants[telling] / np.abs(joined.coefficients[telling]))
    slots = joined.slots[telling]
    is_limit = np.concatenate([np.zeros(args.size, dtype=bool), *are_slack])
    is_limit |= np.bincount(joined.rows, minlength=joined.size) == 1
    is_idle = is_limit[joined.rows[telling]] & (logs > np.log(_RANGE[1]))
    is_idle &= np.bincount(slots[~is_idle], minlength=size)[slots] > 0
    logs, slots = logs[~is_idle], slots[~is_idle]
    counts = np.bincount(slots, minlength=size)
    means = (np.bincount(slots, logs, size) / np.maximum(counts, 1))[model.variables]
    return np.where(np.abs(means) < np.log(_ORDINARY), 1.0, np.clip(np.exp(means), *_RANGE))
