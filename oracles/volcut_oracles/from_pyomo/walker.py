"""The walk over a Pyomo expression, without recursion."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from itertools import count, repeat
from operator import attrgetter, is_
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
from pyomo.core.base.var import VarData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import value as pyomo_value
from pyomo.core.expr.visitor import identify_variables

from volcut_oracles.from_pyomo import externals
from volcut_oracles.from_pyomo.algebra import Algebra
from volcut_oracles.from_pyomo.discrete import Discrete, discrete_domain, whole_bounds
from volcut_oracles.from_pyomo.emitter import not_finite
from volcut_oracles.from_pyomo.evaluation import compound_bounds, constant_value, is_compound
from volcut_oracles.from_pyomo.quadratics import NotFiniteError
from volcut_oracles.from_pyomo.scope import Scope
from volcut_oracles.from_pyomo.sharp_bounds import SharpBounds
from volcut_oracles.from_pyomo.terms import Range, Sum, combination
from volcut_oracles.graph import smooth
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.errors import ModelError

_LONG = 64  # terms; a copy of a shorter sum costs about as much as the rest of a row
_COPIES = 10  # terms of long shared sums that may be copied for each term that the model spells out,
_FREE_COPIES = 20_000  # and beyond those: a small model keeps the user's variables and no others
_SETTINGS = attrgetter("_domain"), attrgetter("_lb"), attrgetter("_ub")


@dataclass(slots=True)
class Trace:
    """All that one walk has read beside the tree itself, and what it has left to later walks."""

    slots: dict[int, Any] = field(default_factory=dict)
    """Its keys, in the order of first appearance."""
    numbers: list[tuple[Any, float]] = field(default_factory=list)
    """Parameters, fixed variables and expressions of them, with their values."""
    fixed: list[Any] = field(default_factory=list)
    named: list[tuple[Any, Any]] = field(default_factory=list)
    """Named expressions, and what they held."""
    token: object = field(default_factory=object)
    shared: dict[int, tuple[Any, Sum, object]] = field(default_factory=dict)
    """By id: a node that other walks may meet, its sum, and the token."""
    lenders: set[object] = field(default_factory=set)
    """The tokens of the other walks whose sums it has used."""
    uses: list[tuple[Any, Sum, Sum]] = field(default_factory=list)
    """Each long shared node that was not to be copied, its sum, and what stood for it: another, if any could."""
    divisors: set[frozenset[int]] = field(default_factory=set)
    is_linear: bool = True
    """Whether each step was linear. The others depend on the variables' bounds."""
    is_repeatable: bool = True
    """False if it depends on more than is listed here."""


def _is_linear(node: Any, args: list[Sum]) -> bool:
    if isinstance(node, nodes.SumExpression | nodes.NegationExpression) or node.is_named_expression_type():
        return True
    if isinstance(node, nodes.ProductExpression):
        return args[0].is_constant or args[1].is_constant
    return all(arg.is_constant for arg in args[isinstance(node, nodes.DivisionExpression) :])


def is_long(total: Sum) -> bool:
    return total.pieces > _LONG


def _are_alike(variables: list[Any]) -> bool:
    """Whether they share their domain and their bounds, as the members of one `Var` mostly do."""
    return set(map(type, variables)) == {VarData} and all(
        all(map(is_, map(setting, variables), repeat(setting(variables[0])))) for setting in _SETTINGS
    )


def _varies(arg: Any) -> bool:
    return hasattr(arg, "is_potentially_variable") and arg.is_potentially_variable()


class Walker(Algebra):
    """Gives each variable that is not fixed a slot, in the order of first appearance."""

    def __init__(self, clock: Clock, scope: Scope) -> None:
        super().__init__(clock)
        self.scope = scope
        self.variables: list[Any] = []
        self.slot_of: dict[int, int] = {}
        self.stated: list[tuple[float, float]] = []
        """Each variable's own bounds. Those of an integer are whole."""
        self.discrete: dict[int, Discrete] = {}
        """The domains of the variables that are not continuous, by slot."""
        self.integers: set[int] = set()
        self._domains: dict[int, Discrete] = {}
        self.fixed: dict[int, tuple[Any, float]] = {}
        """The fixed variables that are in use, and their values, by id."""
        self.component: Any = None
        """What is being walked, for messages."""
        self.trace = Trace()
        self.shared: dict[int, tuple[Any, Sum, object]] = {}
        """That of all traces."""
        self.divisors: set[frozenset[int]] = set()
        """The variables of each linear divisor so far. Only these make the search for a perspective worth trying."""
        self.allowance = _FREE_COPIES
        """How many more terms of long shared sums may be copied."""
        self.abbreviate: Callable[[Any, Sum], Sum] | None = None
        self._seen: set[int] = set()
        self._settings: dict[object, tuple[Range, Discrete | None]] = {}

    def assume(self, implied: SharpBounds) -> None:
        """Let the walks from now on know what the linear rows imply."""
        self.implied = implied
        self.leans_on_rows = True
        self.lower = implied.lower
        self.upper = implied.upper
        self.shared.clear()

    def fault(self, problem: str) -> ModelError:
        return ModelError(f"'{self.component.name}' {problem}")

    def close(self, total: Sum) -> Sum:
        try:
            return super().close(total)
        except NotFiniteError as error:
            raise not_finite(self.component) from error

    def number(self, expression: Any) -> float:
        """The value of an expression with no free variable."""
        result = constant_value(expression)
        if result is None or isinstance(result, complex) or math.isnan(result):
            raise self.fault(f"holds {expression}, whose value is None, complex or NaN. Give it a real value.")
        if expression.__class__ not in native_numeric_types:
            self.trace.numbers.append((expression, float(result)))
        return float(result)

    def slot(self, variable: Any) -> int:
        if (slot := self.slot_of.get(id(variable))) is not None:
            return slot
        slot = len(self.variables)
        seen = self.scope.seen(variable)
        key = (id(seen._domain), id(seen._lb), id(seen._ub)) if seen.__class__ is VarData else slot
        if key not in self._settings:  # most variables share theirs
            self._settings[key] = self._read_settings(variable, seen)
        bounds, domain = self._settings[key]
        if domain is not None:
            self.discrete[slot] = domain
            if domain.is_whole:
                self.integers.add(slot)
        self.lower.append(bounds[0])
        self.upper.append(bounds[1])
        self.stated.append(bounds)
        self.variables.append(variable)
        self.slot_of[id(variable)] = slot
        return slot

    def enlist(self, variables: list[Any]) -> None:
        """`slot` for many at once, which are distinct and have none yet. The scope must see them as they are."""
        first, *others = variables
        slot = self.slot(first)
        if slot in self.discrete or not _are_alike(variables):
            for variable in others:
                self.slot(variable)
            return
        self.lower += self.lower[-1:] * len(others)
        self.upper += self.upper[-1:] * len(others)
        self.stated += self.stated[-1:] * len(others)
        self.variables += others
        self.slot_of.update(zip(map(id, others), count(slot + 1)))

    def _read_settings(self, variable: Any, seen: Any) -> tuple[Range, Discrete | None]:
        """The bounds, and the domain unless it is continuous."""
        domain = None if seen.is_continuous() else self._domain(seen)
        try:
            is_computed = is_compound(getattr(seen, "_lb", None)) or is_compound(getattr(seen, "_ub", None))
            lower, upper = compound_bounds(seen.lower, seen.upper) if is_computed else seen.bounds
        except ValueError as error:
            raise ModelError(f"Variable '{variable.name}' has a bad bound: {error}") from error
        lower = -math.inf if lower is None else float(lower)
        upper = math.inf if upper is None else float(upper)
        if math.isnan(lower) or math.isnan(upper):
            raise ModelError(f"A bound of variable '{variable.name}' is NaN. Use None for no bound.")
        return whole_bounds(lower, upper) if domain and domain.is_whole else (lower, upper), domain

    def _domain(self, variable: Any) -> Discrete:
        key = id(getattr(variable, "domain", None))
        if key not in self._domains:
            self._domains[key] = discrete_domain(variable)
        return self._domains[key]

    def _linear(self, terms: Sequence[Any]) -> Sum:
        """The hot path: numbers, variables, and products of one of each."""
        constant = 0.0
        linear = {}
        slot_of = self.slot_of
        for term in terms:
            if term.__class__ is nodes.MonomialTermExpression:
                weight, variable = term.args
                weight = float(weight) if weight.__class__ in native_numeric_types else self.number(weight)
            elif term.__class__ not in native_numeric_types and term.is_variable_type():
                weight = 1.0
                variable = term
            else:
                constant += self.number(term)
                continue
            slot = slot_of.get(id(variable))
            if slot is None and (seen := self.scope.seen(variable)).fixed:
                self.fixed[id(variable)] = variable, self.number(variable if seen is variable else seen.value)
                constant += weight * self.fixed[id(variable)][1]
                self.trace.fixed.append(variable)
            elif slot is None or slot not in linear:
                linear[self.slot(variable) if slot is None else slot] = weight
            else:
                linear[slot] += weight
        self.trace.slots.update(linear)
        self.allowance += _COPIES * len(terms)
        return Sum(constant, linear if all(linear.values()) else {s: w for s, w in linear.items() if w})

    def _leaf(self, node: Any) -> Sum | None:
        kind = node.__class__
        if kind is nodes.LinearExpression and id(node) not in self.shared:
            total = self._linear(node.args)
            return self._finished(node, total) if len(total.linear) > _LONG else total
        if kind is nodes.MonomialTermExpression or kind in native_numeric_types:
            return self._linear([node])
        if not hasattr(node, "is_expression_type"):
            return Sum(self.number(node))
        if not node.is_expression_type() or not node.is_potentially_variable():
            return self._linear([node])
        if (known := self.shared.get(id(node))) is None:
            return None
        _, total, token = known
        used = self._used(node, total)
        if used is total and token is not self.trace.token:
            self.trace.lenders.add(token)
        return used

    def _finished(self, node: Any, total: Sum) -> Sum:
        """An affine sum is kept only once it recurs: the stages of a long recurrence would fill the memory."""
        is_named = node.is_named_expression_type()
        if is_named or not total.is_affine or id(node) in self._seen:
            self.shared[id(node)] = self.trace.shared[id(node)] = node, total, self.trace.token
        else:
            self._seen.add(id(node))
        return self._used(node, total) if is_named else total

    def _used(self, node: Any, total: Sum) -> Sum:
        return self.abbreviate(node, total) if self.abbreviate and is_long(total) else total

    def _is_data(self, variable: Any) -> bool:
        """Whether it is fixed at its own value."""
        return bool(variable.fixed) and self.scope.seen(variable) is variable

    def children(self, node: Any) -> Sequence[Any]:
        if isinstance(node, nodes.Expr_ifExpression):
            self.trace.is_repeatable = False
            if not all(map(self._is_data, identify_variables(node.arg(0)))):
                raise self.fault("uses Expr_if with a variable in its condition, which is not convex. Rewrite it.")
            return [node.arg(1) if pyomo_value(node.arg(0)) else node.arg(2)]
        if node.is_named_expression_type():
            if node.expr is None:
                raise self.fault(f"uses the expression '{node.name}', which has no value.")
            self.trace.named.append((node, node.args[0]))
        if isinstance(node, nodes.ExternalFunctionExpression):
            self.trace.is_repeatable = False
            return [arg for arg in node.args if _varies(arg)]
        return list(node.args)

    def _external(self, node: Any, entries: list[Sum]) -> Sum:
        if all(entry.is_constant for entry in entries):
            return Sum(self.number(node))
        name = node._fcn.name
        source = externals.source_of(node._fcn)
        if source is None:
            raise self.fault(f"calls '{name}', which has no gradient. Give ExternalFunction a gradient= callback.")
        if not all(entry.is_affine for entry in entries):
            raise self.fault(f"calls '{name}' with an argument that is not linear. Move that part into the function.")
        args = node.args if source is node._fcn else node.args[:-1]  # Pyomo appends a number for the callback
        template = tuple(None if _varies(arg) else constant_value(arg) for arg in args)
        return externals.black_box(externals.ExternalCall(source, template), f"'{name}'", entries)

    def walk(self, root: Any) -> Sum:
        self.clock.check()
        if (leaf := self._leaf(root)) is not None:
            return leaf
        stack: list[tuple[Any, Sequence[Any], list[Sum]]] = [(root, self.children(root), [])]
        while True:
            node, children, done = stack[-1]
            while len(done) < len(children) and (leaf := self._leaf(children[len(done)])) is not None:
                done.append(leaf)
                self.clock.check()
            if len(done) < len(children):
                stack.append((children[len(done)], self.children(children[len(done)]), []))
                continue
            stack.pop()
            self.clock.check()
            try:
                result = self._combined(node, done)
            except (ArithmeticError, ValueError) as error:
                if isinstance(error, ModelError) or isinstance(node, nodes.ExternalFunctionExpression):
                    raise
                raise self.fault(f"cannot be evaluated: {str(node)[:60]} gives '{error}'. Check its data.") from error
            self.trace.is_linear = self.trace.is_linear and _is_linear(node, done)
            result = self._finished(node, result)
            if not stack:
                return result
            stack[-1][2].append(result)

    def _combined(self, node: Any, args: list[Sum]) -> Sum:
        if isinstance(node, nodes.SumExpression):
            return combination((1.0, arg) for arg in self.clock.watched(args))
        if isinstance(node, nodes.ProductExpression):
            return self.multiply(*args)
        if isinstance(node, nodes.NegationExpression):
            return args[0].times(-1.0)
        if node.is_named_expression_type() or isinstance(node, nodes.Expr_ifExpression):
            return args[0]
        if isinstance(node, nodes.ExternalFunctionExpression):
            return self._external(node, args)
        if all(arg.is_constant for arg in args):
            return Sum(self.number(node._apply_operation([arg.constant for arg in args])))
        if isinstance(node, nodes.DivisionExpression):
            return args[0].times(1 / args[1].constant) if args[1].is_constant else self.divide(*args)
        if isinstance(node, nodes.PowExpression):
            base, exponent = args
            if exponent.is_constant:
                return self.raised(base, exponent.constant)
            logarithm = Sum(math.log(base.constant)) if base.is_constant else self.logarithm(base)
            return self.exponential(self.multiply(exponent, logarithm))
        if isinstance(node, nodes.MaxExpression | nodes.MinExpression):
            sign = 1.0 if isinstance(node, nodes.MaxExpression) else -1.0
            return self.maximum([self.close(arg).times(sign) for arg in args]).times(sign)
        if isinstance(node, nodes.UnaryFunctionExpression) and (function := self._function(node.getname())):
            return function(args[0])
        raise self.fault(f"uses {node.getname()}, which VOLCUT does not support. docs/pyomo.md lists what it does.")

    def _function(self, name: str) -> Callable[[Sum], Sum] | None:
        if name in smooth.FUNCTIONS:
            return lambda u: self.named(name, self.close(u))
        functions: dict[str, Callable[[Sum], Sum]] = {
            "exp": self.exponential,
            "log": self.logarithm,
            "log10": lambda u: self.logarithm(u).times(1 / math.log(10)),
            "sqrt": lambda u: self.raised(u, 0.5),
            "abs": lambda u: self.abs(self.close(u)),
            "cosh": lambda u: combination((0.5, self.exponential(u.times(sign))) for sign in (1, -1)),
        }
        return functions.get(name)
