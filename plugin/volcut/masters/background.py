"""Runs another solver's native code on a thread of its own.

Python handles Ctrl-C only between its own instructions, so the calling thread must stay free. The thread
also takes HiGHS's scheduler with it, which would otherwise fix the `threads` of the user's later HiGHS solves.
"""

import time
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor, wait
from typing import TypeVar

T = TypeVar("T")

_GLANCE = 0.1  # seconds between looks at the clock and at pending signals
_GRACE = 0.5  # seconds past the deadline in which the solver may stop by its own limit


def run_in_background(work: Callable[[], T], deadline: float, cancel: Callable[[], None] = lambda: None) -> T | None:
    """What `work` returns, or None once the deadline has passed. Work that is left behind is told to `cancel`."""
    pool = ThreadPoolExecutor(1, "volcut-master")
    future = pool.submit(work)
    try:
        while not wait([future], _GLANCE).done:
            if time.perf_counter() > deadline + _GRACE:
                return None
        return future.result()
    finally:
        if not future.done():
            cancel()
        pool.shutdown(wait=False)
