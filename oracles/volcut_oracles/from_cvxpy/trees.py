"""Walks over CVXPY's expression trees that need no recursion, and the values of constant trees."""

from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any

import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.atom_classes import by_class, look_up
from volcut_oracles.from_cvxpy.sparse_values import makes_zeros, operands, promoted, sparse_value

_FEW_IN = 100  # an index that takes less than one entry in this many is likely to be one of a loop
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


def fills_zeros(expression: Any) -> bool:
    """Whether CVXPY's own `.value` would build a large array that may be mostly zero."""
    nodes = post_order([expression], lambda node: node.args if private.is_a(node, private.Atom) else ())
    return any(map(makes_zeros, nodes))


def _numeric(atom: Any, args: list[Any]) -> Any:
    if not atom.args[0].size and (identity := look_up(_OF_NOTHING, atom)) is not None:
        return np.full(atom.shape, identity)
    return promoted(atom, args[0]) if type(atom) is private.Promote else atom.numeric(args)


def _takes_few(node: Any) -> bool:
    """Whether it is an index into a far longer array that had to be computed."""
    return type(node) is private.index and bool(node.args[0].args) and node.args[0].size > _FEW_IN * node.size


class Constants:
    """The values of constant expressions."""

    def __init__(self) -> None:
        self._costly: dict[int, tuple[Any, Any]] = {}
        """Values that are computed once: those with no formula, such as that of a support function, and long arrays
        of which a loop takes a few entries at a time."""

    def value(self, constant: Any) -> Any:
        """Sparse if CVXPY keeps it so. None if a parameter has no value."""
        if not constant.args:
            return self._without_operands(constant)
        values: dict[int, Any] = {}
        own: set[int] = set()  # values that are sparse where CVXPY's would be dense, so that `numeric` may refuse them
        for node in post_order([constant], self._operands):
            args = [values[id(arg)] for arg in self._operands(node)]
            if not args:
                value = self._without_operands(node)
            elif not (makes_zeros(node) or own.intersection(map(id, node.args))):
                value = _numeric(node, args)
            elif (value := sparse_value(node, args)) is None:
                value = _numeric(node, operands(node, args))
            elif sp.issparse(value):
                own.add(id(node))
            if args and _takes_few(node) and not sp.issparse(args[0]):
                self._costly[id(node.args[0])] = (node.args[0], args[0])
            values[id(node)] = value
            if values[id(node)] is None:
                return None
        return values[id(constant)]

    def _operands(self, node: Any) -> Sequence[Any]:
        return node.args if node.size and private.has_formula(node) and id(node) not in self._costly else ()

    def _without_operands(self, node: Any) -> Any:
        if not node.size:
            return np.zeros(node.shape)
        if not node.args:
            return private.current_value(node)
        if id(node) not in self._costly:
            self._costly[id(node)] = (node, node.value)
        return self._costly[id(node)][1]
