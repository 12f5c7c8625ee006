"""The walk over a Pyomo expression, without recursion."""

import math
from collections.abc import Callable, Sequence
from typing import Any

from pyomo.common.numeric_types import native_numeric_types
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
from volcut_oracles.from_pyomo.terms import Sum, combination
from volcut_oracles.graph import smooth
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.errors import ModelError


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
        self._shared: dict[int, Sum] = {}
        self._alive: list[Any] = []  # an id is only a safe key while its object lives
        self._seen: set[int] = set()

    def assume(self, implied: SharpBounds) -> None:
        """Let the walks from now on know what the linear rows imply."""
        self.implied = implied
        self.leans_on_rows = True
        self.lower = implied.lower
        self.upper = implied.upper
        self._shared.clear()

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
        return float(result)

    def slot(self, variable: Any) -> int:
        if (slot := self.slot_of.get(id(variable))) is not None:
            return slot
        slot = len(self.variables)
        seen = self.scope.seen(variable)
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
        if domain is not None:
            self.discrete[slot] = domain
            if domain.is_whole:
                self.integers.add(slot)
                lower, upper = whole_bounds(lower, upper)
        self.lower.append(lower)
        self.upper.append(upper)
        self.stated.append((lower, upper))
        self.variables.append(variable)
        self.slot_of[id(variable)] = slot
        return slot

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
            elif slot is None or slot not in linear:
                linear[self.slot(variable) if slot is None else slot] = weight
            else:
                linear[slot] += weight
        return Sum(constant, linear if all(linear.values()) else {s: w for s, w in linear.items() if w})

    def _leaf(self, node: Any) -> Sum | None:
        kind = node.__class__
        if kind is nodes.LinearExpression:
            return self._linear(node.args)
        if kind is nodes.MonomialTermExpression or kind in native_numeric_types:
            return self._linear([node])
        if not hasattr(node, "is_expression_type"):
            return Sum(self.number(node))
        if not node.is_expression_type() or not node.is_potentially_variable():
            return self._linear([node])
        return self._shared.get(id(node))

    def _is_data(self, variable: Any) -> bool:
        """Whether it is fixed at its own value."""
        return bool(variable.fixed) and self.scope.seen(variable) is variable

    def _children(self, node: Any) -> Sequence[Any]:
        if isinstance(node, nodes.Expr_ifExpression):
            if not all(map(self._is_data, identify_variables(node.arg(0)))):
                raise self.fault("uses Expr_if with a variable in its condition, which is not convex. Rewrite it.")
            return [node.arg(1) if pyomo_value(node.arg(0)) else node.arg(2)]
        if node.is_named_expression_type() and node.expr is None:
            raise self.fault(f"uses the expression '{node.name}', which has no value.")
        if isinstance(node, nodes.ExternalFunctionExpression):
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
        stack: list[tuple[Any, Sequence[Any], list[Sum]]] = [(root, self._children(root), [])]
        while True:
            node, children, done = stack[-1]
            while len(done) < len(children) and (leaf := self._leaf(children[len(done)])) is not None:
                done.append(leaf)
                self.clock.check()
            if len(done) < len(children):
                stack.append((children[len(done)], self._children(children[len(done)]), []))
                continue
            stack.pop()
            self.clock.check()
            try:
                result = self._combined(node, done)
            except (ArithmeticError, ValueError) as error:
                if isinstance(error, ModelError) or isinstance(node, nodes.ExternalFunctionExpression):
                    raise
                raise self.fault(f"cannot be evaluated: {str(node)[:60]} gives '{error}'. Check its data.") from error
            # An affine sum is kept only once it recurs: the stages of a long recurrence would fill the memory.
            if node.is_named_expression_type() or not result.is_affine or id(node) in self._seen:
                self._shared[id(node)] = result
                self._alive.append(node)
            else:
                self._seen.add(id(node))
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
