"""Constraints that Pyomo has no form for, written as `marker(entries) >= 0`.

The marker is a node type of our own. Other solvers' writers do not know it, so they fail and cannot
ignore the constraint. Its value is the margin by which the constraint holds.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from pyomo.core.expr.numeric_expr import NumericExpression

from volcut_oracles.external.black_boxes import SetBox, name_of
from volcut_oracles.graph.spectral import symmetric_parts
from volcut_oracles.support.errors import ModelError
from volcut_oracles.support.user_code import reraises


class Marker(NumericExpression):
    __slots__ = ("_entries",)
    PRECEDENCE = None

    def __init__(self, entries: Sequence[Any]) -> None:
        self._entries = tuple(entries)

    @property
    def args(self) -> tuple[Any, ...]:
        return self._entries

    def arg(self, index: int) -> Any:
        return self._entries[index]

    def nargs(self) -> int:
        return len(self._entries)

    def _to_string(self, values: Sequence[str], verbose: bool, smap: Any) -> str:
        return f"{self.getname()}({', '.join(values)})"


class SemidefiniteNeedsVolcut(Marker):
    __slots__ = ()

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return "volcut_least_eigenvalue"

    def _apply_operation(self, result: Sequence[float]) -> float:
        return float(np.linalg.eigvalsh(symmetric_parts(np.array([result], dtype=float)))[0, 0])


class ConvexSetNeedsVolcut(Marker):
    __slots__ = ("separate", "shape")

    def __init__(self, entries: Sequence[Any], separate: Callable[[Any], Any], shape: tuple[int, ...]) -> None:
        super().__init__(entries)
        self.separate = separate
        self.shape = shape

    def create_node_with_local_data(self, args: Sequence[Any], classtype: Any = None) -> Any:
        return type(self)(args, self.separate, self.shape)

    def getname(self, *args: Any, **kwargs: Any) -> str:
        return "volcut_convex_set"

    def box(self, name: str) -> SetBox:
        return SetBox(self.separate, self.shape, name)

    def distance(self, point: Sequence[float]) -> float:
        return self.box(name_of(self.separate)).distance(np.array(point, dtype=float))

    @reraises
    def _apply_operation(self, result: Sequence[float]) -> float:
        return -self.distance(result)


def in_set(separate: Callable[[Any], Any], entries: Any) -> Any:
    table = as_table(entries)
    marker = ConvexSetNeedsVolcut(table.ravel(), separate, table.shape)
    marker.box(name_of(separate))  # checks that it can be called
    return marker >= 0


def as_table(entries: Any) -> Any:
    """Nested lists, an array or an indexed component, as an array of Pyomo expressions."""
    if not getattr(entries, "is_indexed", bool)():
        is_one = hasattr(entries, "is_expression_type")
        table: Any = np.empty(() if is_one else np.shape(entries), dtype=object)
        table[() if is_one else ...] = entries
        return table
    keys = list(entries.keys())
    axes = [list(dict.fromkeys(column)) for column in zip(*keys, strict=True)] if entries.dim() == 2 else []
    table = np.empty(len(keys), dtype=object)
    is_grid = bool(axes) and len(axes[0]) * len(axes[1]) == len(keys)
    for position, key in enumerate([(i, j) for i in axes[0] for j in axes[1]] if is_grid else keys):
        table[position] = entries[key]
    return table.reshape(len(axes[0]), -1) if is_grid else table


def psd(matrix: Any) -> Any:
    """The Pyomo constraint that a square matrix of affine expressions is positive semidefinite.

        model.stable = pyo.Constraint(expr=volcut.psd([[x, 1], [1, y]]))

    `matrix` is a list of rows, a NumPy array, or a component with two indices. The matrix is also required
    to be symmetric. The constraint's entry in a `dual` suffix is a NumPy matrix.
    """
    table = as_table(matrix)
    if table.ndim != 2 or table.shape[0] != table.shape[1] or not table.size:
        raise ModelError(f"psd needs a square matrix, such as a list of rows, but got the shape {table.shape}.")
    return SemidefiniteNeedsVolcut(tuple(table.ravel())) >= 0
