"""How a search stands: the incumbent, the bound and the gap that is wanted."""

import numpy as np

from volcut.options import DEFAULT_TOL
from volcut.search.accuracy import Accuracy
from volcut_oracles.arrays import Array

_LINEAR_TOL = 1e-4  # as in HiGHS
_MARGIN = 0.9  # the share of the gap by which the cutoff lies below the incumbent; the rest is for rounding


class Standing:
    def __init__(self, tol: float | None, absolute_gap: float, is_linear: bool) -> None:
        default = _LINEAR_TOL if is_linear else DEFAULT_TOL
        self.accuracy = Accuracy(tol, absolute_gap, default)
        self.relative_gap = tol or default
        self.point: Array | None = None
        """The incumbent, in the presolved variables."""
        self.value = np.inf
        self.least_gap = max(tol or 0.0, absolute_gap)
        """One that is small enough whatever the value is."""
        self.is_doubtful = False
        """Whether the incumbent may owe its value to the feasibility tolerance."""
        self._open = -np.inf
        self._closed = np.inf
        self._unsettled = np.inf

    def offer(self, x: Array, value: float) -> bool:
        """Take a feasible point. True if it is the best so far."""
        self.accuracy.note_value(value, is_feasible=True)
        if value > self.value:
            return False
        is_better = value < self.value
        self.point = x
        self.value = value
        self.is_doubtful &= not is_better
        return is_better

    def doubt_incumbent(self) -> None:
        self.is_doubtful = True

    def raise_bound(self, bound: float) -> None:
        """On all that is neither closed nor unsettled."""
        self._open = max(self._open, bound)

    def close(self, bound: float) -> None:
        """A part of the search with this bound is done with."""
        self._closed = min(self._closed, bound)

    def leave_unsettled(self, bound: float) -> None:
        """A part of the search is given up, though it may hold values down to this."""
        self._unsettled = min(self._unsettled, max(bound, self._open))

    def distrust(self, bound: float) -> None:
        """All that raised the bound above this has turned out unsound."""
        self._unsettled = min(self._unsettled, bound)

    @property
    def gap(self) -> float:
        """The one that is wanted; NaN while there is no value to measure it by."""
        return self.gap_at(self.estimate)

    @property
    def estimate(self) -> float:
        return self.value if self.point is not None else self._open if np.isfinite(self._open) else np.nan

    def gap_at(self, value: float) -> float:
        return max(self.accuracy.required_gap(value), self.least_gap) if np.isfinite(value) else np.nan

    @property
    def cutoff(self) -> float:
        """A part of the search whose bound reaches this can be closed."""
        return np.inf if self.point is None else self.value - _MARGIN * self.gap

    @property
    def bound(self) -> float:
        return min(self._open, self._closed, self._unsettled, self.value)

    @property
    def is_done(self) -> bool:
        """Whether nothing is left to search."""
        return self._open >= self.cutoff

    @property
    def is_settled(self) -> bool:
        return self._unsettled >= self.cutoff
