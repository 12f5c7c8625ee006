"""Reading a Pyomo model's active components as sums, and refusing what VOLCUT cannot solve."""

import math
from dataclasses import dataclass, field
from typing import Any

import pyomo.core as pyo
from pyomo.core.expr import numeric_expr as nodes
from pyomo.core.kernel.block import IBlock

from volcut_oracles.errors import ModelError
from volcut_oracles.from_pyomo import kernel_cones
from volcut_oracles.from_pyomo.memberships import Marker
from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.from_pyomo.walker import Walker

_UNSUPPORTED = {
    "SOSConstraint": "is an SOS constraint, which is not convex. Use a mixed-integer solver.",
    "ISOS": "is an SOS constraint, which is not convex. Use a mixed-integer solver.",
    "Disjunction": "is a disjunction. Transform it, as by 'gdp.bigm', and fix or relax the binary variables.",
    "Disjunct": "is a disjunct. Transform it, as by 'gdp.bigm', and fix or relax the binary variables.",
    "LogicalConstraint": "is a logical constraint. Transform it, and fix or relax the binary variables.",
    "Complementarity": "is a complementarity condition, which is not convex.",
    "DerivativeVar": "is a derivative. Discretise the model first, as by 'dae.finite_difference'.",
}


@dataclass(frozen=True)
class Row:
    component: Any
    body: Sum
    lower: float
    upper: float


@dataclass(frozen=True)
class Membership:
    """Affine entries that lie in a cone: a kernel cone's members, or a marker's."""

    component: Any
    entries: list[Sum]
    kind: kernel_cones.Mapped | Marker


@dataclass
class Reading:
    walker: Walker
    objective: Any = None
    cost: Sum = field(default_factory=Sum)
    """The objective, negated if it is maximised."""
    sign: int = 1
    rows: list[Row] = field(default_factory=list)
    memberships: list[Membership] = field(default_factory=list)


def _refuse_unsupported(block: Any) -> None:
    if not isinstance(block, IBlock) and not block.is_constructed():
        raise ModelError(f"The model '{block.name}' is abstract. Solve what its create_instance() returns.")
    for ctype in sorted(block.collect_ctypes(active=True), key=lambda ctype: ctype.__name__, reverse=True):
        if problem := _UNSUPPORTED.get(ctype.__name__):
            for component in block.component_data_objects(ctype, active=True):
                raise ModelError(f"'{component.name}' {problem}")


def _is_short(body: Any) -> bool:
    """Whether it is plainly linear in so few terms that it may be a bound."""
    if body.__class__ is nodes.LinearExpression:
        return bool(body.nargs() <= 2)
    return body.__class__ is nodes.MonomialTermExpression or not hasattr(body, "args")


def _row(walker: Walker, constraint: Any, body: Any) -> Row:
    walker.component = constraint
    try:
        lower, upper = constraint.lb, constraint.ub
    except ValueError as error:
        raise walker.fault(f"has a bound that is NaN, missing or variable: {error}") from error
    row = Row(
        constraint,
        walker.walk(body),
        -math.inf if lower is None else float(lower),
        math.inf if upper is None else float(upper),
    )
    if math.isnan(row.lower) or math.isnan(row.upper):
        raise walker.fault("has a bound that is NaN. Use None for no bound.")
    return row


def _note_bound(walker: Walker, row: Row) -> None:
    """A constraint on one variable tells its sign as well as a bound does."""
    if len(row.body.linear) == 1:
        ((slot, weight),) = row.body.linear.items()
        low, high = sorted((end - row.body.constant) / weight for end in (row.lower, row.upper))
        walker.lower[slot], walker.upper[slot] = max(walker.lower[slot], low), min(walker.upper[slot], high)


def _membership(walker: Walker, constraint: Any, kind: kernel_cones.Mapped | Marker) -> Membership:
    walker.component = constraint
    entries = [walker.close(walker.walk(entry)) for entry in (kind.args if isinstance(kind, Marker) else kind.members)]
    if not all(entry.is_affine for entry in entries):
        raise walker.fault("has an entry that is not linear. Bound it by a new variable, and use that.")
    return Membership(constraint, entries, kind)


def read(block: Any) -> Reading:
    _refuse_unsupported(block)
    walker, later = Walker(), []
    reading = Reading(walker)
    objectives = list(block.component_data_objects(pyo.Objective, active=True))
    if len(objectives) > 1:
        names = " and ".join(f"'{objective.name}'" for objective in objectives[:3])
        raise ModelError(
            f"The model has {len(objectives)} active objectives, among them {names}. Deactivate all but one."
        )
    cones = []
    for constraint in block.component_data_objects(pyo.Constraint, active=True):
        walker.component = constraint
        if isinstance(constraint, kernel_cones.KernelCone):
            cones.append((constraint, kernel_cones.mapped(constraint, walker.number)))
        elif isinstance(body := constraint.body, Marker):
            cones.append((constraint, body))
        elif _is_short(body):
            reading.rows.append(_row(walker, constraint, body))
            _note_bound(walker, reading.rows[-1])
        else:
            later.append((constraint, body))
    if objectives:
        walker.component = reading.objective = objectives[0]
        reading.sign = 1 if reading.objective.is_minimizing() else -1
        reading.cost = walker.walk(reading.objective.expr).times(reading.sign)
    reading.rows += [_row(walker, constraint, body) for constraint, body in later]
    reading.memberships = [_membership(walker, *cone) for cone in cones]
    return reading
