"""The walk over a CVXPY problem that builds a model, and reads values and duals back."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import cache, partial
from typing import Any, TypeVar

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.arrays import Array, Matrix, by_columns
from volcut_oracles.cones import Orthant, Zero
from volcut_oracles.errors import ModelError
from volcut_oracles.from_cvxpy import affine_atoms, constraints, nonlinear_atoms, private
from volcut_oracles.from_cvxpy.affine_atoms import numbered
from volcut_oracles.from_cvxpy.variables import Placed, as_array, place
from volcut_oracles.graph.affine import DENSE_FROM, Affine
from volcut_oracles.model import Model

T = TypeVar("T")
Pieces = dict[int, tuple[Any, Affine]]
"""Expressions and their translations, by id."""

_ATOM_RULES = {**affine_atoms.RULES, **nonlinear_atoms.RULES}
_TALL = 10_000
_NEVER_CHOSEN = 1e100  # stands in for an infinite entry of maximum or minimum


def _rule(rules: Mapping[type, T], item: Any) -> T | None:
    return next((rules[kind] for kind in type(item).__mro__ if kind in rules), None)


def describe(constraint: Any, number: int) -> str:
    if constraint.label:
        return f"constraint '{constraint.label}'"
    text = " ".join(str(constraint).split())
    return f"constraint {number} ({text if len(text) <= 60 else text[:40] + ' ... ' + text[-15:]})"


@dataclass(frozen=True)
class Entered:
    """One of the user's constraints, and where its duals are."""

    constraint: Any
    duals: Array
    arrange: Callable[[Array], Any]


class Translator:
    """The model of a real, DCP problem. A maximisation is negated: `sign` is then -1."""

    def __init__(self, problem: cp.Problem, use_values: bool = True, pieces: Pieces | None = None) -> None:
        """`pieces` carries the affine subexpressions that hold no parameter from one translation to the next."""
        self.model: Model = Model()
        self.placed: dict[int, Placed] = {}
        self.entered: list[Entered] = []
        self.first_duals: list[int] = []
        """For each variable and then each constraint, the first dual position of what it implies."""
        self._done: Pieces = dict(pieces or {})
        self._columns: dict[int, Array] = {}
        self._arrays: dict[tuple[tuple[int, ...], bytes], list[Array]] = {}
        for variable in problem.variables():
            self.first_duals.append(self.model.dual_count)
            self.placed[variable.id] = place(self.model, variable, use_values)
        self.user_slots = self.model.variables
        for number, constraint in enumerate(problem.constraints):
            self.model.context = cache(partial(describe, constraint, number))
            self.first_duals.append(self.model.dual_count)
            if entered := self.constraint(constraint):
                self.entered.append(entered)
        self.model.context = lambda: "the objective"
        self.sign = -1 if isinstance(problem.objective, cp.Maximize) else 1
        self.model.objective = self.finite(self.expression(problem.objective.expr)) * self.sign
        self._release(pieces)

    def _release(self, pieces: Pieces | None) -> None:
        """Let go of the subexpressions, which on tall data take more memory than the model."""
        if pieces is not None:
            lasting = {
                key: (expression, entries)
                for key, (expression, entries) in self._done.items()
                if expression.is_affine()
                and not expression.parameters()
                and (entries.support < len(self.user_slots)).all()
            }
            inner = {id(arg) for expression, _ in lasting.values() for arg in expression.args}
            pieces.clear()
            pieces.update({key: piece for key, piece in lasting.items() if key not in inner or not piece[0].args})
        self._done, self._arrays, self._columns = {}, {}, {}
        self.model.forget_applications()

    def names(self) -> list[str]:
        """For each of `user_slots`."""
        return [name for placed in self.placed.values() for name in placed.names()]

    def values(self, slot_values: Array) -> dict[int, Any]:
        return {key: placed.value(slot_values) for key, placed in self.placed.items()}

    def duals(self, flat: Array) -> dict[int, Any]:
        return {entered.constraint.id: entered.arrange(flat[entered.duals]) for entered in self.entered}

    def constraint(self, constraint: Any) -> Entered | None:
        if (parts := private.approximated(constraint)) is not None:
            for part in parts:
                self.constraint(part)
            return None
        rule = _rule(constraints.RULES, constraint)
        if rule is None:
            raise ModelError(
                f"{self.model.context()} is a {type(constraint).__name__}, which VOLCUT does not take: "
                "it solves continuous convex models. Use a solver that supports this class."
            )
        conic, context = rule(self, constraint), self.model.context
        shape = constraint.shape if isinstance(conic.cone, Orthant | Zero) and conic.expression.size > 1 else ()

        def name(entry: int) -> str:
            return context() + (f" at {[int(k) for k in np.unravel_index(entry, shape)]}" if shape else "")

        return Entered(constraint, self.model.constrain(conic.expression, conic.cone, name), conic.arrange)

    def expression(self, expression: Any) -> Affine:
        """The entries in C order. Each subexpression is translated once."""
        if id(expression) not in self._done:
            self._done[id(expression)] = (expression, self._translated(expression))
        return self._done[id(expression)][1]

    def _translated(self, expression: Any) -> Affine:
        if isinstance(expression, cp.Variable):
            if expression.id not in self.placed:
                self.placed[expression.id] = place(self.model, expression, use_value=False)
            return self.placed[expression.id].expression()
        if isinstance(expression, private.PartialProblem):
            return self._with_constraints(expression.args[0].objective.expr, expression.args[0].constraints)
        if isinstance(expression, cp.transforms.indicator):
            return self._with_constraints(cp.Constant(0.0), expression.args)
        if not expression.size:
            return Affine.constant(np.zeros(0))
        if expression.is_constant():
            return Affine.constant(np.broadcast_to(as_array(self.data(expression, finite=False)), expression.shape))
        rule = _rule(_ATOM_RULES, expression)
        native = rule(self, expression) if rule else None
        return self._canonicalised(expression) if native is None else native

    def _with_constraints(self, expression: Any, implied: list[Any]) -> Affine:
        for constraint in implied:
            self.constraint(constraint)
        return self.expression(expression)

    def _canonicalised(self, atom: Any) -> Affine:
        """An atom with no native rule, through CVXPY's conic form of that atom alone."""
        canonicalise = private.canonicaliser(atom)
        if canonicalise is None:
            if atom.is_atom_affine():
                return affine_atoms.probed(self, atom)
            raise ModelError(f"{self.model.context()} uses {type(atom).__name__}, which has no conic form.")
        args, implied = [], []
        for arg in atom.args:
            args.append(arg if arg.is_affine() else cp.Variable(arg.shape))
            if not arg.is_affine():
                implied.append(args[-1] >= arg if arg.is_convex() else args[-1] <= arg)
        value, conic = canonicalise(atom, args)
        return self._with_constraints(value, [*implied, *conic])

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
        value = constant.value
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
        alike = self._arrays.setdefault((value.shape, value.flat[:: value.size // 64].tobytes()), [])
        same = next((other for other in alike if other is value or np.array_equal(other, value)), None)
        if same is None:
            alike.append(same := value)
        return same

    def left_factor(self, constant: Any, columns: int) -> Matrix:
        """`data` for a product with a matrix of this many columns, in the memory order that suits it."""
        matrix = self.data(constant)
        # With a variable for each row, a model takes enough memory without a copy of its data.
        if columns > 1 or sp.issparse(matrix) or matrix.ndim < 2 or len(matrix) < max(_TALL, 2 * len(self.user_slots)):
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
