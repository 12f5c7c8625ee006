"""What the rules for atoms and constraints may ask of the translator: arguments, data, and the model."""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import reduce
from operator import add
from typing import Any

import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.sharing import SAVING, named, worth_naming
from volcut_oracles.from_cvxpy.trees import Constants
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import DENSE_FROM, Affine
from volcut_oracles.graph.compact import LONG
from volcut_oracles.graph.hollow import Hollow
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array, Matrix, is_finite
from volcut_oracles.support.errors import ModelError
from volcut_oracles.support.tall import MOST_FREE, fastest_table, is_table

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
    takes_hidden_variables = True
    """False where cuts must be in the user's variables alone, or a method's size limit leaves no room."""

    def __init__(self, executor: Any = None, feas_tol: float = np.inf) -> None:
        self.executor = executor
        """Where data in parts is to be built."""
        self.feas_tol = feas_tol
        """For the parts' own variables, where it is finer than the default."""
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
        self._coordinates: dict[tuple[int, ...], Sequence[Array]] = {}
        self._uses: dict[int, tuple[float, float]] = {}
        """By the `id` of an expression, the uses of each entry so far, and how many are worth another look at it."""
        self._named: dict[int, Affine] = {}

    @abstractmethod
    def translation(self, expression: Any) -> Affine | Hollow:
        """The entries in C order. Each subexpression is translated once."""

    def expression(self, expression: Any) -> Affine:
        found = self.translation(expression)
        return found.filled if isinstance(found, Hollow) else found

    def hollow(self, expression: Any) -> Hollow | None:
        """The translation of an expression that is no constant, if that is hollow."""
        found = None if expression.size < LONG or expression.is_constant() else self.translation(expression)
        return found if isinstance(found, Hollow) else None

    @property
    def may_hide(self) -> bool:
        """Whether hidden variables may be added to save coefficients. A model of few variables keeps them few."""
        return self.takes_hidden_variables and len(self.model.variables) > MOST_FREE

    def spread(self, expression: Any, uses: float, outputs: float = np.inf) -> Affine:
        """The entries, for a reader that puts each into `uses` of its `outputs`. Long sums are named once that pays."""
        key = id(expression)
        if key in self._named:
            return self._named[key]
        entries = self.expression(expression)
        if entries.entries <= max(SAVING, entries.size):
            return entries
        earlier, next_look = self._uses.get(key, (0.0, SAVING))
        uses += earlier
        self._uses[key] = (uses, next_look if uses <= next_look else 2 * uses)
        if uses <= next_look or (not self.may_hide and expression.is_affine()):
            return entries
        if not len(rows := worth_naming(entries, uses, outputs + earlier * entries.size)):
            return entries
        is_affine = self.model.is_affine(entries.take(rows))
        curvature = 0 if is_affine else int(expression.is_convex()) - int(expression.is_concave())
        if not (self.may_hide if is_affine else curvature):
            return entries
        if private.is_a(expression, private.AffAtom):  # what is built on it must not outlast this model
            self.rewritings.setdefault(key, Rewriting(expression, None))
        self._named[key] = named(self.model, entries, rows, curvature)
        return self._named[key]

    def sources(self, atom: Any) -> Array:
        """For an atom that picks entries of its one argument, their flat positions. The others are not numbered."""
        shape = atom.args[0].shape
        if shape not in self._coordinates:
            steps = [math.prod(shape[k + 1 :]) for k in range(len(shape))]
            along = [each * step for each, step in zip(np.indices(shape, sparse=True), steps, strict=True)]
            self._coordinates[shape] = np.broadcast_arrays(*along or [np.zeros((), dtype=np.intp)])
        return np.ravel(reduce(add, (atom.numeric([each]) for each in self._coordinates[shape]))).astype(np.intp)

    @abstractmethod
    def rewritten(self, atom: Any, value: Any, implied: Sequence[Any] = ()) -> Affine:
        """Translate `value`, subject to the implied constraints, in the atom's place."""

    def broadcast(self, expression: Any, shape: tuple[int, ...]) -> Affine:
        size = math.prod(shape)
        entries = self.spread(expression, size / max(expression.size, 1))
        if entries.size == size:
            return entries
        if entries.size == 1 and entries.entries > SAVING and size >= DENSE_FROM:
            return entries.premultiplied(np.ones((size, 1)))  # which is not multiplied out
        return entries.take(np.broadcast_to(numbered(expression.shape), shape))

    def unpromoted(self, constant: Any, finite: bool = True) -> Matrix:
        """`data` that is to be broadcast, and so may as well be one number."""
        return self.data(constant.args[0] if isinstance(constant, private.Promote) else constant, finite)

    def divisors(self, quotient: Any) -> Array:
        divisors = as_array(self.unpromoted(quotient.args[1], finite=False))
        if not divisors.all():
            raise ModelError(
                f"{self.model.context()} divides by zero. Check the constant or parameter {quotient.args[1]}."
            )
        return divisors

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


Rule = Callable[[Reader, Any], Affine | Hollow | None]
"""Translates one kind of atom, or returns None to leave it to CVXPY's canonicaliser."""
