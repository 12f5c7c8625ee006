"""The interface of `pyomo.environ.SolverFactory`, on top of the new one."""

import inspect
import time
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np
from pyomo.common.config import ConfigDict
from pyomo.contrib.solver.common.base import LegacySolverWrapper
from pyomo.contrib.solver.common.results import Results, TerminationCondition
from pyomo.core.base.label import NumericLabeler
from pyomo.core.expr.symbol_map import SymbolMap
from pyomo.core.kernel.block import IBlock
from pyomo.opt import SolverStatus

from volcut.interfaces.pyomo_settings import parsed
from volcut_oracles.from_pyomo.loader import Loader

_POSITIONAL = list(inspect.signature(LegacySolverWrapper.solve).parameters)[2:]
_IGNORED = ("solnfile", "solver_io", "suffixes", "keepfiles", "warmstart", "writer_config", "save_results")
"""Classic keywords. No files are written, the model's own suffixes decide, and initial values always are the start."""


class _Entries(Mapping[int, tuple[Any, dict[str, Any]]]):
    """A table of Pyomo's record of a solution: by id, each component with its value and its suffixes.

    Few callers read it, and to build it would take a tenth of a small solve. So that waits. A copy is plain data.
    """

    def __init__(self, columns: Mapping[str, tuple[Iterable[Any], Iterable[Any]]]) -> None:
        self._columns = columns
        self.others: Mapping[int, tuple[Any, dict[str, Any]]] = {}

    @cached_property
    def _table(self) -> dict[int, tuple[Any, dict[str, Any]]]:
        table = dict(self.others)
        for name, column in self._columns.items():
            for component, value in zip(*column, strict=False):
                table.setdefault(id(component), (component, {}))[1][name] = value
        return table

    def __getitem__(self, key: int) -> tuple[Any, dict[str, Any]]:
        return self._table[key]

    def __iter__(self) -> Iterator[int]:
        return iter(self._table)

    def __len__(self) -> int:
        return len(self._table)


def _entries(model: Any, loader: Loader) -> dict[str, _Entries]:
    columns: dict[str, dict[str, Any]] = {"variable": {"Value": loader.free_values()}, "constraint": {}}
    for name, read in loader.known_suffixes().items():
        if hasattr(model, name):
            found = read()
            values = [value if value.__class__ is float else np.asarray(value).tolist() for value in found.values()]
            columns["variable" if name == "rc" else "constraint"][name.title()] = list(found), values
    return {kind: _Entries(each) for kind, each in columns.items()}


class Classic(LegacySolverWrapper):
    """What `pyomo.environ.SolverFactory` returns.

    Like the classic solvers, and unlike Pyomo's own wrapper, it reports a model with no solution through
    the termination condition, and forgets the arguments of one call before the next.
    """

    def __init__(self, *, solver_io: str | None = None, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        from pyomo.contrib.benders.benders_cuts import solver_dual_sign_convention  # it loads all of `pyomo.environ`

        solver_dual_sign_convention[self.name] = -1

    def solve(self, model: Any = None, *args: Any, **kwargs: Any) -> Any:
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
        model = self._held().model if model is None else model
        classic, solution = self._map_results(model, results)
        classic.solver.user_time = time.process_time() - started
        return self._solution_handler(load, model, results, classic, solution)

    def warm_start_capable(self) -> bool:
        return True

    def set_options(self, options: Any) -> None:
        """Take a dict, or `name=value` pairs in a string. A `ConfigDict` holds keywords of `solve`."""
        if isinstance(options, ConfigDict):
            super().set_options(options)
        elif isinstance(options, str | Mapping):
            self.options.update(parsed(options) if isinstance(options, str) else dict(options))
        else:
            raise TypeError(f"set_options takes a dict or a string of name=value pairs, but got {options!r}.")

    def has_instance(self) -> bool:
        return self._instance is not None

    def set_instance(
        self,
        model: Any,
        symbolic_solver_labels: bool = False,
        skip_trivial_constraints: bool = False,
        output_fixed_variable_bounds: bool = False,
    ) -> None:
        """The keywords are about a copy of the model in another solver, and have no effect."""
        super().set_instance(model)

    def add_constraint(self, con: Any) -> None:
        self.add_constraints([con])

    def remove_constraint(self, con: Any) -> None:
        self.remove_constraints([con])

    def update_var(self, var: Any) -> None:
        self.update_variables([var])

    def add_column(
        self, model: Any, var: Any, obj_coef: Any, constraints: Iterable[Any], coefficients: Iterable[Any]
    ) -> None:
        """Add `obj_coef * var` to the model's objective, and a multiple of `var` to the body of each constraint."""
        instance = self._held()
        if model is not instance.model:
            raise RuntimeError("add_column takes the model that the solver holds. Call set_instance(model) first.")
        instance.amendments.add_column(var, obj_coef, list(constraints), list(coefficients))

    add_sos_constraint = add_constraint
    remove_sos_constraint = remove_constraint
    add_var = remove_var = update_var

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        self._held().loader.load_vars(vars_to_load)

    def load_duals(self, cons_to_load: Sequence[Any] | None = None) -> None:
        self._held().loader.load_suffix("dual", cons_to_load)

    def load_rc(self, vars_to_load: Sequence[Any] | None = None) -> None:
        self._held().loader.load_suffix("rc", vars_to_load)

    def load_slacks(self, cons_to_load: Sequence[Any] | None = None) -> None:
        self._held().loader.load_suffix("slack", cons_to_load)

    def _nothing_to_load(self) -> None:
        """The termination condition tells."""

    def _solution_handler(self, load: bool, model: Any, results: Results, classic: Any, solution: Any) -> Any:
        """Loading has been done. `model.solutions` gets a record too, which `pyomo solve` reads."""
        if load and (isinstance(model, IBlock) or not hasattr(model, "solutions")):
            return classic
        loader = results.solution_loader
        if load:
            model.solutions.clear()
            classic._smap = classic._smap_id = None
        if not loader.get_number_of_solutions():
            return classic
        entries = _entries(model, loader)
        symbols = solution.symbol_map = SymbolMap(NumericLabeler("x"))
        if load:  # to name each variable, only to look it up again, would take as long as a small solve
            model.solutions.add_symbol_map(symbols)
            record = model.solutions[model.solutions.add_solution(solution, id(symbols))]
            for kind, table in entries.items():
                table.others, record._entry[kind] = record._entry[kind], table  # Pyomo has noted the fixed variables
            return classic
        for kind, table in entries.items():
            getattr(solution, kind).update((symbols.getSymbol(component), entry) for component, entry in table.values())
        classic._smap, classic._smap_id = symbols, id(symbols)
        classic.solution.insert(solution)
        return classic

    def _map_results(self, model: Any, results: Results) -> Any:
        classic, solution = super()._map_results(model, results)
        classic.solver.name = self.name
        is_stalled = results.termination_condition is TerminationCondition.minStepLength
        if is_stalled and results.solution_loader.get_number_of_solutions():
            classic.solver.status = SolverStatus.warning  # `load_from` refuses the point of an error
        classic.solver.termination_message = classic.solver.message = results.extra_info.volcut.message
        classic.solver.time = classic.solver.wallclock_time = results.timing_info.wall_time
        classic.solver.statistics.black_box.number_of_iterations = results.extra_info.iteration_count
        tree = classic.solver.statistics.branch_and_bound
        tree.number_of_created_subproblems = tree.number_of_bounded_subproblems = results.extra_info.node_count
        problem = classic.problem
        problem.name = model.name
        if (objective := results.solution_loader.objective) is not None:  # it need not be the active one
            ends = results.objective_bound, results.incumbent_objective
            problem.lower_bound, problem.upper_bound = ends[:: int(objective.sense)]
            problem.sense = objective.sense
            problem.number_of_objectives = 1
        if (count := results.extra_info.number_of_variables) is not None:
            problem.number_of_constraints = results.extra_info.number_of_constraints
            problem.number_of_variables = count
            problem.number_of_binary_variables = binary = results.extra_info.number_of_binary_variables
            problem.number_of_integer_variables = integer = results.extra_info.number_of_integer_variables
            problem.number_of_continuous_variables = count - binary - integer
        classic.__dict__["volcut"] = results.extra_info.volcut
        classic.__dict__["timing_info"] = results.timing_info.value()
        return classic, solution
