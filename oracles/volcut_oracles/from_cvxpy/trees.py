"""Walks over CVXPY's expression trees that need no recursion, and the values of constant trees."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any

import numpy as np

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.atom_classes import by_class, look_up

_OF_NOTHING = by_class({"max": -np.inf, "min": np.inf, "log_sum_exp": -np.inf, "norm_inf": 0.0})
"""The values of the reductions for which NumPy may refuse an empty array."""


def post_order(
    roots: Iterable[Any], children: Callable[[Any], Sequence[Any]], known: Container[int] = ()
) -> Iterator[Any]:
    """Each node once, after its children. A node whose `id` is `known` is left out with all that is below it."""
    seen: set[int] = set()
    pending = [(None, iter(roots))]
    while pending:
        parent, rest = pending[-1]
        for node in rest:
            if id(node) not in seen and id(node) not in known:
                seen.add(id(node))
                pending.append((node, iter(children(node))))
                break
        else:
            pending.pop()
            if pending:
                yield parent


def is_constant(expression: Any) -> bool:
    """Also true of an empty variable and of an atom of such, which CVXPY does not count as constant."""
    if 0 in expression.shape or expression.is_constant():
        return True
    return private.has_formula(expression) and all(0 in arg.shape or arg.is_constant() for arg in expression.args)


def _numeric(atom: Any, operands: list[Any]) -> Any:
    if not atom.args[0].size and (identity := look_up(_OF_NOTHING, atom)) is not None:
        return np.full(atom.shape, identity)
    return atom.numeric(operands)


def _operands(constant: Any) -> Sequence[Any]:
    return constant.args if constant.size and private.has_formula(constant) else ()


class Constants:
    """The values of constant expressions."""

    def __init__(self) -> None:
        self._costly: dict[int, tuple[Any, Any]] = {}
        """Values that have no formula, such as that of a support function. CVXPY is asked for them once."""

    def value(self, constant: Any) -> Any:
        """Sparse if CVXPY keeps it so. None if a parameter has no value."""
        if not constant.args:
            return self._without_operands(constant)
        values: dict[int, Any] = {}
        for node in post_order([constant], _operands):
            operands = [values[id(arg)] for arg in _operands(node)]
            values[id(node)] = _numeric(node, operands) if operands else self._without_operands(node)
            if values[id(node)] is None:
                return None
        return values[id(constant)]

    def _without_operands(self, node: Any) -> Any:
        if not node.size:
            return np.zeros(node.shape)
        if not node.args:
            return private.current_value(node)
        if id(node) not in self._costly:
            self._costly[id(node)] = (node, node.value)
        return self._costly[id(node)][1]
