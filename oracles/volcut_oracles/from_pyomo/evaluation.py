"""The values of Pyomo expressions at a point, by each node's own operation, in doubles. No variable is touched."""

import math
from collections.abc import Mapping, Sequence
from decimal import Decimal
from numbers import Integral, Real
from typing import Any

from pyomo.common.numeric_types import native_numeric_types, native_types
from pyomo.core.base.param import ParamData
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.expr.numvalue import value as pyomo_value

from volcut_oracles.support.user_code import UserCode

_TINY = 1e-100  # stands for a zero that is approached from inside a domain; its cube is still a number
_EDGE = 1e-9  # how far rounding may leave an argument outside its domain


def _widened(value: Any) -> Any:
    """A number as a float or an int: a float32 would round all that it meets, and a Decimal refuses floats."""
    if value.__class__ is float or value.__class__ is int:
        return value
    if isinstance(value, Integral):
        return int(value)
    return float(value) if isinstance(value, Real | Decimal) else value


def constant_value(expression: Any) -> Any:
    """That of an expression with no free variable. NaN if it has none."""
    if expression.__class__ in native_numeric_types:
        return _widened(expression)
    if isinstance(expression, ParamData) and (value := expression(exception=False)).__class__ is float:
        return value  # most parameters
    return Evaluator({})._walk(expression)


def is_compound(bound: Any) -> bool:
    return bound.__class__ not in native_types and getattr(bound, "is_expression_type", bool)()


def compound_bounds(lower: Any, upper: Any) -> tuple[float, float]:
    """Where one of two bounds is an expression, which Pyomo would evaluate in the types of its data."""
    low = -math.inf if lower is None else float(constant_value(lower))
    high = math.inf if upper is None else float(constant_value(upper))
    if low == math.inf or high == -math.inf:
        raise ValueError(f"no number lies between {low} and {high}.")
    return low, high


class Evaluator:
    """`values` holds numbers by the id of their variable. Any other variable has its own value."""

    def __init__(self, values: Mapping[int, float]) -> None:
        self._values = values
        self._known: dict[int, Any] = {}
        self._limits: _Limits | None = None

    def value(self, root: Any) -> float:
        """NaN outside the closure of the domain. On its edge, as for x log x at 0, the limit."""
        result = self._walk(root)
        if result == result:
            return float(result)
        self._limits = self._limits or _Limits(self._values)
        return float(self._limits._walk(root))

    def _leaf(self, node: Any) -> Any:
        """None for a node whose arguments are needed."""
        if node.__class__ in native_types:
            return _widened(node)
        if (known := self._values.get(id(node))) is not None:
            return known
        if node.__class__ is nodes.MonomialTermExpression:
            weight, variable = node.args
            if weight.__class__ in native_types:
                return _widened(weight) * self._leaf(variable)
        if node.__class__ is nodes.LinearExpression and id(node) not in self._known:
            self._known[id(node)] = node._apply_operation(self._terms(node.args))
        if hasattr(node, "is_expression_type") and node.is_expression_type():
            return self._known.get(id(node))
        if getattr(node, "is_indexed", bool)():  # what an expression such as p[i] looks into
            return node
        result = pyomo_value(node, exception=False)
        return math.nan if result is None else _widened(result)

    def _terms(self, terms: Sequence[Any]) -> list[Any]:
        """Those of a linear expression. Most are a variable, or a number times one."""
        value_of = self._values.get
        found: list[Any] = list(map(value_of, map(id, terms)))
        monomial = nodes.MonomialTermExpression
        for index, term in enumerate(terms) if None in found else ():
            if found[index] is None:
                weight, variable = term.args if term.__class__ is monomial else (0, None)
                value = value_of(id(variable)) if weight.__class__ is float or weight.__class__ is int else None
                found[index] = self._walk(term) if value is None else weight * value
        return found

    def _walk(self, root: Any) -> Any:
        if (leaf := self._leaf(root)) is not None:
            return leaf
        stack = [(root, iter(self._children(root)), list[Any]())]
        while True:
            node, children, done = stack[-1]
            for child in children:
                if (leaf := self._leaf(child)) is None and child is not None:
                    stack.append((child, iter(self._children(child)), []))
                    break
                done.append(leaf)
            else:
                stack.pop()
                result = self._known[id(node)] = self._applied(node, done)
                if not stack:
                    return result
                stack[-1][2].append(result)

    def _children(self, node: Any) -> Sequence[Any]:
        if isinstance(node, nodes.Expr_ifExpression):
            return [node.arg(1) if pyomo_value(node.arg(0)) else node.arg(2)]
        return node.args

    def _applied(self, node: Any, args: list[Any]) -> Any:
        if isinstance(node, nodes.Expr_ifExpression):
            return args[0]
        if not isinstance(node, nodes.SumExpression) and any(arg != arg for arg in args):
            return math.nan  # max and min would lose it
        if isinstance(node, nodes.ExternalFunctionExpression):
            return _widened(UserCode(node._apply_operation)(args))
        try:
            result = node._apply_operation(args)
        except (ArithmeticError, ValueError):
            return math.nan
        if result.__class__ is float:
            return result
        return math.nan if isinstance(result, complex) else self._walk(result)


class _Limits(Evaluator):
    """Moves what is singular at zero a little way into its domain.

    In s * f(u / s) at s = 0 both occurrences of s must move alike. So a factor of a product moves too.
    """

    def _applied(self, node: Any, args: list[Any]) -> Any:
        if isinstance(node, nodes.DivisionExpression) and not args[1]:
            args = [0.0 if abs(args[0]) <= _EDGE else args[0], _TINY]
        elif isinstance(node, nodes.ProductExpression):
            args = [arg or _TINY for arg in args]
        elif _needs_a_positive_argument(node, args) and -_EDGE <= args[0] <= 0:
            args[0] = _TINY
        return super()._applied(node, args)


def _needs_a_positive_argument(node: Any, args: list[Any]) -> bool:
    if isinstance(node, nodes.PowExpression):
        return bool(args[1] % 1 or (args[1] < 0 and not args[0]))
    return isinstance(node, nodes.UnaryFunctionExpression) and node.getname() in ("log", "log10", "sqrt")
