"""How much memory this process may take, and the refusal of a model that needs more."""

import os
import sys
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

from volcut_oracles.support.errors import TooLargeError

_IF_UNKNOWN = 16e9
_SURELY_THERE = 5e8  # a smaller need is not worth a look
_OF_CONTAINER = ("/sys/fs/cgroup/memory.max", "/sys/fs/cgroup/memory/memory.limit_in_bytes")

# The peak of a whole solve, measured at orders of 600 and 1,000 and rounded down: max-cut took 790 bytes an entry,
# and models with a sign or a square on each entry 1,900 to 2,300.
_BYTES_AN_ENTRY = 700
_BYTES_A_TERM = 1200
MOST_CUT_VARIABLES = 400
"""Cuts suit so few, whatever the matrices are, and take far less memory."""
LEAST_COUNTED_ORDER = 12
"""The entries of smaller matrices cost what any rows cost, and are never why a model is refused."""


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


def matrix_bytes(entries: float, terms: float = 0.0) -> float:
    """For kept matrices with so many entries in all, beside so many rows and terms of other kinds."""
    return _BYTES_AN_ENTRY * entries + _BYTES_A_TERM * min(terms, entries)


def check_matrix_memory(matrices: Sequence[tuple[int, int]], terms: float = 0.0) -> None:
    """Each is given by its order and its number of entries."""
    if matrices:
        entries = sum(count for _, count in matrices)
        check_memory(
            matrix_bytes(entries, terms),
            f"A model with matrices of order up to {max(matrices)[0]:,}, and {entries:,} entries in them,",
            "Split a large matrix into smaller ones, such as the cliques of its pattern, or use a larger machine.",
        )
