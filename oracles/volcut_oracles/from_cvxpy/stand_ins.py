"""A variable's attributes as bounds, and expressions in which another variable without them takes its place."""

from collections.abc import Mapping, Sequence
from functools import cached_property
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.trees import post_order
from volcut_oracles.from_cvxpy.variables import place
from volcut_oracles.model import Model
from volcut_oracles.model.bounds import extract_bounds
from volcut_oracles.support.arrays import Array

_LIMITING = ("nonneg", "pos", "nonpos", "neg", "boolean", "bounds", "PSD", "NSD")
_STRUCTURAL = ("complex", "imag", "symmetric", "diag", "hermitian")
_OTHER_OPEN = (cp.transforms.indicator, cp.Minimize, cp.Maximize)


def limiting_attributes(variable: cp.Variable) -> list[str]:
    return [
        name for name in _LIMITING if variable.attributes[name] is not None and variable.attributes[name] is not False
    ]


class AttributeLimits:
    """What a variable's attributes require of it: a lower bound for each distinct entry, an upper one, and a cone."""

    def __init__(self, variable: cp.Variable) -> None:
        self.variable = variable
        model = Model()
        self._placed = placed = place(model, variable, use_value=False)
        self._integers = model.integers
        rows = [[each] for each in model.constraints]  # each apart: bounds that cross would stay rows
        sides = [extract_bounds(model, each)[0] for each in rows]
        none = np.full(model.slot_count, np.inf)
        self.lower = np.max([-none, *(each.lower.values for each in sides)], axis=0)
        self.upper = np.min([none, *(each.upper.values for each in sides)], axis=0)
        self.cone = next((name for name in ("PSD", "NSD") if variable.attributes[name]), None)
        self.entries = placed.positions[np.unique(placed.slots, return_index=True)[1]]
        """For each distinct entry, its first place in the variable."""

    @property
    def may_contradict(self) -> bool:
        """Whether they must be looked at even if no constraint uses the variable."""
        lower = self.lower.copy()
        lower[self._integers] = np.ceil(lower[self._integers])
        return bool((lower > self.upper).any() or (self.cone and np.isfinite([self.lower, self.upper]).any()))

    @cached_property
    def stand_in(self) -> cp.Variable:
        """It keeps the structure, and stays whole where the variable is integer or boolean."""
        variable = self.variable
        attributes: dict[str, Any] = {name: True for name in _STRUCTURAL if variable.attributes[name]}
        if self.cone:
            attributes["hermitian" if variable.is_complex() else "symmetric"] = True
        if variable.sparse_idx is not None:
            attributes["sparsity"] = variable.sparse_idx
        if len(self._integers):
            is_whole = self._placed.filled(np.isin(self._placed.slots, self._integers))
            attributes["integer"] = True if is_whole.all() else np.nonzero(is_whole)
        return cp.Variable(variable.shape, name=variable.name(), **attributes)

    def bounds(self, side: int, chosen: Array) -> Any:
        """The constraint on the stand-in for some lower bounds (side -1) or upper ones (side 1)."""
        entries = cp.reshape(self.stand_in, (self.variable.size,), order="C")[self.entries[chosen]]
        return entries <= self.upper[chosen] if side > 0 else entries >= self.lower[chosen]

    def in_cone(self) -> Any:
        return private.PSD(self.stand_in if self.cone == "PSD" else -self.stand_in)


def _is_sealed(node: Any) -> bool:
    """Whether it holds variables elsewhere than in its arguments, or needs them to have their attributes."""
    is_plain = private.is_a(node, private.Atom) or private.is_a(node, private.Constraint) or not node.args
    return isinstance(node, cp.perspective) or not (is_plain or isinstance(node, _OTHER_OPEN))


def _open_args(node: Any) -> Sequence[Any]:
    return () if _is_sealed(node) else node.args


def substituted(root: Any, stand_ins: Mapping[int, Any]) -> Any | None:
    """An expression or a constraint with stand-ins, given by the ids of variables. None if that breaks the rules."""
    copies: dict[int, Any] = {}
    for node in post_order([root], _open_args):
        if isinstance(node, cp.Variable) and node.id in stand_ins:
            copies[id(node)] = stand_ins[node.id]
        elif _is_sealed(node):
            held = [*node.variables(), *(node.f.variables() if isinstance(node, cp.perspective) else ())]
            if any(variable.id in stand_ins for variable in held):
                return None
        elif any(id(arg) in copies for arg in node.args):
            args = [copies.get(id(arg), arg) for arg in node.args]
            copies[id(node)] = type(node)(args) if isinstance(node, cp.transforms.indicator) else node.copy(args)
    copy = copies.get(id(root), root)
    return copy if copy.is_dcp() else None
