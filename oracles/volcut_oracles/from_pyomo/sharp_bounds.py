"""What the linear rows of a model imply about the ranges of its variables and of linear expressions.

These ranges hold at every feasible point, but not at every point that a method asks about. They decide signs, so
unlike `outer_bounds` they are not moved outward: a bound of zero must stay zero. And a row is read again only when
one of its variables has changed, which carries a bound down a long chain of rows.
"""

import math
from collections import defaultdict, deque
from collections.abc import Iterator, Sequence

from volcut_oracles.from_pyomo.terms import EVERYWHERE, Range, Sum
from volcut_oracles.support.arrays import EPSILON
from volcut_oracles.support.clock import Clock

_SWEEPS = 10  # propagation may go on for ever, so it reads each entry this often on average
_PROGRESS = 1e-3  # a bound that moves by a smaller share is not passed on
_CANCELLED = 4 * EPSILON  # a difference this small beside its terms is their rounding error


class SharpBounds:
    """`rows` are affine sums that are at most zero. `lower` and `upper` start as the stated bounds."""

    def __init__(self, rows: Sequence[Sum], lower: Sequence[float], upper: Sequence[float], clock: Clock) -> None:
        self.lower = list(lower)
        self.upper = list(upper)
        self._rows_on: dict[frozenset[int], list[Sum]] = defaultdict(list)
        for row in clock.watched(rows):
            self._rows_on[frozenset(row.linear)].append(row)
        self._propagate(rows, clock)

    def _propagate(self, rows: Sequence[Sum], clock: Clock) -> None:
        readers = defaultdict(list)
        for row in clock.watched(rows):
            for slot, weight in row.linear.items():
                readers[slot, weight > 0].append(row)
        pending = deque(rows)
        waiting = set(rows)
        budget = _SWEEPS * sum(len(row.linear) for row in rows)
        while pending and budget > 0:
            clock.check()
            row = pending.popleft()
            waiting.remove(row)
            budget -= len(row.linear)
            for slot, is_lower, bound in self._bounds_from(row):
                if self._tighten(slot, is_lower, bound):
                    woken = [reader for reader in readers[slot, is_lower] if reader not in waiting]
                    pending.extend(woken)
                    waiting.update(woken)

    def _bounds_from(self, row: Sum) -> Iterator[tuple[int, bool, float]]:
        """Each variable's bound when all other terms are least: its slot, whether it is a lower one, and its value."""
        least = {slot: w * (self.lower if w > 0 else self.upper)[slot] for slot, w in row.linear.items()}
        # The largest term stays out of the sum, since taking it out again would leave its rounding error.
        largest = max(least, key=lambda slot: abs(least[slot]))
        others = [row.constant, *(term for slot, term in least.items() if slot != largest)]
        size = sum(map(abs, others))
        if not math.isfinite(size):
            return
        rest = math.fsum(others)
        for slot in least if math.isfinite(least[largest]) else [largest]:
            total = rest if slot == largest else rest - least[slot] + least[largest]
            weight = row.linear[slot]
            yield slot, weight < 0, -total / weight if abs(total) > EPSILON * size else 0.0

    def _tighten(self, slot: int, is_lower: bool, bound: float) -> bool:
        """Returns whether other rows should hear of it."""
        bounds = self.lower if is_lower else self.upper
        old = bounds[slot]
        bounds[slot] = min(max(bound, self.lower[slot]), self.upper[slot])
        return abs(bounds[slot] - old) > _PROGRESS * abs(bounds[slot])

    def range(self, affine: Sum) -> Range:
        """By the rows that are parallel to it."""
        low, high = EVERYWHERE
        for row in self._rows_on.get(frozenset(affine.linear), ()):
            if ratio := Sum(linear=affine.linear).ratio_to(Sum(linear=row.linear)):
                end = _difference(affine.constant, ratio * row.constant)
                if ratio > 0:
                    high = min(high, end)
                else:
                    low = max(low, end)
        return low, high

    def limits_on(self, slot: int, other: int) -> Iterator[tuple[bool, float, float]]:
        """The rows that bound one variable by `slope * other + offset`: whether from below, slope and offset."""
        for row in self._rows_on.get(frozenset((slot, other)), ()) if slot != other else ():
            weight = row.linear[slot]
            yield weight < 0, -row.linear[other] / weight, -row.constant / weight


def _difference(first: float, second: float) -> float:
    return 0.0 if math.isclose(first, second, rel_tol=_CANCELLED) else first - second
