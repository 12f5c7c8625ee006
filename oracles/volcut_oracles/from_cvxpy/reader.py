"""What the rules for atoms and constraints may ask of the translator: arguments, data, and the model."""

from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.trees import Constants
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import DENSE_FROM, Affine
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array, Matrix, is_finite
from volcut_oracles.support.errors import ModelError
from volcut_oracles.support.tall import fastest_table, is_table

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


def _are_equal(first: Array, second: Array) -> bool:
    """Two views of the same memory are not read."""
    return first.__array_interface__ == second.__array_interface__ or np.array_equal(first, second)


@dataclass(frozen=True)
class Rewriting:
    """An atom or a constraint in other CVXPY terms, which may hold hidden variables."""

    source: Any
    value: Any
    """The expression that stands for an atom; None for a constraint."""
    constraints: Sequence[Any] = ()


class Reader(ABC):
    def __init__(self, executor: Any = None) -> None:
        self.executor = executor
        """Where data in parts is to be built."""
        self.model: Model = Model()
        self.constants = Constants()
        self.rewritings: dict[int, Rewriting] = {}
        """By the `id` of their sources."""
        self.last_checks: list[Callable[[], None]] = []
        """To be run when the model is complete."""
        self._tables: list[tuple[Matrix, Matrix]] = []
        self._finite: set[int] = set()
        """The ids of those of `_arrays` that are known to be finite."""
        self._arrays: dict[tuple[tuple[int, ...], bytes], list[Array]] = {}

    @abstractmethod
    def expression(self, expression: Any) -> Affine:
        """The entries in C order. Each subexpression is translated once."""

    @abstractmethod
    def rewritten(self, atom: Any, value: Any, implied: Sequence[Any] = ()) -> Affine:
        """Translate `value`, subject to the implied constraints, in the atom's place."""

    def broadcast(self, expression: Any, shape: tuple[int, ...]) -> Affine:
        entries = self.expression(expression)
        if expression.shape == shape or entries.size == np.prod(shape):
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
        if sp.issparse(value):
            value = value.astype(float, copy=False)
            numbers = value.data if value.format in ("csr", "csc") else sp.coo_array(value).data
            self._check(constant, numbers, finite)
            return value
        value = np.asarray(np.real(value), dtype=float)
        if value.size < DENSE_FROM:
            self._check(constant, value, finite)
            return value
        alike = self._arrays.setdefault((value.shape, value.flat[:: value.size // _FINGERPRINT].tobytes()), [])
        same = next((other for other in alike if _are_equal(other, value)), None)
        if same is None:
            alike.append(same := value)
        if id(same) not in self._finite and self._check(constant, same, finite):
            self._finite.add(id(same))
        return same

    def _check(self, constant: Any, numbers: Array, must_be_finite: bool) -> bool:
        """Refuse bad data, and tell whether it is finite."""
        if is_finite(numbers):
            return True
        if (has_nan := np.isnan(numbers).any()) or must_be_finite:
            kind = "NaN" if has_nan else "an infinite coefficient"
            named = ", ".join(parameter.name() for parameter in constant.parameters())
            where = f"the value of {named}" if named else f"a constant of shape {constant.shape}"
            raise ModelError(f"The data of {self.model.context()} holds {kind}, in {where}. Replace or drop it.")
        return False

    def left_factor(self, constant: Any) -> Matrix:
        """`data` for a product. Equal sparse tables are one, and stored by rows."""
        matrix = self.data(constant)
        if not (sp.issparse(matrix) and matrix.ndim == 2 and is_table(matrix)):
            return matrix
        matrix = matrix if matrix.format == "csr" else matrix.tocsc()
        for source, table in self._tables:
            if (source.shape, source.format) == (matrix.shape, matrix.format) and all(
                _are_equal(getattr(source, name), getattr(matrix, name)) for name in ("indptr", "indices", "data")
            ):
                return table
        self._tables.append((matrix, fastest_table(matrix)))
        return self._tables[-1][1]

    def finite(self, entries: Affine, allow: float = 0.0) -> Affine:
        """The argument of an atom, whose constants must be finite or equal to `allow`."""
        if is_finite(entries.offset):
            return entries
        if (np.isfinite(entries.offset) | (entries.offset == allow)).all():
            return replace(entries, offset=np.maximum(entries.offset, -_NEVER_CHOSEN))
        raise ModelError(
            f"{self.model.context()} holds an infinite constant. Only a bound of an inequality may be infinite."
        )


Rule = Callable[[Reader, Any], Affine | None]
"""Translates one kind of atom, or returns None to leave it to CVXPY's canonicaliser."""
