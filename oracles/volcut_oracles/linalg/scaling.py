"""Factors for rows and columns that bring a matrix's entries near to 1, and the units of a scaled problem."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from volcut_oracles.support.arrays import ROUNDING, Array, Matrix, row_sizes, scale_columns, scale_rows

_BALANCING_PASSES = 4  # enough for scales that are rounded to powers of two


@dataclass(frozen=True)
class Units:
    """A scaled problem's variables are (z - origin) / columns, and its objective is in units of `cost`."""

    columns: Array
    cost: float
    origin: Array

    def scaled(self, z: Array, index: Array | slice = slice(None)) -> Array:
        return np.asarray((z - self.origin[index]) / self.columns[index])

    def unscaled(self, u: Array) -> Array:
        return np.asarray(self.origin + u * self.columns)


def or_one(sizes: Array) -> Array:
    """Sizes to divide by: what has none stays as it is."""
    return np.where(sizes > 0, sizes, 1.0)


def normalised(matrix: Matrix, columns: Array) -> tuple[Matrix, Array]:
    """With its columns scaled so, and then each row to a largest entry of 1; and the rows' factors."""
    scaled = scale_columns(matrix, columns)
    factors = 1 / or_one(row_sizes(scaled))
    return scale_rows(scaled, factors), factors


def unit_diagonal(matrix: Matrix) -> tuple[Matrix, Array]:
    """A symmetric matrix with its positive diagonal entries scaled to 1; and the sizes that each side is divided by."""
    sizes = np.sqrt(or_one(matrix.diagonal()))
    return matrix / sizes / sizes[:, None], sizes


def centring_shifts(logs: Array, groups: tuple[Array, Array], counts: tuple[int, int], passes: int) -> list[Array]:
    """Logarithms of factors that bring the geometric mean of each row and each column toward 1.

    `logs` are those of the entries. `groups` has their rows and their columns, or the reverse; the first moves first.
    """
    members = [np.maximum(np.bincount(group, minlength=count), 1) for group, count in zip(groups, counts, strict=True)]
    shifts = [np.zeros(count) for count in counts]
    for side, other in [(0, 1), (1, 0)] * passes:
        shifts[side] = -np.bincount(groups[side], logs + shifts[other][groups[other]], counts[side]) / members[side]
    return shifts


def balancing_scales(matrix: Matrix) -> Array:
    """Powers of two for the columns that, with factors on the normalised rows, bring the entries near to each other."""
    entries = sp.coo_array(matrix)
    seen = np.abs(entries.data) > ROUNDING
    logs = np.log2(np.abs(entries.data[seen]))
    _, columns = centring_shifts(logs, (entries.row[seen], entries.col[seen]), matrix.shape, _BALANCING_PASSES)
    return 2.0 ** np.round(columns)
