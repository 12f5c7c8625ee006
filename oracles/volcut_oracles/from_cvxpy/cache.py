"""What is kept of a problem: its data until it is solved, and its translations from one solve to the next."""

import zlib
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.graph.affine import DENSE_FROM, Affine
from volcut_oracles.graph.hollow import Hollow
from volcut_oracles.support.errors import ModelError

Pieces = dict[int, tuple[Any, Affine | Hollow]]
"""Expressions and their translations, by `id`. Holding the expression keeps its id from being reused."""


def _checksum(value: Any, may_round: bool = True) -> int:
    if sp.issparse(value) and value.format in ("csr", "csc"):
        return hash((value.format == "csr", *map(_checksum, (value.data, value.indices, value.indptr))))
    if sp.issparse(value):
        entries = sp.coo_array(value)
        return hash(tuple(map(_checksum, (entries.data, *entries.coords))))
    value = np.asarray(value)
    is_table = value.ndim == 2 and value.size >= DENSE_FROM
    if may_round and is_table and np.isfinite(mixed := value @ _mixers(value.shape[1])).all():
        value = mixed  # many times as fast as reading the bytes
    return zlib.crc32(np.ascontiguousarray(value.T if value.flags.f_contiguous else value).data)


def _mixers(count: int) -> Any:
    return np.random.default_rng(0).uniform(1, 2, count)


def _checksums(problem: cp.Problem) -> list[tuple[str, int]]:
    """Of the arrays that a problem may share with its author, each with what to call it.

    They do not go through BLAS, whose rounding may change with its number of threads.
    """
    found = [(f"a constant of shape {each.shape}", _checksum(each.value, False)) for each in problem.constants()]
    for variable in problem.variables():
        arrays = [bound for bound in variable.bounds or () if isinstance(bound, np.ndarray)]
        found += [(f"a bound of {variable.name()}", _checksum(array, False)) for array in arrays]
    return found


class Snapshot:
    """What `get_problem_data` returns: a problem, and the values that its parameters had then.

    Constants are not copied, since they may fill the memory. So a change to one can only be refused.
    """

    def __init__(self, problem: cp.Problem) -> None:
        self.problem = problem
        self.parameters = private.with_values(problem.parameters())
        self._checksums = _checksums(problem) if private.is_solved_later() else None

    def check(self) -> None:
        if self._checksums is None:
            return
        for (name, then), (_, now) in zip(self._checksums, _checksums(self.problem), strict=True):
            if then != now:
                raise ModelError(
                    f"Since get_problem_data, {name} was changed in place. Call that again, or use a cp.Parameter."
                )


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
