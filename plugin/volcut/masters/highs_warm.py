"""One linear program on HiGHS for all nodes of a tree. Each solve starts from the basis of the last."""

import time
from dataclasses import dataclass

import highspy
import numpy as np

from volcut.masters.base import LEAST_SECONDS, LinearProgram, Verdict
from volcut.masters.highs import INTERRUPTIBLE_FROM, VERDICTS, add_rows, loaded
from volcut_oracles.arrays import Array, Matrix
from volcut_oracles.background import Background

_TOLERANCE = 1e-9
_LEAST_PIVOTS = 2000  # a run is taken to cycle after this many,
_PIVOTS = 20  # and this many more for each row and column
_LONG_RUN = 20  # times the size from which a single solve can be interrupted; in a tree, most take a few pivots
_VERDICTS = VERDICTS | {highspy.HighsModelStatus.kObjectiveBound: Verdict.CUT_OFF}


@dataclass(frozen=True)
class Corner:
    verdict: Verdict
    value: float
    point: Array
    reduced_costs: Array


class WarmMaster:
    def __init__(self, program: LinearProgram) -> None:
        tolerances = {"primal_feasibility_tolerance": _TOLERANCE, "dual_feasibility_tolerance": _TOLERANCE}
        self._highs = loaded(program, presolve="off", simplex_dual_edge_weight_strategy=1, **tolerances)
        self._highs.HandleUserInterrupt = len(program.cost) * len(program.row_upper) >= _LONG_RUN * INTERRUPTIBLE_FROM
        self._background = Background()

    def add(self, normals: Matrix, offsets: Array) -> None:
        add_rows(self._highs, normals, np.full(len(offsets), -np.inf), offsets)

    def drop(self, rows: Array) -> None:
        self._highs.deleteRows(len(rows), rows.astype(np.int32))

    def bound(self, columns: Array, lower: Array, upper: Array) -> None:
        self._highs.changeColsBounds(len(columns), columns.astype(np.int32), lower, upper)

    def solve(self, cutoff: float, deadline: float) -> Corner:
        """After LIMIT this object is of no further use."""
        highs = self._highs
        highs.setOptionValue("objective_bound", cutoff)
        highs.setOptionValue(
            "simplex_iteration_limit", _LEAST_PIVOTS + _PIVOTS * (highs.getNumRow() + highs.getNumCol())
        )
        verdict = self._run(deadline)
        if verdict in (Verdict.FAILED, Verdict.UNBOUNDED):  # either may come of a basis with far vertices
            highs.clearSolver()
            verdict = self._run(deadline)
        if verdict is not Verdict.SOLVED:
            return Corner(verdict, np.nan, np.zeros(0), np.zeros(0))
        solution = highs.getSolution()
        return Corner(verdict, highs.getObjectiveValue(), np.array(solution.col_value), np.array(solution.col_dual))

    def _run(self, deadline: float) -> Verdict:
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(deadline - time.perf_counter(), LEAST_SECONDS))
        if self._background.run(highs.run, deadline, highs.cancelSolve) is None:
            return Verdict.LIMIT
        status = highs.getModelStatus()
        return Verdict.LIMIT if status == highspy.HighsModelStatus.kTimeLimit else _VERDICTS.get(status, Verdict.FAILED)
