"""What a translation reads of a block: all of it as it stands, or a selection with other bounds."""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass
from typing import Any

import pyomo.core as pyo
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.sos import ISOS

from volcut_oracles.from_pyomo.components import refuse_unknown


@dataclass(frozen=True)
class Contents:
    objectives: Sequence[Any]
    constraints: Iterable[Any]
    ordered_sets: Iterable[Any]
    variables: Sequence[Any] = ()
    """Those that count even if nothing uses them."""


def contents_of(block: Any, active: bool | None = True) -> Contents:
    kinds = pyo.Objective, pyo.Constraint, ISOS if isinstance(block, IBlock) else pyo.SOSConstraint
    objectives, constraints, ordered_sets = (block.component_data_objects(kind, active=active) for kind in kinds)
    return Contents(list(objectives), constraints, ordered_sets)


class Scope:
    """The active components, and the variables as they are."""

    def contents(self, block: Any) -> Contents:
        refuse_unknown(block)
        return contents_of(block)

    def seen(self, variable: Any) -> Any:
        """What tells whether the variable is fixed, and its bounds and domain: itself, or an `Altered`."""
        return variable


@dataclass(frozen=True)
class Altered:
    """A variable's settings, with the members that the walker reads of a variable."""

    bounds: tuple[float, float]
    domain: Any
    value: float | None = None
    """If it is fixed."""

    @property
    def fixed(self) -> bool:
        return self.value is not None

    def is_continuous(self) -> bool:
        return self.domain is pyo.Reals


class Selection(Scope):
    """The block itself is neither read nor changed."""

    def __init__(self, contents: Contents, seen: Callable[[Any], Any]) -> None:
        self._contents = contents
        self._seen = seen

    def contents(self, block: Any) -> Contents:
        return self._contents

    def seen(self, variable: Any) -> Any:
        return self._seen(variable)


AS_IT_STANDS = Scope()
