"""The time limit and Ctrl-C, also around native code that knows of neither.

Python handles Ctrl-C only between its own instructions. So a long native call runs on a thread of its own, while the
calling thread glances at the clock, and leaves the call behind when it must. The thread also takes HiGHS's scheduler
with it, which would otherwise fix the `threads` of the user's later HiGHS solves.
"""

import math
import time
from collections.abc import Callable, Generator, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import ContextVar, copy_context
from dataclasses import dataclass
from typing import TypeVar

T = TypeVar("T")

_GLANCE = 0.1  # seconds between looks at the clock and at pending signals
_GRACE = 0.5  # seconds past the deadline in which a solver stops by its own limit, or a small model reaches a method
_BRIEF = 1e9  # operations that take a small part of a second


class OutOfTimeError(Exception):
    """The time limit came, or would come, in the middle of a step."""


def _nothing() -> None:
    pass


_at_glance: ContextVar[Callable[[], None]] = ContextVar("at_glance", default=_nothing)


@contextmanager
def at_each_glance(action: Callable[[], None]) -> Iterator[None]:
    """What this thread does while it waits for native code. If the action raises, that code is left behind."""
    token = _at_glance.set(action)
    try:
        yield
    finally:
        _at_glance.reset(token)


class NativeThread:
    """One thread for any number of calls. It ends when this object goes."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, "volcut-native")

    def glances(
        self, work: Callable[[], T], deadline: float, cancel: Callable[[], None] = _nothing
    ) -> Generator[None, None, T]:
        """One after each short wait. Raises `OutOfTimeError`. Work that is left behind is told to `cancel`."""
        context = copy_context()  # NumPy keeps its error state there
        context.run(_at_glance.set, _nothing)
        future = self._pool.submit(context.run, work)
        try:
            while not wait([future], _GLANCE).done:
                if time.perf_counter() > deadline + _GRACE:
                    raise OutOfTimeError
                yield
                _at_glance.get()()
        finally:
            if not future.done():
                cancel()
        return future.result()

    def run(self, work: Callable[[], T], deadline: float, cancel: Callable[[], None] = _nothing) -> T:
        """The same for a caller with nothing to do meanwhile."""
        glances = self.glances(work, deadline, cancel)
        try:
            while True:
                next(glances)
        except StopIteration as end:
            return end.value
        finally:
            glances.close()


@dataclass
class Clock:
    """For steps that have no point to give if they are cut short."""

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
        return NativeThread().run(work, self.deadline)

    def watched(self, items: Iterable[T]) -> Iterator[T]:
        for item in items:
            self.check()
            yield item
