"""The only module that changes settings of the whole process: BLAS threads, and the thresholds of malloc.

Solves in several threads share each setting. The last one to leave, however it does, puts it back. A forked child
has only the thread that forked, so it inherits no other's wishes or locks.
"""

import ctypes
import os
import platform
import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager, contextmanager, nullcontext
from functools import cache, cached_property, partial
from typing import Any, Generic, TypeVar

from threadpoolctl import ThreadpoolController

T = TypeVar("T")

_TRIM, _MMAP = -1, -3  # glibc's numbers for the two thresholds
_DEFAULT_MMAP = 2**17
_RAISED = {_TRIM: 2**30, _MMAP: 2**25}  # bytes; glibc takes no higher threshold for mapping

_at_fork = getattr(os, "register_at_fork", lambda **hooks: None)


class _Setting(Generic[T]):
    """While there are wishes, the least one holds."""

    def __init__(self, read: Callable[[], T], write: Callable[[T], None], granting: Callable[[int], T]) -> None:
        self._read = read
        self._write = write
        self._granting = granting
        self._lock = threading.RLock()
        self._wishes: dict[tuple[int, object], int] = {}
        self._granted: int | None = None
        self._saved: T | None = None
        _at_fork(before=self._lock.acquire, after_in_parent=self._lock.release, after_in_child=self._forked)

    def _forked(self) -> None:
        self._lock.release()
        for key in [key for key in self._wishes if key[0] != threading.get_ident()]:
            self._change(partial(self._wishes.pop, key))

    @contextmanager
    def wished(self, wish: int) -> Iterator[None]:
        key = threading.get_ident(), object()
        try:
            self._change(lambda: self._wishes.setdefault(key, wish))
            yield
        finally:
            self._change(lambda: self._wishes.pop(key, None))

    def _change(self, change: Callable[[], object]) -> None:
        """Ctrl-C may come between any two lines, so the user's value is forgotten only once it is back."""
        with self._lock:
            change()
            least = min(self._wishes.values(), default=None)
            if least is None and self._saved is not None:
                self._granted = None
                self._write(self._saved)
                self._saved = None
            elif least is not None and least != self._granted:
                self._saved = self._read() if self._saved is None else self._saved
                self._write(self._granting(least))
                self._granted = least


def _leaving_no_claim() -> AbstractContextManager[object]:
    """Threadpoolctl gives OpenBLAS to the thread that sets it, and ignores all others until a limit's block ends."""
    return _controller().select().limit()


@cache
def _controller() -> ThreadpoolController:
    """Finding the libraries takes the longer the more a process has loaded."""
    return ThreadpoolController()


@cache
def blas_libraries() -> list[Any]:
    return list(_controller().select(user_api="blas").lib_controllers)


def _set_threads(counts: list[int]) -> None:
    with _leaving_no_claim():
        for library, count in zip(blas_libraries(), counts, strict=True):
            library.set_num_threads(count)


_BLAS = _Setting(
    lambda: [library.get_num_threads() for library in blas_libraries()],
    _set_threads,
    lambda count: [count] * len(blas_libraries()),
)


def blas_threads(count: int | None) -> AbstractContextManager[None]:
    """None leaves them as they are."""
    return _BLAS.wished(count) if count else nullcontext()


def one_blas_thread(wanted: bool = True) -> AbstractContextManager[None]:
    """For all but large factorisations and the user's own code.

    More threads slow small matrices down, and on a busy machine they wait for each other in every product.
    """
    return blas_threads(1 if wanted else None)


@cache
def _fixed_thresholds() -> dict[int, int]:
    """Those that the environment has fixed. None have to be raised if glibc adapts them itself."""
    trim = os.environ.get("MALLOC_TRIM_THRESHOLD_", "")
    mmap = os.environ.get("MALLOC_MMAP_THRESHOLD_", str(_DEFAULT_MMAP))
    applies = trim.isdigit() and mmap.isdigit() and platform.libc_ver()[0] == "glibc"
    return {_TRIM: int(trim), _MMAP: int(mmap)} if applies and int(trim) < _RAISED[_TRIM] else {}


def _set_thresholds(thresholds: dict[int, int]) -> None:
    for key, value in thresholds.items():
        ctypes.CDLL(None).mallopt(key, value)


_HEAP = _Setting(_fixed_thresholds, _set_thresholds, lambda _: _RAISED)


def reused_heap() -> AbstractContextManager[None]:
    """Lets a task reuse its temporary arrays' memory.

    Dask starts its workers with `MALLOC_TRIM_THRESHOLD_`, under which glibc gives every freed array back to the system
    at once. The page faults then take twice as long as a pass over the data. So that waits until the task has ended.
    """
    return _HEAP.wished(1) if _fixed_thresholds() else nullcontext()


def _unlock_cached_properties() -> None:
    """Before Python 3.12 each has one lock for all objects, which a thread that is now gone may have held."""
    modules = [module for name, module in list(sys.modules.items()) if name.startswith("volcut") and module]
    for kind in {each for module in modules for each in vars(module).values() if isinstance(each, type)}:
        for member in vars(kind).values():
            if isinstance(member, cached_property):
                vars(member)["lock"] = threading.RLock()


if sys.version_info < (3, 12):
    _at_fork(after_in_child=_unlock_cached_properties)
