"""From the multipliers of a pass to a cut for each group of blocks, with every error counted against it.

It is `safe_bound` of the judge, for all blocks at once: each reduced cost must press on a true bound, or be rounding.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from volcut.decomposition.blocks import Blocks, Found, Pass
from volcut.proofs.corrections import Balance, corrected
from volcut.verify.bounds import safe_bounds
from volcut_oracles.external.subproblems import GroupCuts
from volcut_oracles.oracle.cuts import ERROR
from volcut_oracles.support.arrays import Array, dense
from volcut_oracles.support.clock import oracle_clock

_NEGLIGIBLE = 1e-13  # beside a block's largest, a multiplier that was meant to be zero


@dataclass(frozen=True)
class Evidence:
    """The multipliers behind a pass's cuts that are not zero. They live as long as one of those cuts does."""

    rows: Array
    values: Array

    @staticmethod
    def of(z: Array) -> "Evidence":
        rows = np.flatnonzero(z)
        return Evidence(rows.astype(np.int32), z[rows])


class Cutter:
    def __init__(self, blocks: Blocks, group_count: int) -> None:
        self._blocks = blocks
        self._count = group_count
        self.of_rows = blocks.by_row(blocks.groups.astype(np.int32))
        """The group of each."""

    def _bounds(self, blocks: Blocks, cost: Array, z: Array, x: Array, y: Array) -> Array:
        sides = blocks.rows.b - blocks.ties @ x
        rounding = ERROR * np.abs(z) * (np.abs(blocks.rows.b) + abs(blocks.ties) @ np.abs(x))
        starts = blocks.row_starts[:-1], blocks.column_starts[:-1]
        found = safe_bounds(cost, blocks.rows.a, sides, z, (blocks.lower, blocks.upper), y, starts)
        return np.asarray(found - np.add.reduceat(rounding, starts[0]))

    def _mended(self, blocks: Blocks, cost: Array, z: Array, x: Array, y: Array) -> Array:
        """For blocks whose multipliers miss a balance by more than rounding. Those of cones are left as they are."""
        z = z * (np.abs(z) > _NEGLIGIBLE * blocks.by_row(np.maximum.reduceat(np.abs(z), blocks.row_starts[:-1])))
        sides = blocks.rows.b - blocks.ties @ x
        is_linear, is_equality = blocks.rows.is_linear, blocks.rows.is_equality
        for block in oracle_clock().watched(np.flatnonzero(self._bounds(blocks, cost, z, x, y) == -np.inf).tolist()):
            rows, columns = (slice(*starts[block : block + 2]) for starts in (blocks.row_starts, blocks.column_starts))
            limits = blocks.lower[columns], blocks.upper[columns]
            matrix = blocks.matrix(block, block + 1)
            balance = Balance(cost[columns], matrix, sides[rows], is_equality[rows], limits, y[columns])
            if is_linear[rows].all() and (better := corrected(balance, z[rows], oracle_clock().deadline)) is not None:
                z[rows] = better
        return z

    def _checked(self, blocks: Blocks, cost: Array, z: Array, x: Array, y: Array) -> tuple[Array, Array]:
        """Each block's bound at x, and the multipliers that prove it."""
        z = np.where(blocks.rows.kinds == 1, np.maximum(z, 0.0), z)
        bounds = self._bounds(blocks, cost, z, x, y)
        if len(failed := np.flatnonzero(bounds == -np.inf)):
            rows, columns = blocks.places(failed)
            own = blocks[failed], cost[columns]
            z[rows] = self._mended(*own, z[rows], x, y[columns])
            bounds[failed] = self._bounds(*own, z[rows], x, y[columns])
        return bounds, z

    def _cuts(self, exact: Array, values: Array, z: Array) -> GroupCuts:
        evidence = Evidence.of(z)
        where = self.of_rows[evidence.rows], evidence.rows
        weights = sp.csr_array((evidence.values, where), (self._count, len(z)))
        ties = self._blocks.ties
        return GroupCuts(exact, values, dense(weights @ ties), dense(abs(weights) @ abs(ties)), evidence)

    def values(self, found: Pass, cost: Array, x: Array) -> GroupCuts:
        blocks = self._blocks
        bounds, z = self._checked(blocks, cost, found.z, x, found.y)
        exact = np.where(
            found.found == Found.SOLVED, np.add.reduceat(cost * found.y, blocks.column_starts[:-1]), np.inf
        )
        exact, bounds = (np.bincount(blocks.groups, each, self._count) for each in (exact, bounds))
        return self._cuts(exact, bounds, z)

    def violations(self, found: Pass, x: Array) -> GroupCuts:
        """Of each group, the block that is farthest from feasible, by the length of its slope."""
        values, z = np.zeros(self._count), np.zeros(len(found.z))
        if len(chosen := np.flatnonzero(found.found == Found.INFEASIBLE)):
            blocks = self._blocks[chosen]
            rows, _ = self._blocks.places(chosen)
            none = np.zeros(len(blocks.lower))
            bounds, own = self._checked(blocks, none, found.z[rows], x, none)
            sizes = np.maximum.reduceat(np.abs(own), blocks.row_starts[:-1])
            slopes = sp.csr_array((own, np.arange(len(own)), blocks.row_starts), (len(blocks), len(own))) @ blocks.ties
            distances = np.where(bounds > 0, bounds / np.sqrt((slopes * slopes).sum(axis=1)), 0.0)
            order = np.lexsort((-distances, blocks.groups))
            worst = order[np.diff(blocks.groups[order], prepend=-1) > 0]
            worst = worst[distances[worst] > 0]
            factors = np.zeros(len(blocks))
            factors[worst] = 1 / sizes[worst]
            values[blocks.groups[worst]] = bounds[worst] * factors[worst]
            z[rows] = own * blocks.by_row(factors)
        return self._cuts(values, values, z)
