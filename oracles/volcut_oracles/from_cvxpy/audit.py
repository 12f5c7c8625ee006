"""A CVXPY problem evaluated by CVXPY's own `numeric` methods: the `Original` of the audit.

It reads no `.value` of a variable and sets none. An atom whose value would take another solve, such as a
partial optimisation or a support function, is evaluated in its rewritten form at the hidden variables.
"""

from collections import Counter
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.atom_classes import look_up
from volcut_oracles.from_cvxpy.atom_values import EDGES, Edge
from volcut_oracles.from_cvxpy.cache import Cache
from volcut_oracles.from_cvxpy.constraints import ENTRYWISE
from volcut_oracles.from_cvxpy.sparse_values import operands, sparse_value, worst_entry
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator, describe
from volcut_oracles.from_cvxpy.trees import Constants, is_constant, post_order
from volcut_oracles.from_cvxpy.variables import Placed, as_array, marked
from volcut_oracles.from_cvxpy.violations import VIOLATIONS, excess, fractions, least_eigenvalues
from volcut_oracles.graph.compact import LONG
from volcut_oracles.model.audit import Measurement
from volcut_oracles.support.arrays import Array, is_finite

_HUGE = 1e200  # stands for the infinite value of an atom, so that a weight of zero cancels it

_MANY_STEPS = 100  # fewer take CVXPY a small part of a solve

_PLAIN = (np.ndarray, np.float64)
_FLOAT = np.dtype(float)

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
    is_spare = [
        spare and isinstance(arg, np.ndarray) and arg.flags.writeable for spare, arg in zip(is_spare, args, strict=True)
    ]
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


def _makes_long_array(node: Any, children: Sequence[Any]) -> bool:
    """Whether its value is computed anew, and no view of the user's data or of another value."""
    is_arithmetic = private.is_a(node, private.MulExpression) or private.is_a(node, private.AddExpression)
    is_computed = len(children) > 1 if is_arithmetic else type(node) is private.NegExpression and len(children) == 1
    return is_computed and node.size >= LONG


def _shaped(value: Any, shape: tuple[int, ...]) -> Any:
    if type(value) in _PLAIN and value.shape == shape and value.dtype == _FLOAT:
        return np.asarray(value)
    if sp.issparse(value):
        return value
    value = np.asarray(np.real(value), dtype=float)
    if value.shape == shape:
        return value
    return value.reshape(shape) if value.size == np.prod(shape) else np.broadcast_to(value, shape)


@dataclass(frozen=True)
class _Evaluation:
    variables: dict[int, Array]
    constants: Constants
    findings: list[_Finding]
    off_domain: list[Any] = field(default_factory=list)
    """The atoms whose values were taken at a nearby point."""


_Visit = Callable[[Any, list[Any], _Evaluation, Callable[[], str]], Any]
"""From a node, its children's values and its root's name to its value, or to None for a constraint."""


def _last(node: Any, args: list[Any], at: _Evaluation, name: Callable[[], str]) -> Any:
    """For a rewritten atom, and for the step that reads the objective."""
    return _shaped(args[-1], node.shape)


def _rewritten_constraint(node: Any, args: list[Any], at: _Evaluation, name: Callable[[], str]) -> None:
    """Its children have been measured."""


def _constraint(node: Any, args: list[Any], at: _Evaluation, name: Callable[[], str]) -> None:
    measure = look_up(VIOLATIONS, node)
    if measure and any(map(sp.issparse, args)):
        worst, where = worst_entry(partial(measure, node), args, node.shape)
        at.findings.append((lambda: f"{name()} at {where}", worst))
    elif measure and any(arg.size for arg in args):
        violations = measure(node, *args)
        at.findings.append((name, violations if isinstance(node, ENTRYWISE) else np.max(violations)))


def _variable(node: Any, args: list[Any], at: _Evaluation, name: Callable[[], str]) -> Any:
    return at.variables[node.id]


def _constant(node: Any, args: list[Any], at: _Evaluation, name: Callable[[], str]) -> Any:
    return _shaped(at.constants.value(node), node.shape)


def _known(value: Any, node: Any, args: list[Any], at: _Evaluation, name: Callable[[], str]) -> Any:
    return value


def _affine(node: Any, args: list[Any], at: _Evaluation, name: Callable[[], str]) -> Any:
    return _shaped(node.numeric(args), node.shape)


def _has_nan(value: Any) -> bool:
    return isinstance(value, np.ndarray) and not is_finite(value) and bool(np.isnan(value).any())


def _nonlinear(edge: Edge | None, atom: Any, args: list[Any], at: _Evaluation, name: Callable[[], str]) -> Any:
    """The distance from its domain joins the findings."""
    # LAPACK and the user's code must not see a NaN.
    if any(map(_has_nan, args)):
        value, distance = np.full(atom.shape, np.nan), np.nan
    else:
        value, distance = edge(atom, args) if edge else (atom.numeric(args), 0.0)
        value = _shaped(value, atom.shape)
        value = value if is_finite(value) else np.clip(value, -_HUGE, _HUGE)
    if distance != 0:
        at.off_domain.append(atom)
    at.findings.append((lambda: f"the domain of {name()}", distance))
    return value


class _Step(NamedTuple):
    node: Any
    visit: _Visit
    children: list[int]
    """The numbers of their steps."""
    name: Callable[[], str]
    """Of the first root that holds the node."""
    last_read: list[int]
    """The values that no later step reads. On tall data, few long arrays are alive at a time."""
    is_spare: list[bool]
    """If not empty: for each child, whether this step alone reads its new long array."""
    is_large: bool = False
    """Whether it may have a sparse value, though its arguments have none."""


class CvxpyOriginal:
    def __init__(
        self, problem: cp.Problem, translator: CvxpyTranslator, parameters: private.Held = (), kept: Cache | None = None
    ) -> None:
        """A parameter that is not among `parameters` counts at its present value. `kept` holds the order of steps."""
        self._problem = problem
        self._parameters = parameters
        self._placed = translator.placed
        self._constants = translator.constants
        self._sign = translator.sign
        # An affine atom, such as a long cumulative sum, needs no hidden variables to have a value.
        rewritings = translator.rewritings.items()
        self._rewritings = {key: each for key, each in rewritings if not private.is_a(each.source, private.AffAtom)}
        self._layout: list[tuple[Callable[[], str], tuple[int, ...]]] = []
        self._last: tuple[Array, float] | None = None
        self._steps: list[_Step] = []
        """Each node after its children."""
        if kept and kept.base and self._rewritings.keys() <= kept.base.rewritings.keys():
            self._steps = kept.audit_steps

    def _children(self, node: Any) -> Sequence[Any]:
        if (rewriting := self._rewritings.get(id(node))) is not None:
            return [*rewriting.constraints, *([] if rewriting.value is None else [rewriting.value])]
        if type(node) is private.NegExpression and not node.shape:
            return list(node.args)
        return () if private.is_a(node, cp.Expression) and is_constant(node) else node.args

    def _visitor(self, node: Any, children: Sequence[Any]) -> _Visit:
        if (rewriting := self._rewritings.get(id(node))) is not None:
            return _rewritten_constraint if rewriting.value is None else _last
        if private.is_a(node, private.Constraint):
            return _constraint
        if private.is_a(node, cp.Variable) and node.size:
            return _variable
        if private.is_a(node, cp.Constant):
            value = _shaped(own := self._constants.value(node), node.shape)
            if value is own or isinstance(own, float):  # never a copy, so that a change in place shows
                return partial(_known, value)
        if not children:
            return _constant
        return _affine if private.is_a(node, private.AffAtom) else partial(_nonlinear, look_up(EDGES, node))

    def _plan(self) -> list[_Step]:
        """The last step only reads the objective."""
        roots: list[tuple[Any, Callable[[], str]]] = [
            (each, partial(describe, each, number)) for number, each in enumerate(self._problem.constraints)
        ]
        roots.append((self._problem.objective.expr, lambda: "the objective"))
        numbers: dict[int, int] = {}
        steps: list[_Step] = []
        is_new: list[bool] = []
        below: dict[int, Sequence[Any]] = {}
        for root, name in roots:
            for node in post_order([root], lambda each: below.setdefault(id(each), self._children(each)), numbers):
                numbers[id(node)] = len(steps)
                children = below.pop(id(node))
                read = [numbers[id(child)] for child in children]
                is_large = private.is_a(node, private.AffAtom) and node.size >= LONG
                steps.append(_Step(node, self._visitor(node, children), read, name, [], [], is_large))
                is_new.append(_makes_long_array(node, children))
        objective, name = roots[-1]
        steps.append(_Step(objective, _last, [numbers[id(objective)]], name, [], []))
        readers = Counter(child for step in steps for child in step.children)
        last_readers = {child: step for step in steps for child in step.children}
        for child, step in last_readers.items():
            step.last_read.append(child)
            if is_new[child] and readers[child] == 1:
                step.is_spare[:] = [is_new[each] and readers[each] == 1 for each in step.children]
        return steps

    def evaluate(self, slot_values: Array) -> Measurement:
        if not self._steps:
            self._steps += self._plan()
        variables = {key: placed.read(slot_values) for key, placed in self._placed.items()}
        values: list[Any] = []
        has_sparse = False
        with np.errstate(all="ignore"), private.holding(self._parameters):
            findings = [each for one in self._placed.values() for each in _attributes(one, slot_values[one.slots])]
            at = _Evaluation(variables, self._constants, findings)
            for node, visit, children, name, last_read, is_spare, is_large in self._steps:
                args = [values[child] for child in children]
                value = None
                if args and (has_sparse or is_large):
                    value = None if visit in (_last, _rewritten_constraint) else sparse_value(node, args)
                    value, args = (None, operands(node, args)) if value is None else (_shaped(value, node.shape), args)
                if value is None and is_spare and visit is _affine:
                    value = _in_place(node, args, is_spare)
                value = visit(node, args, at, name) if value is None else value
                has_sparse = has_sparse or not (type(value) is np.ndarray or value is None)
                values.append(value)
                for child in last_read:
                    values[child] = None
        measured = [np.asarray(violations) for _, violations in findings]
        self._layout = [(name, each.shape) for (name, _), each in zip(findings, measured, strict=True)]
        violations = np.concatenate([np.zeros(0), *measured], axis=None)
        objective = float(as_array(values[-1]).item())
        self._last = None if at.off_domain else (slot_values, objective)
        return Measurement(self._sign * objective, violations)

    def known_objective(self, slot_values: Array | None) -> float | None:
        """What CVXPY's `objective.value` would be there, if that takes many steps and the audit has taken the same."""
        if self._last is None or self._last[0] is not slot_values or len(self._steps) < _MANY_STEPS or self._rewritings:
            return None
        return self._last[1] if abs(self._last[1]) < _HUGE**0.5 else None

    def name(self, index: int) -> str:
        for name, shape in self._layout:
            size = int(np.prod(shape))
            if index < size:
                return name() + (f" at {[int(k) for k in np.unravel_index(index, shape)]}" if size > 1 else "")
            index -= size
        raise IndexError(index)
