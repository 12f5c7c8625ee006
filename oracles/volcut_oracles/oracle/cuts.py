"""Batches of cuts, each of which remembers where it came from."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import lru_cache

import numpy as np
import scipy.sparse as sp

from volcut_oracles.cones import Separation
from volcut_oracles.graph.tape import Choices
from volcut_oracles.support.arrays import EPSILON, Array, Matrix, is_rising, stack_rows

ERROR = 2 * EPSILON
"""The rounding error that is charged to a sum, beside the sizes of its terms."""
FLAT = 1e-14
"""A slope this small beside its terms cannot be told from zero."""

EXCUSED = 2e-14
"""Beside the terms of a cut, a violation that does not count: about a hundred roundings."""

_FEW = 300  # cuts, which a loop groups faster than a sort
_LEAST_UNIT = 1e-6  # a smaller row is as likely to be noise as to be scaled down


def violation_units(sizes: Array) -> Array:
    """1, or a row's own size if that is smaller: scaling a constraint down does not loosen it."""
    return np.minimum(np.maximum(sizes, _LEAST_UNIT), 1.0)


@dataclass(frozen=True, eq=False)
class Origin:
    """One call of a block's separation routine.

    `block` indexes `Program.blocks`, or is OBJECTIVE. The raw cuts were divided by `scales`.
    `point` is where they were taken; None if they are not tangents.
    """

    block: int
    point: Array | None
    separation: Separation
    scales: Array
    cancelled: Matrix | None = None
    """For each entry of each raw normal, the size of the terms that cancelled in it; None if there were no sums."""
    choices: Choices | None = None
    """The tangents that stood in for those at the point."""
    evidence: Mapping[int, object] | None = None
    """By source, that of the tangents."""


OBJECTIVE = -1


@dataclass(frozen=True)
class Cuts:
    """The inequalities `normals @ z <= offsets`. The largest entry of each nonzero normal is 1."""

    normals: Matrix
    offsets: Array
    tolerances: Array
    """How far each offset may move for each unit of feasibility tolerance."""
    origins: Array
    """An `Origin` for each cut."""
    positions: Array
    """Each cut's place in its origin's separation."""

    @staticmethod
    @lru_cache(16)
    def none(width: int, sparse: bool = False) -> Cuts:
        normals = sp.csr_array((0, width)) if sparse else np.zeros((0, width))
        return Cuts(normals, np.zeros(0), np.zeros(0), np.zeros(0, dtype=object), np.zeros(0, dtype=np.intp))

    def __len__(self) -> int:
        return len(self.offsets)

    def __getitem__(self, index: Array | slice) -> Cuts:
        if not len(offsets := self.offsets[index]):
            return Cuts.none(self.normals.shape[1], sp.issparse(self.normals))
        return Cuts(self.normals[index], offsets, self.tolerances[index], self.origins[index], self.positions[index])

    @property
    def scales(self) -> Array:
        """By which each cut was divided."""
        found = np.empty(len(self))
        for origin, members in self.by_origin().items():
            found[members] = origin.scales[self.positions[members]]
        return found

    def chosen_by(self, choices: Choices) -> Cuts:
        """The same cuts, which remember the tangents that they were made of."""
        origins = self.origins.copy()
        for origin, members in self.by_origin().items():
            origins[members] = replace(origin, choices=choices)
        return replace(self, origins=origins)

    def violations(self, z: Array) -> Array:
        return self.normals @ z - self.offsets

    def rounding(self, z: Array) -> Array:
        """The violation at z that rounding errors alone may explain."""
        return EXCUSED * (abs(self.normals) @ np.abs(z))

    def cancelled(self) -> Iterator[tuple[Array, Matrix, Array]]:
        """Groups of cuts in whose normals terms have cancelled: their indices, the raw terms and their scales."""
        for origin, members in self.by_origin().items():
            if origin.cancelled is not None:
                positions = self.positions[members]
                is_whole = len(positions) == origin.cancelled.shape[0] and is_rising(positions)
                yield members, origin.cancelled if is_whole else origin.cancelled[positions], origin.scales[positions]

    def by_origin(self) -> dict[Origin, Array]:
        """The cuts' indices, grouped by origin."""
        if len(self) <= _FEW:
            members: dict[Origin, list[int]] = {}
            for index, origin in enumerate(self.origins.tolist()):
                members.setdefault(origin, []).append(index)
            return {origin: np.array(each) for origin, each in members.items()}
        keys = np.fromiter(map(id, self.origins), dtype=np.int64, count=len(self))
        order = np.argsort(keys, kind="stable")
        groups = np.split(order, np.flatnonzero(np.diff(keys[order])) + 1) if len(self) else []
        return {self.origins[group[0]]: group for group in sorted(groups, key=lambda group: group[0])}


def join(batches: Sequence[Cuts]) -> Cuts:
    """One batch from one or more."""
    filled = [batch for batch in batches if len(batch)]
    if len(filled) <= 1:
        return filled[0] if filled else batches[0]
    return Cuts(
        stack_rows([batch.normals for batch in filled]),
        np.concatenate([batch.offsets for batch in filled]),
        np.concatenate([batch.tolerances for batch in filled]),
        np.concatenate([batch.origins for batch in filled]),
        np.concatenate([batch.positions for batch in filled]),
    )
