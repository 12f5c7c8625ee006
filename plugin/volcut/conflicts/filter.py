"""The search for an irreducible infeasible subset of conditions. It knows them only by number.

It first tries a few suspects. Else it starts from the conditions that Farkas multipliers weigh most, and adds those
that a point of the subset violates until the subset is infeasible. Then it filters by deletion, in blocks that it
bisects. Weights and violations only choose what to try: each subset that is kept was proved infeasible, and each member
has a point that meets all the others. That point still does as others go, so such a member is not tried again.
"""

from collections.abc import Callable
from dataclasses import dataclass
from enum import Enum, auto

import numpy as np

from volcut_oracles.support.arrays import Array

_IDLE = 1e-7  # beside the largest weight: what an interior-point method leaves in the place of a zero
_FIRST_BATCH = 32  # conditions; a solve with fewer is no faster
_FEW = 0.25  # of the constraints; multipliers that weigh more of them come from no vertex, or from a long conflict
_LONG = 50  # constraints, each of which will cost a solve; from here on it pays to look for another conflict,
_DRAWS = 12  # so many times,
_DRAWN = 4  # each without so many members
_GROWTH = 0.5  # the share by which a subset grows in a round, at most
_GUIDED_ROUNDS = 25  # after these it grows by that share even if fewer are violated, as in a long chain


class Finding(Enum):
    FEASIBLE = auto()
    INFEASIBLE = auto()
    UNDECIDED = auto()


@dataclass(frozen=True)
class Decision:
    finding: Finding
    weights: Array | None = None
    """If infeasible: each condition's weight in the proof. Without multipliers, 1 for each that may have any."""
    has_multipliers: bool = False
    is_basic: bool = False
    """Whether the multipliers come from a basis, and so weigh one conflict and no mixture of them."""
    needs_integers: bool = False
    """If infeasible: whether the relaxation was not found to be."""
    violations: Callable[[], Array] | None = None
    """If feasible: how far the point is from meeting each condition; NaN where that is not known."""
    reason: Exception | None = None
    """If undecided."""


Decide = Callable[[Array, int | None], Decision]
"""Takes the mask of a subset, and the one condition that it has just lost, if that is all that it has lost."""


class Filter:
    """An exception from `decide` ends the search, and leaves `kept` infeasible."""

    def __init__(self, decide: Decide, is_bound: Array, whole: Decision) -> None:
        self._decide = decide
        self._is_bound = is_bound
        self.proof = whole
        """The verdict on `kept`."""
        self.kept = np.ones(len(is_bound), dtype=bool)
        self.doubts: dict[int, Exception | None] = {}
        """The members without which the rest was not decided, and why."""

    @property
    def has_proof(self) -> bool:
        """Whether `kept` is known to be infeasible."""
        return self.proof.finding is Finding.INFEASIBLE

    def run(self, suspects: Array | None = None) -> None:
        """Bounds go last: they keep integers finite, and the convexity of a constraint may rest on them."""
        if suspects is None or not self._tries_few(suspects):
            self._look_for_shorter()
            if not self._tries_few(self._weighed(self.proof)):
                self._grow()
        if not self.has_proof:
            return
        self._delete(np.flatnonzero(self.kept & ~self._is_bound))
        self._delete(np.flatnonzero(self.kept & self._is_bound))
        self._settle_doubts()

    def _weights(self, proof: Decision) -> Array:
        weights = np.ones(len(self.kept)) if proof.weights is None else proof.weights
        return np.where(weights > _IDLE * weights.max(initial=0.0), weights, 0.0)

    def _try(self, subset: Array, dropped: int | None = None) -> Decision:
        decision = self._decide(subset, dropped)
        if decision.finding is Finding.INFEASIBLE:
            self.kept, self.proof = subset, decision
        return decision

    def _weighed(self, proof: Decision) -> Array:
        """The constraints that its multipliers weigh."""
        return np.asarray((self._weights(proof) > 0) & proof.has_multipliers & ~self._is_bound)

    def _tries_few(self, guess: Array) -> bool:
        """Whether these constraints are few, and infeasible with the bounds."""
        is_few = 0 < np.count_nonzero(guess & ~self._is_bound) <= _FEW * np.count_nonzero(~self._is_bound)
        return bool(is_few) and self._try(guess | self._is_bound).finding is Finding.INFEASIBLE

    def _look_for_shorter(self) -> None:
        """The loss of a few members at random breaks a long conflict, and most likely spares a short one."""
        rng = np.random.default_rng(0)
        for _ in range(_DRAWS):
            members = np.flatnonzero(self._weighed(self.proof))
            if not self.proof.is_basic or len(members) <= _LONG:
                return
            subset = np.ones(len(self.kept), dtype=bool)
            subset[rng.choice(members, _DRAWN, replace=False)] = False
            other = self._decide(subset, None)
            if other.finding is Finding.INFEASIBLE and 0 < np.count_nonzero(self._weighed(other)) < len(members):
                self.kept, self.proof = subset, other

    def _grow(self) -> None:
        """Find a small infeasible subset from below, so that no later solve is of the model's size."""
        weights = self._weights(self.proof) * self.proof.has_multipliers
        subset = self._is_bound.copy()
        if np.count_nonzero(~subset) <= _FIRST_BATCH and self.has_proof:
            return
        violations = np.zeros(len(subset))
        for round_ in range(len(subset)):
            batch = max(_FIRST_BATCH, int(_GROWTH * np.count_nonzero(subset & ~self._is_bound)))
            wanted = [_largest(scores, subset, batch) for scores in (weights, violations)]
            if not len(wanted[1]):
                wanted.append(_largest(np.isnan(violations), subset, batch))
            if round_ >= _GUIDED_ROUNDS or (round_ and not any(map(len, wanted))):
                wanted.append(np.flatnonzero(~subset)[:batch])
            subset[np.concatenate(wanted)] = True
            if subset.all() or (decision := self._try(subset)).finding is Finding.INFEASIBLE:
                return
            violations = decision.violations() if decision.violations else np.zeros(len(subset))

    def _delete(self, pending: Array) -> None:
        """The lightest first. All that have no weight are tried at once, and others in blocks."""
        size = len(pending)
        while len(pending):
            weights = self._weights(self.proof)[pending]
            pending = pending[np.argsort(weights, kind="stable")]
            size = int(np.count_nonzero(weights == 0)) or max(min(size, len(pending) // 2), 1)
            gone = self._delete_until_needed(pending[:size])
            pending, size = (pending[size:], 2 * size) if gone == size else (pending[gone + 1 :], gone + 1)

    def _delete_until_needed(self, block: Array) -> int:
        """Delete the longest start of a block that can go, by bisection. Returns its length."""
        if (failure := self._without(block).finding) is Finding.INFEASIBLE:
            return len(block)
        low, high = 0, len(block)
        while high - low > 1:
            middle = (low + high) // 2
            if (finding := self._without(block[low:middle]).finding) is Finding.INFEASIBLE:
                low = middle
            else:
                high, failure = middle, finding
        if failure is Finding.UNDECIDED:
            self.doubts.setdefault(int(block[low]), None)
        return low

    def _without(self, block: Array) -> Decision:
        subset = self.kept.copy()
        subset[block] = False
        single = int(block[0]) if len(block) == 1 else None
        decision = self._try(subset, single)
        if single is not None and decision.finding is Finding.UNDECIDED:
            self.doubts[single] = decision.reason
        elif single is not None:
            self.doubts.pop(single, None)
        return decision

    def _settle_doubts(self) -> None:
        """What could not be decided beside many others may be once they have gone."""
        size = len(self.kept) + 1
        while size > (size := int(self.kept.sum())):
            for member in list(self.doubts):
                self._without(np.array([member]))


def _largest(scores: Array, excluded: Array, count: int) -> Array:
    """Up to `count` conditions with a positive score."""
    found = np.flatnonzero((scores > 0) & ~excluded)
    return found[np.argsort(-scores[found].astype(float), kind="stable")[:count]]
