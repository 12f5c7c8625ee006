"""The conic form: each atom that is small and known becomes cones, which a barrier can keep whole.

The result starts with the model's own variables, and its constraints keep their duals. Squares that only the
objective uses stay as they are, since a quadratic objective needs no cone.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from volcut_oracles.cones import Orthant, PowerCone, Semidefinite, Zero
from volcut_oracles.forms.conic_atoms import below_mean, has_kept_form, hold_squares, huber_terms, keep
from volcut_oracles.forms.epigraphs import at_least, copied
from volcut_oracles.graph import elementwise, reductions, spectral
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import Node
from volcut_oracles.model import Constraint, Model, live_nodes
from volcut_oracles.support.arrays import Array, distinct
from volcut_oracles.support.tall import pays_to_cut

QUADRATIC = (elementwise.Square, reductions.SumSquares, reductions.QuadForm)

_LONGEST_SQUARED = 3  # a longer row would fill the objective's matrix, and square its condition
_LARGEST_OFFSET = 10.0  # beside its coefficients; a larger one would cancel in the objective's gradient


def is_large_matrix(order: int, variables: int) -> bool:
    """A matrix far larger than the number of its variables is cheaper to cut than to keep."""
    return order > max(80, 4 * variables)


def matrix_order(node: Node) -> int:
    """Of the matrix inequality that holds a matrix atom; 0 for any other atom."""
    if isinstance(node.atom, spectral.SingularValues):
        return node.atom.height + node.widths[0] // node.atom.height
    if type(node.atom).__module__ != spectral.__name__:
        return 0
    return round(node.widths[-1] ** 0.5) * (1 if isinstance(node.atom, spectral.LargestEigenvalues) else 2)


def variables_under(model: Model, expressions: Sequence[Affine]) -> int:
    """How many variables these depend on; all of them, if they go through a node."""
    slots = distinct(np.concatenate([expression.support for expression in expressions]))
    return len(slots) if model.is_affine(Affine.of(slots)) else len(model.variables)


def is_better_cut(model: Model, node: Node) -> bool:
    if not has_kept_form(node.atom):
        return True
    variables = variables_under(model, node.args)
    if order := matrix_order(node):
        return is_large_matrix(order, variables)
    return pays_to_cut(node.args[0].size, variables)


def used_outside_objective(model: Model, nodes: Sequence[Node]) -> Array:
    used = np.zeros(model.slot_count, dtype=bool)
    others = [*(c.expression for c in model.constraints), *(arg for node in nodes for arg in node.args)]
    for expression in (*others, *(product.inner for product in model.objective.products)):
        used[expression.support] = True
    return used


def _rows_of(node: Node, rows: Array) -> Node:
    where = np.arange(node.args[0].size).reshape(len(node.slots), -1)
    return Node(node.atom, (node.args[0].take(where[rows]),), node.slots[rows])


def slot_limits(model: Model) -> Array:
    """By slot, the size at which an inequality would hold it if it were alone there; else 1."""
    sizes = np.full(model.slot_count, np.inf)
    for rows in (c.expression for c in model.constraints if c.cone == Orthant()):
        limits = -rows.offset[rows.rows] / rows.coefficients
        np.minimum.at(sizes, rows.slots[limits > 0], limits[limits > 0])
    return np.where(np.isfinite(sizes), sizes, 1.0)


def _with_tame_rows(model: Model, node: Node) -> Node:
    """A residual that would harm the objective's matrix becomes a variable."""
    flat = node.args[0].expanded().merged()
    lengths = flat.counts()
    sizes = np.bincount(flat.rows, np.abs(flat.coefficients), flat.size)
    is_long = lengths > (1 if isinstance(node.atom, reductions.QuadForm) else _LONGEST_SQUARED)
    is_shifted = (np.abs(flat.offset) > _LARGEST_OFFSET * sizes) & (lengths > 0)
    return replace(node, args=(copied(model, flat, np.flatnonzero(is_long | is_shifted)),))


def _keep_squares(model: Model, squares: Sequence[Node], may_stay: bool, cut: Sequence[Node]) -> list[Node]:
    """Returns those that stay in the objective."""
    needs_cone = used_outside_objective(model, [*squares, *cut]) | (not may_stay)
    limits = slot_limits(model) if any(needs_cone[node.slots].any() for node in squares) else np.zeros(0)
    staying = []
    for node in squares:
        if len(rows := np.flatnonzero(needs_cone[node.slots])):
            hold_squares(model, _rows_of(node, rows), model.declare(node.slots[rows]), limits[node.slots[rows]])
        if len(rows := np.flatnonzero(~needs_cone[node.slots])):
            staying.append(_with_tame_rows(model, _rows_of(node, rows)))
    return staying


def _keep_huber(model: Model, node: Node, is_objective_term: bool) -> None:
    terms = huber_terms(model, node)
    if is_objective_term:
        model.objective = model.objective.substituted(model.places(node.slots), terms)
    else:
        at_least(model, model.declare(node.slots), terms)


def _needs_rewriting(constraint: Constraint) -> bool:
    is_long_power = isinstance(constraint.cone, PowerCone) and constraint.cone.length != 2
    return is_long_power or any(product.columns > 1 for product in constraint.expression.products)


def _add_constraint(model: Model, constraint: Constraint) -> None:
    cone = constraint.cone
    if not (isinstance(cone, PowerCone) and cone.length != 2):
        model.constraints.append(constraint)
        return
    # The multipliers of the equality with a copy are the cone's duals.
    where = np.arange(len(constraint.duals)).reshape(-1, cone.width)
    varying = constraint.rows(where[:, : cone.length + 1].ravel())
    copy = model.new_variables(varying.expression.size)
    model.constraints.append(replace(varying, expression=varying.expression - copy, cone=Zero()))
    places = np.arange(copy.size).reshape(len(where), -1)
    weights = constraint.expression.offset[where[:, cone.length + 1 :]]
    below_mean(model, copy.take(places[:, :-1]), weights, copy.take(places[:, -1]))


def with_cones(
    model: Model, kept: Sequence[Node], cut: Sequence[Node], keeps_squares: bool, keep: Callable[..., None] = keep
) -> Model:
    """The `kept` nodes as cones. With `keeps_squares`, the objective's own squares stay, as the first nodes."""
    if not kept and not any(map(_needs_rewriting, model.constraints)):
        return model
    conic = model.draft("a term of the conic form")
    conic.nodes = list(kept)
    implied = {node.args[index] for node in kept for index in node.atom.definite}
    for constraint in model.constraints:
        if not (
            constraint.is_domain and isinstance(constraint.cone, Semidefinite) and constraint.expression in implied
        ):
            _add_constraint(conic, constraint)

    is_used = used_outside_objective(model, [*kept, *cut])
    squares = []
    while conic.nodes:
        node = conic.nodes.pop(0)
        if isinstance(node.atom, QUADRATIC):
            squares.append(node)
        elif isinstance(node.atom, elementwise.Huber):
            _keep_huber(conic, node, not is_used[node.slots].any())
        else:
            keep(node.atom, conic, node, conic.declare(node.slots))
    conic.nodes = [*_keep_squares(conic, squares, keeps_squares, cut), *cut]
    if keeps_squares and not cut:
        conic.constraints = [replace(c, expression=c.expression.expanded()) for c in conic.constraints]
    return conic


def conic_form(model: Model) -> Model:
    """All of the model as cones and a quadratic objective. Each atom must have a kept form."""
    return with_cones(model, live_nodes(model), [], keeps_squares=True)


def kept_and_cut(model: Model, is_better_cut: Callable[[Model, Node], bool]) -> tuple[list[Node], list[Node]]:
    """What is built on a node that is cut must be cut too."""
    kept: list[Node] = []
    cut: list[Node] = []
    is_cut = np.zeros(model.slot_count, dtype=bool)
    for node in live_nodes(model):
        is_cut[node.slots] = is_better_cut(model, node) or any(is_cut[arg.support].any() for arg in node.args)
        (cut if is_cut[node.slots[0]] else kept).append(node)
    return kept, cut


def mixed_form(model: Model) -> Model:
    """Black boxes, tall terms and large matrices stay nodes, to be cut."""
    return with_cones(model, *kept_and_cut(model, is_better_cut), keeps_squares=False)
