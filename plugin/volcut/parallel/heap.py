"""Lets a task reuse its temporary arrays' memory.

Dask starts its workers with `MALLOC_TRIM_THRESHOLD_`, under which glibc gives every freed array back to the system at
once. The page faults then take twice as long as a pass over the data. So that waits until the task has ended.
"""

import ctypes
import os
import platform
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache

_TRIM, _MMAP = -1, -3  # glibc's numbers for the two thresholds
_DEFAULT_MMAP = 2**17
_RAISED = {_TRIM: 2**30, _MMAP: 2**25}  # bytes; glibc takes no higher threshold for mapping

_lock = threading.Lock()
_tasks = 0


@cache
def _thresholds() -> dict[int, int]:
    """Those that the environment has fixed. None have to be raised if glibc adapts them itself."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mmap = os.environ.get("MALLOC_MMAP_THRESHOLD_", str(_DEFAULT_MMAP))
    applies = trim.isdigit() and mmap.isdigit() and platform.libc_ver()[0] == "glibc"
    return {_TRIM: int(trim), _MMAP: int(mmap)} if applies and int(trim) < _RAISED[_TRIM] else {}


def _set(thresholds: dict[int, int]) -> None:
    for key, value in thresholds.items():
        ctypes.CDLL(None).mallopt(key, value)


@contextmanager
def reused_heap() -> Iterator[None]:
    """The thresholds are the process's, so the last of its tasks restores them."""
    global _tasks
    if not _thresholds():
        yield
        return
    with _lock:
        _tasks += 1
        _set(_RAISED)
    try:
        yield
    finally:
        with _lock:
            _tasks -= 1
            if not _tasks:
                _set(_thresholds())
