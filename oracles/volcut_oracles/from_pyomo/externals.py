"""A call of a Pyomo `ExternalFunction`, as a black box in its arguments that are not constant."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from pyomo.core.base.external import PythonCallbackFunction

from volcut_oracles.external.black_boxes import FunctionBox, OpaqueFunction
from volcut_oracles.from_pyomo.terms import EVERYWHERE, Sum, applied
from volcut_oracles.support.arrays import Array


@dataclass(frozen=True)
class _Callbacks:
    """The callbacks without their component, which would take the whole model along to a worker."""

    function: Any
    gradient: Any
    combined: Any

    def evaluate_fgh(self, args: list[Any], fixed: list[bool], fgh: int) -> Sequence[Any]:
        if self.combined is not None:
            return tuple(self.combined(args, fgh, fixed))
        return self.function(*args), self.gradient(args, fixed)


@dataclass(frozen=True)
class ExternalCall:
    source: Any
    template: tuple[Any, ...]
    """The arguments, with None for each that varies."""
    sign: float = 1.0

    def __call__(self, point: Array) -> tuple[Any, Any]:
        entries = iter(point.tolist())
        args = [next(entries) if arg is None else arg for arg in self.template]
        value, gradient = self.source.evaluate_fgh(args, [arg is not None for arg in self.template], 1)[:2]
        if np.ndim(gradient if value != self.sign * np.inf else 0) != 1 or len(gradient) != len(args):
            return self.sign * value, gradient
        return self.sign * value, [self.sign * g for g, arg in zip(gradient, self.template, strict=True) if arg is None]


def source_of(function: Any) -> Any:
    """What evaluates the function and its gradient; None if it has no gradient."""
    if not isinstance(function, PythonCallbackFunction):
        return function
    has_gradient = function._grad is not None or function._fgh is not None
    return _Callbacks(function._fcn, function._grad, function._fgh) if has_gradient else None


def black_box(call: ExternalCall, name: str, entries: Sequence[Sum]) -> Sum:
    box = FunctionBox(call, (len(entries),), name)
    return applied(OpaqueFunction(box), [entries], [[0] * len(entries)], EVERYWHERE)


def oriented(total: Sum) -> Sum:
    """The same sum, with each external function that it subtracts taken to be concave."""
    flipped = {atom: weight for atom, weight in total.atoms.items() if weight < 0 and atom.atom.opaque}
    if not flipped:
        return total
    result = Sum(
        total.constant, total.linear, {a: w for a, w in total.atoms.items() if a not in flipped}, total.products
    )
    for atom, weight in flipped.items():
        assert isinstance(atom.atom, OpaqueFunction) and isinstance(atom.atom.box.code.function, ExternalCall)
        call = atom.atom.box.code.function
        result.atoms |= (
            black_box(replace(call, sign=-1.0), f"minus {atom.atom.box.name}", atom.args[0]).times(-weight).atoms
        )
    return result
