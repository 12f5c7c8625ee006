"""One term in the place of a long expression that many others share, so that the model stays as sparse as written.

A linear expression becomes a hidden variable and an equality. A convex or concave one becomes a maximum of one entry.
"""

import math
from collections.abc import Callable, Sequence, Set
from dataclasses import replace
from typing import Any

from pyomo.common.numeric_types import native_types

from volcut_oracles.from_pyomo.reading import Reading, Row
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.from_pyomo.walker import Trace

_CLOSING = 10  # terms that each further copy of a product counts as: it becomes an atom of its own


def _key(node: Any, total: Sum) -> object:
    return id(node) if total.is_affine else total  # a second reading may know more of a nonlinear one


class Abbreviations:
    """`roots` are all expressions that remain to be read, each with its component. `crowded` nodes are never copied.

    `parts` gives nodes that hold the same variables as a root, and are quicker to search.
    """

    def __init__(
        self,
        reading: Reading,
        roots: Sequence[tuple[Any, Any]],
        crowded: Set[int],
        parts: Callable[[Any, Any], Sequence[Any]],
    ) -> None:
        self._crowded = crowded
        self._reading = reading
        self._roots = roots
        self._parts = parts
        self._copied: set[Sum] = set()
        self._short: dict[object, tuple[Any, Sum | None]] = {}
        """Each node, and what stands for it if anything can."""

    def __call__(self, node: Any, total: Sum) -> Sum:
        """What stands for this use of a long expression: itself, as long as the copies are few."""
        walker = self._reading.walker
        if _key(node, total) not in self._short:
            price = total.pieces + _CLOSING * len(total.products) * (total in self._copied)
            if walker.allowance >= price and id(node) not in self._crowded:
                walker.allowance -= price
                self._copied.add(total)
                return total
        used = self.shortened(node, total)
        walker.trace.uses.append((node, total, used))
        return used

    def shortened(self, node: Any, total: Sum, known: Sum | None = None) -> Sum:
        """Itself only if nothing can stand for it. `known` stood for this very sum in an earlier reading."""
        key = _key(node, total)
        if key not in self._short:
            self._short[key] = node, self._variable(node, total) if total.is_affine else known or self._atom(total)
        _, short = self._short[key]
        if short is None or short is total:
            return total
        self._reading.abbreviated.add(id(node))
        return short

    def _variable(self, node: Any, total: Sum) -> Sum | None:
        reading = self._reading
        self._enlist()
        if len(reading.abbreviations) >= len(reading.walker.variables):
            return None  # the model is one of few variables and much data
        scale = 2.0 ** math.frexp(max(map(abs, total.linear.values())))[1] / 2
        terms = {slot: weight / scale for slot, weight in total.linear.items()}
        start = sum(weight * reading.start(slot) for slot, weight in terms.items())
        user = reading.walker.component

        def name() -> str:
            return str(node.name) if node.is_named_expression_type() else f"a sum in {user.name}"

        slot = reading.new_variable(name, -math.inf, math.inf, start)
        reading.abbreviations.append(Row(reading.hidden[-1], None, Sum(linear=terms | {slot: -1.0}), 0.0, 0.0))
        return Sum(total.constant, {slot: scale})

    def _atom(self, total: Sum) -> Sum | None:
        walker = self._reading.walker
        walker.took_on_trust = False
        closed = walker.close(replace(total, closed=None))
        if walker.took_on_trust or closed.is_affine or not (closed.convex or closed.concave):
            return None
        sign = 1.0 if closed.convex else -1.0
        return walker.maximum([closed.times(sign)]).times(sign)

    def _enlist(self) -> None:
        """Give each of the user's variables its slot, since those of hidden ones follow."""
        walker = self._reading.walker
        current = walker.component, walker.trace
        walker.trace = Trace()
        seen = set()
        for walker.component, root in self._roots:
            pending = list(reversed(self._parts(walker.component, root)))
            while pending:
                node = pending.pop()
                if node.__class__ in native_types or not getattr(node, "is_potentially_variable", bool)():
                    continue
                if node.is_variable_type():
                    if not walker.scope.seen(node).fixed:
                        walker.slot(node)
                elif node.is_expression_type() and id(node) not in seen:
                    walker.clock.check()
                    seen.add(id(node))
                    pending += reversed(walker.children(node))
        self._roots = ()
        walker.component, walker.trace = current
