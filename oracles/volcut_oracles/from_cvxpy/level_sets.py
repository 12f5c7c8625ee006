"""The open level sets of `ceil`, `floor` and `sign`.

CVXPY's bisection writes `ceil(x) >= 16` as `x >= 15`, and counts on the solver for an interior point.
At x = 15 itself, which is as feasible, the user's expression is a whole step off.
"""

from typing import Any

import cvxpy as cp

from volcut_oracles.from_cvxpy import private

_MARGIN = 1e-2  # well above the 1e-4 to which CVXPY rounds the argument of these atoms


def with_margins(step: cp.Problem, fixed_count: int) -> cp.Problem | None:
    """The problem of a point inside the step's open level sets, or None if it has none.

    The constraints after the first `fixed_count` are those that CVXPY made anew for this level.
    """
    constraints: list[Any] = []
    margins = []
    for number, constraint in enumerate(step.constraints):
        may_be_open = number >= fixed_count or any(kind.__name__ in ("ceil", "floor") for kind in constraint.atoms())
        if may_be_open and isinstance(constraint, private.Inequality):
            margins.append(cp.Variable(constraint.shape, bounds=[0, _MARGIN]))
            constraints.append(constraint.expr + margins[-1] <= 0)
        else:
            constraints.append(constraint)
    return cp.Problem(cp.Maximize(sum(map(cp.sum, margins))), constraints) if margins else None
