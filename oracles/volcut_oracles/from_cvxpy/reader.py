"""What the rules for atoms and constraints may ask of the translator: arguments, data, and the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from volcut_oracles.arrays import Array, Matrix, by_columns
from volcut_oracles.errors import ModelError
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.trees import Constants
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import DENSE_FROM, Affine
from volcut_oracles.model import Model

_TALL = 10_000  # rows, from which faster products pay for a copy in column order
_NEVER_CHOSEN = 1e100  # stands in for an infinite entry of maximum or minimum
_FINGERPRINT = 64  # entries that tell most arrays apart, so that few are compared in full


def numbered(shape: tuple[int, ...]) -> Array:
    """The flat position of each entry of an array."""
    return np.arange(int(np.prod(shape))).reshape(shape)


def fibres(shape: tuple[int, ...], axis: Any, order: str = "C") -> Array:
    """One row for each output of a reduction over `axis`: the positions of the entries that it reduces."""
    axes = range(len(shape)) if axis is None or not shape else np.atleast_1d(axis) % len(shape)
    reduced = list(axes) if order == "C" else list(axes)[::-1]
    kept = [k for k in range(len(shape)) if k not in reduced]
    count = int(np.prod([shape[k] for k in kept]))
    return numbered(shape).transpose(kept + reduced).reshape(count, int(np.prod([shape[k] for k in reduced])))


@dataclass(frozen=True)
class Rewriting:
    """An atom or a constraint in other CVXPY terms, which may hold hidden variables."""

    source: Any
    value: Any
    """The expression that stands for an atom; None for a constraint."""
    constraints: Sequence[Any] = ()


class Reader(ABC):
    def __init__(self) -> None:
        self.model: Model = Model()
        self.constants = Constants()
        self.rewritings: dict[int, Rewriting] = {}
        """By the `id` of their sources."""
        self.last_checks: list[Callable[[], None]] = []
        """To be run when the model is complete."""
        self._columns: dict[int, Array] = {}
        self._arrays: dict[tuple[tuple[int, ...], bytes], list[Array]] = {}

    @abstractmethod
    def expression(self, expression: Any) -> Affine:
        """The entries in C order. Each subexpression is translated once."""

    @abstractmethod
    def rewritten(self, atom: Any, value: Any, implied: Sequence[Any] = ()) -> Affine:
        """Translate `value`, subject to the implied constraints, in the atom's place."""

    def broadcast(self, expression: Any, shape: tuple[int, ...]) -> Affine:
        entries = self.expression(expression)
        if entries.size == np.prod(shape):
            return entries
        return entries.take(np.broadcast_to(numbered(expression.shape), shape))

    def factors(self, constant: Any, shape: tuple[int, ...], finite: bool = True) -> Array | float:
        """A constant as one number, or as one for each entry of an array of this shape."""
        if isinstance(constant, private.Promote):
            constant = constant.args[0]
        values = as_array(self.data(constant, finite))
        return float(values.item()) if values.size == 1 else np.broadcast_to(values, shape).reshape(-1)

    def data(self, constant: Any, finite: bool = True) -> Matrix:
        """The value of a constant expression as floats, sparse if it was. Equal large arrays are one."""
        value = self.constants.value(constant)
        if value is None:
            raise ModelError(f"A parameter in {self.model.context()} has no value. Give it one.")
        value = value.astype(float) if sp.issparse(value) else np.asarray(np.real(value), dtype=float)
        numbers = sp.coo_array(value).data if sp.issparse(value) else value
        if not np.isfinite(numbers.sum()) and (finite or np.isnan(numbers).any()):
            kind = "NaN" if np.isnan(numbers).any() else "an infinite coefficient"
            named = ", ".join(parameter.name() for parameter in constant.parameters())
            where = f"the value of {named}" if named else f"a constant of shape {constant.shape}"
            raise ModelError(f"The data of {self.model.context()} holds {kind}, in {where}. Replace or drop it.")
        if sp.issparse(value) or value.size < DENSE_FROM:
            return value
        alike = self._arrays.setdefault((value.shape, value.flat[:: value.size // _FINGERPRINT].tobytes()), [])
        same = next((other for other in alike if other is value or np.array_equal(other, value)), None)
        if same is None:
            alike.append(same := value)
        return same

    def left_factor(self, constant: Any, columns: int) -> Matrix:
        """`data` for a product with a matrix of this many columns, in the memory order that suits it."""
        matrix = self.data(constant)
        # With a variable for each row, a model takes enough memory without a copy of its data.
        if (
            columns > 1
            or sp.issparse(matrix)
            or matrix.ndim < 2
            or len(matrix) < max(_TALL, 2 * len(self.model.variables))
        ):
            return matrix
        if id(matrix) not in self._columns:
            self._columns[id(matrix)] = by_columns(matrix)
        return self._columns[id(matrix)]

    def finite(self, entries: Affine, allow: float = 0.0) -> Affine:
        """The argument of an atom, whose constants must be finite or equal to `allow`."""
        if np.isfinite(entries.offset).all():
            return entries
        if (np.isfinite(entries.offset) | (entries.offset == allow)).all():
            return replace(entries, offset=np.maximum(entries.offset, -_NEVER_CHOSEN))
        raise ModelError(
            f"{self.model.context()} holds an infinite constant. Only a bound of an inequality may be infinite."
        )


Rule = Callable[[Reader, Any], Affine | None]
"""Translates one kind of atom, or returns None to leave it to CVXPY's canonicaliser."""
