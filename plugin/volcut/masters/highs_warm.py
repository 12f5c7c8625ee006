"""One linear program on HiGHS for all nodes of a tree. Each solve starts from the basis of the last."""

import time
from dataclasses import dataclass
from typing import Any

import highspy
import numpy as np

from volcut.masters.base import LEAST_SECONDS, LinearProgram, Verdict
from volcut.masters.highs import INTERRUPTIBLE_FROM, VERDICTS, add_rows, loaded
from volcut_oracles.support.arrays import Array, Matrix
from volcut_oracles.support.background import Background

_KEYS = (
    "simplex_scale_strategy",
    "simplex_dual_edge_weight_strategy",
    "primal_feasibility_tolerance",
    "dual_feasibility_tolerance",
)
_WAYS = [dict(zip(_KEYS, way, strict=True)) for way in [(0, 1, 1e-9, 1e-9), (2, -1, 1e-9, 1e-9), (0, -1, 1e-7, 1e-8)]]
"""The usual one, and those to try from a cold start if it fails.

The program comes scaled, and the tiny entries of tangents mislead HiGHS's own scaling. Devex weights are the cheaper
where rows come and go.
"""
_LEAST_PIVOTS = 2000  # a run is taken to cycle after this many,
_PIVOTS = 20  # and this many more for each row and column
_LONG_RUN = 20  # times the size from which a single solve can be interrupted; in a tree, most take a few pivots
_VERDICTS = VERDICTS | {highspy.HighsModelStatus.kObjectiveBound: Verdict.CUT_OFF}


@dataclass(frozen=True)
class Corner:
    verdict: Verdict
    value: float
    point: Array
    weights: Array
    """The multipliers of the rows' upper sides; with INFEASIBLE, those of a contradiction. They may be missing."""


class WarmMaster:
    def __init__(self, program: LinearProgram) -> None:
        self._highs = loaded(program, presolve="off", **_WAYS[0])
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
        for way in _WAYS[1:]:
            if verdict not in (
                Verdict.FAILED,
                Verdict.UNBOUNDED,
            ):  # either may come of a basis with far vertices
                break
            verdict = self._run_cold(way, deadline)
        if verdict not in (Verdict.SOLVED, Verdict.CUT_OFF):
            _, has_ray, ray = highs.getDualRay() if verdict is Verdict.INFEASIBLE else (None, False, None)
            return Corner(verdict, np.nan, np.zeros(0), -np.array(ray) if has_ray else np.zeros(0))
        solution = highs.getSolution()
        return Corner(verdict, highs.getObjectiveValue(), np.array(solution.col_value), -np.array(solution.row_dual))

    def aim_at(self, cost: Array) -> None:
        self._highs.changeColsCost(len(cost), np.arange(len(cost), dtype=np.int32), cost)

    def _run_cold(self, way: dict[str, Any], deadline: float) -> Verdict:
        self._highs.clearSolver()
        for name, value in way.items():
            self._highs.setOptionValue(name, value)
        if (verdict := self._run(deadline)) is not Verdict.LIMIT:
            for name, value in _WAYS[0].items():
                self._highs.setOptionValue(name, value)
        return verdict

    def _run(self, deadline: float) -> Verdict:
        highs = self._highs
        highs.setOptionValue("time_limit", highs.getRunTime() + max(deadline - time.perf_counter(), LEAST_SECONDS))
        if self._background.run(highs.run, deadline, highs.cancelSolve) is None:
            return Verdict.LIMIT
        status = highs.getModelStatus()
        return Verdict.LIMIT if status == highspy.HighsModelStatus.kTimeLimit else _VERDICTS.get(status, Verdict.FAILED)
