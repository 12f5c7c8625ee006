"""The one way to call HiGHS: a model that is changed and solved again, on a thread that a limit can leave."""

from collections.abc import Callable, Generator
from typing import Any

import highspy
import numpy as np
import scipy.sparse as sp

from volcut.masters.base import LinearProgram, Verdict, seconds_until
from volcut_oracles.support.arrays import Array, Matrix
from volcut_oracles.support.clock import NativeThread, OutOfTimeError
from volcut_oracles.support.errors import ModelError

INTERRUPTIBLE_FROM = 50_000  # rows times columns; a smaller program ends sooner than a check for Ctrl-C would pay
LEAST_PIVOTS = 1000  # a run from no basis is taken to cycle after this many,
COLD_PIVOTS = 50  # and this many more for each row and column
_WIDEST_PRESOLVED = 1e9  # HiGHS's presolve has crashed, and given wrong optima, on wider bounds
_SMALLEST_ENTRY = 1e-12  # the least that HiGHS takes; it drops smaller ones

_STATUS = highspy.HighsModelStatus
_VERDICTS = {
    _STATUS.kOptimal: Verdict.SOLVED,
    _STATUS.kInfeasible: Verdict.INFEASIBLE,
    _STATUS.kUnbounded: Verdict.UNBOUNDED,
    _STATUS.kObjectiveBound: Verdict.CUT_OFF,
    _STATUS.kTimeLimit: Verdict.LIMIT,
    _STATUS.kSolutionLimit: Verdict.LIMIT,
}


def is_safe_to_presolve(*sides: Array) -> bool:
    ends = np.abs(np.concatenate(sides))
    return bool(ends[np.isfinite(ends)].max(initial=0.0) <= _WIDEST_PRESOLVED)


def _indices(count: int) -> Array:
    return np.arange(count, dtype=np.int32)


class Session:
    """A silent HiGHS on one thread. It keeps its basis from run to run."""

    def __init__(self, lower: Array, upper: Array, **settings: Any) -> None:
        self.highs = highspy.Highs()
        self.has_refused = False
        """Whether HiGHS has refused a change, or a run is left behind. Its model is then not the caller's."""
        self._thread = NativeThread()
        self.set(**{"output_flag": False, "threads": 1, "small_matrix_value": _SMALLEST_ENTRY, **settings})
        self._check(self.highs.addVars(len(lower), lower, upper))

    @classmethod
    def of(cls, program: LinearProgram, **settings: Any) -> "Session":
        session = cls(program.lower, program.upper, **settings)
        session.set_cost(program.cost)
        if not session.add_rows(program.rows, program.row_lower, program.row_upper):
            raise ModelError("The model's linear rows hold numbers that are too large for HiGHS. Rescale the data.")
        return session

    def _check(self, status: highspy.HighsStatus) -> bool:
        """A warning is about entries too small to keep. Proofs are checked on the true rows."""
        is_refused = status == highspy.HighsStatus.kError
        self.has_refused |= is_refused
        return not is_refused

    def set(self, **settings: Any) -> None:
        for name, value in settings.items():
            self._check(self.highs.setOptionValue(name, value))

    def set_cost(self, cost: Array) -> None:
        self._check(self.highs.changeColsCost(len(cost), _indices(len(cost)), cost))

    def set_bounds(self, lower: Array, upper: Array, columns: Array | None = None) -> None:
        columns = _indices(len(lower)) if columns is None else columns.astype(np.int32)
        self._check(self.highs.changeColsBounds(len(columns), columns, lower, upper))

    def set_sides(self, lower: Array, upper: Array) -> None:
        if len(upper):
            self._check(self.highs.changeRowsBounds(len(upper), _indices(len(upper)), lower, upper))

    def add_rows(self, normals: Matrix, lower: Array, upper: Array) -> bool:
        if not len(upper):
            return True
        if isinstance(normals, np.ndarray):  # SciPy's conversion would take longer than a warm solve
            rows, columns = normals.nonzero()
            starts = rows.searchsorted(np.arange(len(upper)))
            values = normals[rows, columns]
        else:
            matrix = sp.csr_array(normals)
            matrix.sum_duplicates()
            starts, columns, values = matrix.indptr[:-1], matrix.indices, matrix.data
        starts, columns = starts.astype(np.int32), columns.astype(np.int32)
        return self._check(self.highs.addRows(len(upper), lower, upper, len(values), starts, columns, values))

    def add_cuts(self, normals: Matrix, offsets: Array) -> None:
        self.add_rows(normals, np.full(len(offsets), -np.inf), offsets)

    def drop_rows(self, rows: Array) -> None:
        self._check(self.highs.deleteRows(len(rows), rows.astype(np.int32)))

    def rest(self) -> None:
        """End its thread, before a long wait: a user may hold thousands of problems. The next run starts another."""
        self._thread = NativeThread()

    def forget_basis(self) -> None:
        self._check(self.highs.clearSolver())

    def limit_pivots(self, least: int, each: int) -> None:
        """A run is taken to cycle after the least, and `each` more for each row and column."""
        self.set(simplex_iteration_limit=least + each * (self.highs.getNumRow() + self.highs.getNumCol()))

    @property
    def verdict(self) -> Verdict:
        return _VERDICTS.get(self.highs.getModelStatus(), Verdict.FAILED)

    def solution(self) -> tuple[Array, Array]:
        """The point, and the multipliers of the rows' upper sides."""
        solution = self.highs.getSolution()
        return np.array(solution.col_value), -np.array(solution.row_dual)

    def _limit_time(self, deadline: float) -> None:
        self.set(time_limit=self.highs.getRunTime() + seconds_until(deadline))  # HiGHS counts over all runs of a model

    def run(self, deadline: float, interruptible_from: float = INTERRUPTIBLE_FROM) -> Verdict:
        """Solve the linear program. After LIMIT, the session may be of no further use."""
        highs = self.highs
        self._limit_time(deadline)
        if highs.getNumRow() * highs.getNumCol() >= interruptible_from and not highs.HandleUserInterrupt:
            highs.HandleUserInterrupt = True
        had_refused, self.has_refused = self.has_refused, True  # for good, if the run is left behind
        try:
            status = self._thread.run(highs.run, deadline, highs.cancelSolve)
        except OutOfTimeError:
            return Verdict.LIMIT
        self.has_refused = had_refused
        return Verdict.FAILED if status == highspy.HighsStatus.kError else self.verdict

    def run_here(self, deadline: float) -> Verdict:
        """For a caller that is on a thread of its own already."""
        if deadline < np.inf:
            self._limit_time(deadline)
        return Verdict.FAILED if self.highs.run() == highspy.HighsStatus.kError else self.verdict

    def contradiction(self) -> Array | None:
        """Multipliers of the rows' upper sides. They come from a basis, and so are few."""
        return -np.array(self.highs.getDualRay()[2]) if self.highs.getDualRayExist()[1] else None

    def ray(self) -> Array | None:
        return np.array(self.highs.getPrimalRay()[2]) if self.highs.getPrimalRayExist()[1] else None

    def glances(self, deadline: float, cancel: Callable[[], None]) -> Generator[None, None, object]:
        """Solve, for a caller that takes in what HiGHS finds meanwhile."""
        self._limit_time(deadline)
        return self._thread.glances(self.highs.run, deadline, cancel)
