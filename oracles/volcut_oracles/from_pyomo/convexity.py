"""The verdict on each function that must be convex: proved, refused, or undecided."""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any

from volcut_oracles.from_pyomo.definitions import Definition, find_definitions
from volcut_oracles.from_pyomo.emitter import reachable
from volcut_oracles.from_pyomo.externals import oriented
from volcut_oracles.from_pyomo.reader import read_again
from volcut_oracles.from_pyomo.reading import Reading, Row
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.from_pyomo.walker import Walker
from volcut_oracles.support.errors import NonconvexError


@dataclass(frozen=True)
class Low:
    """A closed sum that is minimised, or must be at most zero."""

    function: Sum
    component: Any
    side: int
    """1 if it is the component's expression less its upper bound, -1 if its lower bound less that."""
    cone_side: Sum | None = None
    root: float = 1.0
    """A cone R <= M is rewritten as R^root <= M^root. `cone_side` is then M^root."""
    is_trusted: bool = False
    """It holds a quadratic that is slightly indefinite, as from rounded data."""
    release: Sum | None = None
    """That of its row."""


def _closed(walker: Walker, total: Sum, component: Any, side: int) -> Low:
    walker.clock.check()
    walker.component = component
    walker.took_on_trust = False
    closed = walker.close(oriented(total))
    return Low(closed, component, side, is_trusted=walker.took_on_trust)


def _convex_low(walker: Walker, total: Sum, component: Any, side: int, is_objective: bool = False) -> Low:
    """Close a sum that must be convex. Raises `NonconvexError` if a rule shows that it is not."""
    low = _closed(walker, total, component, side)
    closed = low.function
    if closed.convex:
        return low
    if not is_objective and (cone := walker.as_cone(oriented(total))):
        return Low(cone[0], component, side, cone[1], cone[2])
    role = ("minimised", "maximised")[side < 0] if is_objective else ("bounded above", "bounded below")[side < 0]
    if closed.concave:
        why = f"it is {('concave', 'convex')[side < 0]} and {role}"
    elif closed.is_indefinite:
        why = "it is a quadratic with eigenvalues of both signs"
        why += "" if is_objective else ", and not a cone whose side has a known sign"
    else:
        return low
    raise refusal(component, why)


def is_proved_convex(walker: Walker, total: Sum, component: Any, is_objective: bool = False) -> bool:
    """Whether a sum may be minimised, or be held at or below zero, with nothing taken on trust."""
    low = _closed(walker, total, component, 1)
    if low.function.convex:
        return not low.is_trusted
    return not is_objective and (walker.range(low.function)[1] <= 0 or walker.as_cone(oriented(total)) is not None)


def refusal(component: Any, why: str) -> NonconvexError:
    return NonconvexError(
        f"'{component.name}' is not convex: {why}. If bounds on its variables would make it so, state them. "
        "Otherwise use a solver for nonconvex models, such as Ipopt."
    )


class Verdicts:
    """A model's functions, each closed and on the side on which it must be convex."""

    def __init__(self, reading: Reading) -> None:
        self._reading = reading
        self._walker = walker = reading.walker
        self._box = reading.with_hidden(reading.box)
        self.cost = _convex_low(walker, reading.cost, reading.objective, reading.sign, is_objective=True)
        rows = [*reading.rows, *reading.links, *reading.abbreviations]
        self.lows = [low for row in rows if row.lower != row.upper for low in self._inequalities(row)]
        self.equalities: list[tuple[Sum, Any]] = []
        """The linear ones."""
        self.definitions: list[tuple[Sum, Any, Definition]] = []
        self.relaxed: list[Low] = []
        """The convex sides of the nonlinear equalities that define nothing. They may turn out tight."""
        self.sides: dict[int, int] = {}
        """By the id of each nonlinear equality, the side of it that is among the `lows`, or 0."""
        self._sort_equalities([row for row in rows if row.lower == row.upper])
        roots = [(low.function, low.component) for low in (self.cost, *self.lows)]
        self.atoms = reachable([*roots, *((body, component) for body, component, _ in self.definitions)])
        self.domains = [
            Low(entry.times(-1.0), component, -1)
            for atom, component in walker.clock.watched(self.atoms.items())
            for index in atom.atom.positive
            for entry in atom.args[index]
            if self._needs_domain(entry)
        ]
        self.undecided = [low for low in (self.cost, *self.lows, *self.domains) if not low.function.convex]

    def _inequalities(self, row: Row) -> Iterator[Low]:
        """A side that is not convex is left out if the range of the body implies it, as in 0 <= x**2 <= 4."""
        walker = self._walker
        for side in row.sides():
            total = row.excess(side)
            if total.is_affine:
                yield Low(total, row.component, side, release=row.release)
                continue
            low = _closed(walker, total, row.component, side)
            if low.function.convex:
                yield low
            elif walker.range(low.function)[1] > 0:
                yield _convex_low(walker, total, row.component, side)

    def _sort_equalities(self, rows: list[Row]) -> None:
        walker = self._walker
        bodies = []
        for row in walker.clock.watched(rows):
            walker.component = row.component
            bodies.append(walker.close(row.excess(1)))
        found: dict[int, Definition] = {}
        if not all(body.is_affine for body in bodies):
            rigid = [entry for membership in self._reading.memberships for entry in membership.entries]
            # A constraint on one variable is a bound: it is checked afterwards, not counted as a push.
            pushing = [low.function for low in self.lows if low.function.atoms or len(low.function.linear) > 1]
            found = find_definitions([self.cost.function, *pushing], rigid, bodies, walker.integers, walker.clock)
        for index, (row, body) in enumerate(zip(rows, bodies, strict=True)):
            if definition := found.get(index):
                self.definitions.append((body, row.component, definition))
            if body.is_affine:
                self.equalities.append((body, row.component))
            elif definition is None:
                self.relaxed.append(self._convex_side(row, body))
                self.lows.append(self.relaxed[-1])
                self.sides[id(row.component)] = self.relaxed[-1].side
            else:
                self.sides[id(row.component)] = definition.side
                if definition.side:
                    self.lows.append(_convex_low(walker, row.excess(definition.side), row.component, definition.side))

    def _convex_side(self, row: Row, body: Sum) -> Low:
        if any(atom.atom.opaque for atom in reachable([(body, None)])):
            raise refusal(row.component, "it is a nonlinear equality on an external function, and defines no variable")
        if body.convex or body.concave:
            side = 1 if body.convex else -1
            return _convex_low(self._walker, row.excess(side), row.component, side)
        for side in (1, -1):
            if cone := self._walker.as_cone(row.excess(side)):
                return Low(cone[0], row.component, side, cone[1], cone[2])
        why = row.obstacle or "it is a nonlinear equality that defines no variable, and has no convex side"
        raise refusal(row.component, why)

    def _needs_domain(self, entry: Sum) -> bool:
        """A domain that only rows imply is stated too, where it is convex, so that the methods keep inside it."""
        if self._walker.range(entry)[0] < 0:
            return True
        if not (self._walker.leans_on_rows and entry.concave):
            return False
        lower, upper = self._box
        least = entry.constant + sum(w * (lower if w > 0 else upper)[slot] for slot, w in entry.linear.items())
        return bool(entry.atoms) or least < 0


def check_convexity(reading: Reading) -> Verdicts:
    """By the stated bounds if they prove everything, and otherwise with what the linear rows imply."""
    try:
        verdicts = Verdicts(reading)
    except NonconvexError:
        if not read_again(reading):
            raise
    else:
        if not (verdicts.undecided and read_again(reading)):
            return verdicts
    return Verdicts(reading)
