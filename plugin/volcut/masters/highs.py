"""The linear master problem, on HiGHS.

HiGHS works to absolute tolerances. So callers move the origin to a point near the answer and
magnify the distances from there, which keeps the basis and gains the digits of the magnification.
"""

import time
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from volcut.masters.base import LEAST_SECONDS, LinearProgram, Sides, Verdict, Vertex
from volcut_oracles.support.arrays import Array, Matrix
from volcut_oracles.support.background import Background
from volcut_oracles.support.errors import ModelError

_HIGHS_INFINITY = 1e20
_WIDEST_PRESOLVED = 1e9  # HiGHS's presolve has crashed, and given wrong optima, on wider bounds
INTERRUPTIBLE_FROM = 50_000  # rows times columns; a smaller program ends sooner than a check for Ctrl-C would pay
_PRIMAL_TOLERANCE = 1e-9  # a hundredth of the default `feas_tol`, so that a vertex keeps the cuts that it was given
_DUAL_TOLERANCE = 1e-10  # the least that HiGHS takes: what the multipliers miss is charged to the bound
_SMALLEST_ENTRY = 1e-12  # likewise; HiGHS drops smaller ones
_LEAST_PIVOTS = 1000  # a run is taken to cycle after this many,
_COLD_PIVOTS = 50  # and this many more for each row and column,
_WARM_PIVOTS = 3  # or this many from a basis, which is then given up

_SETTINGS = {"output_flag": False, "threads": 1, "small_matrix_value": _SMALLEST_ENTRY}
VERDICTS = {
    highspy.HighsModelStatus.kOptimal: Verdict.SOLVED,
    highspy.HighsModelStatus.kInfeasible: Verdict.INFEASIBLE,
    highspy.HighsModelStatus.kUnbounded: Verdict.UNBOUNDED,
}


def _indices(count: int) -> Array:
    return np.arange(count, dtype=np.int32)


def is_safe_to_presolve(*sides: Array) -> bool:
    ends = np.abs(np.concatenate(sides))
    return bool(ends[np.isfinite(ends)].max(initial=0.0) <= _WIDEST_PRESOLVED)


def add_rows(highs: highspy.Highs, normals: Matrix, lower: Array, upper: Array) -> highspy.HighsStatus:
    if isinstance(normals, np.ndarray):  # SciPy's conversion would take longer than a warm solve
        rows, columns = normals.nonzero()
        starts = rows.searchsorted(np.arange(len(upper)))
        values = normals[rows, columns]
    else:
        matrix = sp.csr_array(normals)
        matrix.sum_duplicates()
        starts, columns, values = matrix.indptr[:-1], matrix.indices, matrix.data
    return highs.addRows(
        len(upper), lower, upper, len(values), starts.astype(np.int32), columns.astype(np.int32), values
    )


def loaded(program: LinearProgram, **settings: Any) -> highspy.Highs:
    """A silent HiGHS on one thread, with the program in it."""
    highs = highspy.Highs()
    for name, value in {**_SETTINGS, **settings}.items():
        highs.setOptionValue(name, value)
    highs.addVars(len(program.cost), program.lower, program.upper)
    highs.changeColsCost(len(program.cost), _indices(len(program.cost)), program.cost)
    if add_rows(highs, program.rows, program.row_lower, program.row_upper) == highspy.HighsStatus.kError:
        raise ModelError("The model's linear rows hold numbers that are too large for HiGHS. Rescale the data.")
    return highs


class HighsMaster:
    """One HiGHS model, warm-started from solve to solve. Rows must have entries of size at most 1."""

    def __init__(self, equalities: Matrix, presolve: bool = False) -> None:
        """`presolve` pays only on a program that is a user's whole model."""
        self._highs = highspy.Highs()
        self._may_presolve = presolve
        self._equality_count, self._size = equalities.shape
        self._row_count = 0
        self._broken = False
        settings = {
            **_SETTINGS,
            "primal_feasibility_tolerance": _PRIMAL_TOLERANCE,
            "dual_feasibility_tolerance": _DUAL_TOLERANCE,
        }
        for name, value in settings.items():
            self._check(self._highs.setOptionValue(name, value))
        self._check(self._highs.addVars(self._size, np.zeros(self._size), np.zeros(self._size)))
        self.add(equalities)

    def _check(self, status: highspy.HighsStatus) -> None:
        """A warning is about entries too small to keep. Proofs are checked on the true rows."""
        self._broken |= status == highspy.HighsStatus.kError

    def add(self, normals: Matrix) -> None:
        if count := normals.shape[0]:
            self._check(add_rows(self._highs, normals, np.full(count, -np.inf), np.zeros(count)))
            self._row_count += count

    def keep(self, kept: Array) -> None:
        dropped = (np.flatnonzero(~kept) + self._equality_count).astype(np.int32)
        self._check(self._highs.deleteRows(len(dropped), dropped))
        self._row_count -= len(dropped)

    def solve(self, cost: Array, sides: Sides, deadline: float = np.inf) -> Vertex:
        """Minimise `cost @ z`. A side that HiGHS would take for infinite fails the solve if it binds."""
        unit = np.abs(cost).max(initial=0.0) or 1.0
        lower = np.concatenate([sides.targets, np.full(len(sides.offsets), -np.inf)])
        upper = np.concatenate([sides.targets, sides.offsets])
        if max(-upper.min(initial=0.0), lower.max(initial=0.0)) >= _HIGHS_INFINITY:
            return Vertex.without_point(Verdict.FAILED)
        if not self._size:
            satisfied = (lower <= _PRIMAL_TOLERANCE).all() and (upper >= -_PRIMAL_TOLERANCE).all()
            return (
                Vertex(Verdict.SOLVED, cost, 0 * sides.offsets, 0 * sides.targets)
                if satisfied
                else Vertex.without_point(Verdict.INFEASIBLE)
            )
        if self._broken:
            return Vertex.without_point(Verdict.FAILED)
        highs = self._highs
        columns = _indices(self._size)
        presolves = self._may_presolve and is_safe_to_presolve(sides.lower, sides.upper, upper)
        self._check(highs.setOptionValue("presolve", "on" if presolves else "off"))
        self._check(highs.changeColsCost(self._size, columns, cost / unit))
        self._check(highs.changeColsBounds(self._size, columns, sides.lower, sides.upper))
        if self._row_count:
            self._check(highs.changeRowsBounds(self._row_count, _indices(self._row_count), lower, upper))
        verdict = self._run(deadline)
        if verdict is Verdict.FAILED and not self._broken and time.perf_counter() < deadline:
            self._check(highs.clearSolver())
            verdict = self._run(deadline)
        if verdict is not Verdict.SOLVED:
            return Vertex.without_point(verdict)
        solution = highs.getSolution()
        duals = -unit * np.array(solution.row_dual)
        split = self._equality_count
        return Vertex(verdict, np.array(solution.col_value), np.maximum(duals[split:], 0.0), duals[:split])

    def _run(self, deadline: float) -> Verdict:
        highs = self._highs
        # HiGHS counts its time limit over all runs of a model.
        seconds = highs.getRunTime() + max(deadline - time.perf_counter(), LEAST_SECONDS)
        self._check(highs.setOptionValue("time_limit", seconds))
        pivots = (self._row_count + self._size) * (_WARM_PIVOTS if highs.getBasis().valid else _COLD_PIVOTS)
        self._check(highs.setOptionValue("simplex_iteration_limit", _LEAST_PIVOTS + pivots))
        if self._broken:
            return Verdict.FAILED
        if self._row_count * self._size >= INTERRUPTIBLE_FROM and not highs.HandleUserInterrupt:
            highs.HandleUserInterrupt = True
        self._broken = True  # for good, if the run is left behind on its thread
        status = Background().run(highs.run, deadline, highs.cancelSolve)
        self._broken = status is None
        if status in (None, highspy.HighsStatus.kError):
            return Verdict.FAILED
        return VERDICTS.get(highs.getModelStatus(), Verdict.FAILED)
