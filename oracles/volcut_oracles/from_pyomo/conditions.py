"""The conditions of a Pyomo model: its constraints, its objective, and its variables' bounds, domains and fixings."""

import math
from collections.abc import Iterator, Mapping
from dataclasses import replace
from functools import partial
from itertools import product
from typing import Any

import numpy as np
import pyomo.core as pyo

from volcut_oracles.from_pyomo.discrete import INTEGERS
from volcut_oracles.from_pyomo.reading import OrderedSet
from volcut_oracles.from_pyomo.scope import Altered, Contents, Selection
from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.model.audit import audit_point
from volcut_oracles.model.conditions import NOBODY, Cases, Subset, shortened
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import NonconvexError

_LOWER, _UPPER, _DOMAIN, _FIXED = range(4)
_MOST_WINDOWS = 64  # cases into which SOS constraints are split; each is a solve
_TRIAL_STEPS = (1.0, 1e-3, 10.0, 1e3)  # how far beyond a dropped bound a variable is tried, in units of its size


class PyomoConditions:
    """They are numbered in this order: constraints, SOS constraints, the objective, and what holds the variables."""

    def __init__(self, block: Any, deadline: float) -> None:
        self._block = block
        self._deadline = deadline
        self._translator = translator = PyomoTranslator(block, deadline)
        self._reading = reading = translator.reading
        self.undecided = translator.undecided
        used = {id(each.component) for each in reading.rows} | {id(each.component) for each in reading.memberships}
        constraints = [each for each in block.component_data_objects(pyo.Constraint, active=True) if id(each) in used]
        self._constraint_count = len(constraints)
        self._components = constraints + [each.component for each in reading.ordered_sets]
        self._objective = len(self._components)
        self._components += [] if reading.objective is None else [reading.objective]
        self._number_of = {id(component): number for number, component in enumerate(self._components)}
        self._variables = [*translator.variables, *(variable for variable, _ in translator.fixed)]
        self._row_of = {id(variable): row for row, variable in enumerate(self._variables)}
        self._values = self._settings()
        """For each variable, a value for each of the four kinds of condition; one that is not finite for none."""
        has = np.isfinite(self._values)
        self._numbers = np.where(has, len(self._components) + np.cumsum(has).reshape(has.shape) - 1, NOBODY)
        self._places = np.argwhere(has)
        self.is_bound = np.arange(len(self._components) + len(self._places)) >= len(self._components)
        crossed = reading.bounds[0] > reading.bounds[1]
        self._suspects = [self._variables[row] for row in np.flatnonzero(crossed | has[: len(crossed), _DOMAIN])]
        self.whole = self._subset_of(translator)

    def _settings(self) -> Array:
        walker = self._reading.walker
        free = len(walker.variables)
        values = np.full((len(self._variables), 4), np.nan)
        values[:free, :_DOMAIN] = self._reading.bounds.T
        values[free:, _FIXED] = [value for _, value in self._translator.fixed]
        for slot, domain in walker.discrete.items():
            variable = walker.variables[slot]
            values[slot, :_DOMAIN] = np.array(variable.bounds, dtype=float)  # as stated, and not rounded
            if domain is not INTEGERS:
                values[slot, _DOMAIN] = 0.0
                is_implied = values[slot, :_DOMAIN] == np.array(variable.domain.bounds(), dtype=float)
                values[slot, np.flatnonzero(is_implied)] = np.nan
        return values

    def _altered(self, row: int, held: Array) -> Altered:
        """A variable with only those of its four kinds of condition that are `held`."""
        variable = self._variables[row]
        lower, upper, _, value = self._values[row].tolist()
        ends = np.array(variable.domain.bounds() if held[_DOMAIN] else (None, None), dtype=float)
        lower = float(np.fmax(lower if held[_LOWER] else -math.inf, ends[0]))
        upper = float(np.fmin(upper if held[_UPPER] else math.inf, ends[1]))
        is_whole = self._reading.walker.discrete.get(row) is INTEGERS or (value.is_integer() and variable.is_integer())
        domain = variable.domain if held[_DOMAIN] else pyo.Integers if is_whole else pyo.Reals
        return Altered((lower, upper), domain, value if held[_FIXED] else None)

    def subset(self, kept: Array) -> Subset:
        return self._selected(kept, {})

    def _selected(self, kept: Array, changes: Mapping[int, Altered]) -> Subset:
        """`changes` go by the variables' rows, and come on top of the subset."""

        def among(first: int, end: int) -> list[Any]:
            return [self._components[first + k] for k in np.flatnonzero(kept[first:end]).tolist()]

        contents = Contents(
            among(self._objective, len(self._components)),
            among(0, self._constraint_count),
            among(self._constraint_count, self._objective),
            [*self._suspects, *(self._variables[row] for row, each in changes.items() if not each.fixed)],
        )
        held = self._held(kept)
        is_intact = (held == (self._numbers != NOBODY)).all(axis=1).tolist()

        def seen(variable: Any) -> Any:
            row = self._row_of.get(id(variable))
            if row is not None and row in changes:
                return changes[row]
            return variable if row is None or is_intact[row] else self._altered(row, held[row])

        return self._subset_of(PyomoTranslator(self._block, self._deadline, Selection(contents, seen)))

    def _held(self, kept: Array) -> Array:
        return np.asarray(kept[self._numbers] & (self._numbers != NOBODY))

    def _subset_of(self, translator: PyomoTranslator) -> Subset:
        variables = translator.variables
        rows = np.array([self._row_of.get(id(variable), NOBODY) for variable in variables], dtype=np.intp)
        slots = np.flatnonzero(rows != NOBODY)
        owners = np.full(translator.model.dual_count, NOBODY)
        for duals, components in translator.sources:
            owners[duals] = [self._number_of.get(id(component), NOBODY) for component in components]
        for duals, kind in zip(translator.bound_duals, (_LOWER, _UPPER), strict=True):
            owners[duals[slots]] = self._numbers[rows[slots], kind]
        free = slots[rows[slots] < len(self._translator.variables)]

        def copy_values(point: Array, into: Array) -> None:
            into[rows[free]] = point[free]

        trusted = set(map(id, self.undecided))
        new = next((each for each in translator.undecided if id(each) not in trusted), None)
        return Subset(
            translator.model,
            translator.relaxation,
            np.arange(len(variables)),
            lambda: [variable.name for variable in variables],
            owners,
            copy_values,
            partial(_confirm, translator),
            None if new is None else f"'{new.name}' is not proved convex.",
        )

    def cases(self, kept: Array, dropped: int) -> Cases:
        """An SOS constraint needs no bounds once its window is chosen, and a function of a fixed variable no sign."""
        ordered = [each for each in self._reading.ordered_sets if kept[self._number_of[id(each.component)]]]
        counts = [max(len(each.members) - each.level + 1, 1) for each in ordered]
        if not ordered or math.prod(counts) > _MOST_WINDOWS:
            return Cases(partial(self._selected, kept, changes) for changes in self._trials(kept, dropped))
        rest = kept.copy()
        rest[self._constraint_count : self._objective] = False
        choices = (self._in_windows(kept, ordered, starts) for starts in product(*map(range, counts)))
        return Cases((partial(self._selected, rest, each) for each in choices if each is not None), cover=True)

    def _in_windows(self, kept: Array, ordered: list[OrderedSet], starts: tuple[int, ...]) -> dict[int, Altered] | None:
        """The members outside the windows, held at zero. None if one is fixed elsewhere."""
        held = self._held(kept)
        changes = {}
        for each, start in zip(ordered, starts, strict=True):
            for member in each.members[:start] + each.members[start + each.level :]:
                row = self._row_of[id(member)]
                now = self._altered(row, held[row])
                if now.value:
                    return None
                changes[row] = replace(now, bounds=(max(now.bounds[0], 0.0), min(now.bounds[1], 0.0)))
        return changes

    def _trials(self, kept: Array, dropped: int) -> Iterator[dict[int, Altered]]:
        """If the condition was on one variable: that variable, fixed at values that only the condition forbids."""
        if (limit := self._limit(dropped)) is None:
            return
        row, ends = limit
        now = self._altered(row, self._held(kept)[row])
        for step, (side, end) in product(_TRIAL_STEPS, ends):
            value = end + side * step * max(1.0, abs(end))
            value = float(round(value)) if now.domain is pyo.Integers else value
            if now.bounds[0] <= value <= now.bounds[1] and value in now.domain:
                yield {row: replace(now, value=value)}

    def _limit(self, condition: int) -> tuple[int, list[tuple[int, float]]] | None:
        """The row of the one variable that a condition limits, and each side with its end."""
        if self.is_bound[condition]:
            row, kind = self._places[condition - len(self._components)].tolist()
            sides = {_LOWER: [-1], _UPPER: [1]}.get(kind, [-1, 1])
            return row, [(side, float(self._values[row, kind])) for side in sides]
        found = next((each for each in self._reading.rows if each.component is self._components[condition]), None)
        if found is None or not (found.body.is_affine and len(found.body.linear) == 1):
            return None
        ((slot, weight),) = found.body.linear.items()
        ends = [(side if weight > 0 else -side, -side * found.excess(side).constant / weight) for side in found.sides()]
        return (slot, ends) if slot < len(self._translator.variables) else None

    def _of_variable(self, condition: int) -> tuple[Any, str, str]:
        """The variable, the name, and the text."""
        row, kind = self._places[condition - len(self._components)].tolist()
        variable = self._variables[row]
        name = variable.name
        if kind == _DOMAIN:
            return variable, f"domain of {name}", shortened(f"{name} in {variable.domain}")
        role, sign = {_LOWER: ("lower bound", ">="), _UPPER: ("upper bound", "<="), _FIXED: ("fixed value", "==")}[kind]
        return variable, f"{role} of {name}", f"{name} {sign} {self._values[row, kind]:.12g}"

    def member(self, condition: int) -> tuple[Any, None, str]:
        if self.is_bound[condition]:
            variable, name, _ = self._of_variable(condition)
            return variable, None, name
        component = self._components[condition]
        return component, None, f"domain of {component.name}" if condition == self._objective else component.name

    def text(self, condition: int) -> str:
        if self.is_bound[condition]:
            return self._of_variable(condition)[2]
        if self._constraint_count <= condition < self._objective:
            ordered = self._reading.ordered_sets[condition - self._constraint_count]
            return shortened(f"SOS{ordered.level}({', '.join(member.name for member in ordered.members)})")
        return shortened(self._components[condition].expr)


def _confirm(translator: PyomoTranslator, point: Array, feas_tol: float) -> None:
    """Raise unless the nonlinear equalities can be made to hold near a point of their relaxation."""
    if (tightening := translator.tightening) is None:
        return
    for x in tightening.any_points(point):
        if audit_point(translator.original, x, feas_tol) is None:
            return
    raise tightening.loose(point, feas_tol) or NonconvexError("The nonlinear equalities could not be made to hold.")
