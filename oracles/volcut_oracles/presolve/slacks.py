"""Slack elimination: a model written with a variable for each data row gets its few variables back.

Two kinds of variable go, all at once and in vectorised form.

- One that a linear equality defines, as in `r == A @ x - b`, is replaced by that definition.
- One that convex expressions bound on one side, while all else pushes it against them, is replaced by
  their maximum, as in `u >= 0, u >= loss`. A cone can be such a bound: see `cone_rows`.

The way back evaluates the definitions. The dual of a row that went is the weight that the multipliers
put on its expression, found by pulling them back through the graph at the points where they were cut.
"""

from __future__ import annotations

from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from volcut_oracles.cones import Cone, Orthant, Semidefinite, Zero
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.compact import LONG, compact
from volcut_oracles.graph.compiler import Node, levels
from volcut_oracles.model import Constraint, Model, joined
from volcut_oracles.presolve.cone_rows import CurvedRows, RowForm, row_forms, slacks_of, turned, with_rows
from volcut_oracles.presolve.fruitless import unless_fruitless
from volcut_oracles.presolve.step import Aims, Pressure, Reduction
from volcut_oracles.support.arrays import Array, distinct, is_rising, positions_in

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
    found[model.integers] = False
    return found


def _gathered(model: Model, cone: Cone, candidates: Array) -> tuple[list[Constraint], list[Constraint]]:
    """The constraints of this kind that touch a candidate, and all others."""
    touching: list[Constraint] = []
    others: list[Constraint] = []
    for c in model.constraints:
        (touching if c.cone == cone and not c.is_domain and candidates[c.expression.slots].any() else others).append(c)
    return touching, others


def _in_blocks(constraints: Sequence[Constraint]) -> list[Constraint]:
    """The short ones as one, since each pass costs by the block. To join a long one would copy it."""
    short = [each for each in constraints if len(each.duals) < LONG]
    return [*([joined(short)] if short else []), *(each for each in constraints if len(each.duals) >= LONG)]


def _replaced(model: Model, slots: Array, outside: Affine, inside: Affine) -> Model:
    """The model without these variables: `outside` stands for them in rows, and `inside` in atoms."""
    reduced = model.copy()
    index = model.places(slots)
    kept = index[model.variables] < 0
    reduced.variables = model.variables[kept]
    reduced.start = model.start[kept]
    reduced.objective = model.objective.substituted(index, outside)
    reduced.nodes = [replace(node, args=tuple(a.substituted(index, inside) for a in node.args)) for node in model.nodes]
    is_curved = ~np.isin(np.arange(model.slot_count), reduced.variables)
    reduced.constraints = []
    for constraint in model.clock.watched(model.constraints):
        changed = replace(constraint, expression=constraint.expression.substituted(index, outside))
        if changed.cone != Orthant() or changed.expression is constraint.expression:
            reduced.constraints.append(changed)
            continue
        curved = changed.expression.counts(is_curved[changed.expression.slots]) > 0
        reduced.constraints += [*changed.without(~curved), *changed.without(curved)]
    return reduced


def _by_equalities(model: Model) -> tuple[Model, list[_Defined]]:
    candidates = _candidates(model)
    touching, others = _gathered(model, Zero(), candidates)
    if not touching:
        return model, []
    equalities = joined(touching)
    rows = equalities.expression
    alone = np.bincount(rows.slots, minlength=model.slot_count) == 1
    entries = np.flatnonzero((candidates & alone)[rows.slots] & (rows.coefficients != 0))
    entries = entries[np.unique(rows.rows[entries], return_index=True)[1]]
    if not len(entries):
        return model, []
    slots = rows.slots[entries]
    defining = rows.rows[entries]
    coefficients = rows.coefficients[entries]
    definition = rows.triples(model.places(slots)[rows.slots] < 0).take(defining) * (-1 / coefficients)
    users = model.copy()
    users.constraints = [*others, *equalities.without(defining)]
    # Inside atoms the definition passes through a node of its own, where the weight on it can be read.
    node = Node(elementwise.Maximum(), (definition,), users.new_slots(len(slots)))
    users.nodes.append(node)
    reduced = _replaced(users, slots, definition, Affine.of(node.slots))
    return reduced, [_Defined(slots, definition, node.slots, [equalities.duals[defining]], [coefficients], users)]


def _pushes(
    model: Model, blocks: Sequence[Affine], own_rows: Sequence[Array], others: Sequence[Constraint]
) -> tuple[Array, Array]:
    """By slot: whether anything but its own rows wants the variable low, and whether anything wants it high."""
    low, high, nonnegative, in_own_rows = np.zeros((4, model.slot_count), dtype=bool)

    def push(slots: Array, rises: Array | bool, falls: Array | bool) -> None:
        low[slots[np.broadcast_to(rises, slots.shape)]] = high[slots[np.broadcast_to(falls, slots.shape)]] = True

    push(model.objective.slots, model.objective.coefficients > 0, model.objective.coefficients < 0)
    for constraint in others:
        push(constraint.expression.slots, True, True)
    for rows, is_own in zip(blocks, own_rows, strict=True):
        shared = ~is_own[rows.rows]
        push(rows.slots, shared & (rows.coefficients < 0), shared & (rows.coefficients > 0))
        is_floor = (rows.counts() == 1) & (rows.offset <= 0) & ~rows.product_rows()
        nonnegative[rows.slots[is_floor[rows.rows] & (rows.coefficients > 0)]] = True
        in_own_rows[rows.slots[~shared]] = True
    # A node that rows lean on may end up in a definition, so no variable inside it may go.
    inners = [product.inner for rows in blocks for product in rows.products]
    leaned_on = levels(model.nodes, [Affine.of(np.flatnonzero(in_own_rows)), *inners], model.slot_count)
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


@dataclass(frozen=True)
class _Layer:
    """One bounding row for each of some slacks, in their order: the triples that hold them in one block."""

    block: Constraint
    entries: Array

    @property
    def slots(self) -> Array:
        return self.block.expression.slots[self.entries]

    @property
    def rows(self) -> Array:
        return self.block.expression.rows[self.entries]

    @property
    def coefficients(self) -> Array:
        return self.block.expression.coefficients[self.entries]


def _layers_of(block: Constraint, entries: Array) -> Iterator[_Layer]:
    """Each slack's first row in the block, then the second of those that have one, and so on."""
    rows = block.expression
    if not is_rising(rows.slots[entries]):
        entries = entries[np.lexsort((rows.rows[entries], rows.slots[entries]))]
    while len(entries):
        is_first = np.diff(rows.slots[entries], prepend=-1) > 0
        yield _Layer(block, compact(entries[is_first]))
        entries = entries[~is_first]


def _bounding_layers(
    model: Model, blocks: Sequence[Constraint], others: Sequence[Constraint], candidates: Array
) -> Iterator[_Layer]:
    """The rows that hold their only candidate back, against the push of all else."""
    expressions = [block.expression for block in blocks]
    own_rows = [rows.counts(candidates[rows.slots]) == 1 for rows in expressions]
    low, high = _pushes(model, expressions, own_rows, others)
    directions = np.where(high, np.int8(-1), np.int8(1)) * (candidates & ~(low & high))
    for block, rows, is_own in zip(blocks, expressions, own_rows, strict=True):
        holds_back = is_own[rows.rows] & (directions[rows.slots] * rows.coefficients > 0)
        yield from _layers_of(block, np.flatnonzero(holds_back))


def _alike(layers: Sequence[_Layer], slot_count: int) -> list[list[_Layer]]:
    """For each set of slacks that lie in the same layers, its share of those."""
    kind_of = np.zeros(slot_count, dtype=np.int32)
    kinds: list[list[_Layer]] = [[]]
    for layer in layers:
        earlier = kind_of[layer.slots]
        found = distinct(earlier)
        kind_of[layer.slots] = len(kinds) + positions_in(found, earlier)
        kinds += [[*kinds[kind], layer] for kind in found]
    return [
        [replace(layer, entries=compact(layer.entries[kind_of[layer.slots] == kind])) for layer in kinds[kind]]
        for kind in distinct(kind_of[kind_of > 0])
    ]


def _with_maxima(model: Model) -> tuple[Model, list[_Defined]]:
    """The model with a node in the place of each slack's own rows. The slacks are still in it."""
    model.clock.check()
    candidates = _candidates(model)
    touching, others = _gathered(model, Orthant(), candidates)
    blocks = _in_blocks(touching)
    if not (blocks and (layers := list(_bounding_layers(model, blocks, others, candidates)))):
        return model, []
    grown = model.copy()
    grown.constraints = others
    for block in blocks:
        gone = [layer.rows for layer in layers if layer.block is block]
        grown.constraints += block.without(np.concatenate(gone)) if gone else [block]
    goes = np.zeros(model.slot_count, dtype=bool)
    for layer in layers:
        goes[layer.slots] = True
    steps = []
    for group in model.clock.watched(_alike(layers, model.slot_count)):
        sizes = [compact(np.abs(layer.coefficients)) for layer in group]
        taken = (layer.block.expression.take(layer.rows) for layer in group)
        args = tuple(rows.triples(~goes[rows.slots]) * (-1 / size) for rows, size in zip(taken, sizes, strict=True))
        node = Node(elementwise.Maximum(), args, grown.new_slots(len(sizes[0])))
        grown.nodes.append(node)
        duals = [compact(layer.block.duals[layer.rows]) for layer in group]
        definition = Affine.of(node.slots) * np.sign(group[0].coefficients)
        steps.append(_Defined(compact(group[0].slots), definition, node.slots, duals, sizes))
    return grown, steps


def _as_rows(model: Model, constraint: Constraint, form: RowForm, candidates: Array) -> tuple[Model, CurvedRows] | None:
    """Rows in the place of those cones whose slacks would then go. The others are better kept whole."""
    slacks = slacks_of(turned(constraint, form), constraint.cone.width, form, candidates)
    chosen = slacks >= 0
    while 2 * chosen.sum() > len(chosen):
        grown, rows = with_rows(model, constraint, form, chosen)
        steps = _with_maxima(grown)[1]
        gone = [step.slots for step in steps if len(step.duals) == 1 or not form.is_one_of_two_sides]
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
        tries = (_as_rows(model, constraint, form, candidates) for form in row_forms(constraint.cone))
        if found := next(filter(None, tries), None):
            model, rows = found
            steps.append(rows)
    return model, steps


def _is_worthwhile(model: Model, left: int, aims: Aims) -> bool:
    return left <= aims.most_variables and len(model.variables) - left >= aims.least_slacks(left)


def _most_that_go(model: Model) -> int:
    """A matrix inequality pushes its variables both ways, so only an equality can remove one."""
    candidates = _candidates(model)
    if matrices := [each.expression for each in model.constraints if isinstance(each.cone, Semidefinite)]:
        is_held = np.zeros(model.slot_count, dtype=bool)
        for expression in matrices:
            is_held[expression.slots] = True
        for expression in (each.expression for each in model.constraints if each.cone == Zero()):
            is_held[expression.slots] = False
        candidates &= ~is_held
    return int(candidates.sum())


def eliminate_slacks(model: Model, aims: Aims) -> Reduction | None:
    n = len(model.variables)
    if n < aims.least_slacks(1) or not _is_worthwhile(model, n - _most_that_go(model), aims):
        return None
    inputs = "slacks", aims.most_variables, aims.least_slacks(1)
    return unless_fruitless(partial(_eliminated, model, aims), model, inputs)


def _eliminated(model: Model, aims: Aims) -> Reduction | None:
    reduced = model.copy()
    reduced.constraints = model.grouped()  # each pass costs by the constraint
    steps: list[_Defined | CurvedRows] = []
    for eliminate in (_by_equalities, _by_cones, _by_maxima, _by_maxima):
        model.clock.check()
        if _candidates(reduced).sum() > aims.least_slacks(1) / 2:
            reduced, more = eliminate(reduced)
            steps += more
            if eliminate is _by_maxima and not more:
                break
    left = len(reduced.variables)
    note = f"{len(model.variables) - left} slack variables eliminated"
    return _Elimination(reduced, note, steps) if _is_worthwhile(model, left, aims) else None
