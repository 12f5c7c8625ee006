"""The blocks in shards, one for each of the executor's workers, where they stay with their bases.

A pass sends x, and gets back the entries of the solutions and the multipliers that are not zero. The cuts are made
from those in this process, so no bound rests on a worker.
"""

import threading
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple, Self

import numpy as np

from volcut.decomposition.blocks import Blocks, Pass
from volcut.decomposition.oracle import Solver
from volcut.decomposition.solver import BlockSolver
from volcut.parallel.residents import can_host, hosted
from volcut_oracles.external.replies import Reply
from volcut_oracles.support.arrays import Array, distinct
from volcut_oracles.support.process import one_blas_thread

_BYTES_AN_ENTRY = 12


class _Packed(NamedTuple):
    """A vector as one bit for each entry, and those that are not zero."""

    marks: Array
    values: Array
    size: int

    @staticmethod
    def of(vector: Array) -> "_Packed":
        marks = vector != 0
        return _Packed(np.packbits(marks), vector[marks], len(vector))

    def unpacked(self) -> Array:
        vector = np.zeros(self.size, self.values.dtype)
        vector[np.unpackbits(self.marks, count=self.size).view(bool)] = self.values
        return vector


@dataclass(frozen=True)
class _Passes(Reply):
    """The fields of a `Pass`, for each shard in turn."""

    shards: tuple[tuple[_Packed, ...], ...]

    @classmethod
    def _rules(cls, replies: Sequence[Self]) -> dict[str, object]:
        return {"shards": tuple(shard for reply in replies for shard in reply.shards)}


class Shard:
    """A run of the blocks. It copies them only when it is asked or sent, and travels without its bases."""

    def __init__(self, blocks: Blocks, run: range, first_column: int, feas_tol: float) -> None:
        self._blocks = blocks
        self._run = run
        self._first_column = first_column
        self._feas_tol = feas_tol
        self._lock = threading.Lock()
        self._solver: BlockSolver | None = None

    def _own(self) -> Blocks:
        return self._blocks if len(self._run) == len(self._blocks) else self._blocks[np.array(self._run)]

    def __reduce__(self) -> tuple[Any, ...]:
        return Shard, (self._own(), range(len(self._run)), self._first_column, self._feas_tol)

    def __sizeof__(self) -> int:
        """Dask decides by this what to spill and what to move."""
        return _BYTES_AN_ENTRY * int(self._blocks.rows.a.nnz + self._blocks.ties.nnz + self._blocks.costs.size)

    def answer(self, values: bytes, question: str, args: Sequence[Any]) -> Reply:
        """The cost is the number of an aim, or else that of all blocks."""
        x, key, cost = args
        with self._lock, np.errstate(all="ignore"), one_blas_thread():
            self._solver = self._solver or BlockSolver(self._own(), self._feas_tol)
            costs = self._solver.blocks.costs
            own = costs[cost] if isinstance(cost, int) else cost.unpacked()[self._first_column :][: costs.shape[1]]
            found: Pass = getattr(self._solver, question)(x, key, own)
        return _Passes((tuple(map(_Packed.of, (found.y, found.z, found.found))),))


def _shards(blocks: Blocks, feas_tol: float, count: int) -> list[Shard]:
    """With about the same number of entries in each."""
    entries = blocks.rows.a.indptr[blocks.row_starts] + blocks.row_starts
    inner = np.searchsorted(entries, entries[-1] * np.arange(1, count) / count)
    edges = distinct(np.concatenate([[0], inner, [len(blocks)]])).tolist()
    return [Shard(blocks, range(first, end), blocks.column_starts[first], feas_tol) for first, end in pairwise(edges)]


class SpreadSolver:
    def __init__(self, blocks: Blocks, ask: Callable[..., _Passes]) -> None:
        self._costs = blocks.costs
        self._ask = ask

    def _pass(self, question: str, x: Array, key: object, cost: Array) -> Pass:
        aim = next((aim for aim, own in enumerate(self._costs) if np.array_equal(own, cost)), None)
        shards = self._ask(question, x, key, _Packed.of(cost) if aim is None else aim).shards
        return Pass(*(np.concatenate([each.unpacked() for each in field]) for field in zip(*shards, strict=True)))

    def at(self, x: Array, key: object, cost: Array) -> Pass:
        return self._pass("at", x, key, cost)

    def along(self, direction: Array, key: object, cost: Array) -> Pass:
        return self._pass("along", direction, key, cost)


@contextmanager
def block_solver(blocks: Blocks, feas_tol: float, executor: Any) -> Iterator[Solver]:
    """Afterwards, the workers hold nothing of the blocks."""
    if not can_host(executor):
        yield BlockSolver(blocks, feas_tol)
        return
    with hosted(executor, lambda count: _shards(blocks, feas_tol, count)) as ask:
        yield SpreadSolver(blocks, ask)
