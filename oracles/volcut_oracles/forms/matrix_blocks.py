"""A matrix inequality that is block diagonal, in some order of its rows, becomes one for each block.

An entry between two blocks is zero, or is a variable that nothing else reads, and that may as well be zero. Such a
variable stays in the model, in no row. The entries keep their duals.
"""

import numpy as np
import scipy.sparse as sp
from scipy.sparse import csgraph

from volcut_oracles.cones import Orthant, Semidefinite
from volcut_oracles.model import Constraint, Model
from volcut_oracles.support.arrays import Array

_LEAST_ORDER = 12  # a smaller matrix costs less than a look at it


def large_order(constraint: Constraint) -> int:
    """Zero unless it is a matrix inequality that is worth a look."""
    cone = constraint.cone
    order = cone.order if isinstance(cone, Semidefinite) and not constraint.expression.products else 0
    return order if order >= _LEAST_ORDER else 0


def _uses(model: Model) -> Array:
    """By slot, the number of expressions that read it. An integer counts as read, since a search sets its bounds."""
    read = (each.triples(each.coefficients != 0).support for each in model.expressions)
    return np.bincount(np.concatenate([model.integers, *read]), minlength=model.slot_count)


def _ties(constraint: Constraint, order: int, uses: Array) -> Array:
    """For each matrix, which pairs of rows belong together."""
    expression = constraint.expression
    layers, rest = np.divmod(expression.rows, order**2)
    first, second = np.divmod(rest, order)
    pairs = (layers * order + np.minimum(first, second)) * order + np.maximum(first, second)
    some_pair = np.empty(len(uses), dtype=np.intp)
    some_pair[expression.slots] = pairs
    is_busy = uses > 1
    is_busy[expression.slots[some_pair[expression.slots] != pairs]] = True
    is_tie = expression.offset != 0
    is_tie[expression.rows[is_busy[expression.slots] & (expression.coefficients != 0)]] = True
    return np.asarray(is_tie.reshape(-1, order, order))


def _blocks(constraint: Constraint, order: int, uses: Array) -> list[Constraint]:
    ties = _ties(constraint, order, uses)
    layers, first, second = np.nonzero(ties)
    size = len(ties) * order
    graph = sp.csr_array((np.ones(len(layers)), (layers * order + first, layers * order + second)), (size, size))
    count, labels = csgraph.connected_components(graph, directed=False)
    if count == len(ties):
        return [constraint]
    by_block = np.argsort(labels, kind="stable")
    orders = np.bincount(labels)[labels[by_block]]
    blocks = []
    for own in np.unique(orders).tolist():
        members = by_block[orders == own].reshape(-1, own)
        entries = (members[:, :, None] * order + members[:, None, :] % order).ravel()
        cone = Semidefinite(own) if own > 1 else Orthant()
        blocks.append(
            Constraint(constraint.expression.take(entries), cone, constraint.duals[entries], constraint.is_domain)
        )
    return blocks


def with_blocks_apart(model: Model) -> Model:
    """The model itself if no matrix falls apart."""
    orders = [large_order(each) for each in model.constraints]
    if not any(orders):
        return model
    uses = _uses(model)
    constraints = [
        block
        for constraint, order in zip(model.constraints, orders, strict=True)
        for block in (_blocks(constraint, order, uses) if order else [constraint])
    ]
    if constraints == model.constraints:
        return model
    apart = model.copy()
    apart.constraints = constraints
    return apart
