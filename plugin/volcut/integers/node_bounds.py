"""What a node's linear program proves: the judge's safe bound from its multipliers, on the rows as they really are."""

import numpy as np

from volcut.integers.pool import MasterPool
from volcut.proofs.corrections import Balance, Limits, corrected
from volcut.verify.bounds import Bound, safe_bound
from volcut.verify.judge import NEGLIGIBLE
from volcut_oracles.support.arrays import Array, Matrix, dense, row_sizes, stack_rows

_MOST_DENSE = 200_000  # entries of the model's rows, up to which picking some is faster from a dense copy


class NodeBounds:
    """`places` are those of the program's cuts in the pool. The weights are on the model's rows, and then on those."""

    def __init__(self, pool: MasterPool, feas_tol: float, deadline: float) -> None:
        self._pool = pool
        self._linear = linear = pool.linear
        is_small = np.prod(linear.rows.shape) <= _MOST_DENSE
        self._rows = dense(linear.rows) if is_small or isinstance(pool.normals, np.ndarray) else linear.rows
        self._is_equality = linear.row_lower == linear.row_upper
        self._feas_tol = feas_tol
        self._deadline = deadline

    def _chosen(self, places: Array, is_used: Array) -> tuple[Matrix, Array]:
        count = len(self._is_equality)
        own = np.flatnonzero(is_used[:count])
        cuts = places[is_used[count:]]
        normals = self._pool.normals[cuts]
        normals = stack_rows([self._rows[own], dense(normals) if isinstance(self._rows, np.ndarray) else normals])
        return normals, np.concatenate([self._linear.row_upper[own], self._pool.offsets[cuts]])

    def bound(
        self, cost: Array, places: Array, weights: Array, limits: Limits, near: Array, margin: float = 0.0
    ) -> Bound:
        """On `cost @ z`, where each row may be missed by the margin, or by that share of its size if that is less."""
        is_equality = np.append(self._is_equality, np.zeros(len(places), dtype=bool))
        weights = np.where(is_equality, weights, np.maximum(weights, 0.0))

        def judged(weights: Array) -> Bound:
            is_used = weights != 0
            normals, offsets = self._chosen(places, is_used)
            if margin:
                offsets = offsets + np.sign(weights[is_used]) * margin * np.minimum(row_sizes(normals), 1.0)
            return safe_bound(cost, normals, offsets, weights[is_used], limits, near)

        found = judged(weights)
        if not Balance.imbalance(found, limits, near):
            return found
        rows = self._chosen(places, np.ones(len(weights), dtype=bool))
        better = corrected(Balance(cost, *rows, is_equality, limits, near), weights, self._deadline)
        return found if better is None else max(found, judged(better), key=lambda each: each.value)

    def is_empty(self, places: Array, weights: Array, limits: Limits, near: Array) -> bool:
        return self.bound(0 * near, places, weights, limits, near, NEGLIGIBLE * self._feas_tol).value > 0
