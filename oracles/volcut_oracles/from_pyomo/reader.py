"""Reading a Pyomo model's active components as sums."""

import math
from collections.abc import Callable, Sequence, Set
from dataclasses import replace
from itertools import chain
from typing import Any

import numpy as np
from pyomo.core.base.constraint import ConstraintData, ScalarConstraint
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.kernel.sos import ISOS

from volcut_oracles.from_pyomo import kernel_cones
from volcut_oracles.from_pyomo.abbreviations import Abbreviations
from volcut_oracles.from_pyomo.evaluation import compound_bounds, is_compound
from volcut_oracles.from_pyomo.memberships import Marker
from volcut_oracles.from_pyomo.memory import Memory, Walks
from volcut_oracles.from_pyomo.perspectives import PerspectiveWalker
from volcut_oracles.from_pyomo.reading import Membership, OrderedSet, Reading, Row
from volcut_oracles.from_pyomo.scope import Scope
from volcut_oracles.from_pyomo.sharp_bounds import SharpBounds
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.from_pyomo.walker import Walker
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.errors import ModelError


def _is_short(body: Any) -> bool:
    """Whether it is plainly linear in so few terms that it may be a bound."""
    if body.__class__ is nodes.LinearExpression:
        return bool(body.nargs() <= 2)
    return body.__class__ is nodes.MonomialTermExpression or not hasattr(body, "args")


def _source(component: Any) -> Any:
    """What lasts of a constraint whose body Pyomo may build anew each time."""
    return component.expr if component.__class__ in (ConstraintData, ScalarConstraint) else None


def _row(walker: Walker, memory: Memory, constraint: Any, body: Any) -> Row:
    walker.component = constraint
    try:
        lower, _, upper = constraint.to_bounded_expression()
        if is_compound(lower) or is_compound(upper):
            lower, upper = compound_bounds(lower, upper)
        else:
            lower, upper = None if lower is None else constraint.lb, None if upper is None else constraint.ub
    except ValueError as error:
        raise walker.fault(f"has a bound that is NaN, missing or variable: {error}") from error
    row = Row(
        constraint,
        body,
        memory.walk(body, _source(constraint)),
        -math.inf if lower is None else float(lower),
        math.inf if upper is None else float(upper),
    )
    if math.isnan(row.lower) or math.isnan(row.upper):
        raise walker.fault("has a bound that is NaN. Use None for no bound.")
    return row


def _note_bound(walker: Walker, row: Row) -> None:
    """A constraint on one variable tells its sign as well as a bound does."""
    if len(row.body.linear) == 1:
        ((slot, weight),) = row.body.linear.items()
        low, high = sorted((end - row.body.constant) / weight for end in (row.lower, row.upper))
        walker.lower[slot] = max(walker.lower[slot], low)
        walker.upper[slot] = min(walker.upper[slot], high)


def _entries(kind: kernel_cones.Mapped | Marker) -> Sequence[Any]:
    return kind.args if isinstance(kind, Marker) else kind.members


def _membership(walker: Walker, memory: Memory, constraint: Any, kind: kernel_cones.Mapped | Marker) -> Membership:
    walker.component = constraint
    entries = [walker.close(memory.walk(entry)) for entry in _entries(kind)]
    if not all(entry.is_affine for entry in entries):
        raise walker.fault("has an entry that is not linear. Bound it by a new variable, and use that.")
    return Membership(constraint, entries, kind)


def _members(walker: Walker, constraint: Any) -> list[Any]:
    """Those of an SOS constraint, in the order of their weights."""
    walker.component = constraint
    items = constraint.items() if isinstance(constraint, ISOS) else constraint.get_items()
    members = [member for member, _ in sorted(items, key=lambda item: walker.number(item[1]))]
    if not all(getattr(member, "is_variable_type", bool)() for member in members):
        raise walker.fault("is an SOS constraint with a member that is not a variable. Give that one a variable.")
    return members


def _ordered_set(walker: Walker, constraint: Any, members: list[Any]) -> OrderedSet:
    walker.component = constraint
    return OrderedSet(constraint, int(walker.number(constraint.level)), members, list(map(walker.walk, members)))


def _read_objective(reading: Reading, walk: Callable[[Any], Sum]) -> None:
    reading.walker.component = reading.objective
    reading.cost = walk(reading.expression).times(reading.sign)


def read(block: Any, clock: Clock, scope: Scope, earlier: Walks, crowded: Set[int] | None) -> Reading:
    """The `crowded` expressions are abbreviated at once, and others when they recur often. With None, none is."""
    contents = scope.contents(block)
    walker = PerspectiveWalker(clock, scope)
    later = []
    memory = Memory(walker, earlier)
    reading = Reading(walker, walks=memory.walks)
    objectives = contents.objectives
    if len(objectives) > 1:
        names = " and ".join(f"'{objective.name}'" for objective in objectives[:3])
        raise ModelError(
            f"The model has {len(objectives)} active objectives, among them {names}. Deactivate all but one."
        )
    cones = []
    for constraint in clock.watched(contents.constraints):
        walker.component = constraint
        if isinstance(constraint, kernel_cones.KernelCone):
            cones.append((constraint, kernel_cones.mapped(constraint, walker.number)))
        elif isinstance(body := constraint.body, Marker):
            cones.append((constraint, body))
        elif body is None:
            if constraint.has_lb() or constraint.has_ub():
                raise walker.fault("has no body. Give it one, or deactivate it.")
        elif _is_short(body):
            reading.rows.append(_row(walker, memory, constraint, body))
            _note_bound(walker, reading.rows[-1])
        else:
            later.append((constraint, body))
    if objectives:
        reading.objective = objectives[0]
        reading.expression = reading.objective.expr
        if reading.expression is None:
            raise ModelError(f"'{reading.objective.name}' has no expression. Give it one, or deactivate it.")
        reading.sign = 1 if reading.objective.is_minimizing() else -1
    ordered_sets = [(constraint, _members(walker, constraint)) for constraint in contents.ordered_sets]
    if crowded is not None:
        groups = [*((cone, _entries(kind)) for cone, kind in cones), *ordered_sets, (block, contents.variables)]
        members = [(component, member) for component, group in groups for member in group]
        roots = [(reading.objective, reading.expression), *later, *members]
        abbreviations = Abbreviations(reading, roots, crowded, lambda owner, root: memory.parts(root, _source(owner)))
        walker.abbreviate, memory.shortened = abbreviations, abbreviations.shortened
    _read_objective(reading, memory.walk)
    reading.rows += [_row(walker, memory, constraint, body) for constraint, body in later]
    reading.memberships = [_membership(walker, memory, *cone) for cone in cones]
    reading.ordered_sets = [_ordered_set(walker, *each) for each in ordered_sets]
    memory.shortened = None  # it would close a cycle
    for variable in contents.variables:
        walker.slot(variable)
    reading.bounds = np.fromiter(chain.from_iterable(walker.stated), float).reshape(-1, 2).T
    reading.box = np.array([walker.lower, walker.upper])[:, : len(walker.variables)]
    return reading


def implied_by_rows(reading: Reading) -> SharpBounds | None:
    """None if there are no linear rows."""
    walker = reading.walker
    linear = [row for row in (*reading.rows, *reading.abbreviations) if row.body.is_affine and row.body.linear]
    excesses = [row.excess(side) for row in walker.clock.watched(linear) for side in row.sides()]
    return SharpBounds(excesses, walker.lower, walker.upper, walker.clock) if linear else None


def read_again(reading: Reading) -> bool:
    """Walk the nonlinear expressions anew, knowing what the linear rows imply. False if that is nothing new."""
    walker = reading.walker
    if reading.is_read_again:
        return False
    reading.is_read_again = True
    if (implied := implied_by_rows(reading)) is None:
        return False
    walker.assume(implied)
    _read_objective(reading, walker.walk)
    for index, row in enumerate(reading.rows):
        if not row.body.is_affine:
            walker.component = row.component
            reading.rows[index] = replace(row, body=walker.walk(row.expression))
    return True
