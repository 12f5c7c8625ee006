"""Data of this process that stays on the executor's workers for one solve."""

import os
from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from contextlib import ExitStack, contextmanager
from typing import Any

from volcut.parallel.hosts import Host, InProcess, Question, Resident
from volcut.parallel.pool import Lodger
from volcut.parallel.workers import is_dask
from volcut_oracles.support.clock import oracle_clock


def can_host(executor: Any) -> bool:
    """Of any other executor, nothing says how to reach the same worker twice."""
    return is_dask(executor) or isinstance(executor, ThreadPoolExecutor | ProcessPoolExecutor)


def _size(pool: Any) -> int:
    """The pools have no public name for it."""
    return int(getattr(pool, "_max_workers", os.cpu_count() or 1))


@contextmanager
def hosted(executor: Any, divided: Callable[[int], Sequence[Resident]]) -> Iterator[Callable[..., Any]]:
    """`divided` makes the residents for so many workers. What this gives asks all, and merges the replies."""
    host: Host
    threads = None
    with ExitStack() as stack:
        if is_dask(executor):
            from volcut.parallel.cluster import sent_to  # Dask is an extra

            host = stack.enter_context(sent_to(executor, divided))
        elif isinstance(executor, ThreadPoolExecutor):
            host, threads = InProcess(divided(_size(executor))), executor
        else:
            lodgers = []
            for resident in divided(_size(executor)):
                lodgers.append(Lodger(executor, resident))
                stack.callback(lodgers[-1].dismiss)
            host, threads = InProcess(lodgers), ThreadPoolExecutor(len(lodgers), "volcut-lodger")
            stack.callback(threads.shutdown, wait=False)
        yield lambda name, *args: host.ask(Question(b"", name, args), threads, oracle_clock())
