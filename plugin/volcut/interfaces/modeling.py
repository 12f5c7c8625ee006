"""Black boxes as parts of ordinary CVXPY and Pyomo models."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.from_cvxpy.opaque import ConvexFunction, ConvexSet
from volcut_oracles.from_pyomo.memberships import in_set


def _as_cvxpy(x: Any) -> Any:
    """x as one CVXPY expression, if it is one or a list that holds some; otherwise None."""
    if isinstance(x, list | tuple) and any(isinstance(entry, cp.Expression) for entry in x):
        return cp.hstack(list(x))
    is_data = isinstance(x, np.ndarray) and x.dtype != object
    return x if isinstance(x, cp.Expression) or is_data else None


def convex_function(f: Callable[[Any], Any], x: Any) -> Any:
    """A convex CVXPY expression whose values come from code.

    Args:
        f: `f(value of x)` returns `(value, subgradient)`. Outside its domain it returns `(inf, (a, b))`,
            with a cut as for `convex_set`.
        x: Any affine expression.
    """
    if (argument := _as_cvxpy(x)) is None:
        raise TypeError("convex_function takes a CVXPY expression. In Pyomo, use an ExternalFunction with a gradient.")
    return ConvexFunction(argument, f)


def convex_set(separate: Callable[[Any], Any], x: Any) -> Any:
    """The constraint that x lies in a convex set that is given by a separation routine.

    Args:
        separate: `separate(value of x)` returns None inside the set. Otherwise it returns `(a, b)` with
            `a @ y <= b` on the set and `a @ x >= b`. `a` may be a stack and `b` a vector.
        x: An affine CVXPY expression; or linear Pyomo expressions, as a list, an array or an indexed
            variable. For Pyomo, use the result as `pyo.Constraint(expr=...)`.
    """
    argument = _as_cvxpy(x)
    return in_set(separate, x) if argument is None else ConvexSet(argument, separate)
