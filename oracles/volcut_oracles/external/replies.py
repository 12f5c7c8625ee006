"""What a part of the data says about itself and about a point. Replies merge, and their size does not grow.

A point y holds the entries of the expressions that the parts were built on.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple, Self

import numpy as np
import scipy.linalg

from volcut_oracles.cones.base import spread
from volcut_oracles.support.arrays import Array, column_sizes, row_sizes

MOST_DENSE = 1500
"""Variables, up to which a reply may hold a square matrix."""

_CUTS = (20, 200)  # the range of a reply's limit, which is twice the number of variables
_DEPENDENT = 1e-10  # the pivot of an equality that adds nothing, beside the first


def most_cuts(variables: int) -> int:
    return int(np.clip(2 * variables, *_CUTS))


def independent_rows(rows: Array) -> Array:
    """Some of the rows, which span them all."""
    rows = rows[rows.any(axis=1)]
    if len(rows) <= 1:
        return rows
    scaled = rows / np.maximum(column_sizes(rows), 1e-300)
    triangle, order = scipy.linalg.qr((scaled / row_sizes(scaled)[:, None]).T, mode="r", pivoting=True)
    pivots = np.abs(triangle.diagonal())
    return rows[np.sort(order[: np.count_nonzero(pivots > _DEPENDENT * pivots[0])])]


@dataclass(frozen=True)
class Reply:
    @classmethod
    def merged(cls, replies: Sequence[Self]) -> Self:
        """Each field is added up, unless the class has a rule for it."""
        rules = cls._rules(replies)
        names = [field.name for field in fields(cls) if field.name not in rules]
        return cls(**{name: sum(getattr(reply, name) for reply in replies) for name in names}, **rules)

    @classmethod
    def _rules(cls, replies: Sequence[Self]) -> dict[str, object]:
        return {}


@dataclass(frozen=True)
class Survey(Reply):
    """What holds at every point."""

    parts: int
    entries: int
    """The numbers that a query reads."""
    constrained: int
    """Parts with a constraint or a domain."""
    without_terms: int
    """Parts that give no `Expansion`."""
    kinks: int
    floor: float
    """No value is lower."""
    height: int
    triangle: Array
    """The R of `height` rows [coefficients, constant] of the atoms' arguments and the constraints; or no rows."""
    equalities: Array
    """Independent rows [a, c], for a @ y + c = 0."""
    with_blocks: int = 0
    """Parts with variables of their own. Their values come `ByGroup`, and are no part of a `Query`."""
    blocks: int = 0
    most_blocks: int = 0
    """In one part."""

    @classmethod
    def _rules(cls, replies: Sequence[Self]) -> dict[str, object]:
        rows = np.concatenate([reply.triangle for reply in replies])
        return {
            "most_blocks": max(reply.most_blocks for reply in replies),
            "triangle": np.linalg.qr(rows, mode="r") if len(rows) else rows,
            "equalities": independent_rows(np.concatenate([reply.equalities for reply in replies])),
        }


@dataclass(frozen=True)
class Query(Reply):
    """A tangent of the sum, and cuts from the constraints and domains that the point violates."""

    value: float
    gradient: Array
    terms: Array
    """For each entry of the gradient, the sizes of the terms that it is the sum of."""
    moved: int
    """Parts whose tangent is from a point nearby, as in `Tangent`."""
    exact: float
    cuts: Array
    """Rows [a, c, violation], for a @ y + c >= 0."""
    violation: float

    @classmethod
    def _rules(cls, replies: Sequence[Self]) -> dict[str, object]:
        cuts = np.concatenate([reply.cuts for reply in replies])
        chosen = spread(cuts[:, -1], most_cuts(len(replies[0].gradient)))
        return {"cuts": cuts[chosen], "violation": max(reply.violation for reply in replies)}


class Grouping(NamedTuple):
    """How the blocks of all parts are added up. The parts take the groups in turn, and start over after the last."""

    a_part: int
    total: int


@dataclass(frozen=True)
class ByGroup(Reply):
    """Tables with a row for each group of blocks. Those that are missing at the end are zero."""

    grouping: Grouping
    tables: tuple[Array, ...]
    parts: int = 1

    @classmethod
    def _rules(cls, replies: Sequence[Self]) -> dict[str, object]:
        grouping = replies[0].grouping
        firsts = grouping.a_part * np.cumsum([0, *(reply.parts for reply in replies[:-1])])

        def added(tables: Sequence[Array]) -> Array:
            pairs = zip(firsts, tables, strict=True)
            groups = np.concatenate([first + np.arange(len(table)) for first, table in pairs]) % grouping.total
            sums = np.zeros((groups.max(initial=-1) + 1, tables[0].shape[1]))
            np.add.at(sums, groups, np.concatenate(tables))
            return sums

        columns = zip(*(reply.tables for reply in replies), strict=True)
        return {"grouping": grouping, "tables": tuple(map(added, columns))}

    def whole(self) -> list[Array]:
        return [np.pad(table, ((0, self.grouping.total - len(table)), (0, 0))) for table in self.tables]


@dataclass(frozen=True)
class Expansion(Reply):
    """To second order, with the kinks rounded. The values are infinite outside a domain."""

    value: float
    exact: float
    gradient: Array
    hessian: Array
    slack: float
    """From the value down to the cut that has this gradient."""
    spread: float
    """The sum of the kinked terms' distances from their kinks, in units of the value."""


@dataclass(frozen=True)
class FlatCut(Reply):
    """A linear function below the sum, with the slope that an expansion predicts after a step."""

    value: float
    gradient: Array
    terms: Array


@dataclass(frozen=True)
class Growth(Reply):
    """Along a ray, in the limit."""

    rate: float
    size: float
    """Of the terms of the rate."""
    leaving: int
    """Parts whose constraints or domains the ray leaves."""


@dataclass(frozen=True)
class Audited(Reply):
    """The value and the worst violation, by the modeling language's own arithmetic."""

    value: float
    violation: float

    @classmethod
    def _rules(cls, replies: Sequence[Self]) -> dict[str, object]:
        return {"violation": float(np.max([reply.violation for reply in replies]))}
