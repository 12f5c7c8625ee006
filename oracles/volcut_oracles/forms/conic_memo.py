"""The conic form of a small model whose atoms are those of a recent one, whatever its constraints and costs are now."""

from copy import deepcopy
from dataclasses import dataclass, replace

import numpy as np

from volcut_oracles.cones import Exponential, Orthant, SecondOrder, Zero
from volcut_oracles.forms.conic import QUADRATIC, conic_form, slot_limits, used_outside_objective
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.inspection import linear_part
from volcut_oracles.model import Constraint, Model
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.memo import Memo

_MOST_ENTRIES = 50_000  # of the atoms' arguments; a larger form takes much memory, and a small share of the time


def _own(expression: Affine) -> Affine:
    """A copy, since its arrays may be the user's, which can change in place."""
    return replace(expression, coefficients=expression.coefficients.copy(), offset=expression.offset.copy())


@dataclass(frozen=True)
class _Growth:
    """What has taken the place of a model's nodes."""

    context: str
    slot_count: int
    dual_count: int
    variables: Array
    constraints: list[Constraint]
    nodes: list[Node]

    @staticmethod
    def of(model: Model, conic: Model) -> "_Growth":
        added = conic.constraints[len(model.constraints) :]
        return _Growth(
            conic.context(),
            conic.slot_count - model.slot_count,
            conic.dual_count - model.dual_count,
            conic.variables[len(model.variables) :],
            [replace(each, expression=_own(each.expression)) for each in added],
            [Node(deepcopy(node.atom), tuple(map(_own, node.args)), node.slots) for node in conic.nodes],
        )

    def added_to(self, model: Model) -> Model:
        conic = model.draft(self.context)
        conic.slot_count += self.slot_count
        conic.new_duals(self.dual_count)
        conic.declare(self.variables)
        conic.constraints = [*map(_expanded, model.constraints), *self.constraints]
        conic.nodes = list(self.nodes)
        return conic


def _expanded(constraint: Constraint) -> Constraint:
    expression = constraint.expression
    return replace(constraint, expression=expression.expanded()) if expression.products else constraint


def _only_grows(model: Model) -> bool:
    """Whether its conic form starts with the same constraints."""
    is_plain = all(isinstance(each.cone, Orthant | Zero | SecondOrder | Exponential) for each in model.constraints)
    return is_plain and not model.objective.products


_growths: Memo[_Growth] = Memo()


def remembered_conic_form(model: Model) -> Model:
    """`conic_form`, except that the variables which it adds may have no start."""
    entries = sum(arg.entries + arg.size for node in model.nodes for arg in node.args)
    if not 0 < entries <= _MOST_ENTRIES or not _only_grows(model):
        return conic_form(model)
    is_used = used_outside_objective(model, [])
    limited = [node.slots for node in model.nodes if isinstance(node.atom, QUADRATIC) and is_used[node.slots].any()]
    limits = slot_limits(model)[np.concatenate(limited)] if limited else None
    nodes = [(node.atom, node.slots, [(linear_part(arg), arg.offset) for arg in node.args]) for node in model.nodes]
    inputs = nodes, model.variables, model.slot_count, model.dual_count, model.objective.support, is_used, limits
    known, keep = _growths.find(inputs)
    if known:
        return known.added_to(model)
    conic = conic_form(model)
    if keep and conic is not model and conic.objective is model.objective:
        keep(_Growth.of(model, conic))
    return conic
