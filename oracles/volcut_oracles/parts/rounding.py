"""Kinks, rounded off so that a Hessian can speak for them. Folding would have to send their rows.

With v the weighted entry and r = √(v² + width²), a term max(v, 0) becomes (v + r) / 2. Its slope lies between 0
and 1, so it gives a valid cut on the kink itself, whatever the width is. On tall data, what that cut loses falls
about with the square of the width.
"""

import numpy as np

from volcut_oracles.structure.terms.sums import Kinks
from volcut_oracles.support.arrays import Array


class Rounded:
    def __init__(self, kinks: Kinks, entries: Array, width: float) -> None:
        assert kinks.weights is not None
        self._table = kinks.table
        self._weights = kinks.weights[0]
        self._width = width
        v = self._weights * entries
        self._inverse = 1 / np.sqrt(v * v + width**2)
        self.shares = (1 + v * self._inverse) / 2
        sizes = np.abs(v, out=v)
        self.spread = float(sizes.sum())
        self.excess = width**2 / 2 * float((self._inverse / (1 + sizes * self._inverse)).sum())
        """Over the true value."""
        self.slack = width**2 / 2 * float(self._inverse.sum())
        """Over the cut with these shares."""

    def gradient(self) -> Array:
        return self._table.pulled(self._weights * self.shares)

    def _bends(self, caution: float) -> Array:
        """The shares' derivatives in the entries. `caution` raises them toward those of reweighting."""
        return np.asarray(self._weights * self._inverse * np.maximum((self._width * self._inverse) ** 2, caution) / 2)

    def hessian(self, caution: float) -> Array:
        return self._table.gram(self._weights * self._bends(caution))

    def shares_after(self, step: Array) -> Array:
        return np.asarray(self.shares + self._bends(0.0) * self._table.change(step))
