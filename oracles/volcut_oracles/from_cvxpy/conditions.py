"""The conditions of a CVXPY problem: the entries of its constraints, its variables' attributes, and its objective."""

import math
from bisect import bisect_right
from dataclasses import dataclass
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.cones import Orthant
from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.audit import CvxpyOriginal
from volcut_oracles.from_cvxpy.entries import entry_order, entry_shape, some_entries
from volcut_oracles.from_cvxpy.integers import refuse_lost_integers
from volcut_oracles.from_cvxpy.stand_ins import AttributeLimits, limiting_attributes, substituted
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.model.conditions import NOBODY, Cases, Subset, shortened
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import ModelError, NonconvexError

_Stated = tuple[Any, Array]
"""A constraint, and the condition of each of its entries."""


@dataclass(frozen=True)
class _Attributes:
    """The numbers of a variable's conditions. By distinct entry, NOBODY stands for a bound that is infinite."""

    limits: AttributeLimits
    span: slice
    lower: Array
    upper: Array
    is_joint: bool
    """Whether they are one condition, because a constraint follows the rules only with all of them."""

    @staticmethod
    def numbered(limits: AttributeLimits, first: int, is_joint: bool) -> "_Attributes":
        finite = np.isfinite([limits.lower, limits.upper])
        numbers = np.where(finite, first if is_joint else first + np.cumsum(finite).reshape(2, -1) - 1, NOBODY)
        count = 1 if is_joint else int(finite.sum()) + bool(limits.cone)
        return _Attributes(limits, slice(first, first + count), numbers[0], numbers[1], is_joint)

    def stated(self, kept: Array) -> list[_Stated]:
        """Those that are kept, as constraints on the stand-in."""
        found = []
        for side, numbers in ((-1, self.lower), (1, self.upper)):
            if len(chosen := np.flatnonzero(kept[numbers] & (numbers != NOBODY))):
                found.append((self.limits.bounds(side, chosen), numbers[chosen]))
        if self.limits.cone and kept[self.span.stop - 1]:
            cone = self.limits.in_cone()
            found.append((cone, np.full(math.prod(entry_shape(cone)), self.span.stop - 1)))
        return found

    def entry(self, condition: int) -> tuple[int, int] | None:
        """The side and the distinct entry of a bound. None for a condition on the whole variable."""
        for side, numbers in () if self.is_joint else ((-1, self.lower), (1, self.upper)):
            if len(found := np.flatnonzero(numbers == condition)):
                return side, int(found[0])
        return None


def _index(entry: int, shape: tuple[int, ...]) -> int | tuple[int, ...] | None:
    index = tuple(int(k) for k in np.unravel_index(entry, shape))
    return None if not index else index[0] if len(index) == 1 else index


def _subscript(index: int | tuple[int, ...] | None) -> str:
    return "" if index is None else str(np.atleast_1d(index).tolist())


class CvxpyConditions:
    """They are numbered in this order: the constraints' entries, the objective, and the attributes."""

    def __init__(self, problem: cp.Problem, deadline: float, executor: Any) -> None:
        refuse_lost_integers(problem, gp=False)
        if not problem.is_dcp() and (problem.is_dgp() or problem.is_dqcp()):
            raise cp.DCPError(
                "find_conflict takes problems that follow the DCP rules, and this one needs gp=True or qcp=True. "
                "Write its constraints in convex form, and leave out the objective."
            )
        private.check_rules(problem)
        self._problem = problem
        self._constraints = problem.constraints
        self._deadline = deadline
        self._executor = executor
        self._is_complex = private.is_complex(problem)
        self._firsts = np.cumsum([0, *(math.prod(entry_shape(each)) for each in self._constraints)])
        self._objective = int(self._firsts[-1])
        self._translator = translator = self._translated(problem)
        self._attributes: dict[int, _Attributes] = {}
        limited = {
            each.id: AttributeLimits(each) for each in problem.variables() if each.size and limiting_attributes(each)
        }
        joint = self._relied_on(limited)
        count = self._objective + 1
        for key, limits in limited.items():
            self._attributes[key] = _Attributes.numbered(limits, count, key in joint)
            count = self._attributes[key].span.stop
        self._in_order = list(self._attributes.values())
        self._suspects = [key for key, limits in limited.items() if limits.may_contradict]
        self.is_bound = np.arange(count) > self._objective
        stated = [(each, np.arange(*self._firsts[k : k + 2])) for k, each in enumerate(self._constraints)]
        self.whole = self._subset_of(translator, stated, {})

    def _relied_on(self, limited: dict[int, AttributeLimits]) -> set[int]:
        """The variables without whose attributes a constraint or the objective breaks the rules of DCP."""
        found: set[int] = set()
        for root in [*self._constraints, self._problem.objective] if limited else []:
            self._translator.model.clock.check()
            if all(arg.is_affine() for arg in root.args):
                continue
            stand_ins = {each.id: limited[each.id].stand_in for each in root.variables() if each.id in limited}
            if stand_ins and substituted(root, stand_ins) is None:
                found |= {key for key, each in stand_ins.items() if substituted(root, {key: each}) is None} or {
                    *stand_ins
                }
        return found

    def _translated(self, problem: cp.Problem) -> CvxpyTranslator:
        real = private.as_real(problem) if self._is_complex else problem
        return CvxpyTranslator(real, deadline=self._deadline, executor=self._executor)

    def _stated(self, kept: Array) -> list[_Stated]:
        conditions = np.flatnonzero(kept[: self._objective])
        numbers, starts = np.unique(np.searchsorted(self._firsts, conditions, "right") - 1, return_index=True)
        found = []
        for number, own in zip(numbers.tolist(), np.split(conditions, starts[1:]), strict=False):
            constraint = self._constraints[number]
            first, end = self._firsts[number : number + 2]
            found.append((constraint if len(own) == end - first else some_entries(constraint, own - first), own))
        return found

    def subset(self, kept: Array) -> Subset:
        stated = self._stated(kept)
        roots = [self._problem.objective if kept[self._objective] else cp.Minimize(0), *(each for each, _ in stated)]
        used = dict.fromkeys(variable.id for root in roots for variable in root.variables())
        stand_ins = {}
        for key in used | dict.fromkeys(self._suspects):
            if (attributes := self._attributes.get(key)) and not (key in used and kept[attributes.span].all()):
                stand_ins[key] = attributes.limits.stand_in
                stated += attributes.stated(kept)
        objective, *constraints = copies = [substituted(root, stand_ins) for root in roots] if stand_ins else roots
        if any(copy is None for copy in copies):
            raise NonconvexError("It does not follow the rules of DCP.")
        constraints += [each for each, _ in stated[len(constraints) :]]
        translator = self._translated(cp.Problem(objective, constraints))
        if not translator.placed.keys().isdisjoint(stand_ins):
            raise ModelError("An atom holds a variable from which the attributes cannot be taken.")
        stated = [(copy, own) for copy, (_, own) in zip(constraints, stated, strict=True)]
        return self._subset_of(translator, stated, {each.id: key for key, each in stand_ins.items()})

    def _subset_of(self, translator: CvxpyTranslator, stated: list[_Stated], originals: dict[int, int]) -> Subset:
        """`originals` has, by the id of each stand-in, that of its variable."""

        def copy_values(point: Array, into: Array) -> None:
            for key, placed in translator.placed.items():
                if (target := self._translator.placed.get(originals.get(key, key))) is not None:
                    into[target.slots] = target.stored(placed.read(point))

        owners = np.full(translator.model.dual_count, NOBODY)
        if not self._is_complex:
            self._own_attributes(translator, owners)
            self._own_constraints(translator, stated, owners)
        original = CvxpyOriginal(translator.problem, translator)
        return Subset(translator.model, original, translator.user_slots, translator.names, owners, copy_values)

    def _own_attributes(self, translator: CvxpyTranslator, owners: Array) -> None:
        variables = translator.problem.variables()
        for constraint in translator.model.constraints:
            number = bisect_right(translator.first_duals, constraint.duals[0]) - 1
            if number >= len(variables):
                break
            attributes = self._attributes[variables[number].id]
            rows = constraint.expression
            if constraint.cone == Orthant():
                entries = rows.slots - translator.placed[variables[number].id].slots.max() - 1  # from the end
                sides = np.where(rows.coefficients > 0, attributes.lower[entries], attributes.upper[entries])
                owners[constraint.duals[rows.rows]] = sides
            else:
                owners[constraint.duals] = attributes.span.stop - 1

    def _own_constraints(self, translator: CvxpyTranslator, stated: list[_Stated], owners: Array) -> None:
        """A constraint's own rows come last. Those before, such as domains, are taken to follow the same order."""
        ends = translator.first_duals[-len(stated) - 1 :]
        owners[ends[-1] :] = self._objective
        sizes = {id(each.constraint): len(each.duals) for each in translator.entered}
        some = {id(each.constraint): each.positions for each in translator.entered}
        for (constraint, conditions), first, end in zip(stated, ends, ends[1:], strict=False):
            if len(conditions) == 1:
                owners[first:end] = conditions[0]
            elif (positions := some.get(id(constraint))) is not None:
                owners[end - len(positions) : end] = conditions[positions]
            elif size := sizes.get(id(constraint)):
                owners[end - size : end] = np.repeat(conditions[entry_order(constraint)], size // len(conditions))
                if (end - size - first) % len(conditions) == 0:
                    owners[first : end - size] = np.resize(conditions, end - size - first)

    def cases(self, kept: Array, dropped: int) -> Cases:
        return Cases(iter(()))

    def _constraint_of(self, condition: int) -> tuple[int, Any, int | tuple[int, ...] | None]:
        number = int(np.searchsorted(self._firsts, condition, "right")) - 1
        constraint = self._constraints[number]
        return number, constraint, _index(condition - self._firsts[number], entry_shape(constraint))

    def _attribute_of(self, condition: int) -> tuple[Any, int | tuple[int, ...] | None, str, str]:
        """The member, and its text."""
        attributes = self._in_order[bisect_right(self._in_order, condition, key=lambda each: each.span.start) - 1]
        limits = attributes.limits
        variable = limits.variable
        if (found := attributes.entry(condition)) is None:
            words = ", ".join(limiting_attributes(variable)) if attributes.is_joint else limits.cone
            return variable, None, f"attribute {words} of {variable.name()}", f"{variable.name()} is declared {words}"
        side, entry = found
        index = _index(limits.entries[entry], variable.shape)
        name = variable.name() + _subscript(index)
        if side > 0:
            return variable, index, f"upper bound of {name}", f"{name} <= {limits.upper[entry]:.12g}"
        return variable, index, f"lower bound of {name}", f"{name} >= {limits.lower[entry]:.12g}"

    def member(self, condition: int) -> tuple[Any, int | tuple[int, ...] | None, str]:
        if condition > self._objective:
            return self._attribute_of(condition)[:3]
        if condition == self._objective:
            return self._problem.objective, None, "domain of the objective"
        number, constraint, index = self._constraint_of(condition)
        name = constraint.label or f"constraint {number}"
        return constraint, index, name if index is None else f"{name} at {_subscript(index)}"

    def text(self, condition: int) -> str:
        if condition > self._objective:
            return self._attribute_of(condition)[3]
        if condition == self._objective:
            return shortened(self._problem.objective.expr)
        constraint = self._constraint_of(condition)[1]
        return shortened(constraint).removeprefix(f"{constraint.label}: ")
