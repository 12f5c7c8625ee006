"""What the calls of a persistent solver add to a block, or take from it. Only a column changes the block itself."""

import math
from collections.abc import Iterable, Sequence
from numbers import Real
from operator import is_
from typing import Any

from pyomo.core.base.constraint import ConstraintData
from pyomo.core.base.objective import ObjectiveData
from pyomo.core.base.sos import SOSConstraintData
from pyomo.core.base.var import VarData
from pyomo.core.expr.numeric_expr import NumericValue
from pyomo.core.kernel.constraint import IConstraint
from pyomo.core.kernel.constraint import constraint as KernelConstraint
from pyomo.core.kernel.objective import IObjective
from pyomo.core.kernel.sos import ISOS
from pyomo.core.kernel.variable import IVariable

from volcut_oracles.from_pyomo.components import check_single, refuse_unknown
from volcut_oracles.from_pyomo.memberships import Marker
from volcut_oracles.from_pyomo.scope import Contents, Scope, contents_of
from volcut_oracles.support.errors import ModelError

_ORDERED_SET = SOSConstraintData | ISOS


def _require(component: Any, kind: Any, word: str) -> None:
    if not isinstance(component, kind):
        what = f"'{component.name}'" if hasattr(component, "ctype") else f"An object of type {type(component).__name__}"
        raise ModelError(f"{what} is not a single {word}. Pass the component, or the members of an indexed one.")


def _term(weight: Any, variable: Any) -> Any:
    is_data = isinstance(weight, NumericValue) and not weight.is_potentially_variable()
    if not (is_data or (isinstance(weight, Real) and math.isfinite(weight))):
        raise ModelError(f"A coefficient of '{variable.name}' is {weight}. Give a finite number or a parameter.")
    return (weight if is_data else float(weight)) * variable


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

    def add_column(self, variable: Any, cost: Any, constraints: Sequence[Any], weights: Sequence[Any]) -> None:
        """Write a variable into the objective and into constraints. This does change the block, once all is checked."""
        _require(variable, VarData | IVariable, "variable")
        if len(constraints) != len(weights):
            raise ModelError(f"{len(constraints)} constraints got {len(weights)} coefficients. Give one for each.")
        for each in constraints:
            _require(each, ConstraintData | KernelConstraint, "constraint")
            if each.body is None or isinstance(each.body, Marker):
                raise ModelError(f"'{each.name}' has no expression to which a term can be added. Leave it out.")
        terms = [_term(weight, variable) for weight in weights]
        if not (isinstance(cost, Real) and cost == 0):
            term = _term(cost, variable)
            objectives = self.contents(self._block).objectives
            if len(objectives) != 1:
                raise ModelError(f"A column's cost needs one objective, but there are {len(objectives)}. Activate one.")
            objectives[0].expr = objectives[0].expr + term
        for each, term in zip(constraints, terms, strict=True):
            if isinstance(each, KernelConstraint):
                each.body = each.body + term
            else:
                lower, body, upper = each.to_bounded_expression()
                each.set_value((body + term, upper) if each.equality else (lower, body + term, upper))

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
