"""The gaps that the methods aim at. None is wider than the one that the judge allows, and none decides a status.

The *required* gap is what the options ask for. The *fine* one is far tighter. When the user named no gap, the loop
goes on toward it for as long as that is cheap, because a gap of 1e-6 leaves only three digits of a smooth
optimum and of its duals.
"""

import numpy as np

from volcut.verify.gap import NOISE, Gap

_FINE_GAP = 1e-11
_LEAST_FINE_SCALE = 1e-8  # so that the fine gap is not zero at an optimum of zero
_ZERO = NOISE / 100  # beside the objective's scale, which is a guess from the data and may be too large


class Accuracy:
    def __init__(self, gap: Gap) -> None:
        self.gap = gap
        self._first_feasible = np.nan

    def note_feasible(self, value: float) -> None:
        if np.isnan(self._first_feasible):
            self._first_feasible = value

    def at_least_zero(self, gap: float) -> float:
        """The gap, or the largest value that counts as zero if that is more."""
        return gap if gap >= _ZERO else max(gap, _ZERO * self.gap.scale.unit)

    def required_gap(self, value: float | None) -> float:
        """With no value, a small one."""
        if value is None:
            return self.gap.asked(0.0) or _ZERO
        zero = self.at_least_zero(abs(value)) if self.gap.counts_noise else 0.0
        return max(self.gap.asked(value), zero if zero > abs(value) else 0.0)

    def fine_gap(self, value: float | None) -> float:
        travelled = min(max(_LEAST_FINE_SCALE, abs(self._first_feasible - (value or 0.0))), 1.0)
        return min(self.required_gap(value), _FINE_GAP * max(abs(value or 0.0), travelled))
