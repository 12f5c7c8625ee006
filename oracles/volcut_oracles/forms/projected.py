"""The conic form for a method that only projects.

It takes two atoms as their epigraphs: `log_det`, which halves the order of its matrix, and the objective's `abs`.
"""

import math
from functools import partial

import numpy as np

from volcut_oracles.cones import Epigraph, Semidefinite
from volcut_oracles.forms.conic import used_outside_objective, with_cones
from volcut_oracles.forms.conic_atoms import keep
from volcut_oracles.graph.affine import Affine, side_by_side
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.elementwise import Abs
from volcut_oracles.graph.spectral import LogDet
from volcut_oracles.model import Model, live_nodes
from volcut_oracles.support.arrays import Array


def _is_same(first: Affine, second: Affine) -> bool:
    fields = "rows", "slots", "coefficients", "offset"
    is_equal = (np.array_equal(getattr(first, name), getattr(second, name)) for name in fields)
    return not (first.products or second.products) and all(is_equal)


def _keep(objective_terms: Array, atom: Atom, model: Model, node: Node, level: Affine) -> None:
    if isinstance(atom, LogDet):  # which holds its matrix in the cone already
        cone, (matrices,) = Semidefinite(math.isqrt(node.widths[0])), node.args
        model.constraints = [c for c in model.constraints if not (c.cone == cone and _is_same(c.expression, matrices))]
    elif not (isinstance(atom, Abs) and np.isin(node.slots, objective_terms).all()):
        keep(atom, model, node, level)
        return
    model.constrain(side_by_side([*node.args, level], level.size), Epigraph(atom, node.widths))


def _without_repeats(model: Model, node: Node) -> Node:
    """Equal terms of the objective, as in the two triangles of a symmetric matrix, become one."""
    entries = node.args[0].merged()
    is_short = (entries.counts() == 1) & ~entries.product_rows()
    slots, factors = -1 - np.arange(entries.size), np.zeros(entries.size)
    own = entries.triples(is_short[entries.rows])
    slots[own.rows], factors[own.rows] = own.slots, own.coefficients
    keys = np.array([entries.offset, factors, slots])
    order = np.lexsort(keys)
    is_first = np.append(True, np.diff(keys[:, order]).any(axis=0))
    if is_first.all():
        return node
    firsts = order[is_first][np.cumsum(is_first) - 1]
    model.objective = model.objective.substituted(model.places(node.slots[order]), Affine.of(node.slots[firsts]))
    kept = np.sort(order[is_first])
    return Node(node.atom, (entries.take(kept),), node.slots[kept])


def projected_form(model: Model) -> Model:
    nodes = live_nodes(model)
    objective_terms = np.flatnonzero(~used_outside_objective(model, nodes))
    if is_term := [isinstance(node.atom, Abs) and np.isin(node.slots, objective_terms).all() for node in nodes]:
        model = model.copy()
        nodes = [_without_repeats(model, node) if is_own else node for node, is_own in zip(nodes, is_term, strict=True)]
    return with_cones(model, nodes, [], keeps_squares=True, keep=partial(_keep, objective_terms))
