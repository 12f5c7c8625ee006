"""The time limit, for steps that have no point to give if they are cut short."""

import math
import time
from collections.abc import Callable, Iterable, Iterator
from dataclasses import dataclass
from typing import TypeVar

from volcut_oracles.support.background import Background

T = TypeVar("T")

_GRACE = 0.5  # seconds, in which a small model still reaches a method, and so gets a point and a bound
_BRIEF = 1e9  # operations that take a small part of a second


class OutOfTimeError(Exception):
    """The time limit came, or would come, in the middle of a step."""


@dataclass
class Clock:
    deadline: float = math.inf
    """On the scale of `time.perf_counter`."""

    def check(self) -> None:
        if time.perf_counter() > self.deadline:
            raise OutOfTimeError

    def with_grace(self) -> "Clock":
        return Clock(self.deadline + _GRACE)

    def stop(self) -> None:
        """Raise nothing from now on. Once a method has begun, a limit must end with its best point."""
        self.deadline = math.inf

    def run(self, work: Callable[[], T], operations: float) -> T:
        """What `work` returns. If it may be long it gets a thread, which is left behind at the deadline.

        So it must change nothing that others read. SciPy's LAPACK routines, unlike NumPy's, hold the interpreter's
        lock, and each call of one must be short.
        """
        if operations < _BRIEF or self.deadline == math.inf:
            return work()
        self.check()
        if (results := Background().run(lambda: [work()], self.deadline)) is None:
            raise OutOfTimeError
        return results[0]

    def watched(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            self.check()
            yield item
