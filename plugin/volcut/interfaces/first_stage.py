"""From the variables that the option `decompose` names to their slots."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import replace
from typing import Any

import cvxpy as cp
import numpy as np
import pyomo.core as pyo
from pyomo.core.base.indexed_component_slice import IndexedComponent_slice
from pyomo.core.kernel.block import IBlock
from pyomo.core.kernel.variable import IVariable

from volcut.options import Options
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.variables import Placed
from volcut_oracles.support.arrays import Array


def _flattened(given: Any) -> Iterator[Any]:
    if isinstance(given, IndexedComponent_slice) or type(given) in (list, tuple):  # a kernel container is a tuple too
        for each in given:
            yield from _flattened(each)
    else:
        yield given


def named_in(options: Options) -> tuple[Options, list[Any]]:
    """The options without the user's objects, which must not travel with them; and those objects."""
    if isinstance(options.decompose, str | bool):
        return options, []
    if not (named := list(_flattened(options.decompose))):
        raise ValueError("The option decompose is empty. Name the variables of the first stage, or pass True.")
    return replace(options, decompose=True), named


def _refusal(fault: str, wanted: str) -> ValueError:
    return ValueError(f"The option decompose {fault}. Pass 'auto', True, False, or the first stage: {wanted}.")


def _wrong_type(item: Any, wanted: str) -> ValueError:
    return _refusal(f"holds an object of the type {type(item).__name__}", wanted)


class CvxpyFirstStage:
    _WANTED = "a Variable of the problem, entries of one such as x[:3], or a list of those"

    def __init__(self, named: Sequence[Any], problem: cp.Problem, successors: Mapping[int, Sequence[int]]) -> None:
        """`successors` are, by id, the variables that CVXPY has put in the place of a complex or a geometric one."""
        self._entries: list[tuple[int, Array | None]] = []
        """A variable's id, and flat positions in it or None for all."""
        shapes = {variable.id: variable.shape for variable in problem.variables()} if named else {}
        for item in named:
            variable, positions = self._read(item)
            ids = successors.get(variable.id, [variable.id])
            if not all(each in shapes for each in ids):
                raise _refusal(f"names {variable.name()}, which is not in the problem", self._WANTED)
            self._entries += [(each, positions if shapes[each] == variable.shape else None) for each in ids]

    def _read(self, item: Any) -> tuple[cp.Variable, Array | None]:
        if isinstance(item, cp.Variable):
            return item, None
        if not isinstance(item, private.index | private.special_index):
            raise _wrong_type(item, self._WANTED)
        variable, positions = self._read(item.args[0])
        positions = np.arange(variable.size).reshape(variable.shape) if positions is None else positions
        return variable, np.asarray(item.numeric([positions]))

    def slots(self, placed: Mapping[int, Placed]) -> Array | None:
        found = [
            placed[key].slots[slice(None) if positions is None else np.isin(placed[key].positions, positions)]
            for key, positions in self._entries
        ]
        return np.concatenate(found) if found else None


class PyomoFirstStage:
    """A variable that is fixed, or that nothing uses, may be named, and has no slot."""

    _WANTED = "a Var of the model, entries of one, a Block for all its variables, or a list of those"

    def __init__(self, named: Sequence[Any]) -> None:
        self._variables = [variable for item in named for variable in self._read(item)]
        if named and not self._variables:
            raise _refusal(f"names '{named[0].name}', which holds no variable", self._WANTED)

    def _read(self, item: Any) -> list[Any]:
        ctype = getattr(item, "ctype", None)
        if ctype not in (pyo.Var, pyo.Block, IVariable, IBlock) or isinstance(item, type):
            raise _wrong_type(item, self._WANTED)
        if hasattr(item, "is_variable_type") and item.is_variable_type():
            return [item]
        if ctype in (pyo.Var, pyo.Block) and item.is_indexed():
            return [variable for each in item.values() for variable in self._read(each)]
        if ctype is pyo.Block or isinstance(item, IBlock):
            return list(item.component_data_objects(pyo.Var, active=None))
        return [variable for each in item.children() for variable in self._read(each)]

    def slots(self, model: Any, variables: Sequence[Any]) -> Array | None:
        """`variables` are those in use, by slot. A block may use some that lie outside it."""
        if not self._variables:
            return None
        slots = {id(variable): slot for slot, variable in enumerate(variables)}
        for variable in self._variables:
            if id(variable) not in slots and _root(variable) is not _root(model):
                raise _refusal(f"names '{variable.name}', which is not in the model", self._WANTED)
        return np.array([slots[id(each)] for each in self._variables if id(each) in slots], dtype=np.intp)


def _root(component: Any) -> Any:
    while (parent := component.parent if hasattr(component, "storage_key") else component.parent_block()) is not None:
        component = parent
    return component
