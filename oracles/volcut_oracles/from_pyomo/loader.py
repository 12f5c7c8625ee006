"""A solution on its way into a Pyomo model: values, and the suffixes `dual`, `rc` and `slack`."""

from collections.abc import Mapping, Sequence
from typing import Any

from pyomo.common.collections import ComponentMap
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.solution_loader import SolutionLoader
from pyomo.core.base.suffix import Suffix
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.suffix import import_suffix_generator
from pyomo.core.kernel.suffix import suffix as KernelSuffix
from pyomo.core.staleflag import StaleFlagManager

from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.support.arrays import Array


class Loader(SolutionLoader):
    """Given only the block, it holds no solution. Duals without a point are Farkas multipliers."""

    def __init__(
        self,
        block: Any,
        translator: PyomoTranslator | None = None,
        point: Array | None = None,
        duals: Array | None = None,
    ) -> None:
        self._pyomo_model = block
        self._translator = translator
        self._point = point
        self._duals = duals

    def _solved(self) -> tuple[PyomoTranslator, Array]:
        if self._translator is None or self._point is None:
            raise util.NoSolutionError()
        return self._translator, self._point

    @property
    def objective(self) -> Any:
        """The one that was solved for, or None."""
        return self._translator and self._translator.objective

    def get_number_of_solutions(self) -> int:
        return int(self._point is not None)

    def free_values(self) -> tuple[list[Any], list[float]]:
        """The variables that were free, and their values."""
        translator, point = self._solved()
        variables = translator.variables
        return variables, (point[: len(variables)] + 0.0).tolist()  # the sum turns -0.0 into 0.0

    def get_vars(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        """A variable that the model does not use has its own value."""
        found = ComponentMap([*zip(*self.free_values(), strict=True), *self._solved()[0].fixed])
        return found if vars_to_load is None else ComponentMap((v, found.get(v, v.value)) for v in vars_to_load)

    def load_vars(self, vars_to_load: Sequence[Any] | None = None) -> None:
        """Only those that were free: a fixed variable may have a new value by now."""
        wanted = None if vars_to_load is None else set(map(id, vars_to_load))
        for variable, value in zip(*self.free_values(), strict=True):
            if wanted is None or id(variable) in wanted:
                variable.set_value(value, skip_validation=True)
        StaleFlagManager.mark_all_as_stale(delayed=True)

    def get_duals(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, Any]:
        if self._translator is None or self._duals is None:
            raise util.NoDualsError()
        return dict(_chosen(self._translator.duals(self._duals, self._point), cons_to_load))

    def get_reduced_costs(self, vars_to_load: Sequence[Any] | None = None) -> Mapping[Any, float]:
        if self._translator is None or self._duals is None:
            raise util.NoReducedCostsError()
        costs = self._translator.reduced_costs(self._duals).tolist()
        return _chosen(zip(self._translator.variables, costs, strict=True), vars_to_load)

    def get_slacks(self, cons_to_load: Sequence[Any] | None = None) -> dict[Any, float]:
        translator, point = self._solved()
        return dict(_chosen(translator.original.slacks(point), cons_to_load))

    def known_suffixes(self) -> dict[str, Any]:
        """What reads each import suffix that this solve can fill."""
        known: dict[str, Any] = {"slack": self.get_slacks} if self._point is not None else {}
        return known | ({} if self._duals is None else {"dual": self.get_duals, "rc": self.get_reduced_costs})

    def load_suffix(self, name: str, wanted: Sequence[Any] | None) -> None:
        """As classic persistent solvers do: the suffix is declared if it is missing, and keeps its other entries."""
        found = {"dual": self.get_duals, "rc": self.get_reduced_costs, "slack": self.get_slacks}[name](wanted)
        block = self._pyomo_model
        if not hasattr(block, name):
            setattr(block, name, (KernelSuffix if isinstance(block, IBlock) else Suffix)(direction=Suffix.IMPORT))
        getattr(block, name).update(found)

    def load_import_suffixes(self) -> None:
        """As Pyomo does, but also for kernel models. What this solve cannot fill is left empty."""
        if isinstance(self._pyomo_model, IBlock):
            suffixes: dict[str, Any] = {}
            for suffix in import_suffix_generator(self._pyomo_model):
                suffix.clear()
                suffixes.setdefault(suffix.storage_key, suffix)
        else:
            suffixes = self._collect_and_clear_import_suffixes()
        for name, read in self.known_suffixes().items():
            if name in suffixes:
                suffixes[name].update(read())


def _chosen(pairs: Any, wanted: Sequence[Any] | None) -> Mapping[Any, Any]:
    found = ComponentMap(pairs)
    return found if wanted is None else ComponentMap((key, found[key]) for key in wanted)
