"""A sum and a set whose data is in parts, elsewhere: an atom and a cone that ask the parts.

Unlike a black box, a part is a compiled model. So it may be asked anywhere, tolerances apply to it, and its rays
are exact.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from functools import cache, cached_property, partial
from typing import Any

import numpy as np

from volcut_oracles.cones import Cone, Separation
from volcut_oracles.cones.base import exact_margins, spread
from volcut_oracles.external.replies import ByGroup, Expansion, FlatCut, Grouping, Growth, Query, Survey
from volcut_oracles.external.subproblems import BlockViolations, GroupCuts
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.atom import RAY_NOISE, Atom, Tangent
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array

_ENTRIES_A_PART = 10_000  # reading this many numbers takes less time than a call of the smallest part
_MARGINS = (1.0, 1e-2, 1e-5)  # from the edges of domains, for gentler tangents; each costs a round
_SKETCH_ROWS = (4, 100)  # for each column, and at least
_GROUPS = 250  # of blocks. More save passes, but each is a variable of the master and a row of a reply


class Remote:
    """`ask(name, *args)` calls that method of each part's `PartOracle`, and merges the replies."""

    def __init__(self, ask: Callable[..., Any], survey: Survey) -> None:
        self._ask = ask
        self.survey = survey
        self.size = survey.equalities.shape[1] - 1
        self.entries = survey.entries + _ENTRIES_A_PART * survey.parts
        self._inside: tuple[bytes, float] = (b"", np.nan)
        """The last point that an expansion found inside the domain, and its value. Judging it takes no round."""

    def known_value(self, point: Array) -> float | None:
        key, value = self._inside
        return value if key == point.tobytes() else None

    def query(self, point: Array, margin: float | None = None) -> Query:
        return self._ask("query", point, margin)

    def expansion(self, point: Array, caution: float, width: float) -> Expansion:
        found: Expansion = self._ask("expansion", point, caution, width)
        if np.isfinite(found.value):
            self._inside = (point.tobytes(), found.exact)
        return found

    def flat_cut(self, point: Array, step: Array, width: float) -> FlatCut:
        return self._ask("flat_cut", point, step, width)

    def growth(self, point: Array, direction: Array) -> Growth:
        return self._ask("growth", point, direction)

    def by_group(self, question: str, *args: Any) -> list[Array]:
        reply: ByGroup = self._ask(question, self.grouping, *args)
        return reply.whole()

    @cached_property
    def grouping(self) -> Grouping:
        a_part = min(-(-_GROUPS // self.survey.parts), self.survey.most_blocks)
        return Grouping(a_part, min(a_part * self.survey.parts, _GROUPS))

    @cached_property
    def column_sizes(self) -> Array:
        """The root mean square of each column of [coefficients, constant]; 1 if the survey has no rows."""
        triangle = self.survey.triangle
        return (
            np.linalg.norm(triangle, axis=0) / np.sqrt(self.survey.height) if len(triangle) else np.ones(self.size + 1)
        )

    @cached_property
    def sketch(self) -> Array:
        """Made-up rows [coefficients, constant], whose columns have the sizes and the correlations of the data's."""
        triangle = self.survey.triangle
        if not len(triangle):
            return triangle
        count = max(_SKETCH_ROWS[0] * triangle.shape[1], _SKETCH_ROWS[1])
        rotation = np.linalg.qr(np.random.default_rng(0).standard_normal((count, len(triangle))))[0]
        return np.asarray(rotation @ triangle * np.sqrt(count / self.survey.height))


@dataclass(frozen=True)
class PartBlocks:
    """The parts' own variables as `Subproblems`. One round brings their values and their violations."""

    remote: Remote
    feas_tol: float

    def _cuts(self, x: Array) -> list[GroupCuts]:
        tables = self.remote.by_group("group_cuts", x, self.feas_tol)
        return [GroupCuts(table[:, 0], table[:, 1], *np.hsplit(table[:, 2:], 2)) for table in tables]

    def values(self, x: Array, aim: int) -> GroupCuts:
        return self._cuts(x)[0]

    def violations(self, x: Array) -> GroupCuts:
        return self._cuts(x)[1]

    def rates(self, direction: Array, aim: int) -> Array:
        return self.remote.by_group("group_rates", direction, self.feas_tol)[0][:, 0]


@dataclass(frozen=True)
class PartSum(Atom):
    remote: Remote

    @property
    def span(self) -> tuple[float, float]:
        return self.remote.survey.floor, np.inf

    def exact(self, args: Sequence[Array]) -> Array:
        ((point,),) = args
        known = self.remote.known_value(point)
        return np.array([self.remote.query(point).exact if known is None else known])

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        ((point,),) = args
        reply = cache(partial(self.remote.query, point, margin))
        known = self.remote.known_value(point) if margin is None else None
        return Tangent(
            np.array([reply().value if known is None else known]),
            lambda rows: [reply().gradient[None][rows]],
            moved=known is None and bool(reply().moved),
            terms=lambda rows: [reply().terms[None][rows]],
        )

    def tangents(self, args: Sequence[Array], level: Array) -> list[Tangent]:
        margins = _MARGINS if self.remote.survey.constrained else ()
        return [self.tangent(args, margin) for margin in (None, *margins)]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        growth = self.remote.growth(args[0][0], directions[0][0])
        is_noise = np.isfinite(growth.rate) and abs(growth.rate) <= RAY_NOISE * growth.size
        return np.array([0.0 if is_noise else growth.rate])


@dataclass(frozen=True)
class PartSet(Cone):
    """The points that all parts accept."""

    remote: Remote
    label = "sets over parts"

    @property
    def width(self) -> int:
        return self.remote.size

    def separate(self, points: Array, limit: int) -> Separation | None:
        (point,) = points
        if self.remote.known_value(point) is not None or not len(cuts := self.remote.query(point).cuts):
            return None
        cuts = cuts[spread(cuts[:, -1], limit)]
        return Separation(np.zeros(len(cuts), dtype=np.intp), cuts[:, :-2], cuts[:, -2])

    def hidden_violation(self, points: Array) -> float:
        (point,) = points
        return self.remote.query(point).violation if self.remote.known_value(point) is None else 0.0

    def ray_margins(self, points: Array, directions: Array) -> Array:
        return exact_margins(not self.remote.growth(points[0], directions[0]).leaving)


def remotes(model: Model) -> Iterator[tuple[Remote, Affine]]:
    """Each with its argument."""
    yield from ((node.atom.remote, node.args[0]) for node in model.nodes if isinstance(node.atom, PartSum))
    for node in model.nodes:
        if isinstance(node.atom, BlockViolations) and isinstance(blocks := node.atom.blocks, PartBlocks):
            yield blocks.remote, node.args[0].take(np.arange(blocks.remote.size))
    for constraint in model.constraints:
        if isinstance(constraint.cone, PartSet) and not constraint.is_domain:
            yield constraint.cone.remote, constraint.expression


def blocks_in_parts(model: Model) -> int:
    return sum(remote.survey.blocks for remote in {remote for remote, _ in remotes(model)})


def sketches_of(model: Model) -> dict[Affine, Affine]:
    """For each of their arguments, rows that stand for the data where sizes and coordinates are chosen."""
    pairs = ((remote.sketch, argument) for remote, argument in remotes(model))
    return {arg: arg.premultiplied(rows[:, :-1]) + rows[:, -1] if len(rows) else arg for rows, arg in pairs}
