"""VOLCUT as a Pyomo solver: options in, termination conditions and suffixes out."""

import ast
import datetime
import inspect
import io
import math
import os
import shlex
import sys
import time
import traceback
import warnings
from collections.abc import Iterator, Sequence
from contextlib import ExitStack, contextmanager
from dataclasses import replace
from importlib.metadata import version
from itertools import takewhile
from typing import Any

import numpy as np
from pyomo.common.config import ConfigValue, Path
from pyomo.common.gc_manager import PauseGC
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import BranchAndBoundConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.core.base.label import NumericLabeler
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.core.staleflag import StaleFlagManager

from volcut.interfaces.cut_short import cut_short
from volcut.loop.request import Request
from volcut.options import ALGORITHMS, DEFAULT_TOL, Options, parse_options
from volcut.postsolve import Solution
from volcut.report.log import Logbook
from volcut.report.unknowns import Unknowns
from volcut.result import Status
from volcut.solve import solve
from volcut_oracles.from_pyomo.loader import Loader
from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.model.audit import audit_point
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import OutOfTimeError
from volcut_oracles.support.process import blas_threads
from volcut_oracles.support.user_code import reraises

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.INFEASIBLE_INACCURATE: TerminationCondition.locallyInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.UNBOUNDED_INACCURATE: TerminationCondition.infeasibleOrUnbounded,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.NODE_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.STOPPED: TerminationCondition.interrupted,
}
_NO_POINT = (Status.UNBOUNDED, Status.UNBOUNDED_INACCURATE)
_SHARPER = 1e-3  # the share of the tolerance for a second solve, whose equalities are then that much tighter
_SHARPEST = 1e-11  # rounding allows no less
_SETTINGS = ("rel_gap", "abs_gap", "threads")
"""Pyomo's own settings, which habit also puts among the options."""
_POSITIONAL = list(inspect.signature(LegacySolverWrapper.solve).parameters)[2:]
_IGNORED = ("solnfile", "solver_io", "suffixes", "keepfiles", "warmstart", "writer_config")
"""Classic keywords. No files are written, the model's own suffixes decide, and initial values always are the start."""


def _has_point(solution: Solution) -> bool:
    result = solution.result
    return solution.slot_values is not None and math.isfinite(result.fun) and result.status not in _NO_POINT


def _literal(value: Any) -> Any:
    """The command line passes options as text."""
    try:
        return ast.literal_eval(value) if isinstance(value, str) else value
    except (ValueError, SyntaxError):
        return value


def _parsed(text: str) -> dict[str, str]:
    """Options written as `name=value` pairs."""
    pairs = [pair for word in shlex.split(text) for pair in word.split()]
    if lone := [pair for pair in pairs if "=" not in pair]:
        raise ValueError(f"Options in a string must have the form name=value, but one is {lone[0]!r}.")
    return dict(pair.split("=", 1) for pair in pairs)


def _tightened(solution: Solution, translator: PyomoTranslator, start: Array, feas_tol: float) -> Solution | None:
    """At a point near the start where the nonlinear equalities hold, if there is one that is as good."""
    case = solution.case
    assert case and case.certificate.answer and translator.tightening
    judge = replace(case.judge, original=translator.original)
    for x in translator.tightening.candidates(start):
        answer = replace(case.certificate.answer, value=translator.cost(x))
        certificate = replace(case.certificate, answer=answer, slot_values=x)
        tight = replace(case, judge=judge, certificate=certificate).judged()
        if tight.result.status is Status.OPTIMAL:
            return tight
        if solution.result.status is not Status.OPTIMAL and not audit_point(translator.original, x, feas_tol):
            return tight
    return None


def _solved(translator: PyomoTranslator, options: Options, log: Logbook) -> Solution:
    """Solve the model with its nonlinear equalities relaxed, and then make those hold."""
    variables = translator.variables
    tightening = translator.tightening
    unknowns = Unknowns(
        np.arange(len(variables)),
        lambda: [variable.name for variable in variables],
        maximises=translator.sign < 0,
        original=translator.relaxation,
    )

    def relaxed(options: Options) -> Solution:
        return solve(translator.model, options, unknowns, Request(log))

    solution = relaxed(options)
    result = solution.result
    point = solution.slot_values
    if tightening is None or point is None:
        return solution
    if result.status in _NO_POINT:
        tightening.check_ray(point, solution.slot_ray, options.feas_tol)
    if not _has_point(solution):
        return solution
    tight = _tightened(solution, translator, point, options.feas_tol)
    if tight is None and result.status is Status.OPTIMAL:
        tol = max(_SHARPER * min(options.tol or options.rel_gap or DEFAULT_TOL, 1.0), _SHARPEST)
        sharper = relaxed(replace(options, tol=tol, rel_gap=None, abs_gap=None))
        if sharper.result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
            result = replace(result, status=sharper.result.status, message=sharper.result.message)
        elif sharper.slot_values is not None:
            tight = _tightened(solution, translator, sharper.slot_values, options.feas_tol)
    if tight is not None:
        return tight
    if result.status is Status.OPTIMAL:
        if error := tightening.loose(point, options.feas_tol):
            raise error
        result = replace(result, status=Status.STALLED, message="The relaxation was solved.")
    message = f"{result.message} The nonlinear equalities could not be made to hold at its point."
    return replace(solution, result=replace(result, fun=math.inf, message=message))


@contextmanager
def _timed(timer: Any, phase: str) -> Iterator[None]:
    timer.start(phase)
    try:
        yield
    finally:
        timer.stop(phase)


def _run(model: Any, options: Options, log: Logbook, timer: Any) -> tuple[PyomoTranslator | None, Solution]:
    try:
        with _timed(timer, "translate"), PauseGC():  # translation makes many objects and no garbage
            translator = PyomoTranslator(model, options.deadline(log.started))
        warn_of_undecided(translator.undecided)
        with _timed(timer, "solve"):
            return translator, _solved(translator, options, log)
    except OutOfTimeError:
        return None, cut_short(Status.TIME_LIMIT, options, log)
    except KeyboardInterrupt:
        return None, cut_short(Status.INTERRUPTED, options, log)


def _config() -> Any:
    config = BranchAndBoundConfig()
    config.declare("logfile", ConfigValue(domain=Path(), description="A file that gets the log."))
    config.declare("report_timing", ConfigValue(False, bool, description="Print the time that each phase took."))
    config.declare("options_string", ConfigValue("", str, description="Options as name=value pairs."))
    return config


class PyomoSolver(SolverBase):
    CONFIG = _config()
    algorithm = "auto"

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("volcut").split(".")[:3])

    def _configured(self, keywords: dict[str, Any]) -> tuple[Any, Options]:
        """The settings of one call. They are a copy, so the next call knows nothing of them."""
        if "tee" in keywords and isinstance(keywords["tee"], int | np.integer | np.bool_ | None):
            keywords["tee"] = bool(keywords["tee"])
        config = self.config(value=keywords, preserve_implicit=True)
        pairs = (*config.solver_options.items(), *_parsed(config.options_string or "").items())
        given = {name: _literal(value) for name, value in pairs}
        for name in given.keys() & _SETTINGS:
            config[name] = given.pop(name)
        settings = {name: config[name] for name in ("time_limit", "rel_gap", "abs_gap")}
        return config, parse_options(settings | given, self.algorithm)

    @reraises
    def solve(self, model: Any, **kwargs: Any) -> Results:
        started = time.perf_counter()
        results = Results()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        config, options = self._configured(kwargs)
        results.solver_config = config
        results.timing_info.timer = timer = config.timer or HierarchicalTimer()
        transcript = io.StringIO()
        with ExitStack() as stack:
            streams = list(config.tee)
            if config.logfile:
                streams.append(stack.enter_context(open(config.logfile, "w", buffering=1, encoding="utf-8")))
            if config.threads:
                stack.enter_context(blas_threads(min(config.threads, os.cpu_count() or 1)))
            stack.enter_context(np.errstate(all="ignore"))
            log = stack.enter_context(Logbook(options.verbose, streams, transcript))
            translator, solution = _run(model, options, log, timer)
        point = solution.slot_values if _has_point(solution) else None
        results.solution_loader = loader = Loader(model, translator, point, solution.duals)
        results.solver_log = transcript.getvalue()
        self._describe(results, translator, solution)
        StaleFlagManager.mark_all_as_stale()
        with _timed(timer, "load"):
            if config.load_solutions and not self._rejects(results, config):
                loader.load_solution()
            elif config.load_solutions:
                Loader(model).load_import_suffixes()  # those of an earlier solve must go
        results.timing_info.wall_time = time.perf_counter() - started
        if config.report_timing:
            print(timer)
        if config.raise_exception_on_nonoptimal_result and results.solution_status is not SolutionStatus.optimal:
            raise util.NoOptimalSolutionError()
        if config.load_solutions and not loader.get_number_of_solutions():
            self._nothing_to_load()
        return results

    @staticmethod
    def _rejects(results: Results, config: Any) -> bool:
        """Whether there is no point, or none that the caller will take."""
        if config.raise_exception_on_nonoptimal_result:
            return results.solution_status is not SolutionStatus.optimal
        return results.solution_status is SolutionStatus.noSolution

    def _nothing_to_load(self) -> None:
        raise util.NoFeasibleSolutionError()

    def _describe(self, results: Results, translator: PyomoTranslator | None, solution: Solution) -> None:
        result = solution.result
        has_point = _has_point(solution)
        results.solver_name = self.name
        results.solver_version = self.version()
        results.termination_condition = _CONDITIONS.get(result.status, TerminationCondition.minStepLength)
        results.solution_status = SolutionStatus.feasible if has_point else SolutionStatus.noSolution
        if result.status is Status.OPTIMAL:
            results.solution_status = SolutionStatus.optimal
        results.extra_info.volcut = result
        results.extra_info.iteration_count = result.rounds
        results.extra_info.node_count = result.nodes
        results.extra_info.number_of_variables = None if translator is None else len(translator.variables)
        results.extra_info.number_of_binary_variables = None if translator is None else translator.binary_count
        results.extra_info.number_of_integer_variables = None if translator is None else translator.integer_count
        results.extra_info.number_of_constraints = None if translator is None else translator.constraint_count
        if translator is not None and translator.objective is not None:
            if has_point:
                results.incumbent_objective = translator.sign * result.fun
            if has_point or math.isfinite(result.lower_bound):
                results.objective_bound = translator.sign * result.lower_bound


def warn_of_undecided(undecided: Sequence[Any]) -> None:
    if undecided:
        names = ", ".join(f"'{component.name}'" for component in undecided[:8])
        more = f" and {len(undecided) - 8} more" if len(undecided) > 8 else ""
        callers = (frame.f_globals.get("__name__", "") for frame, _ in traceback.walk_stack(sys._getframe()))
        inside = takewhile(lambda module: module.startswith(("volcut.", "pyomo.")), callers)
        warnings.warn(
            f"VOLCUT could not prove {names}{more} convex, and found no counterexample. It solves the model as "
            "if convex; if it is not, the answer may be wrong.",
            stacklevel=len(list(inside)) + 1,
        )


class Classic(LegacySolverWrapper):
    """What `pyomo.environ.SolverFactory` returns.

    Like the classic solvers, and unlike Pyomo's own wrapper, it reports a model with no solution through
    the termination condition, and forgets the arguments of one call before the next.
    """

    def solve(self, model: Any, *args: Any, **kwargs: Any) -> Any:
        kwargs |= zip(_POSITIONAL, args, strict=False)
        keywords = {name: value for name, value in kwargs.items() if name not in _IGNORED and value is not None}
        if "options" in keywords and "solver_options" in keywords:
            raise ValueError("Both 'options' and 'solver_options' were given. Use one of them.")
        given = keywords.pop("options", None) or keywords.get("solver_options", {})
        keywords["solver_options"] = {**self.options.value(), **given}
        keywords.setdefault("raise_exception_on_nonoptimal_result", False)
        load = keywords.setdefault("load_solutions", True)
        if limit := keywords.pop("timelimit", None):  # here 0 has always meant no limit
            keywords["time_limit"] = limit
        started = time.process_time()
        results = super(LegacySolverWrapper, self).solve(model, **keywords)
        classic, solution = self._map_results(model, results)
        classic.solver.user_time = time.process_time() - started
        return self._solution_handler(load, model, results, classic, solution)

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: Any) -> None:
        """Take `name=value` pairs in a string, as the command line passes them."""
        if isinstance(options, str):
            self.options.update({**self.options.value(), **_parsed(options)})
        else:
            super().set_options(options)

    def _nothing_to_load(self) -> None:
        """The termination condition tells."""

    def _solution_handler(self, load: bool, model: Any, results: Results, classic: Any, solution: Any) -> Any:
        """Loading has been done. `model.solutions` gets a record too, which `pyomo solve` reads."""
        if load and (isinstance(model, IBlock) or not hasattr(model, "solutions")):
            return classic
        self._record(model, results.solution_loader, classic, solution)
        if load:
            model.solutions.clear()
            if len(classic.solution):
                model.solutions.add_symbol_map(classic._smap)
                model.solutions.add_solution(classic.solution(0), classic._smap_id)
                classic.solution.clear()
            classic._smap = classic._smap_id = None
        return classic

    @staticmethod
    def _record(model: Any, loader: Loader, classic: Any, solution: Any) -> None:
        if not loader.get_number_of_solutions():
            return
        symbols = solution.symbol_map = classic._smap = SymbolMap(NumericLabeler("x"))
        classic._smap_id = id(symbols)
        for variable, value in loader.free_values():
            solution.variable[symbols.getSymbol(variable)] = {"Value": value}
        for name, read in loader.known_suffixes().items():
            table = solution.variable if name == "rc" else solution.constraint
            for component, value in read().items() if hasattr(model, name) else ():
                table.setdefault(symbols.getSymbol(component), {})[name.title()] = np.asarray(value).tolist()
        classic.solution.insert(solution)

    def _map_results(self, model: Any, results: Results) -> Any:
        classic, solution = super()._map_results(model, results)
        classic.solver.name = self.name
        classic.solver.termination_message = classic.solver.message = results.extra_info.volcut.message
        classic.solver.time = classic.solver.wallclock_time = results.timing_info.wall_time
        classic.solver.statistics.black_box.number_of_iterations = results.extra_info.iteration_count
        tree = classic.solver.statistics.branch_and_bound
        tree.number_of_created_subproblems = tree.number_of_bounded_subproblems = results.extra_info.node_count
        problem = classic.problem
        problem.name = model.name
        if (count := results.extra_info.number_of_variables) is not None:
            problem.number_of_constraints = results.extra_info.number_of_constraints
            problem.number_of_variables = count
            problem.number_of_binary_variables = binary = results.extra_info.number_of_binary_variables
            problem.number_of_integer_variables = integer = results.extra_info.number_of_integer_variables
            problem.number_of_continuous_variables = count - binary - integer
        classic.__dict__["volcut"] = results.extra_info.volcut
        classic.__dict__["timing_info"] = results.timing_info.value()
        return classic, solution


def register() -> None:
    for algorithm in ALGORITHMS:
        name = "volcut" if algorithm == "auto" else f"volcut_{algorithm}"
        solver = type(f"Volcut{algorithm.title()}", (PyomoSolver,), {"algorithm": algorithm})
        classic = type(f"Classic{solver.__name__}", (Classic, solver), {})
        SolverFactory.register(name, doc="Cutting planes for convex and mixed-integer convex models")(solver, classic)
