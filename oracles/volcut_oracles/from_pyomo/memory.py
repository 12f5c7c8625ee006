"""The walks of one reading, for the next reading of the same model.

Pyomo's expressions never change, but for what their parameters, variables and named expressions hold. A walk is
replayed only if all of those that it met are as they were. Convexity is judged anew either way,
since a parameter or a bound can change any verdict on it.
"""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from itertools import compress, repeat
from operator import attrgetter, is_
from typing import Any

from volcut_oracles.from_pyomo.evaluation import constant_value
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.from_pyomo.walker import Trace, Walker, is_long

_is_fixed = attrgetter("fixed")


@dataclass(frozen=True, slots=True)
class Walk:
    source: Any
    """What was walked. Its id is only a safe key while it lives."""
    total: Sum
    trace: Trace
    variables: list[Any]
    """Those in the slots of the trace."""
    box: list[list[float]] | None
    """Their bounds, unless the sum holds whatever these are."""
    allowance: int

    @property
    def is_current(self) -> bool:
        trace = self.trace
        return (
            all(node.args[0] is held for node, held in trace.named)
            and all(map(_is_fixed, trace.fixed))
            and all(constant_value(expression) == value for expression, value in trace.numbers)
        )


Walks = Mapping[int, Walk]
"""By the id of their source."""


class Memory:
    def __init__(self, walker: Walker, earlier: Walks) -> None:
        self._walker = walker
        self._earlier = earlier
        self._replayed: set[object] = set()
        self.walks: dict[int, Walk] = {}
        self.shortened: Callable[[Any, Sum, Sum | None], Sum] | None = None
        """That of the reading's `Abbreviations`."""

    def parts(self, expression: Any, source: Any = None) -> Sequence[Any]:
        """Nodes that hold all of its free variables between them."""
        walk = self._earlier.get(id(expression if source is None else source))
        if walk is None or walk.trace.lenders or not walk.is_current:
            return [expression]
        return [*walk.variables, *(node for node, _, _ in walk.trace.uses)]

    def walk(self, expression: Any, source: Any = None) -> Sum:
        """`source` stands for an expression that Pyomo builds anew each time it is asked."""
        source = expression if source is None else source
        walk = self._earlier.get(id(source))
        if walk is None or (total := self._replay(walk)) is None:
            walk = self._record(expression, source)
            total = walk.total
        if walk.trace.is_repeatable:
            self.walks[id(source)] = walk
        return replace(total, closed=None)  # to close it tells what is taken on trust

    def _box(self, slots: Any) -> list[list[float]]:
        return [list(map(side.__getitem__, slots)) for side in (self._walker.lower, self._walker.upper)]

    def _record(self, expression: Any, source: Any) -> Walk:
        walker = self._walker
        before = walker.allowance
        walker.trace = trace = Trace()
        total = walker.walk(expression)
        walker.trace = Trace()
        variables = list(map(walker.variables.__getitem__, trace.slots))
        is_plain = trace.is_linear and total.is_affine and not (trace.shared or trace.lenders)
        box = None if is_plain else self._box(trace.slots)
        return Walk(source, total, trace, variables, box, walker.allowance - before)

    def _replay(self, walk: Walk) -> Sum | None:
        """Leaves the walker as the walk itself would. None if that might give another sum now."""
        walker = self._walker
        trace = walk.trace
        walker.clock.check()
        if not (trace.lenders <= self._replayed and trace.shared.keys().isdisjoint(walker.shared.keys())):
            return None
        if not walk.is_current:
            return None
        slots: list[Any] = list(map(walker.slot_of.get, map(id, walk.variables)))
        if None in slots:
            new = list(compress(walk.variables, map(is_, slots, repeat(None))))
            if any(map(_is_fixed, new)):  # one that has a slot is free
                return None
            walker.enlist(new)
            slots = list(map(walker.slot_of.get, map(id, walk.variables)))
        total = walk.total
        if slots != list(trace.slots):
            if walk.box is not None:
                return None
            moved = dict(zip(trace.slots, slots, strict=True))
            total = Sum(total.constant, {moved.get(slot, slot): weight for slot, weight in total.linear.items()})
        elif walk.box is not None and walk.box != self._box(slots):
            return None
        if trace.uses and not all(self._stands_again(trace, *use) for use in trace.uses):
            return None
        walker.fixed.update((id(variable), (variable, float(variable.value))) for variable in trace.fixed)
        walker.shared.update(trace.shared)
        walker.divisors |= trace.divisors
        walker.allowance += walk.allowance
        self._replayed.add(trace.token)
        return total

    def _stands_again(self, trace: Trace, node: Any, total: Sum, used: Sum) -> bool:
        """Whether the same term stands for a shared node. A hidden variable can, though its weights have changed."""
        known = self._walker.shared.get(id(node)) or trace.shared.get(id(node))
        if known is None or self.shortened is None:
            return False
        _, present, _ = known
        if present is not total and not (trace.is_linear and present.is_affine and is_long(present)):
            return False
        now = self.shortened(node, present, used if present is total else None)
        return now is used or (now is not present and used.is_affine and now.is_same(used))


def abbreviated_in(walks: Walks) -> set[int]:
    """The ids of the shared nodes for which something else stood."""
    return {id(node) for walk in walks.values() for node, total, used in walk.trace.uses if used is not total}


def lasting(walks: Walks, walker: Walker) -> Walks:
    """Those that may be replayed. Sums remember their ranges, and what the rows implied may not hold next time."""
    return {key: walk for key, walk in walks.items() if walk.box is None} if walker.leans_on_rows else walks
