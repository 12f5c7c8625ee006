"""BLAS threads slow small matrices down, so the methods' own algebra runs on one."""

import threading
from collections import Counter
from collections.abc import Iterator
from contextlib import contextmanager
from functools import cache
from typing import Any

from threadpoolctl import ThreadpoolController

# The thread counts are global, so solves in several threads share each limit, and the last restores it.
_lock = threading.Lock()
_users: Counter[int] = Counter()
_saved: dict[int, int] = {}


@cache
def _libraries() -> list[Any]:
    return list(ThreadpoolController().select(user_api="blas").lib_controllers)


@contextmanager
def one_blas_thread(wanted: bool = True, spare_numpy: bool = False) -> Iterator[None]:
    """With `spare_numpy`, NumPy's products keep their threads and only other BLAS libraries lose theirs.

    The wheels of NumPy and SciPy each bring a library, and the idle threads of one starve the other.
    """
    chosen = dict(enumerate(_libraries())) if wanted else {}
    if spare_numpy:
        others = {key: library for key, library in chosen.items() if "numpy" not in library.filepath}
        chosen = others if len(others) < len(chosen) else {}
    with _lock:
        for key, library in chosen.items():
            _users[key] += 1
            if _users[key] == 1:
                _saved[key] = library.get_num_threads()
                library.set_num_threads(1)
    try:
        yield
    finally:
        with _lock:
            for key, library in chosen.items():
                _users[key] -= 1
                if not _users[key]:
                    library.set_num_threads(_saved[key])
