"""How small a gap is small enough.

The *required* gap decides the status. The *fine* one is far tighter. When the user gave no `tol`, the loop
goes on toward it for as long as that is cheap, because a gap of 1e-6 leaves only three digits of a smooth
optimum and of its duals.
"""

import numpy as np

from volcut.options import DEFAULT_TOL

_FINE_GAP = 1e-11
_LEAST_FINE_SCALE = 1e-8  # so that the fine gap is not zero at an optimum of zero
_ZERO = 1e-9  # beside the objective's scale, a value this small counts as zero
_COARSEST = 1e-4  # the relative gap that must be proved in any case, unless the value counts as zero
_CANCELLATION = 1e-8  # the least scale, beside the terms that cancel in the bound
_CANCELLATION_AT_THE_END = 1e-3  # the same, up to 1, once rounding has ended the progress


class Accuracy:
    def __init__(self, tol: float | None, absolute_gap: float, default_tol: float = DEFAULT_TOL) -> None:
        self._tol = tol
        self._default_tol = default_tol
        self._absolute_gap = absolute_gap
        self._lowest = np.inf
        self._highest = -np.inf
        self._first_feasible = np.nan
        self._terms = 0.0
        self._is_exhausted = False

    def note_value(self, value: float, is_feasible: bool = False) -> None:
        self._lowest = min(self._lowest, value)
        self._highest = max(self._highest, value)
        if is_feasible and np.isnan(self._first_feasible):
            self._first_feasible = value

    @property
    def extremes(self) -> tuple[float, ...]:
        """The lowest and the highest value so far, if any."""
        return (self._lowest, self._highest) if self._lowest <= self._highest else ()

    def note_terms(self, terms: float) -> None:
        self._terms = terms

    def note_exhaustion(self) -> None:
        """Rounding has ended the progress, so the objective's scale must do as the measure of the gap."""
        self._is_exhausted = True

    @property
    def scale(self) -> float:
        """How much the objective varies, up to 1; more only where far larger terms cancel in it.

        Terms grow without limit along an unbounded path, so they never count for more than it has varied.
        """
        spread = max(self._highest - self._lowest, 0.0)
        of_terms = min(_CANCELLATION * self._terms, max(spread, 1.0))
        return max(min(max(spread, self._is_exhausted * _CANCELLATION_AT_THE_END * self._terms), 1.0), of_terms)

    def required_gap(self, value: float) -> float:
        size = abs(value)
        if self._tol is not None:
            gap = self._tol * max(1.0, size)
        elif self._is_exhausted and size <= DEFAULT_TOL * self.scale:
            gap = DEFAULT_TOL * self.scale
        elif self._is_exhausted:
            gap = max(min(DEFAULT_TOL * max(size, self.scale), _COARSEST * size), _ZERO * self.scale)
        else:
            gap = self._default_tol * size if size > _ZERO * self.scale else _ZERO * self.scale
        return max(gap, self._absolute_gap)

    def fine_gap(self, value: float) -> float:
        travelled = min(max(_LEAST_FINE_SCALE, abs(self._first_feasible - value)), 1.0)
        return min(self.required_gap(value), _FINE_GAP * max(abs(value), travelled))
