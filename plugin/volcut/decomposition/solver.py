"""A pass over some blocks, each run of them by the solver that suits it. It keeps their bases, and nothing else."""

import threading
from functools import partial
from itertools import pairwise
from typing import Any

import numpy as np

from volcut.decomposition import bunching, kinds
from volcut.decomposition.blocks import Blocks, Pass, Question
from volcut.decomposition.bunching import Bunches, TooManyBasesError
from volcut.decomposition.curved import CurvedBlocks
from volcut.decomposition.linear import Batches
from volcut.masters.base import LinearProgram, Verdict
from volcut.masters.highs_series import Series, Solved
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import NativeThread, OutOfTimeError, oracle_clock

_LEAST_ALIKE = 3
_TOLERANCE_SHARE = 0.1  # of `feas_tol`. With much less, a vertex of the first stage would leave a block infeasible
_FINEST = 1e-10  # the least that HiGHS takes
_CURVED, _UNLIKE = 0, -1


def _runs(blocks: Blocks) -> Array:
    """A number for each block, which those that go to one solver share."""
    matrices = kinds.by_matrix(blocks)
    return np.where((np.bincount(matrices)[matrices] >= _LEAST_ALIKE) | (matrices == _CURVED), matrices, _UNLIKE)


def in_runs(blocks: Blocks) -> Array:
    """An order of the blocks in which those that are alike follow each other."""
    return np.argsort(_runs(blocks), kind="stable")


class BlockSolver:
    def __init__(self, blocks: Blocks, feas_tol: float) -> None:
        self.blocks = blocks
        self._curved: list[CurvedBlocks] = []
        self._linear: list[Batches | Bunches] = []
        self._thread = NativeThread()
        self._series = Series(tolerance := max(_TOLERANCE_SHARE * feas_tol, _FINEST))
        runs, costs = _runs(blocks), kinds.by_costs(blocks)
        for first, end in pairwise(np.flatnonzero(np.diff(runs, prepend=-2, append=-2)).tolist()):
            is_small = blocks.heights[first] <= bunching.MOST_ROWS and end - first >= bunching.LEAST_BLOCKS
            if runs[first] == _CURVED:
                self._curved.append(CurvedBlocks(blocks, first, end, feas_tol))
            elif runs[first] != _UNLIKE and is_small and (costs[first:end] == costs[first]).all():
                self._linear.append(Bunches(blocks, first, end, tolerance))
            else:
                self._linear.append(Batches(blocks, first, end, alike=runs[first] != _UNLIKE))

    def at(self, x: Array, key: object, cost: Array) -> Pass:
        blocks = self.blocks
        return self._solve(Question(key, cost, blocks.rows.b - blocks.ties @ x, blocks.lower, blocks.upper))

    def along(self, direction: Array, key: object, cost: Array) -> Pass:
        """For the best rates of the blocks' variables along a ray."""
        blocks = self.blocks
        lower, upper = (np.where(np.isfinite(each), 0.0, each) for each in (blocks.lower, blocks.upper))
        return self._solve(Question(key, cost, -(blocks.ties @ direction), lower, upper, is_ray=True))

    def _solve(self, question: Question) -> Pass:
        found = Pass.over(self.blocks)
        deadline = oracle_clock().deadline
        if self._linear:
            is_left = threading.Event()
            self._thread.run(partial(self._solve_linear, question, found, deadline, is_left), deadline, is_left.set)
        for solver in self._curved:
            solver.solve(question, found)
        return found

    @np.errstate(all="ignore")
    def _solve_linear(self, question: Question, into: Pass, deadline: float, is_left: threading.Event) -> None:
        def solve(program: LinearProgram, basis: Any) -> Solved:
            if is_left.is_set() or (solved := self._series.solve(program, basis, deadline)).verdict is Verdict.LIMIT:
                raise OutOfTimeError
            return solved

        for number, solver in enumerate(self._linear):
            try:
                solver.solve(question, into, solve)
            except TooManyBasesError:
                assert isinstance(solver, Bunches)
                self._linear[number] = Batches(self.blocks, *solver.span, alike=True)
                self._linear[number].solve(question, into, solve)
