"""VOLCUT as a Pyomo solver: options in, termination conditions and suffixes out."""

import ast
import datetime
import io
import sys
import time
import traceback
import warnings
from collections.abc import Mapping, Sequence
from importlib.metadata import version
from itertools import takewhile
from typing import Any

import numpy as np
from pyomo.common.collections import ComponentMap
from pyomo.common.gc_manager import PauseGC
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.base import Availability, LegacySolverWrapper, SolverBase
from pyomo.contrib.solver.common.config import SolverConfig
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import Results, SolutionStatus, TerminationCondition
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base.label import NumericLabeler
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import import_suffix_generator
from pyomo.core.staleflag import StaleFlagManager

from volcut.driver.postsolve import Solution
from volcut.driver.request import Request, Unknowns
from volcut.driver.solver import Solver
from volcut.options import ALGORITHMS, Options, parse_options
from volcut.result import Status
from volcut_oracles.from_pyomo.translator import Translator

_CONDITIONS = {
    Status.OPTIMAL: TerminationCondition.convergenceCriteriaSatisfied,
    Status.INFEASIBLE: TerminationCondition.provenInfeasible,
    Status.INFEASIBLE_INACCURATE: TerminationCondition.locallyInfeasible,
    Status.UNBOUNDED: TerminationCondition.unbounded,
    Status.UNBOUNDED_INACCURATE: TerminationCondition.infeasibleOrUnbounded,
    Status.ITERATION_LIMIT: TerminationCondition.iterationLimit,
    Status.TIME_LIMIT: TerminationCondition.maxTimeLimit,
    Status.INTERRUPTED: TerminationCondition.interrupted,
    Status.STOPPED: TerminationCondition.interrupted,
}
_NO_POINT = (Status.UNBOUNDED, Status.UNBOUNDED_INACCURATE)


def _chosen(pairs: Any, wanted: Sequence[Any] | None) -> Mapping[Any, Any]:
    found = ComponentMap(pairs)
    return found if wanted is None else ComponentMap((key, found[key]) for key in wanted)


class Loader(SolutionLoader):
    def __init__(self, block: Any, translator: Translator, solution: Solution, options: Options) -> None:
        self._pyomo_model, self._translator, self._solution = block, translator, solution
        self._values = None
        if (
            solution.slot_values is not None
            and np.isfinite(solution.result.fun)
            and solution.result.status not in _NO_POINT
        ):
            self._values = translator.values(solution.slot_values, options.feas_tol).tolist()
        self.has_duals = self._values is not None and solution.duals is not None

    def get_number_of_solutions(self) -> int:
        return int(self._values is not None)

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if self._values is None:
            raise util.NoSolutionError()
        return _chosen(zip(self._translator.variables, self._values, strict=True), vars_to_load)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, Any]:
        duals, slot_values = self._solution.duals, self._solution.slot_values
        if not self.has_duals or duals is None or slot_values is None:
            raise util.NoDualsError()
        return dict(_chosen(self._translator.duals(duals, slot_values), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if not self.has_duals or self._solution.duals is None:
            raise util.NoReducedCostsError()
        costs = self._translator.reduced_costs(self._solution.duals).tolist()
        return _chosen(zip(self._translator.variables, costs, strict=True), vars_to_load)

    def load_import_suffixes(self) -> None:
        """As Pyomo does, but also for kernel models, and with no error if a limit left no duals."""
        if isinstance(self._pyomo_model, IBlock):
            suffixes = {suffix.storage_key: suffix for suffix in import_suffix_generator(self._pyomo_model)}
        else:
            suffixes = self._collect_and_clear_import_suffixes()
        for name, read in (("dual", self.get_duals), ("rc", self.get_reduced_costs)):
            if name in suffixes:
                suffixes[name].clear()
                suffixes[name].update(read() if self.has_duals else {})


def _literal(value: Any) -> Any:
    """The command line passes options as text."""
    try:
        return ast.literal_eval(value) if isinstance(value, str) else value
    except (ValueError, SyntaxError):
        return value


class PyomoSolver(SolverBase):
    CONFIG = SolverConfig()
    algorithm = "auto"

    def available(self) -> Availability:
        return Availability.FullLicense

    def version(self) -> tuple[int, ...]:
        return tuple(int(part) for part in version("volcut").split(".")[:3])

    def _options(self, config: Any) -> Options:
        given = {name: _literal(value) for name, value in config.solver_options.items()}
        return parse_options({"time_limit": config.time_limit, **given}, self.algorithm)

    def solve(self, model: Any, **kwargs: Any) -> Results:
        results, started = Results(), time.perf_counter()
        results.timing_info.start_timestamp = datetime.datetime.now(datetime.UTC)
        results.solver_config = config = self.config(value=kwargs, preserve_implicit=True)
        options, log = self._options(config), io.StringIO()
        with np.errstate(all="ignore"):
            with PauseGC():  # translation makes many objects and no garbage
                translator = Translator(model)
            _warn_of(translator.undecided)
            variables = translator.variables
            unknowns = Unknowns(
                np.arange(len(variables)), lambda: [v.name for v in variables], maximises=translator.sign < 0
            )
            solution = Solver(translator.model, options, unknowns, Request(streams=[log, *config.tee])).solve()
            results.solution_loader = loader = Loader(model, translator, solution, options)
        StaleFlagManager.mark_all_as_stale()
        result, has_point = solution.result, bool(loader.get_number_of_solutions())
        results.solver_name, results.solver_version, results.solver_log = (self.name, self.version(), log.getvalue())
        results.termination_condition = _CONDITIONS.get(result.status, TerminationCondition.minStepLength)
        results.solution_status = SolutionStatus.feasible if has_point else SolutionStatus.noSolution
        if result.status is Status.OPTIMAL:
            results.solution_status = SolutionStatus.optimal
        if translator.objective is not None and has_point:
            results.incumbent_objective = translator.sign * result.fun
            results.objective_bound = translator.sign * result.lower_bound
        results.extra_info.volcut = result
        results.timing_info.wall_time = time.perf_counter() - started
        self._finish(results, config)
        return results

    def _finish(self, results: Results, config: Any) -> None:
        if config.raise_exception_on_nonoptimal_result and results.solution_status is not SolutionStatus.optimal:
            raise util.NoOptimalSolutionError()
        if config.load_solutions:
            if not results.solution_loader.get_number_of_solutions():
                raise util.NoFeasibleSolutionError()
            results.solution_loader.load_solution()


def _warn_of(undecided: Sequence[Any]) -> None:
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
        saved = self.config.solver_options.value(), self.config.time_limit
        kwargs.pop("suffixes", None)  # the model's own suffixes decide
        kwargs.pop("warmstart", None)  # initial values always are the start
        if not kwargs.get("timelimit"):
            kwargs.pop("timelimit", None)  # here 0 has always meant no limit
        if kwargs.get("options") is not None:
            kwargs["options"] = {**saved[0], **kwargs["options"]}
        try:
            return super().solve(model, *args, **kwargs)
        finally:
            self.config.solver_options.reset()
            self.config.solver_options.set_value(saved[0])
            self.config.time_limit = saved[1]

    def set_options(self, options: Any) -> None:
        """Take `name=value` pairs in a string, as the command line passes them."""
        if isinstance(options, str):
            self.options.update(dict(pair.partition("=")[::2] for pair in options.split()))
        else:
            super().set_options(options)

    def _finish(self, results: Results, config: Any) -> None:
        if results.solution_loader.get_number_of_solutions() or config.raise_exception_on_nonoptimal_result:
            PyomoSolver._finish(self, results, config)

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
        wanted = [name for name in ("dual", "rc") if loader.has_duals and hasattr(model, name)]
        costs = loader.get_reduced_costs() if "rc" in wanted else None
        for variable, value in loader.get_vars().items():
            solution.variable[symbols.getSymbol(variable)] = {"Value": value} | (
                {"Rc": costs[variable]} if costs else {}
            )
        for constraint, dual in loader.get_duals().items() if "dual" in wanted else ():
            solution.constraint[symbols.getSymbol(constraint)] = {"Dual": np.asarray(dual).tolist()}
        classic.solution.insert(solution)

    def _map_results(self, model: Any, results: Results) -> Any:
        classic, solution = super()._map_results(model, results)
        classic.solver.name = self.name
        classic.solver.termination_message = classic.solver.message = results.extra_info.volcut.message
        classic.__dict__["volcut"] = results.extra_info.volcut
        return classic, solution


def register() -> None:
    for algorithm in ALGORITHMS:
        name = "volcut" if algorithm == "auto" else f"volcut_{algorithm}"
        solver = type(f"Volcut{algorithm.title()}", (PyomoSolver,), {"algorithm": algorithm})
        classic = type(f"Classic{solver.__name__}", (Classic, solver), {})
        SolverFactory.register(name, doc="Cutting planes for convex models")(solver, classic)
