"""A CVXPY problem evaluated by CVXPY's own `numeric` methods: the `Original` of the audit.

It reads no `.value` of a variable and sets none. An atom whose value would take another solve, such as a
partial optimisation or a support function, is evaluated in its rewritten form at the hidden variables.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.atom_classes import look_up
from volcut_oracles.from_cvxpy.atom_values import EDGES
from volcut_oracles.from_cvxpy.constraints import ENTRYWISE
from volcut_oracles.from_cvxpy.sparse_values import operands, sparse_value
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator, describe
from volcut_oracles.from_cvxpy.trees import is_constant, post_order
from volcut_oracles.from_cvxpy.variables import Placed, as_array, marked
from volcut_oracles.from_cvxpy.violations import VIOLATIONS, excess, fractions, least_eigenvalues
from volcut_oracles.graph.compact import LONG
from volcut_oracles.model.audit import Measurement
from volcut_oracles.support.arrays import Array

_HUGE = 1e200  # stands for the infinite value of an atom, so that a weight of zero cancels it

_Finding = tuple[Callable[[], str], Any]
"""A name, and the violations that go by it. The name of an array's entry gets its index."""


def _attributes(placed: Placed, stored: Array) -> Iterator[_Finding]:
    """Symmetry and zeros need no check: the entries share their slots, or have none."""
    variable = placed.variable

    def named(attribute: str) -> Callable[[], str]:
        return lambda: f"the attribute {attribute} of {variable.name()}"

    def by_entry(attribute: str, violations: Array) -> _Finding:
        return named(attribute), violations.max(initial=0.0) if placed.is_hollow else placed.filled(violations)

    for attribute, sign in (("nonneg", 1), ("pos", 1), ("nonpos", -1), ("neg", -1)):
        if variable.attributes[attribute]:
            yield by_entry(attribute, excess(-sign * stored, 0.0))
    for attribute, sign in (("PSD", 1), ("NSD", -1)):
        if variable.attributes[attribute]:
            yield named(attribute), excess(-least_eigenvalues(sign * placed.filled(stored)), 0.0)
    for attribute, limits in (("boolean", (0.0, 1.0)), ("integer", (-np.inf, np.inf))):
        if len(getattr(variable, f"{attribute}_idx")) and stored.size:
            yield by_entry(attribute, fractions(stored, marked(placed, attribute), *limits))
    for bound, sign in zip(variable.bounds or (), (1, -1), strict=False):
        limit = placed.stored(bound.value if private.is_a(bound, cp.Expression) else bound)
        yield by_entry("bounds", excess(sign * limit, sign * stored))


def _in_place(node: Any, args: list[Any], is_spare: Sequence[bool]) -> Array | None:
    """A sum or a negation, written over a spare operand: on tall data, each new array would be as large as that."""
    if type(node) is private.NegExpression and is_spare[0]:
        return np.asarray(np.negative(args[0], out=args[0]))
    # Only the first two operands commute, so that the sum is rounded as CVXPY's is.
    usable = [k for k, arg in enumerate(args[:2]) if is_spare[k] and arg.shape == node.shape]
    if type(node) is not private.AddExpression or not usable:
        return None
    total: Array = args[usable[0]]
    for arg in args[: usable[0]] + args[usable[0] + 1 :]:
        total += arg
    return total


def _is_new(node: Any, children: Sequence[Any], value: Any) -> bool:
    """Whether the value is an array that the evaluation made, and no view of the user's data or of another value."""
    is_arithmetic = isinstance(node, private.MulExpression | private.AddExpression) and len(children) > 1
    is_computed = is_arithmetic or (type(node) is private.NegExpression and len(children) == 1)
    return is_computed and isinstance(value, np.ndarray) and value.size >= LONG and value.flags.writeable


def _shaped(value: Any, shape: tuple[int, ...]) -> Any:
    if sp.issparse(value):
        return value
    value = np.asarray(np.real(value), dtype=float)
    if value.shape == shape:
        return value
    return value.reshape(shape) if value.size == np.prod(shape) else np.broadcast_to(value, shape)


class CvxpyOriginal:
    def __init__(self, problem: cp.Problem, translator: CvxpyTranslator, parameters: private.Held = ()) -> None:
        """A parameter that is not among `parameters` counts at its present value."""
        self._problem = problem
        self._parameters = parameters
        self._placed = translator.placed
        self._constants = translator.constants
        self._sign = translator.sign
        # An affine atom, such as a long cumulative sum, needs no hidden variables to have a value.
        rewritings = translator.rewritings.items()
        self._rewritings = {key: each for key, each in rewritings if not private.is_a(each.source, private.AffAtom)}
        self._layout: list[tuple[Callable[[], str], tuple[int, ...]]] = []
        self._steps: list[tuple[Any, Sequence[Any], Callable[[], str]]] = []
        """Each node after its children, with those and with the name of the first root that holds it."""

    def _children(self, node: Any) -> Sequence[Any]:
        if (rewriting := self._rewritings.get(id(node))) is not None:
            return [*rewriting.constraints, *([] if rewriting.value is None else [rewriting.value])]
        return () if private.is_a(node, cp.Expression) and is_constant(node) else node.args

    def _plan(self) -> None:
        roots: list[tuple[Any, Callable[[], str]]] = [
            (each, partial(describe, each, number)) for number, each in enumerate(self._problem.constraints)
        ]
        roots.append((self._problem.objective.expr, lambda: "the objective"))
        planned: set[int] = set()
        for root, name in roots:
            for node in post_order([root], self._children, planned):
                planned.add(id(node))
                self._steps.append((node, self._children(node), name))

    def evaluate(self, slot_values: Array) -> Measurement:
        if not self._steps:
            self._plan()
        objective = self._problem.objective.expr
        readers = Counter(id(child) for _, children, _ in self._steps for child in children)
        readers[id(objective)] += 1
        variables = {key: placed.read(slot_values) for key, placed in self._placed.items()}
        values: dict[int, Any] = {}
        spare: set[int] = set()  # new arrays that have one reader, which may write over them
        with np.errstate(all="ignore"), private.holding(self._parameters):
            findings = [each for one in self._placed.values() for each in _attributes(one, slot_values[one.slots])]
            for node, children, name in self._steps:
                args = [values[id(child)] for child in children]
                if args and id(node) not in self._rewritings and (value := sparse_value(node, args)) is not None:
                    values[id(node)] = _shaped(value, node.shape)
                else:
                    args = operands(node, args)
                    is_spare = [id(child) in spare for child in children]
                    value = _in_place(node, args, is_spare) if any(is_spare) else None
                    values[id(node)] = self._visit(node, args, variables, name, findings) if value is None else value
                if readers[id(node)] == 1 and _is_new(node, children, values[id(node)]):
                    spare.add(id(node))
                for child in children:
                    readers[id(child)] -= 1
                    if not readers[id(child)]:
                        del values[id(child)]  # on tall data, few long arrays are alive at a time
        self._layout = [(name, np.shape(violations)) for name, violations in findings]
        violations = np.concatenate([np.zeros(0), *(np.ravel(violations) for _, violations in findings)])
        return Measurement(self._sign * float(as_array(values[id(objective)]).item()), violations)

    def _visit(
        self, node: Any, args: list[Any], variables: dict[int, Array], name: Callable[[], str], findings: list[_Finding]
    ) -> Any:
        """The node's value, or None for a constraint. What it finds violated joins the findings."""
        if (rewriting := self._rewritings.get(id(node))) is not None:
            return None if rewriting.value is None else _shaped(args[-1], node.shape)
        if private.is_a(node, private.Constraint):
            if (measure := look_up(VIOLATIONS, node)) and any(arg.size for arg in args):
                violations = measure(node, *args)
                findings.append((name, violations if isinstance(node, ENTRYWISE) else np.max(violations)))
            return None
        if isinstance(node, cp.Variable) and node.size:
            return variables[node.id]
        if not args:
            return _shaped(self._constants.value(node), node.shape)
        if private.is_a(node, private.AffAtom):
            return _shaped(node.numeric(args), node.shape)
        value, distance = _nonlinear(node, args)
        findings.append((lambda: f"the domain of {name()}", distance))
        return value

    def name(self, index: int) -> str:
        for name, shape in self._layout:
            size = int(np.prod(shape))
            if index < size:
                return name() + (f" at {[int(k) for k in np.unravel_index(index, shape)]}" if size > 1 else "")
            index -= size
        raise IndexError(index)


def _nonlinear(atom: Any, args: list[Any]) -> tuple[Array, float]:
    """The value, and the distance from the domain."""
    # The sum is NaN if any entry is. LAPACK and the user's code must not see one.
    if any(not sp.issparse(arg) and np.isnan(arg.sum()) and np.isnan(arg).any() for arg in args):
        return np.full(atom.shape, np.nan), np.nan
    edge = look_up(EDGES, atom)
    value, distance = edge(atom, args) if edge else (atom.numeric(args), 0.0)
    value = _shaped(value, atom.shape)
    return (value if np.isfinite(value.sum()) else np.clip(value, -_HUGE, _HUGE)), distance
