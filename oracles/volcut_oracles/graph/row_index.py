"""Finding the triples of some entries of an affine expression, at a cost that does not grow with the others."""

from functools import cached_property

import numpy as np

from volcut_oracles.support.arrays import Array, is_range, is_rising, positions_in, ranges

_COSTLY_SORT = 40_960  # triples, from which sorting them by row costs more than one scan
_MOST_SCANS = 3  # after these, entries are being taken one after the other, and the sort pays


class RowIndex:
    """`rows` has the entry of each triple, of which there are `size`."""

    def __init__(self, rows: Array, size: int) -> None:
        self._rows = rows
        self._size = size
        self._is_one_each = len(rows) == size and is_range(rows)
        self._scans = 0

    @cached_property
    def _sorted(self) -> tuple[Array, Array, Array]:
        counts = np.bincount(self._rows, minlength=self._size)
        return np.argsort(self._rows, kind="stable"), np.cumsum(counts) - counts, counts

    def pick(self, index: Array) -> tuple[Array, Array]:
        """The triples of these entries, by number or by mask, and the new row of each."""
        if not len(self._rows):
            return self._rows, self._rows
        if self._is_one_each:
            return index, np.arange(len(index))
        if len(self._rows) > _COSTLY_SORT and self._scans < _MOST_SCANS and is_rising(index):
            self._scans += 1
            wanted = np.zeros(self._size, dtype=bool)  # no sort, and nothing kept
            wanted[index] = True
            picked = wanted[self._rows]
            return picked, positions_in(index, self._rows[picked])
        order, starts, counts = self._sorted
        return order[ranges(starts[index], counts[index])], np.repeat(np.arange(len(index)), counts[index])
