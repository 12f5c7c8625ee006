"""Large arrays of expressions that are zero in most places, such as diag(w). Only the other places are stored.

They exist only during translation. Their entries are an ordinary `Affine`, so nothing later needs a second form.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.compact import LONG
from volcut_oracles.support.arrays import Array, Matrix, dense
from volcut_oracles.support.tall import SPARSE_ONE_IN


def is_hollow(stored: int, size: int) -> bool:
    return size >= LONG and SPARSE_ONE_IN * stored <= size


def flat_entries(matrix: Matrix) -> tuple[Array, Array]:
    """The rising flat positions of a sparse array's entries, and their values."""
    entries = sp.coo_array(matrix, copy=True)
    entries.sum_duplicates()
    positions = np.ravel_multi_index(entries.coords, entries.shape)
    order = np.argsort(positions, kind="stable")
    return positions[order], entries.data[order]


def _matches(positions: Array, index: Array) -> tuple[Array, Array]:
    """Which of the index are among the rising positions, and where."""
    places = np.searchsorted(positions, index)
    found = np.flatnonzero(places < len(positions))
    found = found[positions[places[found]] == index[found]]
    return found, places[found]


def entries_at(data: Matrix | float, index: Array, shape: tuple[int, ...]) -> Array:
    """Those at a flat index, of dense or sparse data that is broadcast to the shape."""
    if not sp.issparse(data) or np.shape(data) != shape:
        return np.broadcast_to(dense(data) if sp.issparse(data) else data, shape).flat[index]
    if len(shape) == 2 and len(index):
        return dense(sp.csr_array(data)[np.divmod(index, shape[1])]).ravel()
    positions, values = flat_entries(data)
    found, places = _matches(positions, index)
    entries = np.zeros(len(index), dtype=values.dtype)
    entries[found] = values[places]
    return entries


@dataclass(frozen=True, eq=False)
class Hollow:
    """A flat vector of `size` entries, with the `stored` ones at its rising `positions` and zeros elsewhere."""

    size: int
    positions: Array
    stored: Affine

    @staticmethod
    def whole(entries: Affine) -> Hollow:
        return Hollow(entries.size, np.arange(entries.size), entries)

    @staticmethod
    def constant(matrix: Matrix) -> Hollow | None:
        """None unless it is sparse, large and mostly zero."""
        if not (sp.issparse(matrix) and is_hollow(matrix.nnz, size := math.prod(matrix.shape))):
            return None
        positions, values = flat_entries(matrix)
        return Hollow(size, positions, Affine.constant(values))

    @cached_property
    def filled(self) -> Affine:
        """With the zeros in their places."""
        return self.stored.gathered(self.positions, self.size)

    def take(self, index: Array) -> Affine | Hollow:
        """The entries at a flat index."""
        found, places = _matches(self.positions, index)
        return scattered(self.stored.take(places), found, len(index))

    def premultiplied(self, matrix: Matrix, columns: int) -> Affine | Hollow:
        """As that of `Affine`. Each stored entry meets one column of the matrix."""
        rows, column = np.divmod(self.positions, columns)
        met = sp.coo_array(sp.csc_array(matrix)[:, rows] if sp.issparse(matrix) else matrix[:, rows])
        positions, places = np.unique(met.row.astype(np.intp) * columns + column[met.col], return_inverse=True)
        left = sp.csr_array((met.data, (places, met.col)), (len(positions), len(rows)))
        return scattered(self.stored.mapped(left), positions, matrix.shape[0] * columns)


def scattered(entries: Affine, targets: Array, size: int) -> Affine | Hollow:
    """`entries.gathered(targets, size)`, and hollow if most of that is zero."""
    if size >= LONG:
        positions, places = np.unique(targets, return_inverse=True)
        if is_hollow(len(positions), size):
            return Hollow(size, positions, entries.gathered(places, len(positions)))
    return entries.gathered(targets, size)
