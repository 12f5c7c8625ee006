"""Squares that a row limits to zero, as in `sum_squares(A @ x - b) <= 0`, become the equalities that they stand for.

Such a set has no interior, and the row has no multiplier: a violation ε buys a move of √ε. No cut proves a bound there
quickly. The equalities are exact, and have multipliers.
"""

from dataclasses import dataclass, replace
from functools import cache

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.inspection import dense_chunks
from volcut_oracles.linalg.dependence import spanning_rows
from volcut_oracles.linalg.square_roots import square_root
from volcut_oracles.model import Constraint, Model, joined, live_nodes
from volcut_oracles.model.bounds import Bounds, bounds_of, highest
from volcut_oracles.presolve.step import Aims, Pressure, Reduction
from volcut_oracles.support.arrays import Array, Matrix, row_sizes, scale_columns
from volcut_oracles.support.tall import pays_to_thin

_SQUARES = (
    elementwise.Square,
    elementwise.Power,
    elementwise.PowerFromZero,
    elementwise.Huber,
    reductions.SumSquares,
    reductions.QuadForm,
    reductions.QuadOverLin,
)
_KINKS = (elementwise.Abs, reductions.Norm2, reductions.NormInf, reductions.PNorm)
"""All of these are zero where their first argument is, and else positive. Exact types: some subclasses are not."""

_VARIABLE, _SQUARE, _KINK, _OTHER = range(4)
_MOST_LINKED = 20_000  # entries under a square; more would weigh on every LP of the search
_LEAST_ROOT = 1e-6  # of a form with unit diagonal, a smaller row of the root is the root of rounding errors


@dataclass(frozen=True, kw_only=True)
class OpenedLimits(Reduction):
    limits: Constraint
    """The rows without their atoms."""
    new_duals: Array
    shares: Matrix
    """For each of the limits, its new rows, with one over the coefficient of their atom."""
    bounds: Bounds
    feas_tol: float

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        """A limit t lowers the optimum by p √t, whose slope at zero is infinite. That at `feas_tol`² stands in."""
        roots = np.sqrt(self.shares @ duals[self.new_duals] ** 2)
        # Of a contradiction 0 >= 1, the multiplier p² gives up only a quarter.
        prices = roots / (2 * self.feas_tol) if pressure.objective_weight else roots**2
        duals[self.limits.duals] += prices
        pushes = self.limits.expression.slot_weights(prices, self.model.slot_count)
        self.bounds.add_duals(duals, -pushes[self.model.variables])


def _kinds(model: Model) -> Array:
    """By slot."""
    kinds = np.full(model.slot_count, _VARIABLE, dtype=np.int8)
    for node in model.nodes:
        kinds[node.slots] = _SQUARE if type(node.atom) in _SQUARES else _KINK if type(node.atom) in _KINKS else _OTHER
    return kinds


def _are_limits(rows: Affine, kinds: Array) -> Array:
    """Which rows take a square, and perhaps kinks, from a linear limit."""
    kind = kinds[rows.slots]
    is_other = (kind == _OTHER) | ((kind != _VARIABLE) & (rows.coefficients > 0))
    return (rows.counts(kind == _SQUARE) > 0) & (rows.counts(is_other) == 0) & ~rows.product_rows()


def _limit_of(rows: Affine, kinds: Array) -> Affine:
    return replace(rows.triples(kinds[rows.slots] == _VARIABLE), products=())


def _highest(model: Model, linear: Affine, bounds: Bounds) -> Array:
    columns = model.columns()
    return highest(linear, bounds.lower.values[columns], bounds.upper.values[columns])


def _limits_in(constraint: Constraint, kinds: Array) -> tuple[Array, Affine] | None:
    """Those of its rows that limit squares, and their expressions."""
    rows = constraint.expression
    if constraint.cone != Orthant() or constraint.is_domain or not (kinds[rows.slots] == _SQUARE).any():
        return None
    chosen = np.flatnonzero(_are_limits(rows := rows.merged(), kinds))
    return (chosen, rows.take(chosen)) if len(chosen) else None


def _has_squares(model: Model, aims: Aims) -> bool:
    """In its constraints. The most common place, the objective, must cost next to nothing."""
    squares = [node.slots for node in model.nodes if type(node.atom) in _SQUARES]
    if not (squares and model.constraints and model.is_disciplined) or aims.keeps_coordinates:
        return False
    is_used = np.zeros(model.slot_count, dtype=bool)
    for constraint in model.constraints:
        is_used[constraint.expression.slots] = True
    return any(is_used[slots].any() for slots in squares)


def _spanning(model: Model, entries: Affine) -> Affine:
    """Of far more linear rows than they have variables, a few that imply the others, constants included."""
    if not (pays_to_thin(entries.size, len(entries.support)) and model.is_affine(entries)):
        return entries
    return entries.take(spanning_rows(np.concatenate([*dense_chunks(entries, entries.size)])))


def _roots(node: Node, rows: Array) -> Affine:
    """For each of these rows of the node, the entries that must all be zero."""
    entries = node.args[0].take(np.arange(node.args[0].size).reshape(len(node.slots), -1)[rows])
    if not isinstance(node.atom, reductions.QuadForm):
        return entries
    root = square_root(node.atom.matrix)
    sizes = np.sqrt(np.where((diagonal := node.atom.matrix.diagonal()) > 0, diagonal, np.inf))
    root = root[row_sizes(scale_columns(root, 1 / sizes)) > _LEAST_ROOT]
    return entries.mapped(sp.csr_array(sp.kron(sp.eye_array(len(rows)), root)))


def _signs(model: Model, flat: Affine) -> Array:
    """By the rules of composition, a convex entry of a square is at least zero, and a concave one at most."""
    curvatures = np.zeros(model.slot_count)
    for node in model.nodes:
        curvatures[node.slots] = node.atom.curvature
    return np.sign(np.bincount(flat.rows, flat.coefficients * curvatures[flat.slots], flat.size))


def _hold_at_zero(model: Model, entries: Affine) -> Array:
    if model.is_affine(entries):
        return model.constrain(entries, Zero())
    signs = _signs(model, flat := entries.expanded().merged())
    duals = np.zeros(flat.size, dtype=np.intp)
    for cone, rows in ((Zero(), np.flatnonzero(signs == 0)), (Orthant(), np.flatnonzero(signs))):
        duals[rows] = model.constrain((flat * np.where(signs > 0, -1.0, 1.0)).take(rows), cone)
    return duals


def _opened(model: Model, limits: Constraint, kinds: Array, bounds: Bounds, feas_tol: float) -> OpenedLimits:
    rows = limits.expression.merged()
    linear = _limit_of(rows, kinds)
    limits = replace(limits, expression=linear)
    if not linear.is_constant:
        model.constraints.append(limits.rows(np.unique(linear.rows)))
    # An atom that stands in several rows is charged to the last.
    owners = np.full(model.slot_count, -1)
    weights = np.zeros(model.slot_count)
    owners[rows.slots] = rows.rows
    weights[rows.slots] = -rows.coefficients
    new_duals, sources = [], []
    for node in model.nodes:
        if len(held := np.flatnonzero(owners[node.slots] >= 0)):
            entries = _roots(node, held)
            new_duals.append(_hold_at_zero(model, _spanning(model, entries) if len(held) == 1 else entries))
            sources.append(np.repeat(node.slots[held], len(new_duals[-1]) // len(held)))
    slots = np.concatenate(sources)
    shares = sp.csr_array((1 / weights[slots], (owners[slots], np.arange(len(slots)))), (rows.size, len(slots)))
    model.nodes = live_nodes(model)
    note = f"{rows.size} limits of zero on squares written as equalities"
    return OpenedLimits(
        model, note, limits=limits, new_duals=np.concatenate(new_duals), shares=shares, bounds=bounds, feas_tol=feas_tol
    )


def open_zero_limits(model: Model, aims: Aims) -> Reduction | None:
    if not _has_squares(model, aims):
        return None
    kinds = _kinds(model)
    bounds = cache(lambda: bounds_of(model))
    reduced = model.draft("a square that is limited to zero")
    found = []
    for constraint in model.grouped():
        if not (limits := _limits_in(constraint, kinds)):
            reduced.constraints.append(constraint)
            continue
        linear = _limit_of(limits[1], kinds)
        at_zero = limits[0][(linear.offset if linear.is_constant else _highest(model, linear, bounds())) == 0]
        found += [constraint.rows(at_zero)] if len(at_zero) else []
        reduced.constraints += constraint.without(at_zero)
    return _opened(reduced, joined(found), kinds, bounds(), aims.feas_tol) if found else None


def _in_integers(model: Model, linear: Affine, bounds: Bounds) -> Affine:
    """Limits that are no lower. Where it can be, a continuous variable is replaced by the end that suits the limit.

    That is the one from a row such as `t <= M z`, whose other variables are integers; or else its bound.
    """
    is_real = model.columns() >= 0
    is_real[model.integers] = False
    if not is_real[linear.slots].any():
        return linear
    sides = {Orthant(): (1.0,), Zero(): (1.0, -1.0)}
    groups = [each for each in model.grouped() if each.cone in sides and not each.expression.products]
    rows = stack([each.expression.merged() * sign for each in groups for sign in sides[each.cone]])
    is_other = ~np.isin(rows.slots, model.integers)
    is_tie = is_real[rows.slots] & ((rows.counts(is_other) == 1) & (rows.counts() > 1))[rows.rows]
    halves = []
    for sign, side in ((1, bounds.upper), (-1, bounds.lower)):
        ties = np.flatnonzero(is_tie & (sign * rows.coefficients < 0))
        tied = rows.triples(~is_other).take(rows.rows[ties]) * (-1 / rows.coefficients[ties])
        bounded = np.flatnonzero(is_real[model.variables] & np.isfinite(side.values))
        index = model.places(np.concatenate([model.variables[bounded], rows.slots[ties]]))  # the last one wins
        half = replace(linear.triples(sign * linear.coefficients > 0), offset=linear.offset * (sign > 0))
        halves.append(half.substituted(index, stack([Affine.constant(side.values[bounded]), tied])))
    return (halves[0] + halves[1]).merged()


def _steps(model: Model, linear: Affine, bounds: Bounds) -> Array:
    """For each limit in integers that may be zero, and is otherwise at least some step, that step; else NaN."""
    steps = np.full(linear.size, np.inf)
    np.minimum.at(steps, linear.rows, np.abs(linear.coefficients))
    lower, upper = (model.by_slot(ends) for ends in (np.ceil(bounds.lower.values), np.floor(bounds.upper.values)))
    lowest = -highest(-linear, lower, upper)
    is_multiple = (linear.counts(linear.coefficients % steps[linear.rows] != 0) == 0) & (linear.offset % steps == 0)
    is_whole = (steps < np.inf) & (linear.counts(~np.isin(linear.slots, model.integers)) == 0)
    return np.where(is_whole & ((lowest == 0) | (is_multiple & (lowest < 0))), steps, np.nan)


def _reach(node: Node, rows: Array, levels: Array) -> Array:
    """For these rows of a square, the size of the roots at which it comes to these levels."""
    if isinstance(node.atom, elementwise.Power):
        return levels ** (1 / node.args[1].offset[rows])
    if isinstance(node.atom, elementwise.Huber):
        threshold = node.atom.threshold
        return np.where(levels <= threshold**2, np.sqrt(levels), (levels / threshold + threshold) / 2)
    return np.sqrt(levels)


def _link(model: Model, constraints: list[Constraint], kinds: Array, bounds: Bounds) -> None:
    """Add the rows that follow from these constraints."""
    if not (found := [limits[1] for each in constraints if (limits := _limits_in(each, kinds))]):
        return
    rows = stack(found)
    linear = _in_integers(model, _limit_of(rows, kinds), bounds)
    steps = _steps(model, linear, bounds)
    terms = np.full(model.slot_count, -1)
    is_linked = np.isfinite(steps)[rows.rows] & (kinds[rows.slots] == _SQUARE)
    terms[rows.slots[is_linked]] = np.flatnonzero(is_linked)
    for node in model.nodes:
        held = np.flatnonzero(terms[node.slots] >= 0)
        if not len(held) or node.args[0].entries > _MOST_LINKED or isinstance(node.atom, reductions.QuadOverLin):
            continue
        entries = _roots(node, held)
        own = terms[node.slots[held]]
        owners = rows.rows[own]
        slopes = _reach(node, held, steps[owners] / -rows.coefficients[own]) / steps[owners]
        radii = (linear.take(owners) * slopes).repeated(entries.size // len(held))
        signs = np.zeros(entries.size) if model.is_affine(entries) else _signs(model, entries.expanded().merged())
        sides = [(radii - entries * sign).take(np.flatnonzero(sign * signs >= 0)) for sign in (1.0, -1.0)]
        model.constrain(stack(sides), Orthant())


def link_whole_limits(model: Model, aims: Aims) -> Reduction | None:
    """A whole number m is at least its root, so `sum_squares(u) <= m` implies `abs(u) <= m`. Other powers are alike.

    These rows stay in the model, and stand in for the equalities wherever a search sets m to zero.
    """
    if not (len(model.integers) and _has_squares(model, aims)):
        return None
    kinds, bounds = _kinds(model), bounds_of(model)
    linked = model.copy()
    linked.context = lambda: "a square that is limited by integers"
    pending = model.grouped()
    while pending:  # u may hold squares itself
        count = len(linked.constraints)
        _link(linked, pending, kinds, bounds)
        pending = linked.constraints[count:]
    return Reduction(linked) if len(linked.constraints) > len(model.constraints) else None
