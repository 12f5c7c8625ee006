"""The incumbent of a search, the bounds of its branches, and the gap that is wanted."""

import numpy as np

from volcut.loop.state.accuracy import Accuracy
from volcut.verify.certificate import Combination, Leaves, Source
from volcut.verify.gap import Gap
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array

_MARGIN = 0.9  # the share of the gap by which the cutoff lies below the incumbent; the rest is for rounding


class TreeBracket:
    """Its bound is the least over what is open and what is closed."""

    def __init__(self, rule: Gap, n: int, is_linear: bool) -> None:
        self.rule = rule
        self._n = n
        self._is_linear = is_linear
        self._accuracy = Accuracy(rule)
        self.incumbent: Answer | None = None
        self.prices: Combination | None = None
        """The multipliers that prove the incumbent optimal for its integers, if a continuous solve found it."""
        self.value = np.inf
        self._gap = np.nan
        self._open = -np.inf
        self._closed = np.inf
        self._source: Source = "checked"

    @property
    def best(self) -> Array | None:
        """The incumbent, in the presolved variables."""
        return None if self.incumbent is None else self.incumbent.point[: self._n]

    def offer(self, answer: Answer, prices: Combination | None = None) -> bool:
        """Take a feasible point. True if it is the best so far."""
        if answer.value > self.value:
            return False
        is_better = answer.value < self.value
        self.incumbent = answer
        self.prices = prices
        self.value = answer.value
        self._gap = self.gap_at(answer.value)
        if self.rule.counts_noise and abs(answer.value) <= self.rule.scale.most_rounding:
            rounding = self.rule.scale.rounding(answer.point)
            self._gap = max(self._gap, rounding * (abs(answer.value) <= rounding))
        return is_better

    def raise_bound(self, bound: float, source: Source = "checked") -> None:
        """On all that is not closed."""
        if bound > self._open:
            self._open = bound
            self._source = source if source == "master" else self._source

    def close(self, bound: float) -> None:
        """A part of the search is done with, or given up, and holds no value below this."""
        self._closed = min(self._closed, max(bound, self._open))

    @property
    def gap(self) -> float:
        """The one that is wanted; NaN while there is no value to measure it by."""
        return self.gap_at(self.estimate) if self.incumbent is None else self._gap

    @property
    def estimate(self) -> float:
        return self.value if self.incumbent else self._open if np.isfinite(self._open) else np.nan

    def gap_at(self, value: float) -> float:
        """A master that is the model gains nothing from a finer one than the judge allows."""
        if not np.isfinite(value):
            return np.nan
        return self.rule.allowed(value) if self._is_linear else self._accuracy.required_gap(value)

    @property
    def cutoff(self) -> float:
        """A part of the search whose bound reaches this can be closed."""
        return np.inf if self.incumbent is None else self.value - _MARGIN * self._gap

    @property
    def bound(self) -> float:
        return min(self._open, self._closed, self.value)

    @property
    def leaves(self) -> Leaves:
        """The incumbent lies in one of them, so the judge can see if their bounds are too high."""
        return Leaves(min(self._open, self._closed), self._source)

    @property
    def is_done(self) -> bool:
        """Whether nothing is left to search."""
        return self._open >= self.cutoff
