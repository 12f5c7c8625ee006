"""The verdict on each function that must be convex: proved, refused, or undecided."""

from dataclasses import dataclass
from typing import Any

from volcut_oracles.errors import NonconvexError
from volcut_oracles.from_pyomo.externals import oriented
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.from_pyomo.walker import Walker


@dataclass(frozen=True)
class Low:
    """A closed sum that is minimised, or must be at most zero."""

    function: Sum
    component: Any
    side: int
    """1 if it is the component's expression less its upper bound, -1 if its lower bound less that."""
    cone_side: Sum | None = None
    root: float = 1.0
    """A cone R <= M is rewritten as R^root <= M^root. `cone_side` is then M^root."""
    is_trusted: bool = False
    """It holds a quadratic that is slightly indefinite, as from rounded data."""


def judged(walker: Walker, total: Sum, component: Any, side: int, is_objective: bool = False) -> Low:
    """Close a sum that must be convex. Raises `NonconvexError` if a rule shows that it is not."""
    walker.took_on_trust, total = False, oriented(total)
    closed = walker.close(total)
    if closed.convex:
        return Low(closed, component, side, is_trusted=walker.took_on_trust)
    if not is_objective and (cone := walker.as_cone(total)):
        return Low(cone[0], component, side, cone[1], cone[2])
    role = ("minimised", "maximised")[side < 0] if is_objective else ("bounded above", "bounded below")[side < 0]
    if closed.concave:
        why = f"it is {('concave', 'convex')[side < 0]} and {role}"
    elif closed.is_indefinite:
        why = "it is a quadratic with eigenvalues of both signs"
        why += "" if is_objective else ", and not a cone whose side has a known sign"
    else:
        return Low(closed, component, side)
    raise refusal(component, why)


def refusal(component: Any, why: str) -> NonconvexError:
    return NonconvexError(
        f"'{component.name}' is not convex: {why}. If bounds on its variables would make it so, state them. "
        "Otherwise use a solver for nonconvex models, such as Ipopt."
    )
