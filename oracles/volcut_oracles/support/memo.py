"""The results of steps that read only a model's structure, which the next solve of a small model asks for again.

Inputs are compared with copies, bit by bit. So no change of a parameter or of the user's arrays can make a result
stale, and a solve gives the same answer with a memo as without.
"""

from collections import deque
from collections.abc import Callable
from dataclasses import is_dataclass
from functools import cache
from operator import attrgetter
from typing import Any, Generic, TypeVar

import numpy as np
import scipy.sparse as sp

T = TypeVar("T")

UNKEPT = ...
"""With this among its inputs, a result is not kept."""

_MOST_BYTES = 400_000  # of the inputs; in a larger model Python's own time hardly counts, and memory does
_SEQUENCES = (tuple, list)
_PLAIN = (int, float, str, slice, frozenset, type, type(None), np.generic)


@cache
def _pieces_of(kind: type) -> Callable[[Any], Any] | None:
    """What reads the pieces of a sparse matrix or of a dataclass."""
    if issubclass(kind, sp.csr_array | sp.csc_array):
        return attrgetter("__class__", "shape", "data", "indices", "indptr")
    if is_dataclass(kind):
        return attrgetter("__class__", *(kind.__dataclass_fields__ or ["__class__"]))
    return None


def _copied(inputs: Any) -> list[Any] | None:
    """A flat copy. None if they are too large, or hold something that it cannot read."""
    flat: list[Any] = []
    pending = [inputs]
    left = _MOST_BYTES
    while pending:
        item = pending.pop()
        kind: type = type(item)
        if kind is bytes:
            if (left := left - len(item)) < 0:
                return None
            flat.append(item)
        elif isinstance(item, np.ndarray):
            if (left := left - item.nbytes) < 0 or (dtype := item.dtype).hasobject:
                return None
            flat += (item.shape, dtype.char, item.tobytes())
        elif isinstance(item, _SEQUENCES):
            flat.append(len(item))
            pending += item
        elif isinstance(item, _PLAIN):
            flat += (kind, item)
        elif pieces := _pieces_of(kind):
            pending += pieces(item)
        else:
            return None
    return flat


class Memo(Generic[T]):
    """For one step: its latest results. Those who get one must not change it."""

    def __init__(self, count: int = 4) -> None:
        """By default, enough for a few models that are solved in turn."""
        self._entries: deque[tuple[list[Any], T]] = deque(maxlen=count)

    def find(self, inputs: Any) -> tuple[T | None, Callable[[T], None] | None]:
        """The result for these inputs. Or else what takes one in, unless they cannot be kept."""
        if (key := _copied(inputs)) is None:
            return None, None
        for known, result in tuple(self._entries):  # another thread may add one
            if known == key:
                return result, None
        return None, lambda result: self._entries.appendleft((key, result))

    def get(self, inputs: Any, make: Callable[[], T]) -> T:
        """`inputs` are all that `make` reads: numbers, arrays, and lists and dataclasses of those."""
        result, keep = self.find(inputs)
        if result is None:
            result = make()
        if keep:
            keep(result)
        return result
