"""Reading a Pyomo model's active components as sums."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.kernel.sos import ISOS

from volcut_oracles.from_pyomo import kernel_cones
from volcut_oracles.from_pyomo.evaluation import compound_bounds, is_compound
from volcut_oracles.from_pyomo.memberships import Marker
from volcut_oracles.from_pyomo.perspectives import PerspectiveWalker
from volcut_oracles.from_pyomo.scope import Scope
from volcut_oracles.from_pyomo.sharp_bounds import SharpBounds
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.from_pyomo.walker import Walker
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.errors import ModelError


@dataclass(frozen=True)
class Row:
    component: Any
    expression: Any
    """The body as it was written."""
    body: Sum
    lower: float
    upper: float
    obstacle: str | None = None
    """Why its products with binaries have no linear form."""

    def excess(self, side: int) -> Sum:
        """The body less the upper bound (side 1), or the lower bound less the body (side -1). Shares what it can."""
        body = self.body
        bound = self.upper if side > 0 else self.lower
        return Sum(body.constant - bound, body.linear, body.atoms, body.products).times(side)

    def sides(self) -> list[int]:
        """Those with a finite bound."""
        return [side for side, bound in ((-1, self.lower), (1, self.upper)) if math.isfinite(bound)]


@dataclass(frozen=True)
class Membership:
    """Affine entries that lie in a cone: a kernel cone's members, or a marker's."""

    component: Any
    entries: list[Sum]
    kind: kernel_cones.Mapped | Marker


@dataclass(frozen=True)
class OrderedSet:
    """An SOS constraint: only `level` neighbours among its members may be other than zero."""

    component: Any
    level: int
    members: list[Any]
    """In the order of their weights."""
    entries: list[Sum]


@dataclass(frozen=True)
class Hidden:
    """A variable that the translation adds. Their slots follow those of the user's variables."""

    describe: Callable[[], str]
    lower: float
    upper: float
    value: float

    @property
    def name(self) -> str:
        return self.describe()


@dataclass
class Reading:
    walker: Walker
    objective: Any = None
    expression: Any = 0.0
    """The objective as it was written."""
    cost: Sum = field(default_factory=Sum)
    """The objective, negated if it is maximised."""
    sign: int = 1
    rows: list[Row] = field(default_factory=list)
    memberships: list[Membership] = field(default_factory=list)
    ordered_sets: list[OrderedSet] = field(default_factory=list)
    hidden: list[Hidden] = field(default_factory=list)
    links: list[Row] = field(default_factory=list)
    """The linear rows that give the hidden variables their meaning."""
    bounds: Array = field(default_factory=lambda: np.zeros((2, 0)))
    """The variables' own lower and upper bounds."""
    box: Array = field(default_factory=lambda: np.zeros((2, 0)))
    """The same, narrowed by the constraints on one variable. No method asks about a point outside it."""
    is_read_again: bool = False
    """A third reading would undo the linear forms of products."""

    def _variable(self, slot: int) -> Any:
        own = self.walker.variables
        return own[slot] if slot < len(own) else self.hidden[slot - len(own)]

    def name(self, slot: int) -> str:
        return str(self._variable(slot).name)

    def start(self, slot: int) -> float:
        value = self._variable(slot).value
        return math.nan if value is None else float(value)

    def with_hidden(self, bounds: Array) -> Array:
        """`bounds` or `box`, continued over the hidden variables."""
        return np.hstack([bounds, [[each.lower for each in self.hidden], [each.upper for each in self.hidden]]])

    def new_variable(self, describe: Callable[[], str], lower: float, upper: float, start: float) -> int:
        self.hidden.append(Hidden(describe, lower, upper, start))
        self.walker.lower.append(lower)
        self.walker.upper.append(upper)
        return len(self.walker.lower) - 1

    def link(self, component: Any, body: Sum, lower: float = -math.inf) -> None:
        """Add the row lower <= body <= 0."""
        self.links.append(Row(component, None, body, lower, 0.0))


def _is_short(body: Any) -> bool:
    """Whether it is plainly linear in so few terms that it may be a bound."""
    if body.__class__ is nodes.LinearExpression:
        return bool(body.nargs() <= 2)
    return body.__class__ is nodes.MonomialTermExpression or not hasattr(body, "args")


def _row(walker: Walker, constraint: Any, body: Any) -> Row:
    walker.component = constraint
    try:
        lower, _, upper = constraint.to_bounded_expression()
        is_computed = is_compound(lower) or is_compound(upper)
        lower, upper = compound_bounds(lower, upper) if is_computed else (constraint.lb, constraint.ub)
    except ValueError as error:
        raise walker.fault(f"has a bound that is NaN, missing or variable: {error}") from error
    row = Row(
        constraint,
        body,
        walker.walk(body),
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


def _membership(walker: Walker, constraint: Any, kind: kernel_cones.Mapped | Marker) -> Membership:
    walker.component = constraint
    entries = [walker.close(walker.walk(entry)) for entry in (kind.args if isinstance(kind, Marker) else kind.members)]
    if not all(entry.is_affine for entry in entries):
        raise walker.fault("has an entry that is not linear. Bound it by a new variable, and use that.")
    return Membership(constraint, entries, kind)


def _ordered_set(walker: Walker, constraint: Any) -> OrderedSet:
    walker.component = constraint
    items = constraint.items() if isinstance(constraint, ISOS) else constraint.get_items()
    members = [member for member, _ in sorted(items, key=lambda item: walker.number(item[1]))]
    if not all(getattr(member, "is_variable_type", bool)() for member in members):
        raise walker.fault("is an SOS constraint with a member that is not a variable. Give that one a variable.")
    return OrderedSet(constraint, int(walker.number(constraint.level)), members, list(map(walker.walk, members)))


def _read_objective(reading: Reading) -> None:
    reading.walker.component = reading.objective
    reading.cost = reading.walker.walk(reading.expression).times(reading.sign)


def read(block: Any, clock: Clock, scope: Scope) -> Reading:
    contents = scope.contents(block)
    walker = PerspectiveWalker(clock, scope)
    later = []
    reading = Reading(walker)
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
            reading.rows.append(_row(walker, constraint, body))
            _note_bound(walker, reading.rows[-1])
        else:
            later.append((constraint, body))
    if objectives:
        reading.objective = objectives[0]
        reading.expression = reading.objective.expr
        if reading.expression is None:
            raise ModelError(f"'{reading.objective.name}' has no expression. Give it one, or deactivate it.")
        reading.sign = 1 if reading.objective.is_minimizing() else -1
        _read_objective(reading)
    reading.rows += [_row(walker, constraint, body) for constraint, body in later]
    reading.memberships = [_membership(walker, *cone) for cone in cones]
    reading.ordered_sets = [_ordered_set(walker, constraint) for constraint in contents.ordered_sets]
    for variable in contents.variables:
        walker.slot(variable)
    reading.bounds = np.array(walker.stated).reshape(-1, 2).T
    reading.box = np.array([walker.lower, walker.upper])
    return reading


def implied_by_rows(reading: Reading) -> SharpBounds | None:
    """None if there are no linear rows."""
    walker = reading.walker
    linear = [row for row in reading.rows if row.body.is_affine and row.body.linear]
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
    _read_objective(reading)
    for index, row in enumerate(reading.rows):
        if not row.body.is_affine:
            walker.component = row.component
            reading.rows[index] = replace(row, body=walker.walk(row.expression))
    return True
