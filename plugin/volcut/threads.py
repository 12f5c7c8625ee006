"""BLAS threads slow small matrices down, so the methods' own algebra runs on one."""

import threading
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


class _Limiter:
    """The thread counts are global, so solves in several threads share one limit and the last restores it."""

    def __init__(self) -> None:
        self._lock = threading.Lock()
        self._users = 0
        self._saved: list[int] = []

    @contextmanager
    def __call__(self, wanted: bool = True) -> Iterator[None]:
        if not wanted:
            yield
            return
        with self._lock:
            self._users += 1
            if self._users == 1:
                self._saved = [library.get_num_threads() for library in _libraries()]
                self._set([1] * len(self._saved))
        try:
            yield
        finally:
            with self._lock:
                self._users -= 1
                if not self._users:
                    self._set(self._saved)

    @staticmethod
    def _set(counts: list[int]) -> None:
        for library, count in zip(_libraries(), counts, strict=True):
            library.set_num_threads(count)


one_blas_thread = _Limiter()
