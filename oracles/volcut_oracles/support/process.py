"""BLAS threads slow small matrices down, and on a busy machine they wait for each other in every product.

So all but large factorisations and the user's own code run on one.
"""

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
def one_blas_thread(wanted: bool = True) -> Iterator[None]:
    chosen = dict(enumerate(_libraries())) if wanted else {}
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
