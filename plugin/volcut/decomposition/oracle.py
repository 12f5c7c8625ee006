"""The blocks as the first stage's oracle. The graph asks about a point several times, and that costs one pass."""

from collections import OrderedDict
from dataclasses import replace
from functools import cached_property
from typing import Protocol

import numpy as np

from volcut.decomposition.blocks import Blocks, Found, Pass
from volcut.decomposition.cuts import Cutter, Evidence
from volcut_oracles.external.subproblems import GroupCuts
from volcut_oracles.graph.atom import RAY_NOISE
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import ROUNDING, Array

_REMEMBERED = 2  # points
_AGREED = 1e-7  # beside its terms, by how much one solution may miss the least value of each aim


class Solver(Protocol):
    def at(self, x: Array, key: object, cost: Array) -> Pass: ...

    def along(self, direction: Array, key: object, cost: Array) -> Pass: ...


class UnboundedBlockError(Exception):
    """Wherever the model is feasible, the objective falls without end along this ray of the blocks' variables."""

    def __init__(self, ray: Array) -> None:
        self.ray = ray


class RivalAimsError(Exception):
    """No one solution of a block is best both for this linking row and for the objective or the other such rows."""

    def __init__(self, aim: int) -> None:
        self.aim = aim


class TooManyPassesError(Exception):
    """The whole model now promises to be the quicker way."""


def _first_alike(costs: Array, aim: int) -> tuple[int, float]:
    """The first aim of which this one is a positive multiple, and the factor. One pass serves both."""
    place = np.abs(costs[aim]).argmax()
    for first, cost in enumerate(costs[:aim]):
        factor = costs[aim, place] / cost[place]
        if 0 < factor < np.inf and np.allclose(costs[aim], factor * cost, rtol=ROUNDING, atol=0.0):
            return first, float(factor)
    return aim, 1.0


class _Point:
    """What is known at one x."""

    def __init__(self) -> None:
        self.values: dict[int, GroupCuts] = {}
        self.violations: GroupCuts | None = None
        self.y: Array | None = None
        """It minimises all aims."""


class BlockOracle:
    def __init__(self, blocks: Blocks, solver: Solver, most_passes: float = np.inf) -> None:
        self.blocks = blocks
        self.group_count = int(blocks.groups.max()) + 1
        self.aims = np.flatnonzero(blocks.costs.any(axis=1)).tolist() or [0]
        """Those that the blocks have a part in."""
        self.solver = solver
        self.passes_left = most_passes
        self._points: OrderedDict[bytes, _Point] = OrderedDict()
        self._alike = {aim: _first_alike(blocks.costs, aim) for aim in self.aims}
        self._has_one_aim = self._are_aims_checked = all(first == self.aims[0] for first, _ in self._alike.values())

    @cached_property
    def _cutter(self) -> Cutter:
        return Cutter(self.blocks, self.group_count)

    @cached_property
    def _all_aims(self) -> Array:
        costs = self.blocks.costs[self.aims]
        return np.asarray((costs / or_one(np.abs(costs).max(axis=1, keepdims=True))).sum(axis=0))

    def _known(self, x: Array) -> _Point:
        known = self._points.setdefault(key := (x + 0.0).tobytes(), _Point())
        self._points.move_to_end(key)
        if len(self._points) > _REMEMBERED:
            self._points.popitem(last=False)
        return known

    def _pass(self, x: Array, aim: int, known: _Point) -> None:
        if self.passes_left <= 0:
            raise TooManyPassesError
        self.passes_left -= 1
        first, _ = self._alike[aim]
        found = self.solver.at(x, first, self.blocks.costs[first])
        if (is_unbounded := found.found == Found.UNBOUNDED).any():
            raise RivalAimsError(aim) if first else UnboundedBlockError(found.y * self.blocks.by_column(is_unbounded))
        if known.violations is None:
            known.violations = self._cutter.violations(found, x)
        for other, factor in ((other, each[1]) for other, each in self._alike.items() if each[0] == first):
            known.values[other] = self._cutter.values(replace(found, z=factor * found.z), self.blocks.costs[other], x)
        if self._has_one_aim and (found.found == Found.SOLVED).all():
            known.y = found.y

    def values(self, x: Array, aim: int) -> GroupCuts:
        if aim not in (known := self._known(x)).values:
            self._pass(x, aim, known)
        if not self._are_aims_checked and len(known.values) == len(self.aims):
            self._are_aims_checked = self.solution(x) is not None
        return known.values[aim]

    def violations(self, x: Array) -> GroupCuts:
        self.values(x, self.aims[0])
        violations = self._known(x).violations
        assert violations is not None
        return violations

    def solution(self, x: Array) -> Array | None:
        """The blocks' variables; None if some block has none."""
        known = self._known(x)
        for aim in self.aims:
            if aim not in known.values:
                self._pass(x, aim, known)
        if (
            known.y is None
            and not self._has_one_aim
            and all(each.exact.sum() < np.inf for each in known.values.values())
        ):
            found = self.solver.at(x, "all", self._all_aims)
            known.y = found.y if (found.found == Found.SOLVED).all() else None
            for aim in reversed(self.aims):
                cost = self.blocks.costs[aim]
                if cost @ found.y - known.values[aim].exact.sum() > _AGREED * (np.abs(cost) @ np.abs(found.y)):
                    raise RivalAimsError(aim or self.aims[-1])
        return known.y

    def known_solution(self, x: Array) -> Array | None:
        """Without a pass."""
        return self._points.get((x + 0.0).tobytes(), _Point()).y

    def ray(self, direction: Array) -> Array:
        """The blocks' part of one."""
        return self.solver.along(direction, "all", self._all_aims).y

    def rates(self, direction: Array, aim: int) -> Array:
        blocks = self.blocks
        found = self.solver.along(direction, aim, blocks.costs[aim])
        terms = blocks.costs[aim] * found.y
        rates, sizes = (np.add.reduceat(each, blocks.column_starts[:-1]) for each in (terms, np.abs(terms)))
        rates = np.where(found.found == Found.SOLVED, rates * (np.abs(rates) > RAY_NOISE * sizes), np.inf)
        return np.bincount(blocks.groups, rates, self.group_count)

    def add_multipliers(self, z: Array, evidence: object, weights: Array) -> None:
        """Those of one pass, with a weight for each group."""
        assert isinstance(evidence, Evidence)
        z[evidence.rows] += weights[self._cutter.of_rows[evidence.rows]] * evidence.values
