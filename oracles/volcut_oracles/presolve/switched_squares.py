"""A sum of squares or a quadratic form gives up the squares that switches control, so that each is a term of its own.

Those are its entries that a switch turns off, and a diagonal of the rest.
"""

from functools import partial

import numpy as np
from scipy.linalg import solve_triangular

from volcut_oracles.forms.conic_atoms import squared_rows
from volcut_oracles.forms.separable import substituted
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.elementwise import Square
from volcut_oracles.graph.reductions import QuadForm, SumSquares
from volcut_oracles.linalg.diagonals import separable_part
from volcut_oracles.linalg.qr import qr_triangle
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.presolve.least_squares import triangle_of
from volcut_oracles.presolve.step import Aims, Reduction
from volcut_oracles.structure.switches import MOST_ENTRIES, Switches, find_switches

_MOST_VARIABLES = 600  # of a form that gives up a diagonal; what is left is dense
_DENSE = 0.1  # the share of nonzeros below which that would cost the master too much
_LEAST_EIGENVALUE = 1e-4  # of the form with a unit diagonal; a smaller one costs digits
_LEAST_SHARE = 0.02  # of the diagonal, on average, that is worth the change


def _with_diagonal(model: Model, rows: Affine, switches: Switches) -> tuple[Affine, Affine] | None:
    """Entries of one variable each, and other entries, whose squares add up to those of the rows.

    Both are centred on the least point, so that no constant has to cancel.
    """
    support = rows.support
    is_switched = (switches.of(Affine.of(support)) >= 0) & ~np.isin(support, model.integers)
    count, others = np.count_nonzero(is_switched), np.count_nonzero(~is_switched)
    is_dense = len(support) <= min(_MOST_VARIABLES, rows.size) and rows.entries >= _DENSE * len(support) ** 2
    if count < 2 or not is_dense or not model.is_affine(rows):
        return None
    order = np.argsort(is_switched, kind="stable")
    triangle = qr_triangle(triangle_of(rows, model.clock)[:, np.append(order, -1)])
    own = slice(others, others + count)
    sizes = np.linalg.norm(triangle[own, own], axis=0)
    if len(triangle) < len(support) or not (sizes > _LEAST_EIGENVALUE * np.linalg.norm(triangle[:, own], axis=0)).all():
        return None
    unit = (triangle[own, own] / sizes).T @ (triangle[own, own] / sizes)
    if (least := np.linalg.eigvalsh(unit)[0]) < _LEAST_EIGENVALUE:
        return None
    if (diagonal := separable_part(unit, least, model.clock)).mean() < _LEAST_SHARE:
        return None
    values, vectors = np.linalg.eigh(unit - np.diag(diagonal))
    moves = (Affine.of(support[is_switched]) + solve_triangular(triangle[own, own], triangle[own, -1])) * sizes
    rest = np.delete(triangle, own, axis=0)
    untouched = Affine.of(support[order]).premultiplied(rest[:, :-1]) + rest[:, -1]
    remainder = moves.premultiplied((vectors * np.sqrt(np.maximum(values, 0.0))).T)
    return moves * np.sqrt(diagonal), stack([untouched, remainder])


def _apart(model: Model, node: Node, switches: Switches) -> tuple[list[Node], Affine] | None:
    """New nodes, and what they make of the old one's values."""
    rows, count = squared_rows(node), len(node.slots)
    is_switched = switches.of(rows) >= 0
    if count > 1:
        squares = Node(Square(), (rows,), model.new_slots(rows.size))
        return ([squares], Affine.of(squares.slots).sums(count)) if is_switched.any() else None
    apart, rest = (rows.take(np.flatnonzero(each)) for each in (is_switched, ~is_switched))
    if 2 * apart.size < len(rows.support) and (found := _with_diagonal(model, rows, switches)):
        apart, rest = found
    elif found := _with_diagonal(model, rest, switches):
        apart, rest = stack([apart, found[0]]), found[1]
    if not apart.size:
        return None
    nodes = [Node(Square(), (apart,), model.new_slots(apart.size))]
    nodes += [Node(SumSquares(), (rest,), model.new_slots(1))] if rest.size else []
    return nodes, Affine.of(np.concatenate([each.slots for each in nodes])).sums()


def separate_switched_squares(model: Model, aims: Aims) -> Reduction | None:
    def is_form(node: Node) -> bool:
        return type(node.atom) in (SumSquares, QuadForm) and node.args[0].entries <= MOST_ENTRIES

    if aims.keeps_coordinates or not (model.is_disciplined and any(map(is_form, model.nodes))):
        return None
    if (switches := find_switches(model)) is None:
        return None
    changed = model.copy()
    changed.nodes, replaced, values = [], [], []
    is_controlled = np.diff(switches.zeros.indptr) > 0
    for node in live_nodes(model):
        found = _apart(changed, node, switches) if is_form(node) and is_controlled[node.args[0].support].any() else None
        changed.nodes += found[0] if found else [node]
        if found:
            replaced.append(node.slots)
            values.append(found[1])
    if not replaced:
        return None
    changed.rewrite(partial(substituted, changed.places(np.concatenate(replaced)), stack(values)))
    return Reduction(changed)
