"""VOLCUT as a CVXPY solver: options in, statuses and duals out."""

import time
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from volcut.driver.postsolve import Solution
from volcut.driver.request import Request, Unknowns
from volcut.driver.solver import Solver
from volcut.driver.warm_start import WarmStart
from volcut.options import ALGORITHMS, parse_options
from volcut.result import Result, Status
from volcut_oracles.errors import ModelError
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.opaque import refuse_black_boxes
from volcut_oracles.from_cvxpy.translator import Pieces, Translator

_STATUSES = {
    Status.OPTIMAL: cp.OPTIMAL,
    Status.OPTIMAL_INACCURATE: cp.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.INFEASIBLE_INACCURATE: cp.INFEASIBLE_INACCURATE,
    Status.UNBOUNDED_INACCURATE: cp.UNBOUNDED_INACCURATE,
}
_NEARLY_OPTIMAL = 1e-3
_HOST_OPTIONS = ("use_quad_obj",)  # CVXPY passes these on, but they are about its own conic form


class BadModel(cp.SolverError, ModelError):
    """CVXPY raises `SolverError` for a model that a solver cannot take and `ValueError` for bad data."""


def _status(result: Result) -> str:
    if result.status is Status.STALLED and np.isfinite(result.fun):
        gap = result.fun - result.lower_bound
        if gap <= _NEARLY_OPTIMAL * max(1.0, abs(result.fun)):
            return str(cp.OPTIMAL_INACCURATE)
    return str(_STATUSES.get(result.status, cp.USER_LIMIT))


@dataclass(frozen=True)
class _Solved:
    translator: Translator
    solution: Solution
    setup_seconds: float


@dataclass(frozen=True)
class _Memory:
    """What is kept from one solve of a problem with parameters to the next."""

    pieces: Pieces = field(default_factory=dict)
    warm_start: WarmStart = field(default_factory=WarmStart)


class CvxpySolver(private.Solver):
    def __init__(self, algorithm: str) -> None:
        super().__init__()
        self._algorithm = algorithm

    def name(self) -> str:
        return "VOLCUT" if self._algorithm == "auto" else f"VOLCUT_{self._algorithm.upper()}"

    def import_solver(self) -> None:
        """This module is the solver."""

    def cite(self, data: Any) -> str:
        return "@misc{volcut,\n  title = {VOLCUT: cutting-plane solvers for CVXPY and Pyomo},\n}"

    def accepts(self, problem: cp.Problem) -> bool:
        return bool(problem.is_dcp() and not problem.is_mixed_integer())

    def apply(self, problem: cp.Problem) -> tuple[cp.Problem, dict[str, Any]]:
        return problem, {}

    def solve_via_data(
        self, data: cp.Problem, warm_start: bool, verbose: bool, solver_opts: dict[str, Any], solver_cache: Any = None
    ) -> _Solved:
        given = {name: value for name, value in solver_opts.items() if name not in _HOST_OPTIONS}
        options = parse_options({**given, "verbose": bool(verbose)}, self._algorithm)
        started, memory = time.perf_counter(), _Memory()
        if warm_start and solver_cache is not None and data.parameters():
            memory = solver_cache.setdefault(self.name(), memory)
        try:
            with np.errstate(all="ignore"):
                translator = Translator(data, warm_start, memory.pieces if data.parameters() else None)
            setup_seconds = time.perf_counter() - started
            unknowns = Unknowns(translator.user_slots, translator.names, maximises=translator.sign < 0)
            solution = Solver(translator.model, options, unknowns, Request(warm_start=memory.warm_start)).solve()
            return _Solved(translator, solution, setup_seconds)
        except ModelError as error:
            raise BadModel(str(error)) from None

    def invert(self, solution: _Solved, inverse_data: Any) -> Any:
        translator, solved = solution.translator, solution.solution
        result, status = solved.result, _status(solved.result)
        statistics = {
            cp.settings.SOLVE_TIME: result.seconds,
            cp.settings.SETUP_TIME: solution.setup_seconds,
            cp.settings.NUM_ITERS: result.rounds,
            cp.settings.EXTRA_STATS: result,
        }
        unbounded = status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
        values = {} if unbounded or solved.slot_values is None else translator.values(solved.slot_values)
        duals = {} if unbounded or solved.duals is None else translator.duals(solved.duals)
        if values and not duals:
            duals = translator.duals(np.full(translator.model.dual_count, np.nan))
        value = translator.sign * (-np.inf if unbounded else result.fun)
        return private.Solution(status, value, values, duals, statistics)


def register() -> None:
    solvers = [CvxpySolver(algorithm) for algorithm in ALGORITHMS]
    private.register({solver.name(): solver for solver in solvers}, refuse_black_boxes)
