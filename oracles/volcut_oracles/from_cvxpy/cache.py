"""The translations that a problem with parameters keeps from one solve to the next."""

import zlib
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.affine import DENSE_FROM, Affine

Pieces = dict[int, tuple[Any, Affine]]
"""Expressions and their translations, by `id`. Holding the expression keeps its id from being reused."""


def _checksum(value: Any) -> int:
    if sp.issparse(value) and value.format in ("csr", "csc"):
        return hash((value.format, *map(_checksum, (value.data, value.indices, value.indptr))))
    if sp.issparse(value):
        entries = sp.coo_array(value)
        return hash(tuple(map(_checksum, (entries.data, *entries.coords))))
    value = np.asarray(value)
    if value.ndim == 2 and value.size >= DENSE_FROM and np.isfinite(mixed := value @ _mixers(value.shape[1])).all():
        value = mixed  # many times as fast as reading the bytes
    return zlib.crc32(np.ascontiguousarray(value).data)


def _mixers(count: int) -> Any:
    return np.random.default_rng(0).uniform(1, 2, count)


class Cache:
    """Affine subexpressions that hold no parameter. Ids mean nothing in a pickle or a copy, so it must enter none."""

    def __init__(self) -> None:
        self.pieces: Pieces = {}
        self._made_for: object = None

    def check(self, problem: cp.Problem) -> None:
        """Forget the pieces if the variables are others, or if the value of a constant was changed in place."""
        state = (
            [(variable.id, variable.shape) for variable in problem.variables()],
            [_checksum(constant.value) for constant in problem.constants()],
        )
        if state != self._made_for:
            self.pieces = {}
        self._made_for = state
