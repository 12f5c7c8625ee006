"""The calls of Pyomo's persistent solvers. Each solve notices what has changed, so many have nothing to do."""

from collections.abc import Iterable
from typing import Any

from pyomo.contrib.solver.common.base import PersistentSolverBase

from volcut.interfaces.pyomo_instance import Instance


class Persistent(PersistentSolverBase):
    _instance: Instance | None = None

    def __getstate__(self) -> dict[str, Any]:
        """A copy holds no model. The solver may be an attribute of one that is cloned."""
        return {name: value for name, value in vars(self).items() if name != "_instance"}

    def _held(self) -> Instance:
        if self._instance is None:
            raise RuntimeError("The solver holds no model yet. Call set_instance(model) or solve(model) first.")
        return self._instance

    def _holding(self, model: Any) -> Instance:
        """None stands for the model that is held."""
        instance = self._held() if model is None else self._instance
        if instance is None or (model is not None and model is not instance.model):
            self._instance = instance = Instance(model)
        return instance

    def set_instance(self, model: Any) -> None:
        self._instance = Instance(model)

    def set_objective(self, obj: Any) -> None:
        self._held().amendments.set_objective(obj)

    def add_constraints(self, cons: Iterable[Any]) -> None:
        self._held().amendments.count(cons, True)

    def remove_constraints(self, cons: Iterable[Any]) -> None:
        self._held().amendments.count(cons, False)

    add_sos_constraints = add_constraints
    remove_sos_constraints = remove_constraints

    def add_block(self, block: Any) -> None:
        self._held().amendments.count_block(block, True)

    def remove_block(self, block: Any) -> None:
        self._held().amendments.count_block(block, False)

    def update(self, timer: Any = None) -> None:
        self._held()

    def update_parameters(self) -> None:
        self._held()

    def update_variables(self, variables: Iterable[Any]) -> None:
        self._held()

    add_variables = remove_variables = update_variables

    def add_parameters(self, params: Iterable[Any]) -> None:
        self._held()

    remove_parameters = add_parameters
