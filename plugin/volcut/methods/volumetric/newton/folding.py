"""A Newton step on tall kinks, found from the few rows that may change side.

The other terms are folded into their means, one for each side, and the other constraints are left out. That
lowers the model, so its multipliers stay valid. Every row is then checked, and those on the wrong side join.

Source: the preprocessing of Portnoy and Koenker for quantile regression.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from volcut.methods.volumetric.newton import kinked_qp
from volcut.methods.volumetric.newton.kinked_qp import KinkedQP
from volcut.methods.volumetric.newton.sampling import is_tall, sample_size
from volcut_oracles.arrays import Array
from volcut_oracles.terms.sums import Evaluation, Kinks

_MOST_ATTEMPTS = 12
_FRESH_ATTEMPTS = 2  # after these, no row leaves the working set, so the attempts cannot cycle
_FIRST_SHARE = 1.5  # of a sample's size: the rows near a point that a sample gave,
_LEAST_SHARE = 0.3  # and the fewest near any point
_FOR_EACH_WRONG = 5
_SPREAD_ROWS = 10  # for each variable: constraints from all over the table, which keep the model bounded
_ROUNDING = 1e-12  # beside a constraint's largest entry


@dataclass(frozen=True)
class Move:
    step: Array
    multipliers: Array
    of_rows: Sequence[Array]
    """For each set of kinks, as in `kinked_qp.Solution`, but for all rows."""
    of_equalities: Array
    of_kinks: Sequence[Array]
    """The entries after the step."""


class _Folded:
    def __init__(self, kinks: Kinks, entries: Array, working: Array, sides: Array, size: int) -> None:
        """`sides` are the entries by which the rows that are not `working` are sorted."""
        self.kinks = kinks
        self.working = working
        self.index = np.flatnonzero(working)
        self._means: list[Array] = []
        rows = [kinks.coefficients(self.index, size)]
        offsets = [entries[self.index]]
        weights = [] if kinks.weights is None else [kinks.weights[:, self.index]]
        self._is_positive = sides > 0 if kinks.weights is not None else np.zeros(len(sides), dtype=bool)
        if kinks.weights is not None and len(self.index) < len(working):
            profile = kinks.weights.sum(axis=0)
            for members in (self._is_positive & ~working, ~(self._is_positive | working)):
                if total := (shares := profile * members).sum():
                    self._means.append(members)
                    rows.append(kinks.mean_row(shares / total, size))
                    offsets.append(np.array([shares @ entries / total]))
                    weights.append(kinks.weights.sum(axis=1, keepdims=True) * (total / profile.sum()))
        self.rows = np.concatenate(rows)
        self.offsets = np.concatenate(offsets)
        self.weights = np.concatenate(weights, axis=1) if weights else None

    def unfolded(self, of_rows: Array) -> Array:
        whole = np.zeros(len(self.working))
        for members, share in zip(self._means, of_rows[len(self.index) :], strict=True):
            whole += share * members
        whole[self.index] = of_rows[: len(self.index)]
        return whole

    def wrong(self, entries: Array, multipliers: Array) -> tuple[Array, float]:
        """The rows left out that have changed side, and what they would cost."""
        if len(self.index) == len(self.working):
            return np.zeros(0, dtype=np.intp), 0.0
        if self.kinks.weights is None:
            wrong = np.flatnonzero((entries > _ROUNDING * np.abs(entries).max()) & ~self.working)
            return wrong, np.inf if len(wrong) else 0.0
        wrong = np.flatnonzero(((entries > 0) != self._is_positive) & ~self.working)
        return wrong, float(multipliers @ self.kinks.weights[:, wrong] @ np.abs(entries[wrong]))


def _nearest(kinks: Kinks, entries: Array, count: int, variables: int) -> Array:
    """A mask of the rows that a move would take across first."""
    height = len(entries)
    counts = np.ones(height, dtype=bool) if kinks.weights is None else kinks.weights.any(axis=0)
    if not is_tall(height, variables) or 2 * count > height:
        return counts
    distances = (-entries if kinks.weights is None else np.abs(entries)) / np.sqrt(kinks.table.leverages + 1e-3)
    chosen = np.zeros(height, dtype=bool)
    chosen[np.argpartition(distances, count)[:count]] = True
    if kinks.weights is None:
        chosen[:: max(height // (_SPREAD_ROWS * variables), 1)] = True
    return chosen & counts


def _with_rows(qp: KinkedQP, folded: Sequence[_Folded]) -> KinkedQP:
    return replace(
        qp,
        rows=np.concatenate([qp.rows, *(each.rows for each in folded)]),
        offsets=np.concatenate([qp.offsets, *(each.offsets for each in folded)]),
        weights=np.concatenate([qp.weights, *(each.weights for each in folded if each.weights is not None)], axis=1),
    )


def best_move(at: Evaluation, qp: KinkedQP, guess: Array, tolerance: Callable[[float], float]) -> Move | None:
    """`qp` lacks the rows of the kinks, of which the soft ones must come first."""
    sets = at.sums.kinks
    size = len(at.point)
    samples = [sample_size(len(entries), size) for entries in at.of_kinks]
    counts = [int(_FIRST_SHARE * sample) for sample in samples]
    sides = at.of_kinks
    kept = [np.zeros(len(entries), dtype=bool) for entries in sides]
    for attempt in range(_MOST_ATTEMPTS):
        folded = [
            _Folded(kinks, entries, _nearest(kinks, side, count, size) | old, side, size)
            for kinks, entries, side, count, old in zip(sets, at.of_kinks, sides, counts, kept, strict=True)
        ]
        found = kinked_qp.solve(_with_rows(qp, folded), guess, tolerance)
        if found is None:
            if all(len(each.index) == len(each.working) for each in folded) or attempt > _FRESH_ATTEMPTS:
                return None
            counts = [3 * count for count in counts]
            continue
        after = [kinks.at(at.point + found.step) for kinks in sets]
        wrong = [each.wrong(entries, found.multipliers) for each, entries in zip(folded, after, strict=True)]
        value = qp.values[0] + qp.gradients[0] @ found.step + np.ravel(at.kinked_values(after))[0]
        if sum(cost for _, cost in wrong) <= tolerance(float(value)):
            parts = np.split(found.of_rows, np.cumsum([len(each.offsets) for each in folded]))
            of_rows = [each.unfolded(part) for each, part in zip(folded, parts, strict=False)]
            return Move(found.step, found.multipliers, of_rows, found.of_equalities, after)

        # Many wrong rows show a step that went astray. Few show one that is a better centre than the last.
        needed = [_FOR_EACH_WRONG * len(rows) for rows, _ in wrong]
        is_astray = any(k.weights is not None and n > count for k, n, count in zip(sets, needed, counts, strict=True))
        if is_astray:
            counts = [2 * count for count in counts]
        else:
            sides = after
            counts = [
                min(max(n, int(_LEAST_SHARE * sample)), sample) for n, sample in zip(needed, samples, strict=True)
            ]
        for each, old, (rows, _), count in zip(folded, kept, wrong, counts, strict=True):
            if attempt >= _FRESH_ATTEMPTS or each.kinks.weights is None:
                old |= each.working
            old[rows[:: len(rows) // count + 1]] = True
    return None
