"""Runs native code that cannot be interrupted, such as another solver's, on a thread of its own.

Python handles Ctrl-C only between its own instructions, so the calling thread must stay free. The thread
also takes HiGHS's scheduler with it, which would otherwise fix the `threads` of the user's later HiGHS solves.
"""

import time
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor, wait
from contextlib import contextmanager
from contextvars import copy_context
from typing import TypeVar

T = TypeVar("T")

_GLANCE = 0.1  # seconds between looks at the clock and at pending signals
_GRACE = 0.5  # seconds past the deadline in which the solver may stop by its own limit


class Background:
    """One thread for any number of runs. It ends when this object goes."""

    def __init__(self) -> None:
        self._pool = ThreadPoolExecutor(1, "volcut-master")

    @contextmanager
    def running(self, work: Callable[[], T], cancel: Callable[[], None]) -> Iterator[Future[T]]:
        """Work that is left behind is told to `cancel`."""
        future = self._pool.submit(copy_context().run, work)  # NumPy keeps its error state in the context
        try:
            yield future
        finally:
            if not future.done():
                cancel()

    def run(self, work: Callable[[], T], deadline: float, cancel: Callable[[], None] = lambda: None) -> T | None:
        """What `work` returns, or None once the deadline has passed."""
        with self.running(work, cancel) as future:
            for _ in glances(future, deadline):
                pass
            return future.result() if future.done() else None


def glances(future: Future[T], deadline: float) -> Iterator[None]:
    """One after each short wait, until the work is done or the deadline has passed."""
    while not wait([future], _GLANCE).done and time.perf_counter() <= deadline + _GRACE:
        yield
