"""VOLCUT as a CVXPY solver: options in, statuses and duals out."""

import time
from dataclasses import dataclass, replace
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np

from volcut.decomposition.choice import is_asked
from volcut.interfaces.cut_short import cut_short
from volcut.interfaces.first_stage import CvxpyFirstStage, named_in
from volcut.loop.request import Request
from volcut.loop.warm_start import WarmStart
from volcut.options import ALGORITHMS, Options, parse_options
from volcut.postsolve import Solution
from volcut.report.log import Logbook
from volcut.report.unknowns import Unknowns
from volcut.result import Result, Status
from volcut.solve import solve
from volcut.verify.judge import of_bisection
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.audit import CvxpyOriginal
from volcut_oracles.from_cvxpy.cache import Cache, Snapshot
from volcut_oracles.from_cvxpy.integers import IntegerAnswers, has_integers, refuse_lost_integers
from volcut_oracles.from_cvxpy.level_sets import with_margins
from volcut_oracles.from_cvxpy.opaque import refuse_black_boxes
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.from_cvxpy.trees import fills_zeros
from volcut_oracles.oracle.repairs import off_open_edges
from volcut_oracles.support.clock import OutOfTimeError
from volcut_oracles.support.errors import ModelError, TooLargeError
from volcut_oracles.support.process import blas_libraries, one_blas_thread
from volcut_oracles.support.user_code import reraises

_STATUSES = {
    Status.OPTIMAL: cp.OPTIMAL,
    Status.OPTIMAL_INACCURATE: cp.OPTIMAL_INACCURATE,
    Status.INFEASIBLE: cp.INFEASIBLE,
    Status.UNBOUNDED: cp.UNBOUNDED,
    Status.INFEASIBLE_INACCURATE: cp.INFEASIBLE_INACCURATE,
    Status.UNBOUNDED_INACCURATE: cp.UNBOUNDED_INACCURATE,
}
_NEARLY_OPTIMAL = 1e-3  # the gap up to which a stalled solve is worth reporting as an inaccurate optimum
_BISECTION_OPTIONS = ("low", "high", "eps", "verbose", "max_iters", "max_iters_interval_search")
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
    translator: CvxpyTranslator | None
    """None if the time limit came before a method ran."""
    solution: Solution
    setup_seconds: float
    objective: np.float64 | None = None
    """The value of the problem's objective at the optimum, if CVXPY need not compute it."""

    @property
    def is_cut_short(self) -> bool:
        return self.solution.result.status in (Status.TIME_LIMIT, Status.INTERRUPTED)


class _Memory:
    """What is kept from one solve of a problem with parameters to the next. A pickle or a copy starts afresh."""

    def __init__(self) -> None:
        self.cache = Cache()
        self.warm_start = WarmStart()


def _attempt(
    data: Snapshot,
    options: Options,
    use_values: bool,
    cache: Cache | None,
    warm_start: WarmStart,
    log: Logbook,
    hides: bool = True,
) -> _Solved:
    deadline = options.deadline(log.started)
    plain, named = named_in(options)
    first_stage = CvxpyFirstStage(named, data.problem, data.successors)
    try:
        data.check()
        with np.errstate(all="ignore"), one_blas_thread(), private.holding(data.parameters):
            translator = CvxpyTranslator(
                data.problem, use_values, cache, deadline, options.executor, hides, options.feas_tol
            )
        seconds = log.seconds
        original = CvxpyOriginal(data.problem, translator, data.parameters, cache)
        unknowns = Unknowns(
            translator.user_slots,
            translator.names,
            maximises=translator.sign < 0,
            original=original,
            finish=partial(off_open_edges, translator.model),
        )
        request = Request(log, warm_start, first_stage.slots(translator.placed))
        solution = solve(translator.model, plain, unknowns, request)
    except ModelError as error:
        excess = error.excess if isinstance(error, TooLargeError) else np.inf
        if excess < np.inf and translator.may_hide and excess <= translator.hidden_count:
            return _attempt(data, options, use_values, None, warm_start, log, hides=False)
        raise BadModel(str(error)) from error.__cause__
    except OutOfTimeError:
        solution = cut_short(Status.TIME_LIMIT, options, log)
        return _Solved(None, solution, solution.result.seconds)
    is_final = solution.result.status is Status.OPTIMAL and not data.is_solved_later
    objective = original.known_objective(solution.slot_values) if is_final else None
    return _Solved(translator, solution, seconds, None if objective is None else np.float64(objective))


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
        return bool(problem.is_dcp())

    def first_reductions(self, problem: cp.Problem, gp: bool) -> list[Any]:
        """The steps that see the problem as the user wrote it, before CVXPY's own."""
        try:
            refuse_lost_integers(problem, gp)
        except ModelError as error:
            raise BadModel(str(error)) from None
        return [IntegerAnswers()] if has_integers(problem) else []

    def apply(self, problem: cp.Problem) -> tuple[Snapshot, dict[str, Any]]:
        return Snapshot(problem), {}

    @reraises
    def solve_via_data(
        self, data: Snapshot, warm_start: bool, verbose: bool, solver_opts: dict[str, Any], solver_cache: Any = None
    ) -> _Solved:
        options = self.options(solver_opts, verbose)
        with Logbook(options.verbose) as log:
            if not (warm_start and solver_cache is not None and data.parameters):
                return _attempt(data, options, warm_start, None, WarmStart(), log)
            memory = solver_cache.setdefault(self.name(), _Memory())
            memory.cache.check(data.problem)
            is_cached = memory.cache.base is not None
            solved = _attempt(data, options, True, memory.cache, memory.warm_start, log)
            if is_cached and solved.solution.failed_audit:
                del solver_cache[self.name()]
                return _attempt(data, options, True, None, WarmStart(), log)
            return solved

    def options(self, keywords: dict[str, Any], verbose: bool) -> Options:
        given = {name: value for name, value in keywords.items() if name not in _HOST_OPTIONS}
        return parse_options({**given, "verbose": bool(verbose)}, self._algorithm)

    def invert(self, solution: _Solved, inverse_data: Any) -> Any:
        translator = solution.translator
        solved = solution.solution
        result = solved.result
        status = _status(solved.result)
        statistics = {
            cp.settings.SOLVE_TIME: result.seconds,
            cp.settings.SETUP_TIME: solution.setup_seconds,
            cp.settings.NUM_ITERS: result.rounds,
            cp.settings.EXTRA_STATS: result,
        }
        if translator is None:
            return private.Solution(status, np.nan, {}, {}, statistics)
        unbounded = status in (cp.UNBOUNDED, cp.UNBOUNDED_INACCURATE)
        model = translator.model
        if solved.slot_values is not None and not unbounded:
            values = translator.values(solved.slot_values)
        else:
            values = translator.values(np.full(model.slot_count, np.nan)) if status == cp.USER_LIMIT else {}
        duals = {} if unbounded or solved.duals is None else translator.duals(solved.duals)
        if values and not duals and not len(model.integers):
            duals = translator.duals(np.full(model.dual_count, np.nan))
        value = translator.sign * (-np.inf if unbounded else result.fun)
        return private.Solution(status, value, values, duals, statistics)


class _Halt(Exception):
    """Leaves CVXPY's bisection, which would swallow a `SolverError` and go on."""


class _BisectionSteps(CvxpySolver):
    """The solver for the feasibility problems of one bisection. Only a proved point counts as feasible."""

    def __init__(self, options: Options, level: cp.Parameter) -> None:
        if is_asked(options):
            raise BadModel("A bisection (qcp=True) solves other problems than the one written. Leave decompose out.")
        super().__init__(options.algorithm)
        self._options = replace(options, prices=False)
        self._deadline = options.deadline(time.perf_counter())
        self._level = level
        self.incumbent: Any = None
        """The last feasible point, which is the best: the level only falls."""
        self.incumbent_level = np.inf
        self._incumbent_step: cp.Problem | None = None
        self.has_stalled = False
        self.highest_empty: Status | None = None
        """How the last level without a point ended, which is the highest."""

    def solve_via_data(
        self, data: Snapshot, warm_start: bool, verbose: bool, solver_opts: dict[str, Any], solver_cache: Any = None
    ) -> _Solved:
        started = time.perf_counter()
        if started >= self._deadline:
            raise _Halt(Status.TIME_LIMIT)
        options = replace(self._options, time_limit=self._deadline - started if np.isfinite(self._deadline) else None)
        try:
            with Logbook(options.verbose) as log:
                solved = _attempt(data, options, warm_start, None, WarmStart(), log)
        except cp.SolverError as error:  # of a bad model, a missing master or the user's code
            raise _Halt(error) from None
        result = solved.solution.result
        if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED, Status.STOPPED):
            raise _Halt(result.status)
        if result.status in (Status.INFEASIBLE, Status.INFEASIBLE_INACCURATE):
            self.highest_empty = result.status
        elif result.status is not Status.OPTIMAL:
            self.has_stalled = True
            raise cp.SolverError(result.message)  # the bisection then tries another level
        elif self._level.value is not None:  # the first step has none, and leaves the objective's variables out
            self.incumbent = self.invert(solved, None)
            self.incumbent_level = self._level.value
            self._incumbent_step = data.problem
        return solved

    def invert(self, solution: _Solved, inverse_data: Any) -> Any:
        inverted = super().invert(solution, inverse_data)
        if inverted.status == cp.INFEASIBLE_INACCURATE:
            inverted.status = cp.INFEASIBLE  # or CVXPY would warn of each such level, where only the highest matters
        return inverted

    def move_inside(self, fixed_count: int) -> None:
        """Move the incumbent off the edge of a level set that is open."""
        self._level.value = self.incumbent_level
        if (inside := with_margins(self._incumbent_step, fixed_count)) is not None:
            self.solve_via_data(Snapshot(inside), False, False, {})


def _ending(problem: cp.Problem, steps: _BisectionSteps, keywords: dict[str, Any]) -> Status:
    try:
        has_point = private.bisect(problem, steps, **keywords).status != cp.INFEASIBLE
        status = of_bisection(steps.highest_empty, has_point)
        if has_point:
            steps.move_inside(len(problem.constraints))
    except _Halt as halt:
        (reason,) = halt.args
        if isinstance(reason, cp.SolverError):
            raise reason from reason.__cause__
        return Status(reason)
    except KeyboardInterrupt:
        return Status.INTERRUPTED
    except cp.SolverError:
        if not steps.has_stalled:
            raise
        return Status.STALLED
    return status


@reraises
def _bisect(problem: cp.Problem, solver: CvxpySolver, **keywords: Any) -> Any:
    """CVXPY's bisection for `qcp=True`, with our options. If it ends early, the best point is the answer."""
    own = {name: keywords.pop(name) for name in _BISECTION_OPTIONS if name in keywords}
    verbose = keywords.pop("solver_verbose", False)
    steps = _BisectionSteps(solver.options(keywords, verbose), private.bisection_level(problem))
    ending = _ending(problem, steps, own)
    status = _STATUSES.get(ending, cp.USER_LIMIT)
    if status == cp.USER_LIMIT and steps.incumbent is None:
        if ending is Status.INTERRUPTED:
            raise KeyboardInterrupt
        raise cp.SolverError(f"The bisection ended ({ending}) with no feasible point. Give it more time, or rescale.")
    if status in cp.settings.INACCURATE:
        private.warn(f"Solution may be inaccurate. The bisection ended ({ending}) without a proof.")
    if steps.incumbent is None:
        return private.Solution(status, np.inf, {}, {}, {})
    return private.Solution(status, steps.incumbent_level, steps.incumbent.primal_vars, {}, steps.incumbent.attr)


def register() -> None:
    solvers = [CvxpySolver(algorithm) for algorithm in ALGORITHMS]
    private.register({solver.name(): solver for solver in solvers}, refuse_black_boxes, _bisect, fills_zeros)
    blas_libraries()
