"""Which parts of a problem hold no parameter, so that their translation lasts from one solve to the next."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.from_cvxpy import affine_atoms, nonlinear_atoms, private
from volcut_oracles.from_cvxpy.atom_classes import by_class, look_up
from volcut_oracles.from_cvxpy.opaque import ConvexFunction
from volcut_oracles.from_cvxpy.over_parts import SumOver
from volcut_oracles.from_cvxpy.reader import Reader
from volcut_oracles.from_cvxpy.trees import post_order
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import Affine, stack, total
from volcut_oracles.graph.compact import LONG
from volcut_oracles.graph.compiler import is_light

ATOM_RULES = {**affine_atoms.RULES, **nonlinear_atoms.RULES}

_WITH_HIDDEN_DATA = by_class({ConvexFunction: True, SumOver: True, "perspective": True})
_PRODUCTS = by_class({"multiply": True, private.MulExpression: True})
_PLAIN_CONSTRAINTS = (
    *(private.Inequality, private.Equality, cp.NonNeg, private.NonPos, cp.Zero),
    *(cp.SOC, private.PSD, cp.ExpCone),
)
"""Their arguments are all their data."""
_LONG_SUM = 8  # terms; fewer are translated as fast one by one


def _inputs(node: Any) -> Sequence[Any]:
    """An atom may also hold a parameter beside its arguments, as an exponent."""
    if not private.is_a(node, private.Atom):
        return node.args if type(node) in _PLAIN_CONSTRAINTS else ()
    return [*node.args, *(each for each in node.get_data() or () if private.is_a(each, cp.Expression))]


def _has_only_inputs(node: Any) -> bool:
    if private.is_a(node, private.Atom):
        return look_up(ATOM_RULES, node) is not None and not any(private.is_a(node, k) for k in _WITH_HIDDEN_DATA)
    return type(node) in _PLAIN_CONSTRAINTS or private.is_a(node, cp.Variable) or private.is_a(node, cp.Constant)


class Lasting:
    """The expressions and constraints that are made of variables, constants and native atoms alone."""

    def __init__(self, problem: cp.Problem) -> None:
        args = (arg for constraint in problem.constraints for arg in constraint.args)
        self._ids: set[int] = set()
        self.values: list[Any] = []
        """Of their constants."""
        for node in post_order([*args, *problem.constraints, problem.objective.expr], _inputs):
            if _has_only_inputs(node) and self._ids.issuperset(map(id, _inputs(node))):
                self._ids.add(id(node))
                if private.is_a(node, cp.Constant):
                    self.values.append(private.current_value(node))

    def __contains__(self, node: Any) -> bool:
        return id(node) in self._ids

    def weighted(self, term: Any) -> tuple[Any, Any] | None:
        """If the term is one number times a lasting expression of its shape: those two."""
        if not look_up(_PRODUCTS, term):
            return None
        weight, other = term.args if term.args[0].is_constant() else term.args[::-1]
        weight = weight.args[0] if private.is_a(weight, private.Promote) else weight
        is_number = weight.is_constant() and not weight.shape
        return (weight, other) if is_number and other in self and other.shape == term.shape else None


@dataclass(frozen=True)
class LongSum:
    """A sum that a loop has built. Its lasting terms are added up once, and its weighted ones take one product."""

    lasting: Affine
    weights: list[Any]
    """Each only once."""
    weighted: Affine
    """What they multiply, one term after the other,"""
    owners: Any
    """and for each entry of that, the number of its weight."""
    others: list[Any]

    def translated(self, t: Reader, shape: tuple[int, ...]) -> Affine:
        terms = [self.lasting, *(t.broadcast(term, shape) for term in self.others)]
        if self.weights:
            size = self.lasting.size
            factors = np.array([as_array(t.data(weight)).item() for weight in self.weights])[self.owners]
            terms.append((self.weighted * factors).gathered(np.arange(len(factors)) % size, size))
        return total(terms)


def long_sum(t: Reader, node: Any, lasting: Lasting) -> LongSum | None:
    if type(node) is not private.AddExpression or len(node.args) < _LONG_SUM or not 0 < node.size < LONG:
        return None
    fixed = [Affine.constant(np.zeros(node.size))]
    numbers: dict[int, tuple[int, Any]] = {}
    owners, weighted, others = [], [], []
    for term in t.model.clock.watched(node.args):
        if term in lasting:
            fixed.append(t.broadcast(term, node.shape))
        elif (pair := lasting.weighted(term)) and is_light(entries := t.broadcast(pair[1], node.shape)):
            owners.append(numbers.setdefault(id(pair[0]), (len(numbers), pair[0]))[0])
            weighted.append(entries)
        else:
            others.append(term)
    weights = [weight for _, weight in numbers.values()]
    return LongSum(total(fixed), weights, stack(weighted), np.repeat(owners, node.size), others)
