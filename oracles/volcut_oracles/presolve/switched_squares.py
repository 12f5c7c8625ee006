"""A sum of squares or a quadratic form gives up the squares that switches control, so that each is a term of its own.

Those are its entries that a switch turns off, and a diagonal of the rest.
"""

from functools import partial
from typing import NamedTuple

import numpy as np
from scipy.linalg import solve_triangular

from volcut_oracles.forms.conic import QUADRATIC, used_outside_objective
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
from volcut_oracles.presolve.step import Aims, Reduction, Substitution
from volcut_oracles.structure.switches import MOST_ENTRIES, Switches, find_switches
from volcut_oracles.support.arrays import Array

_MOST_VARIABLES = 600  # of a form that gives up a diagonal; what is left is dense
_DENSE = 0.1  # the share of nonzeros below which that would cost the master too much
_LEAST_EIGENVALUE = 1e-4  # of the form with a unit diagonal; a smaller one costs digits
_LEAST_PIVOT = 1e-4  # beside its column; the same
_LONG_ROW = 4  # entries
_LEAST_SHARE = 0.17  # of the median eigenvalue; with a smaller diagonal, the quicker nodes of the whole form win


class _Squares(NamedTuple):
    """Entries whose squares add up to a form."""

    apart: Affine
    rest: Affine
    gone: Array = np.zeros(0, dtype=np.intp)
    """Variables that only the form holds, such as an intercept. Each takes its best value, which is its definition."""
    definitions: Affine = Affine.constant(np.zeros(0))


def _with_diagonal(model: Model, rows: Affine, switches: Switches, is_private: Array) -> _Squares | None:
    """With entries of one variable each apart. All are centred on the least point, so no constant has to cancel."""
    support = rows.support
    is_switched = (switches.of(Affine.of(support)) >= 0) & ~np.isin(support, model.integers)
    count, others = np.count_nonzero(is_switched), np.count_nonzero(~is_switched)
    is_dense = len(support) <= min(_MOST_VARIABLES, rows.size) and rows.entries >= _DENSE * len(support) ** 2
    if count < 2 or not is_dense or not model.is_affine(rows):
        return None
    order = np.lexsort((~is_private[support], is_switched))
    triangle = qr_triangle(triangle_of(rows, model.clock)[:, np.append(order, -1)])
    own = slice(others, others + count)
    is_apart = np.abs(triangle.diagonal()[: len(support)]) > _LEAST_PIVOT * np.linalg.norm(triangle[:, :-1], axis=0)
    if not is_apart[own].all():
        return None
    sizes = np.linalg.norm(triangle[own, own], axis=0)
    unit = (triangle[own, own] / sizes).T @ (triangle[own, own] / sizes)
    if (spectrum := np.linalg.eigvalsh(unit))[0] < _LEAST_EIGENVALUE:
        return None
    diagonal = separable_part(unit, spectrum[0], model.clock)
    if diagonal.mean() < _LEAST_SHARE * np.median(spectrum):
        return None
    values, vectors = np.linalg.eigh(unit - np.diag(diagonal))
    moves = (Affine.of(support[is_switched]) + solve_triangular(triangle[own, own], triangle[own, -1])) * sizes
    remainder = moves.premultiplied((vectors * np.sqrt(np.maximum(values, 0.0))).T)

    gone = int(np.cumprod(is_private[support[order]] & is_apart)[:others].sum())
    left = Affine.of(support[order[gone:]])
    untouched = np.delete(triangle, own, axis=0)[gone:, gone:]
    rest = stack([left.premultiplied(untouched[:, :-1]) + untouched[:, -1], remainder])
    best = -np.linalg.solve(triangle[:gone, :gone], triangle[:gone, gone:])
    definitions = left.premultiplied(best[:, :-1]) + best[:, -1]
    return _Squares(moves * np.sqrt(diagonal), rest, support[order[:gone]], definitions)


def _apart(model: Model, rows: Affine, switches: Switches, is_private: Array) -> _Squares:
    """Entries that switches control are the user's own diagonal, unless they are few, as in a triangular factor."""
    is_switched = switches.of(rows) >= 0
    apart, rest = (rows.take(np.flatnonzero(each)) for each in (is_switched, ~is_switched))
    if 2 * apart.size < min(rows.size, len(rows.support)):
        is_dense = rest.entries >= _LONG_ROW * rest.size
        unchanged = _Squares(apart.take(np.arange(0)), rows) if is_dense else _Squares(apart, rest)
        return _with_diagonal(model, rows, switches, is_private) or unchanged
    found = _with_diagonal(model, rest, switches, is_private)
    return found._replace(apart=stack([apart, found.apart])) if found else _Squares(apart, rest)


def _private_variables(model: Model) -> Array:
    """By slot, the continuous ones that are in one expression."""
    uses = np.bincount(np.concatenate([each.support for each in model.expressions]), minlength=model.slot_count)
    uses[model.integers] = 0
    return np.asarray((uses == 1) & (model.columns() >= 0))


def _with_fit_as_one_sum(model: Model) -> Model:
    """The objective's squares of long rows, as in `sum(square(X @ w - y))`, become one sum of squares."""
    nodes = live_nodes(model)
    is_used = used_outside_objective(model, nodes)
    weights = model.objective.slot_weights(np.ones(model.objective.size), model.slot_count)
    fits = [
        node
        for node in nodes
        if type(node.atom) is Square
        and _LONG_ROW * len(node.slots) <= node.args[0].entries <= MOST_ENTRIES
        and not is_used[node.slots].any()
    ]
    if not fits:
        return model
    joined = model.copy()
    slots = np.concatenate([node.slots for node in fits])
    total = Node(SumSquares(), (stack([node.args[0] for node in fits]) * np.sqrt(weights[slots]),), joined.new_slots(1))
    joined.nodes = [*(node for node in nodes if node not in fits), total]
    others = model.objective.triples(~np.isin(model.objective.slots, slots))
    joined.objective = others + Affine.of(total.slots).gathered(np.zeros(1, dtype=np.intp), others.size)
    return joined


def separate_switched_squares(model: Model, aims: Aims) -> Reduction | None:
    has_squares = any(isinstance(node.atom, QUADRATIC) for node in model.nodes)
    if aims.keeps_coordinates or not (model.is_disciplined and has_squares):
        return None
    if (switches := find_switches(model)) is None:
        return None
    changed = _with_fit_as_one_sum(model).copy()
    nodes = changed.nodes = live_nodes(changed)
    is_private, is_controlled = _private_variables(changed), np.diff(switches.zeros.indptr) > 0
    changed.nodes, replaced, values, all_found = [], [], [], []
    for node in nodes:
        is_form = type(node.atom) in (SumSquares, QuadForm) and node.args[0].entries <= MOST_ENTRIES
        if not (is_form and is_controlled[node.args[0].support].any()):
            changed.nodes.append(node)
            continue
        rows = squared_rows(node)
        found = _Squares(rows, rows.take(np.arange(0)))
        if len(node.slots) == 1:
            found = _apart(changed, rows, switches, is_private)
        if not (found.apart.size and (switches.of(found.apart) >= 0).any()):
            changed.nodes.append(node)
            continue
        new = [Node(Square(), (found.apart,), changed.new_slots(found.apart.size))]
        new += [Node(SumSquares(), (found.rest,), changed.new_slots(1))] if found.rest.size else []
        changed.nodes += new
        replaced.append(node.slots)
        values.append(Affine.of(np.concatenate([each.slots for each in new])).sums(len(node.slots)))
        all_found.append(found)
    if not replaced:
        return None
    changed.rewrite(partial(substituted, changed.places(np.concatenate(replaced)), stack(values)))
    gone = np.concatenate([found.gone for found in all_found])
    stays = ~np.isin(changed.variables, gone)
    changed.variables, changed.start = changed.variables[stays], changed.start[stays]
    return Substitution(changed, slots=gone, definition=stack([found.definitions for found in all_found]))
