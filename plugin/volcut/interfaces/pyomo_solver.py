"""VOLCUT as a Pyomo solver: a model in, termination conditions and suffixes out."""

import datetime
import io
import math
import os
import time
from contextlib import ExitStack
from functools import cache
from importlib.metadata import version
from typing import Any

import numpy as np
from pyomo.common.timing import HierarchicalTimer
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.base import Availability
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.core.staleflag import StaleFlagManager

from volcut.interfaces.pyomo_classic import Classic
from volcut.interfaces.pyomo_instance import has_point, timed
from volcut.interfaces.pyomo_persistent import Persistent
from volcut.interfaces.pyomo_settings import configured, declared
from volcut.options import ALGORITHMS
from volcut.postsolve import Solution
from volcut.report.log import Logbook
from volcut.result import Status
from volcut_oracles.from_pyomo.loader import Loader
from volcut_oracles.from_pyomo.translator import PyomoTranslator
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


@cache
def _version() -> tuple[int, ...]:
    return tuple(int(part) for part in version("volcut").split(".")[:3])


class PyomoSolver(Persistent):
    CONFIG = declared()
    algorithm = "auto"

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return _version()

    @reraises
    def solve(self, model: Any = None, **kwargs: Any) -> Results:
        started = time.perf_counter()
        results = Results()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        config, options = configured(self.config, kwargs, self.algorithm)
        instance = self._holding(model)
        instance.loader = Loader(instance.model)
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
            translator, solution = instance.run(options, log, timer)
        point = solution.slot_values if has_point(solution) else None
        has_farkas = config.farkas and solution.result.status is Status.INFEASIBLE
        duals = solution.duals if point is not None or has_farkas else None
        results.solution_loader = instance.loader = loader = Loader(instance.model, translator, point, duals)
        results.solver_log = transcript.getvalue()
        self._describe(results, translator, solution)
        StaleFlagManager.mark_all_as_stale()
        with timed(timer, "load"):
            if config.load_solutions and not self._rejects(results, config):
                loader.load_solution()
            elif config.load_solutions:
                taken = loader if has_farkas else Loader(instance.model)  # an earlier solve's suffixes must go
                taken.load_import_suffixes()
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
        is_found = has_point(solution)
        results.solver_name = self.name
        results.solver_version = self.version()
        results.termination_condition = _CONDITIONS.get(result.status, TerminationCondition.minStepLength)
        results.solution_status = SolutionStatus.feasible if is_found else SolutionStatus.noSolution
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
            if is_found:
                results.incumbent_objective = translator.sign * result.fun
            if is_found or math.isfinite(result.lower_bound):
                results.objective_bound = translator.sign * result.lower_bound


def register() -> None:
    for algorithm in ALGORITHMS:
        name = "volcut" if algorithm == "auto" else f"volcut_{algorithm}"
        solver = type(f"Volcut{algorithm.title()}", (PyomoSolver,), {"algorithm": algorithm})
        classic = type(f"Classic{solver.__name__}", (Classic, solver), {})
        SolverFactory.register(name, doc="Cutting planes for convex and mixed-integer convex models")(solver, classic)
