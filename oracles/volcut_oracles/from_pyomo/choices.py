"""Special ordered sets, and domains with gaps, by hidden integers and linear rows."""

import math
from functools import partial
from typing import Any

from volcut_oracles.from_pyomo.discrete import INTEGERS, Grid, ValueList, whole_bounds
from volcut_oracles.from_pyomo.reader import implied_by_rows
from volcut_oracles.from_pyomo.reading import OrderedSet, Reading
from volcut_oracles.from_pyomo.terms import Sum, combination
from volcut_oracles.support.errors import ModelError


def link_choices(reading: Reading) -> None:
    for slot, domain in reading.walker.discrete.items():
        if isinstance(domain, ValueList):
            _link_choice(reading, slot, domain)
        elif domain is not INTEGERS:
            _link_grid(reading, slot, domain)
    binding = [each for each in reading.ordered_sets if len(each.entries) > each.level]
    if binding:
        implied = implied_by_rows(reading) or reading.walker
        lower, upper = list(implied.lower), list(implied.upper)
        for each in reading.walker.clock.watched(binding):
            _link_ordered_set(reading, each, lower, upper)


def _one_of(reading: Reading, owner: Any, count: int, chosen: int | None) -> list[int]:
    """Binaries of which exactly one is 1. At the start that is the `chosen` one."""
    slots = [
        reading.new_variable(
            partial("choice {1} of {0.name}".format, owner, k), 0.0, 1.0, math.nan if chosen is None else k == chosen
        )
        for k in range(count)
    ]
    reading.walker.integers.update(slots)
    reading.link(owner, Sum(-1.0, dict.fromkeys(slots, 1.0)), lower=0.0)
    return slots


def _link_choice(reading: Reading, slot: int, domain: ValueList) -> None:
    variable = reading.walker.variables[slot]
    values = domain.values
    picks = _one_of(reading, variable, len(values), values.index(variable.value) if variable.value in values else None)
    terms = {pick: -value for pick, value in zip(picks, values, strict=True) if value}
    reading.link(variable, Sum(linear={slot: 1.0, **terms}), lower=0.0)


def _link_grid(reading: Reading, slot: int, domain: Grid) -> None:
    variable = reading.walker.variables[slot]
    lower, upper, start = ((x - domain.origin) / domain.step for x in (*reading.bounds[:, slot], reading.start(slot)))
    steps = reading.new_variable(lambda: f"steps of {variable.name}", *whole_bounds(lower, upper), start)
    reading.walker.integers.add(steps)
    reading.link(variable, Sum(-domain.origin, {slot: 1.0, steps: -domain.step}), lower=0.0)


def _link_ordered_set(reading: Reading, ordered: OrderedSet, lower: list[float], upper: list[float]) -> None:
    """One binary for each window of `level` neighbours. A member is zero unless the chosen window holds it."""
    level = ordered.level
    count = len(ordered.entries) - level + 1
    starts = [entry.constant + sum(map(reading.start, entry.linear)) for entry in ordered.entries]
    first = next((k for k, start in enumerate(starts) if start), 0)
    windows = _one_of(reading, ordered.component, count, None if math.isnan(sum(starts)) else min(first, count - 1))
    for k, (member, entry) in enumerate(zip(ordered.members, ordered.entries, strict=True)):
        holding = windows[max(k - level + 1, 0) : k + 1]
        if len(holding) == count:
            continue
        for side, word, bounds in ((-1, "lower", lower), (1, "upper", upper)):
            bound = entry.constant + sum(bounds[slot] for slot in entry.linear)
            if side * bound == math.inf:
                raise ModelError(
                    f"'{ordered.component.name}' is an SOS constraint, whose member '{member.name}' has no finite "
                    f"{word} bound. VOLCUT writes it with binaries, which needs one: state the tightest that you know."
                )
            if side * bound > 0:
                is_held = Sum(linear=dict.fromkeys(holding, 1.0))
                reading.link(ordered.component, combination([(side, entry), (-side * bound, is_held)]), release=is_held)
