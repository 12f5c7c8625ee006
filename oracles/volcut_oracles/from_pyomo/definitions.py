"""Nonlinear equalities that only define a variable.

In `cost == f(x)` with a convex f, the equality may give way to `cost >= f(x)` if everything else in the
model gains from a lower cost. Such a variable is *pushed* against its definition. Chains count too, also
through linear equalities. After the solve, each defined variable is set to its exact value.
"""

from collections import Counter, defaultdict
from collections.abc import Sequence, Set
from dataclasses import dataclass

from volcut_oracles.from_pyomo.terms import Sum
from volcut_oracles.support.clock import Clock

Pushes = dict[int, set[int]]
"""For each variable: 1 if the function rises with it somewhere, -1 if it falls, or both."""


@dataclass(frozen=True)
class Definition:
    slot: int
    side: int
    """The equality `body == 0` gives way to `side * body <= 0`; with 0, to nothing."""


def _pushes(total: Sum) -> tuple[Pushes, set[int]]:
    """The pushes, and the variables that occur inside atoms."""
    found: Pushes = defaultdict(set)
    inner = set()
    seen = set()
    pending = [(total, 1)]
    while pending:
        entry, sign = pending.pop()
        for slot, weight in entry.linear.items():
            found[slot].add(sign if weight > 0 else -sign)
            if entry is not total:
                inner.add(slot)
        for atom, weight in entry.atoms.items():
            outer = sign if weight > 0 else -sign
            if (atom, outer) not in seen:
                seen.add((atom, outer))
                for row, signs in zip(atom.args, atom.signs, strict=True):
                    for arg, rise in zip(row, signs, strict=True):
                        pending += [(arg, way) for way in ((outer * rise,) if rise else (1, -1))]
    return found, inner


def find_definitions(
    wanted_low: Sequence[Sum], rigid: Sequence[Sum], equalities: Sequence[Sum], integers: Set[int], clock: Clock
) -> dict[int, Definition]:
    """The equalities that define a variable, by index.

    `wanted_low` are the objective and the inequalities. `rigid` sums push their variables both ways. `integers`
    are never defined, since the value of a definition need not be whole.
    """
    counts: Counter[tuple[int, int]] = Counter()
    for total in clock.watched(wanted_low):
        counts.update((slot, way) for slot, ways in _pushes(total)[0].items() for way in ways)
    analyses = [_pushes(total) for total in clock.watched((*equalities, *rigid))]
    users = defaultdict(list)
    for index, (pushes, _) in enumerate(analyses):
        counts.update((slot, way) for slot in pushes for way in (1, -1))
        for slot in pushes if index < len(equalities) else ():
            users[slot].append(index)
    found: dict[int, Definition] = {}
    taken = set(integers)
    pending = list(range(len(equalities)))
    while pending:
        clock.check()
        index = pending.pop()
        if index in found:
            continue
        body = equalities[index]
        (pushes, inner) = analyses[index]
        free = [slot for slot in body.linear if slot not in inner and slot not in taken]
        if definition := _best_definition(body, free, counts):
            found[index] = definition
            taken.add(definition.slot)
            for slot, ways in pushes.items():
                counts.subtract((slot, way) for way in {1, -1} - {definition.side * way for way in ways})
                pending += users[slot]
    return found


def _best_definition(body: Sum, free: list[int], counts: Counter[tuple[int, int]]) -> Definition | None:
    """Prefer a side that is proved convex, then one that is undecided."""
    options = []
    for slot in free:
        down, up = (counts[slot, way] > 1 for way in (1, -1))  # the equality itself counts once each way
        if not (down and up):
            side = (down - up) * (-1 if body.linear[slot] > 0 else 1)
            side = side or (0 if body.is_affine else 1 if body.convex else -1 if body.concave else 0)
            right, wrong = (body.convex, body.concave) if side > 0 else (body.concave, body.convex)
            if not side or right or not wrong:
                options.append((not right, down or up, slot, side))
    return Definition(*min(options)[2:]) if options else None
