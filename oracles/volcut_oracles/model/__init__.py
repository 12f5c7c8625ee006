"""A convex model, as the translators build it: minimise an expression subject to sets.

Signs of duals: the Lagrangian is `objective - Σ dual · expression`, so a constraint's dual lies in the
dual cone. Each entry of each constraint owns one position in a flat vector of duals, and keeps it
through presolve.
"""

from __future__ import annotations

import copy
from bisect import bisect_right
from collections import defaultdict
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cache

import numpy as np

from volcut_oracles.cones import Cone, Orthant, Semidefinite
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compact import compact
from volcut_oracles.graph.compiler import Node, fused_nodes, is_light
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.errors import ModelError

Namer = Callable[[int], str]
"""Gives the name of one entry of a constraint. Names are made only when someone reads them."""


@dataclass(frozen=True, eq=False)
class Constraint:
    """Each run of `cone.width` entries of the expression lies in the cone."""

    expression: Affine
    cone: Cone
    duals: Array
    is_domain: bool = False
    """An atom's domain: the model has no value outside it, so it is never relaxed."""

    def rows(self, index: Array) -> Constraint:
        """Some entries of a constraint whose cone has width 1."""
        return replace(self, expression=self.expression.take(index), duals=compact(self.duals[index]))

    def without(self, gone: Array) -> list[Constraint]:
        """What is left once these entries go, given by index or by mask: one constraint, or none."""
        kept = np.delete(np.arange(len(self.duals)), gone)
        return [] if not len(kept) else [self] if len(kept) == len(self.duals) else [self.rows(kept)]


def joined(constraints: Sequence[Constraint]) -> Constraint:
    """One constraint from several with the same cone."""
    if len(constraints) == 1:
        return constraints[0]
    expression = stack([c.expression for c in constraints])
    duals = compact(np.concatenate([c.duals for c in constraints]))
    return replace(constraints[0], expression=expression, duals=duals)


class Model:
    clock = Clock()
    """Whatever takes long to build or to change the model looks at this, and may raise `OutOfTimeError`."""

    def __init__(self) -> None:
        self.slot_count = 0
        self.variables = np.zeros(0, dtype=np.intp)
        """The slots that hold variables. All others hold the outputs of nodes."""
        self.start = np.zeros(0)
        """A first value for each variable, or NaN."""
        self.integers = np.zeros(0, dtype=np.intp)
        """The variables that must be whole numbers. All else in the model describes its continuous relaxation.

        A search changes their bounds, so presolve leaves them as they are.
        """
        self.nodes: list[Node] = []
        self.constraints: list[Constraint] = []
        self.objective = Affine.constant(0.0)
        """The sum of its entries is minimised. Methods may keep cuts for each entry."""
        self.objective_name: Callable[[], str] = lambda: "the objective"
        self.dual_count = 0
        self.is_disciplined = True
        """Whether every function is convex by the rules of composition, one atom at a time."""
        self.is_lifted = False
        self.context: Callable[[], str] = lambda: "the model"
        """Names what is being translated, for messages and for the constraints that it implies."""
        self._first_duals: list[int] = []
        self._namers: list[Namer] = []
        self._applied: dict[tuple[Atom, tuple[Affine, ...]], Affine] = {}

    def copy(self) -> Model:
        """A model that can grow and change without touching this one."""
        other = copy.copy(self)
        other.nodes = list(self.nodes)
        other.constraints = list(self.constraints)
        other._first_duals = list(self._first_duals)
        other._namers = list(self._namers)
        other._applied = {}
        return other

    @property
    def expressions(self) -> list[Affine]:
        """The objective, the constraints and the atoms' arguments."""
        args = [arg for node in self.nodes for arg in node.args]
        return [self.objective, *(constraint.expression for constraint in self.constraints), *args]

    def rewrite(self, change: Callable[[Affine], Affine]) -> None:
        """Replace each of the `expressions`."""
        change = cache(change)
        self.objective = change(self.objective)
        self.constraints = [replace(each, expression=change(each.expression)) for each in self.constraints]
        self.nodes = [replace(node, args=tuple(map(change, node.args))) for node in self.nodes]

    def draft(self, context: str) -> Model:
        """A copy whose constraints are yet to be written. New ones are named by the context."""
        other = self.copy()
        other.constraints = []
        other.context = lambda: context
        return other

    def forget_applications(self) -> None:
        self._applied.clear()

    def new_slots(self, count: int) -> Array:
        self.slot_count += count
        return compact(np.arange(self.slot_count - count, self.slot_count))

    def declare(self, slots: Array, start: Array | float = np.nan) -> Affine:
        """Make variables of these slots."""
        self.variables = compact(np.concatenate([self.variables, slots]))
        self.start = np.concatenate([self.start, np.full(len(slots), start)])
        return Affine.of(slots)

    def new_variables(self, count: int, start: Array | float = np.nan) -> Affine:
        return self.declare(self.new_slots(count), start)

    def require_integers(self, slots: Array) -> None:
        self.integers = np.union1d(self.integers, slots)

    def places(self, slots: Array) -> Array:
        """By slot, its place among these; -1 for the others."""
        place_of = np.full(self.slot_count, -1)
        place_of[slots] = np.arange(len(slots))
        return place_of

    def columns(self) -> Array:
        return self.places(self.variables)

    def by_slot(self, x: Array, others: float = np.nan) -> Array:
        """A value for each slot, from those of the variables."""
        values = np.full(self.slot_count, others)
        values[self.variables] = x
        return values

    def grouped(self, constraints: Sequence[Constraint] | None = None) -> list[Constraint]:
        """These constraints or else its own, with the light ones of one form joined."""
        column_of = self.columns()
        groups: dict[object, list[Constraint]] = defaultdict(list)
        for constraint in self.constraints if constraints is None else constraints:
            is_affine = bool((column_of[constraint.expression.support] >= 0).all())
            form = (constraint.cone, constraint.is_domain, is_affine)
            groups[form if is_light(constraint.expression) else constraint].append(constraint)
        return [joined(group) for group in groups.values()]

    def is_affine(self, expression: Affine) -> bool:
        return bool(np.isin(expression.support, self.variables, assume_unique=True).all())

    def sampled_rows(self, expression: Affine, most: int) -> Array:
        """Evenly spaced rows, as the dense matrix [the variables' coefficients, offset]."""
        n = len(self.variables)
        rows = expression.take(np.linspace(0, expression.size - 1, min(expression.size, most)).astype(np.intp))
        rows = rows.expanded()
        columns = self.columns()[rows.slots]
        own = columns >= 0
        places = rows.rows[own] * n + columns[own]
        return np.c_[np.bincount(places, rows.coefficients[own], rows.size * n).reshape(rows.size, n), rows.offset]

    def evaluate(self, expression: Affine, values: Array) -> Array:
        """The true value, for one-off use. `values` holds the variables by slot, and gets the nodes' too."""
        for node in fused_nodes(self.nodes, [expression], self.slot_count):
            values[node.slots] = node.atom.exact(node.args_at(values))
        return expression.at(values)

    def apply(self, atom: Atom, *args: Affine, count: int | None = None) -> Affine:
        """The atom's value on each of `count` rows of the arguments. Its domain becomes a constraint."""
        count = args[0].size if count is None else count
        if not count or not args[0].size:
            return Affine.constant(np.zeros(count))
        key = (atom, (*args,))
        if key not in self._applied or self._applied[key].size != count:
            slots = self.new_slots(count)
            self.add_node(Node(atom, args, slots))
            self._applied[key] = Affine.of(slots)
        return self._applied[key]

    def add_node(self, node: Node) -> None:
        self.nodes.append(node)
        for index in node.atom.positive:
            self.restrict(node.args[index], Orthant())
        for index in node.atom.definite:
            self.restrict(node.args[index], Semidefinite(round(node.widths[index] ** 0.5)))

    def restrict(self, expression: Affine, cone: Cone) -> None:
        """Add the domain of an atom in what is being translated."""
        context = self.context
        self.constrain(expression, cone, lambda _: f"the domain of {context()}", is_domain=True)

    def new_duals(self, count: int, namer: Namer | None = None) -> Array:
        context = self.context
        self._first_duals.append(self.dual_count)
        self._namers.append(namer or (lambda _: context()))
        self.dual_count += count
        return compact(np.arange(self.dual_count - count, self.dual_count))

    def constrain(self, expression: Affine, cone: Cone, namer: Namer | None = None, is_domain: bool = False) -> Array:
        """Add a constraint, and return the positions of its duals."""
        duals = self.new_duals(expression.size, namer)
        constraint = Constraint(expression, cone, duals, is_domain)
        if not np.isfinite(expression.offset).all():
            constraint = self._without_infinities(constraint)
        if constraint.expression.size:
            self.constraints.append(constraint)
        return duals

    def _without_infinities(self, constraint: Constraint) -> Constraint:
        """Drop inequalities that always hold, and write those that never do as -1 >= 0."""
        offset = constraint.expression.offset
        if constraint.cone != Orthant() or np.isnan(offset).any():
            name = self.name(int(constraint.duals[np.argmin(np.isfinite(offset))]))
            raise ModelError(f"{name} holds an infinite value. Only a bound of an inequality may be infinite.")
        hopeless = offset == -np.inf
        finite = replace(constraint.expression, offset=np.where(np.isinf(offset), 0.0, offset))
        expression = finite * (1.0 - hopeless) - 1.0 * hopeless
        return replace(constraint, expression=expression).rows(np.flatnonzero(offset < np.inf))

    def name(self, dual: int) -> str:
        """The name of the constraint entry that owns this position among the duals."""
        index = bisect_right(self._first_duals, dual) - 1
        return self._namers[index](dual - self._first_duals[index])


def live_nodes(model: Model) -> list[Node]:
    """Those that the objective and the constraints depend on, fused and in an order of evaluation."""
    roots = [model.objective, *(constraint.expression for constraint in model.constraints)]
    return fused_nodes(model.nodes, roots, model.slot_count)
