"""What the calls of a persistent solver add to a block, or take from it, without changing the block."""

from collections.abc import Iterable
from operator import is_
from typing import Any

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.objective import IObjective
from pyomo.core.kernel.sos import ISOS

from volcut_oracles.from_pyomo.components import check_single, refuse_unknown
from volcut_oracles.from_pyomo.scope import Contents, Scope, contents_of
from volcut_oracles.support.errors import ModelError

_ORDERED_SET = SOSConstraintData | ISOS


def _require(component: Any, kind: Any, word: str) -> None:
    if not isinstance(component, kind):
        what = f"'{component.name}'" if hasattr(component, "ctype") else f"An object of type {type(component).__name__}"
        raise ModelError(f"{what} is not a single {word}. Pass the component, or the members of an indexed one.")


def _parent(component: Any) -> Any:
    return component.parent_block() if hasattr(component, "parent_block") else component.parent


class Amendments(Scope):
    """Each lasts until the block itself agrees with it. From then on the block decides again."""

    def __init__(self, block: Any) -> None:
        self._block = block
        self._constraints: dict[int, tuple[Any, bool]] = {}
        """By id, those that count although the block does not hold them, or the reverse."""
        self._objective: Any = None
        self._overruled: list[Any] = []
        """The active objectives when that one was set."""

    def _holds(self, component: Any) -> bool:
        while component is not None and component is not self._block and component.active:
            component = _parent(component)
        return component is self._block

    def count(self, constraints: Iterable[Any], counts: bool) -> None:
        """Add them, or remove them."""
        constraints = list(constraints)
        for each in constraints:
            _require(each, ConstraintData | IConstraint | _ORDERED_SET, "constraint")
        for each in constraints:
            self._constraints.pop(id(each), None)
            if self._holds(each) != counts:
                self._constraints[id(each)] = each, counts

    def count_block(self, block: Any, counts: bool) -> None:
        (refuse_unknown if counts else check_single)(block)
        contents = contents_of(block, active=counts or None)
        self.count([*contents.constraints, *contents.ordered_sets], counts)

    def set_objective(self, objective: Any) -> None:
        """None leaves it to the block."""
        if objective is not None:
            _require(objective, ObjectiveData | IObjective, "objective")
        self._objective = objective
        self._overruled = list(contents_of(self._block).objectives)

    def contents(self, block: Any) -> Contents:
        own = super().contents(block)
        if len(own.objectives) != len(self._overruled) or not all(map(is_, own.objectives, self._overruled)):
            self._objective = None
        amended = {
            key: (each, counts) for key, (each, counts) in self._constraints.items() if self._holds(each) != counts
        }
        self._constraints = amended

        def among(held: Iterable[Any], are_ordered_sets: bool) -> Iterable[Any]:
            yield from (each for each in held if id(each) not in amended)
            added = (each for each, counts in amended.values() if counts)
            yield from (each for each in added if isinstance(each, _ORDERED_SET) == are_ordered_sets)

        objectives = own.objectives if self._objective is None else [self._objective]
        return Contents(objectives, among(own.constraints, False), among(own.ordered_sets, True))
