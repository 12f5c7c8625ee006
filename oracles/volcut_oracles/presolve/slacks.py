"""Slack elimination: a model written with a variable for each data row gets its few variables back.

Two kinds of variable go, all at once and in vectorised form.

- One that a linear equality defines, as in `r == A @ x - b`, is replaced by that definition.
- One that convex expressions bound on one side, while all else pushes it against them, is replaced by
  their maximum, as in `u >= 0, u >= loss`. A cone can be such a bound: see `cone_rows`.

The way back evaluates the definitions. The dual of a row that went is the weight that the multipliers
put on its expression, found by pulling them back through the graph at the points where they were cut.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import chain

import numpy as np

from volcut_oracles.arrays import Array, distinct
from volcut_oracles.cones import Cone, Orthant, Zero
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compiler import Node, levels
from volcut_oracles.model import Constraint, Model, joined
from volcut_oracles.presolve.cone_rows import CurvedRows, Reading, readings, slacks_of, turned, with_rows
from volcut_oracles.presolve.step import Aims, Pressure, Reduction
from volcut_oracles.stages import grouped_by_form

_MOST_USES = 8  # a variable that stands in more places is one of the model's own, and no slack
_LEAST_CONES = 20  # fewer of one kind are no data rows
_FAR = 1e12  # along a ray, beside the size of its start: where each maximum has found its last winner
_RISING = (elementwise.Pos, elementwise.Maximum, elementwise.Exp, elementwise.Logistic)
_RISING_REDUCTIONS = (reductions.Max, reductions.LogSumExp, reductions.SumLargest)
_EVEN = (
    elementwise.Abs,
    elementwise.Square,
    elementwise.Huber,
    reductions.SumSquares,
    reductions.Norm2,
    reductions.NormInf,
)


@dataclass(frozen=True)
class _Defined:
    """Variables that went. `definition` gives their values, and `coefficients` were theirs in the `duals`' rows."""

    slots: Array
    definition: Affine
    node: Array
    duals: list[Array]
    coefficients: list[Array]
    users: Model | None = None
    """For equalities: the model whose objective and constraints used these variables."""


@dataclass(frozen=True)
class _Elimination(Reduction):
    steps: Sequence[_Defined | CurvedRows] = ()
    replays_cuts = True

    @property
    def _definitions(self) -> list[_Defined]:
        return [step for step in self.steps if isinstance(step, _Defined)]

    def restore_values(self, values: Array) -> None:
        for step in reversed(self._definitions):
            values[step.slots] = self.model.evaluate(step.definition, values)

    def restore_ray(self, values: Array, ray: Array) -> None:
        distance = _FAR * (1 + np.abs(values[self.model.variables]).max(initial=0.0))
        far = values + distance * ray
        self.restore_values(far)
        for step in self._definitions:
            ray[step.slots] = (far - values)[step.slots] / distance

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        weights_on = pressure.argument_weights()
        for step in reversed(self.steps):
            if isinstance(step, CurvedRows):
                step.restore_duals(duals, weights_on)
                continue
            weights = weights_on(step.node)
            if step.users is not None:
                net = pressure.objective_weight * step.users.objective.slot_weights(np.ones(1), self.model.slot_count)
                for constraint in step.users.constraints:
                    net -= constraint.expression.slot_weights(duals[constraint.duals], len(net))
                weights = [net[step.slots] + sum(weights)]
            for positions, coefficients, weight in zip(step.duals, step.coefficients, weights, strict=False):
                duals[positions] = weight / coefficients


def _candidates(model: Model) -> Array:
    """By slot: the variables that occur in few places, and never behind a dense matrix."""
    expressions = model.expressions
    uses = np.bincount(np.concatenate([e.slots for e in expressions]), minlength=model.slot_count)
    found = np.zeros(model.slot_count, dtype=bool)
    found[model.variables] = uses[model.variables] <= _MOST_USES
    for product in (product for expression in expressions for product in expression.products):
        found[product.inner.support] = False
    found[model.pinned] = False
    return found


def _gathered(model: Model, cone: Cone, candidates: Array) -> tuple[Constraint | None, list[Constraint]]:
    """The rows of this kind that touch a candidate, as one constraint; and all other constraints."""
    touching: list[Constraint] = []
    others: list[Constraint] = []
    for c in model.constraints:
        (touching if c.cone == cone and not c.is_domain and candidates[c.expression.slots].any() else others).append(c)
    return joined(touching) if touching else None, others


def _without(expression: Affine, slots: Array) -> Affine:
    kept = ~slots[expression.slots]
    return replace(
        expression, rows=expression.rows[kept], slots=expression.slots[kept], coefficients=expression.coefficients[kept]
    )


def _replaced(model: Model, slots: Array, outside: Affine, inside: Affine) -> Model:
    """The model without these variables: `outside` stands for them in rows, and `inside` in atoms."""
    reduced = model.copy()
    index = np.full(model.slot_count, -1)
    index[slots] = np.arange(len(slots))
    kept = index[model.variables] < 0
    reduced.variables = model.variables[kept]
    reduced.start = model.start[kept]
    reduced.objective = model.objective.substituted(index, outside)
    reduced.nodes = [replace(node, args=tuple(a.substituted(index, inside) for a in node.args)) for node in model.nodes]
    is_curved = ~np.isin(np.arange(model.slot_count), reduced.variables)
    reduced.constraints = []
    for constraint in model.constraints:
        changed = replace(constraint, expression=constraint.expression.substituted(index, outside))
        if changed.cone != Orthant() or changed.expression is constraint.expression:
            reduced.constraints.append(changed)
            continue
        curved = np.bincount(changed.expression.rows, is_curved[changed.expression.slots], len(changed.duals)) > 0
        reduced.constraints += [changed.rows(np.flatnonzero(mask)) for mask in (curved, ~curved) if mask.any()]
    return reduced


def _leftover(constraint: Constraint, gone: Array) -> list[Constraint]:
    kept = np.delete(np.arange(len(constraint.duals)), gone)
    return [constraint.rows(kept)] if len(kept) else []


def _by_equalities(model: Model) -> tuple[Model, list[_Defined]]:
    candidates = _candidates(model)
    equalities, others = _gathered(model, Zero(), candidates)
    if equalities is None:
        return model, []
    rows = equalities.expression
    alone = np.bincount(rows.slots, minlength=model.slot_count) == 1
    entries = np.flatnonzero((candidates & alone)[rows.slots] & (rows.coefficients != 0))
    entries = entries[np.unique(rows.rows[entries], return_index=True)[1]]
    if not len(entries):
        return model, []
    slots = rows.slots[entries]
    defining = rows.rows[entries]
    coefficients = rows.coefficients[entries]
    definition = _without(rows, np.isin(np.arange(model.slot_count), slots)).take(defining) * (-1 / coefficients)
    users = model.copy()
    users.constraints = [*others, *_leftover(equalities, defining)]
    # Inside atoms the definition passes through a node of its own, where the weight on it can be read.
    node = Node(elementwise.Maximum(), (definition,), users.new_slots(len(slots)))
    users.nodes.append(node)
    reduced = _replaced(users, slots, definition, Affine.of(node.slots))
    return reduced, [_Defined(slots, definition, node.slots, [equalities.duals[defining]], [coefficients], users)]


def _pushes(model: Model, rows: Affine, others: Sequence[Constraint], is_own: Array) -> tuple[Array, Array]:
    """By slot: whether anything but its own rows wants the variable low, and whether anything wants it high."""
    low, high = np.zeros((2, model.slot_count), dtype=bool)

    def push(slots: Array, rises: Array | bool, falls: Array | bool) -> None:
        low[slots[np.broadcast_to(rises, slots.shape)]] = high[slots[np.broadcast_to(falls, slots.shape)]] = True

    push(model.objective.slots, model.objective.coefficients > 0, model.objective.coefficients < 0)
    shared = ~is_own[rows.rows]
    push(rows.slots, shared & (rows.coefficients < 0), shared & (rows.coefficients > 0))
    for constraint in others:
        push(constraint.expression.slots, True, True)
    is_floor = (np.bincount(rows.rows, minlength=rows.size) == 1) & (rows.offset <= 0) & ~rows.product_rows()
    nonnegative = np.isin(np.arange(model.slot_count), rows.slots[is_floor[rows.rows] & (rows.coefficients > 0)])
    # A node that rows lean on may end up in a definition, so no variable inside it may go.
    leaned_on = levels(
        model.nodes, [Affine.of(distinct(rows.slots[~shared])), *(p.inner for p in rows.products)], model.slot_count
    )
    for index, node in enumerate(model.nodes):
        for arg in node.args:
            is_known = model.is_disciplined and index not in leaned_on
            if is_known and type(node.atom) in _RISING + _RISING_REDUCTIONS:
                push(arg.slots, arg.coefficients > 0, arg.coefficients < 0)
            else:
                rises = (
                    arg.plain_rows()[arg.rows] & nonnegative[arg.slots] & (is_known and isinstance(node.atom, _EVEN))
                )
                push(arg.slots, True, ~rises)
    return low, high


def _by_maxima(model: Model) -> tuple[Model, list[_Defined]]:
    grown, steps = _with_maxima(model)
    if not steps:
        return model, []
    definitions = stack([step.definition for step in steps])
    gone = np.concatenate([step.slots for step in steps])
    return _replaced(grown, gone, definitions, definitions), steps


def _bounding_entries(model: Model, rows: Affine, others: Sequence[Constraint], candidates: Array) -> Array:
    """The triples in which a row holds its only candidate back, against the push of all else."""
    is_own = np.bincount(rows.rows[candidates[rows.slots]], minlength=rows.size) == 1
    low, high = _pushes(model, rows, others, is_own)
    directions = np.where(candidates & ~(low & high), np.where(high, -1, 1), 0).astype(np.int8)[rows.slots]
    return np.flatnonzero(is_own[rows.rows] & (directions != 0) & (directions == np.sign(rows.coefficients)))


def _by_count(rows: Affine, entries: Array) -> list[list[Array]]:
    """For the slacks that have k bounding rows, k arrays: the triple of each slack's first row, second, and so on."""
    entries = entries[np.lexsort((rows.rows[entries], rows.slots[entries]))]
    _, firsts, counts = np.unique(rows.slots[entries], return_index=True, return_counts=True)
    return [[entries[firsts[counts == count] + k] for k in range(count)] for count in distinct(counts)]


def _with_maxima(model: Model) -> tuple[Model, list[_Defined]]:
    """The model with a node in the place of each slack's own rows. The slacks are still in it."""
    candidates = _candidates(model)
    inequalities, others = _gathered(model, Orthant(), candidates)
    if inequalities is None:
        return model, []
    rows = inequalities.expression
    if not (groups := _by_count(rows, _bounding_entries(model, rows, others, candidates))):
        return model, []
    grown = model.copy()
    steps = []
    goes = np.zeros(model.slot_count, dtype=bool)
    grown.constraints = [*others, *_leftover(inequalities, rows.rows[np.concatenate(list(chain(*groups)))])]
    for chosen in groups:
        goes[rows.slots[chosen[0]]] = True
    for chosen in groups:
        args = tuple(
            _without(rows.take(rows.rows[each]), goes) * (-1 / np.abs(rows.coefficients[each])) for each in chosen
        )
        node = Node(elementwise.Maximum(), args, grown.new_slots(len(chosen[0])))
        grown.nodes.append(node)
        duals = [inequalities.duals[rows.rows[each]] for each in chosen]
        sizes = [np.abs(rows.coefficients[each]) for each in chosen]
        definition = Affine.of(node.slots) * np.sign(rows.coefficients[chosen[0]])
        steps.append(_Defined(rows.slots[chosen[0]], definition, node.slots, duals, sizes))
    return grown, steps


def _as_rows(
    model: Model, constraint: Constraint, reading: Reading, candidates: Array
) -> tuple[Model, CurvedRows] | None:
    """Rows in the place of those cones whose slacks would then go. The others are better kept whole."""
    slacks = slacks_of(turned(constraint, reading), constraint.cone.width, reading, candidates)
    chosen = slacks >= 0
    while 2 * chosen.sum() > len(chosen):
        grown, rows = with_rows(model, constraint, reading, chosen)
        steps = _with_maxima(grown)[1]
        gone = [step.slots for step in steps if len(step.duals) == 1 or not reading.is_one_of_two_sides]
        goes = chosen & np.isin(slacks, np.concatenate(gone) if gone else [])
        if (goes == chosen).all():
            return grown, rows
        chosen = goes
    return None


def _by_cones(model: Model) -> tuple[Model, list[CurvedRows]]:
    """The slacks are still in the model, for `_by_maxima` to take."""
    candidates = _candidates(model)
    steps = []
    for constraint in model.constraints:
        is_affine = not isinstance(constraint.cone, Orthant | Zero) and model.is_affine(constraint.expression)
        if not is_affine or constraint.is_domain or len(constraint.duals) < _LEAST_CONES * constraint.cone.width:
            continue
        tries = (_as_rows(model, constraint, reading, candidates) for reading in readings(constraint.cone))
        if found := next(filter(None, tries), None):
            model, rows = found
            steps.append(rows)
    return model, steps


def eliminate_slacks(model: Model, aims: Aims) -> Reduction | None:
    n = len(model.variables)

    def is_worthwhile(left: int) -> bool:
        return left <= aims.most_variables and n - left >= aims.least_slacks(left)

    if n < aims.least_slacks(1) or not is_worthwhile(n - int(_candidates(model).sum())):
        return None
    reduced = model.copy()
    reduced.constraints = grouped_by_form(model.constraints, model.columns())  # each pass costs by the constraint
    steps: list[_Defined | CurvedRows] = []
    for eliminate in (_by_equalities, _by_cones, _by_maxima, _by_maxima):
        if _candidates(reduced).sum() > aims.least_slacks(1) / 2:
            reduced, more = eliminate(reduced)
            steps += more
    left = len(reduced.variables)
    return _Elimination(reduced, f"{n - left} slack variables eliminated", steps) if is_worthwhile(left) else None
