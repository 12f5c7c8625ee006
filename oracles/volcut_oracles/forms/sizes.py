"""The refusal of a model whose matrices would not fit in memory, before any form of it is built."""

from volcut_oracles.cones import Semidefinite
from volcut_oracles.forms.conic import is_large_matrix, matrix_order, variables_under
from volcut_oracles.graph.spectral import SingularValues
from volcut_oracles.model import Model
from volcut_oracles.support.memory import (
    LEAST_COUNTED_ORDER,
    MOST_CUT_VARIABLES,
    check_matrix_memory,
    fits,
    matrix_bytes,
)


def check_kept_matrices(model: Model) -> None:
    if len(model.variables) <= MOST_CUT_VARIABLES:
        return
    matrices = []
    terms = 0
    for each in model.constraints:
        if isinstance(each.cone, Semidefinite):
            matrices.append((each.cone.order, each.expression.size, [each.expression]))
        else:
            terms += each.expression.size
    for node in model.nodes:
        if order := matrix_order(node):
            entries = len(node.slots) * order**2 if isinstance(node.atom, SingularValues) else node.args[-1].size
            matrices.append((order, entries, list(node.args)))
        else:
            terms += node.args[0].size if node.args else 0
    if fits(matrix_bytes(sum(entries for _, entries, _ in matrices), terms)):
        return
    kept = [
        (order, entries)
        for order, entries, expressions in matrices
        if order >= LEAST_COUNTED_ORDER and not is_large_matrix(order, variables_under(model, expressions))
    ]
    check_matrix_memory(kept, terms)
