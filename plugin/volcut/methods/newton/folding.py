"""A Newton step on tall kinks, found from the few rows that may change side.

Seen from afar, many kinks are a smooth function, whose curvature the rows near their kinks show. A few steps on
that function lead near the end. There the other terms are folded into their means, one for each side, and the
other constraints are left out. That lowers the model, so its multipliers stay valid. Every row is then checked,
and those on the wrong side join.

The folding is that of Portnoy and Koenker for quantile regression.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from volcut.methods.newton import kinked_qp
from volcut.methods.newton.kinked_qp import Goal, KinkedQP
from volcut_oracles.linalg.gram import weighted_gram
from volcut_oracles.structure.terms.sums import Kinks, SumsAt
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.tall import is_sampled, least_sample

_MOST_ATTEMPTS = 25
_MOST_FAILURES = 2
_MOST_SMOOTH_STEPS = 8
_SMOOTH_LENGTHS = (1.0, 0.4, 0.1)
_BAND = 3  # least samples: the rows that show the curvature
_NEAR_ENOUGH = 0.15  # of a least sample: once a step takes so few rows across, the kinks themselves take over
_FOR_EACH_WRONG = 4  # working rows
_STRETCHES_A_VARIABLE = 4  # each gives its worst constraint, so that those of a fine grid come from all over it
_HARMLESS_MISS = 1e-12  # beside a constraint's largest entry, a violation for which no row joins
_GATHER_COST = 15  # of reading a row out of order
_LEAST_LEVERAGE = 1e-3


@dataclass(frozen=True)
class Move:
    step: Array
    multipliers: Array
    of_rows: Sequence[Array]
    """For each set of kinks, as in `kinked_qp.Optimum`, but for all rows."""
    of_equalities: Array
    of_kinks: Sequence[Array]
    """The entries after the step."""


class _SideSums:
    """The weighted sums of a tall set's rows. From one point to the next, only the rows that cross are read."""

    def __init__(self, kinks: Kinks, size: int) -> None:
        assert kinks.weights is not None
        self._kinks = kinks
        self._size = size
        self.profile = kinks.weights.sum(axis=0)
        self.shares = kinks.weights.sum(axis=1) / self.profile.sum()
        """Of the profile, in each function."""
        self._is_positive = np.zeros(len(self.profile), dtype=bool)
        self._positive = np.zeros(size)

    @cached_property
    def total(self) -> Array:
        return self._kinks.pulled(self.profile, self._size)

    def of(self, is_positive: Array) -> Array:
        changed = np.flatnonzero(is_positive != self._is_positive)
        if _GATHER_COST * len(changed) > len(is_positive):
            # The smaller side is summed. The larger may cancel against the total, whose rounding it must then share.
            is_most = 2 * np.count_nonzero(is_positive) > len(is_positive)
            fewer = self._kinks.pulled(self.profile * (is_positive != is_most), self._size)
            self._positive = self.total - fewer if is_most else fewer
        else:
            weights = np.where(is_positive[changed], 1, -1) * self.profile[changed]
            self._positive = self._positive + weights @ self._kinks.coefficients(changed, self._size)
        self._is_positive = is_positive
        return self._positive


class _Folded:
    def __init__(self, kinks: Kinks, entries: Array, working: Array, size: int, sides: _SideSums | None) -> None:
        self.kinks = kinks
        self.index = np.flatnonzero(working)
        self._is_out = ~working
        self._is_positive = entries > 0
        self._means: list[Array] = []
        rows = [kinks.coefficients(self.index, size)]
        offsets = [entries[self.index]]
        weights = [] if kinks.weights is None else [kinks.weights[:, self.index]]
        if sides and len(self.index) < len(working):
            above = sides.of(self._is_positive & self._is_out)
            below = sides.total - above - sides.profile[self.index] @ rows[0]
            for members, row in ((self._is_positive & self._is_out, above), (self._is_out & ~self._is_positive, below)):
                if total := (shares := sides.profile * members).sum():
                    self._means.append(members)
                    rows.append(row[None] / total)
                    offsets.append(np.array([shares @ entries / total]))
                    weights.append(sides.shares[:, None] * total)
        self.rows = np.concatenate(rows)
        self.offsets = np.concatenate(offsets)
        self.weights = np.concatenate(weights, axis=1) if weights else None

    def unfolded(self, of_rows: Array) -> Array:
        whole = np.zeros(len(self._is_out))
        for members, share in zip(self._means, of_rows[len(self.index) :], strict=True):
            whole += share * members
        whole[self.index] = of_rows[: len(self.index)]
        return whole

    def wrong(self, entries: Array, multipliers: Array) -> tuple[Array, float]:
        """The rows left out that have changed side, and what they would cost."""
        if len(self.index) == len(entries):
            return np.zeros(0, dtype=np.intp), 0.0
        if self.kinks.weights is None:
            wrong = np.flatnonzero((entries > _HARMLESS_MISS * np.abs(entries).max()) & self._is_out)
            return wrong, np.inf if len(wrong) else 0.0
        wrong = np.flatnonzero(((entries > 0) != self._is_positive) & self._is_out)
        return wrong, float(multipliers @ self.kinks.weights[:, wrong] @ np.abs(entries[wrong]))


def _nearest(kinks: Kinks, entries: Array, count: int) -> tuple[Array, Array]:
    """About so many rows that a move would take across first, and the distance within which each counts as near."""
    reach = np.sqrt(kinks.table.leverages + _LEAST_LEVERAGE)
    distances = np.abs(entries) / reach
    index = np.argpartition(distances, count)[:count] if count < len(entries) else np.arange(len(entries))
    return index, distances[index].max() * reach[index]


def _worst(entries: Array, variables: int) -> Array:
    """The largest entry of each of some stretches, and the largest of all."""
    count = _STRETCHES_A_VARIABLE * variables
    length = len(entries) // count
    of_stretches = entries[: count * length].reshape(count, -1).argmax(axis=1) + length * np.arange(count)
    return np.concatenate([of_stretches, np.argpartition(entries, -variables)[-variables:]])


def _with_rows(qp: KinkedQP, folded: Sequence[_Folded]) -> KinkedQP:
    return replace(
        qp,
        rows=np.concatenate([qp.rows, *(each.rows for each in folded)]),
        offsets=np.concatenate([qp.offsets, *(each.offsets for each in folded)]),
        weights=np.concatenate([qp.weights, *(each.weights for each in folded if each.weights is not None)], axis=1),
    )


class Folding:
    """`qp` lacks the rows of the kinks, of which the soft ones must come first."""

    def __init__(self, at: SumsAt, qp: KinkedQP, guess: Array, goal: Goal) -> None:
        self._at = at
        self._sets = at.sums.kinks
        self._size = len(at.point)
        self._qp = qp
        self._guess = guess
        self._goal = goal
        self._step = np.zeros(self._size)
        self._entries = at.of_kinks
        self._least = least_sample(self._size)
        self._is_tall = [is_sampled(kinks.table.height, self._size) and kinks.can_fold for kinks in self._sets]
        self._tall_terms = [
            k
            for k, each in enumerate(self._sets)
            if self._is_tall[k] and each.weights is not None and each.weights.any()
        ]
        self._sides = {index: _SideSums(self._sets[index], self._size) for index in self._tall_terms}
        self._working = [self._first_rows(*each) for each in zip(self._sets, at.of_kinks, self._is_tall, strict=True)]

    def _first_rows(self, kinks: Kinks, entries: Array, is_large: bool) -> Array:
        working = np.full(len(entries), not is_large)
        if is_large and kinks.weights is None:
            working[_worst(entries, self._size)] = True
        return working

    def _folded(self, index: int) -> _Folded:
        kinks = self._sets[index]
        working = self._working[index] if kinks.weights is None else self._working[index] & kinks.weights.any(axis=0)
        return _Folded(kinks, self._entries[index], working, self._size, self._sides.get(index))

    def _after(self, step: Array) -> list[Array]:
        return self._at.sums.kinks_at(self._at.point + step)

    def _values(self, step: Array, entries: Sequence[Array]) -> Array:
        return self._qp.moved(step).values + self._at.kinked_values(entries)

    def _merit(self, step: Array, entries: Sequence[Array]) -> float:
        values = self._values(step, entries)
        return float(values[0] + 2 * self._guess[1:] @ np.maximum(values[1:], 0.0))

    def _smoothed(self) -> KinkedQP:
        """The model at the step so far, with each tall set of terms as a quadratic."""
        qp = self._qp.moved(self._step)
        hessian, gradients, values = qp.hessian.copy(), qp.gradients.copy(), qp.values.copy()
        for index in self._tall_terms:
            kinks, entries = self._sets[index], self._entries[index]
            assert kinks.weights is not None
            near, widths = _nearest(kinks, entries, _BAND * self._least)
            bends = self._guess @ kinks.weights[:, near] / (2 * widths)
            hessian += weighted_gram(kinks.coefficients(near, self._size), bends)
            sides = self._sides[index]
            gradients += np.outer(sides.shares, sides.of(entries > 0))
            values += sides.shares * (sides.profile @ np.maximum(entries, 0.0))
        others = [self._folded(index) for index in range(len(self._sets)) if index not in self._tall_terms]
        return _with_rows(replace(qp, hessian=hessian, gradients=gradients, values=values), others)

    def _approach(self) -> int:
        """Steps on the smoothed model, while they pay. Returns how many rows the last one took across."""
        crossings = self._least
        for _ in range(_MOST_SMOOTH_STEPS):
            if (found := kinked_qp.solve(self._smoothed(), self._guess, self._goal)) is None:
                break
            self._guess = np.maximum(found.multipliers, 0.1 * self._guess)
            merit = self._merit(self._step, self._entries)
            ends = self._after(self._step + found.step)
            for length in _SMOOTH_LENGTHS:
                entries = (
                    ends if length == 1 else [a + length * (b - a) for a, b in zip(self._entries, ends, strict=True)]
                )
                if self._merit(self._step + length * found.step, entries) < merit:
                    break
            else:
                break
            crossings = sum(int(np.sum((self._entries[k] > 0) != (entries[k] > 0))) for k in self._tall_terms)
            self._step = self._step + length * found.step
            self._entries = entries
            if crossings <= _NEAR_ENOUGH * self._least:
                break
        return int(crossings)

    def _widen(self, count: int) -> None:
        for index in self._tall_terms:
            self._working[index][_nearest(self._sets[index], self._entries[index], count)[0]] = True

    def best_move(self) -> Move | None:
        count = max(self._least, _FOR_EACH_WRONG * self._approach()) if self._tall_terms else 0
        self._widen(count)
        failures = 0
        for _ in range(_MOST_ATTEMPTS):
            folded = [self._folded(index) for index in range(len(self._sets))]
            found = kinked_qp.solve(_with_rows(self._qp.moved(self._step), folded), self._guess, self._goal)
            if found is None:
                if (failures := failures + 1) > _MOST_FAILURES or not any(self._is_tall):
                    return None
                self._widen(count := 2 * count)
                for working in self._working:
                    working[:: len(working) // (failures * self._least) + 1] = True
                continue
            step = self._step + found.step
            after = self._after(step)
            wrong = [each.wrong(entries, found.multipliers) for each, entries in zip(folded, after, strict=True)]
            if sum(cost for _, cost in wrong) <= self._goal.gap(float(self._values(step, after)[0])):
                pieces = np.split(found.of_rows, np.cumsum([len(each.offsets) for each in folded]))
                of_rows = [each.unfolded(piece) for each, piece in zip(folded, pieces, strict=False)]
                return Move(step, found.multipliers, of_rows, found.of_equalities, after)

            for kinks, working, entries, (rows, _) in zip(self._sets, self._working, after, wrong, strict=True):
                if kinks.weights is None and len(rows):
                    worst = _worst(entries, self._size)
                    rows = np.append(worst[entries[worst] > 0], rows[entries[rows].argmax()])
                working[rows[:: len(rows) // max(count, self._least) + 1]] = True
            if sum(len(wrong[index][0]) for index in self._tall_terms) * _FOR_EACH_WRONG > count:
                self._widen(count := 2 * count)  # the step went astray
        return None
