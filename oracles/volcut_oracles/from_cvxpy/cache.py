"""What is kept of a problem: its data until it is solved, and its translations from one solve to the next."""

import zlib
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.lasting import LongSum
from volcut_oracles.from_cvxpy.reader import Rewriting
from volcut_oracles.from_cvxpy.variables import Placed
from volcut_oracles.graph.affine import DENSE_FROM, Affine
from volcut_oracles.graph.hollow import Hollow
from volcut_oracles.model import Model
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
        self.successors: dict[int, list[int]] = {}
        """By id, the variables that CVXPY's reductions have put in the place of the user's."""
        self.is_solved_later = private.is_solved_later()
        self._checksums = _checksums(problem) if self.is_solved_later else None

    def check(self) -> None:
        if self._checksums is None:
            return
        for (name, then), (_, now) in zip(self._checksums, _checksums(self.problem), strict=True):
            if then != now:
                raise ModelError(
                    f"Since get_problem_data, {name} was changed in place. Call that again, or use a cp.Parameter."
                )


@dataclass(frozen=True)
class Base:
    """A translator's state when it has done all that holds no parameter. Nothing in it changes afterwards."""

    model: Model
    """Without the constraints of the variables' attributes, whose bounds are read at each solve."""
    hidden: dict[int, Placed]
    entered: dict[int, list[Any]]
    """By the constraint's number."""
    rewritings: dict[int, Rewriting]
    pieces: Pieces
    sums: dict[int, LongSum]


class Cache:
    """What holds no parameter. Ids mean nothing in a pickle or a copy, so it must enter none."""

    def __init__(self) -> None:
        self.base: Base | None = None
        self.audit_steps: list[Any] = []
        self._roots: list[Any] = []
        self._short: list[Any] = []
        self._others: list[Any] = []
        self._made_for: object = None

    def _state(self) -> object:
        return [value.tobytes() for value in self._short], [_checksum(value) for value in self._others]

    def keep(self, base: Base, problem: cp.Problem, values: list[Any]) -> None:
        """`values` are those of the constants that went into it."""
        self.base = base
        self._roots = [problem.objective.expr, *problem.constraints]
        self._short, self._others = [], []
        for value in values:
            is_short = isinstance(value, np.ndarray | np.generic) and value.size < DENSE_FROM
            (self._short if is_short else self._others).append(value)
        self._made_for = self._state()

    def check(self, problem: cp.Problem) -> None:
        """Forget all if the problem is another, or if the value of a constant was changed in place."""
        roots = [problem.objective.expr, *problem.constraints]
        if [*map(id, roots)] != [*map(id, self._roots)] or self._state() != self._made_for:
            self.base = None
            self.audit_steps = []
