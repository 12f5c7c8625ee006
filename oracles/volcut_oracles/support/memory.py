"""How much memory this process may take, and the refusal of a model that needs more."""

import os
import sys
from contextlib import suppress
from pathlib import Path

from volcut_oracles.support.errors import TooLargeError

_IF_UNKNOWN = 16e9
_SURELY_THERE = 5e8  # a smaller need is not worth a look
_OF_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")
_BYTES_AN_ENTRY = 700  # of a matrix, from the translation to the audit, as measured at orders of 500 to 2,000


def memory_limit() -> float:
    """In bytes: the least of the machine's memory, the container's, and the cap on this process."""
    if sys.platform == "win32":
        return _IF_UNKNOWN
    import resource

    limits = [os.sysconf("SC_PAGE_SIZE") * os.sysconf("SC_PHYS_PAGES"), resource.getrlimit(resource.RLIMIT_AS)[0]]
    for path in _OF_CONTAINER:
        with suppress(OSError, ValueError):
            limits.append(int(Path(path).read_text()))
    return float(min((limit for limit in limits if limit > 0), default=_IF_UNKNOWN))


def fits(needed: float) -> bool:
    return needed < _SURELY_THERE or needed <= memory_limit()


def check_memory(needed: float, what: str, way_out: str) -> None:
    if not fits(needed):
        raise TooLargeError(
            f"{what} needs about {needed / 1e9:,.1f} GB of memory, and {memory_limit() / 1e9:,.1f} GB is all there is. "
            f"{way_out}"
        )


def check_matrix_memory(entries: float, what: str) -> None:
    """For semidefinite matrices with so many entries in all."""
    way_out = "Split it into smaller matrices, such as the cliques of its pattern, or use a larger machine."
    check_memory(_BYTES_AN_ENTRY * entries, what, way_out)
