"""A Pyomo model's active components as sums, and the variables and rows that the translation adds."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from volcut_oracles.from_pyomo import kernel_cones
from volcut_oracles.from_pyomo.memberships import Marker
from volcut_oracles.from_pyomo.memory import Walks
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.from_pyomo.walker import Walker
from volcut_oracles.support.arrays import Array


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
    release: Sum | None = None
    """Of a big-M link: a sum of binaries that is 1 where the row only repeats what the user's bounds and rows imply."""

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
    release: Sum | None = None
    """As for a row, but about its bounds."""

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
    abbreviations: list[Row] = field(default_factory=list)
    """The equalities that define the hidden variables which stand for shared expressions."""
    abbreviated: set[int] = field(default_factory=set)
    """The ids of the shared expressions for which a variable or an atom stands. That may hide their users' form."""
    walks: Walks = field(default_factory=dict)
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

    def new_variable(
        self, describe: Callable[[], str], lower: float, upper: float, start: float, release: Sum | None = None
    ) -> int:
        self.hidden.append(Hidden(describe, lower, upper, start, release))
        self.walker.lower.append(lower)
        self.walker.upper.append(upper)
        return len(self.walker.lower) - 1

    def link(self, component: Any, body: Sum, lower: float = -math.inf, release: Sum | None = None) -> None:
        """Add the row lower <= body <= 0."""
        self.links.append(Row(component, None, body, lower, 0.0, release=release))
