"""Interval propagation over sparse rows. Every bound is moved outward by its rounding, so no point is lost."""

import numpy as np
import scipy.sparse as sp

from volcut_oracles.support.arrays import Array

ROW_ERROR = 1e-12
"""Beside a row's terms, the most that rounding changes their sum."""


def least_rests(rows: sp.coo_array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """For each entry, the least that the rest of its row can add up to; and its rounding. No entry may be zero."""
    terms = rows.data * np.where(rows.data > 0, lower[rows.col], upper[rows.col])
    is_open = np.isinf(terms)
    terms[is_open] = 0.0

    def rest(values: Array) -> Array:
        """The largest entry is added last, so that it does not swallow the others when it is left out."""
        sizes = np.abs(terms)
        largest = np.zeros(rows.shape[0])
        np.maximum.at(largest, rows.row, sizes)
        is_large = sizes == largest[rows.row]
        small, large = (np.bincount(rows.row, values * mask, rows.shape[0])[rows.row] for mask in (~is_large, is_large))
        return np.asarray(np.where(is_large, small + (large - values), small - values + large))

    has_open = np.bincount(rows.row, is_open, rows.shape[0])[rows.row] > is_open
    return np.where(has_open, -np.inf, rest(terms)), ROW_ERROR * rest(np.abs(terms))


def _ends(rows: sp.coo_array, sides: Array, lower: Array, upper: Array) -> Array:
    """For each entry, the bound that its row puts on its variable: an upper one if the entry is positive."""
    least, errors = least_rests(rows, lower, upper)
    return np.asarray((sides[rows.row] - least + errors + ROW_ERROR * np.abs(sides[rows.row])) / rows.data)


def clashing_rows(rows: sp.coo_array, sides: Array, passes: int) -> Array:
    """The rows behind the first bounds that cross, from free variables; none if no bounds do within these passes."""
    count = rows.shape[1]
    places = rows.col + count * (rows.data > 0)  # lower ends, and then upper ones
    signs = np.sign(rows.data)
    limits = np.full(2 * count, np.inf)  # the lower ones are negated
    causes = []
    for _ in range(passes):
        ends = signs * _ends(rows, sides, -limits[:count], limits[count:])
        before = limits.copy()
        np.minimum.at(limits, places, ends)
        is_cause = (ends == limits[places]) & (ends < before[places])
        causes.append(np.full(2 * count, -1))
        causes[-1][places[is_cause]] = rows.row[is_cause]
        if not is_cause.any() or (limits[:count] + limits[count:] < 0).any():
            break
    is_needed = np.zeros(2 * count, dtype=bool)
    is_needed[np.flatnonzero(limits[:count] + limits[count:] < 0)[:1] + np.array([[0], [count]])] = True
    is_used = np.zeros(rows.shape[0], dtype=bool)
    for cause in reversed(causes):
        is_own = is_needed[places] & (cause[places] == rows.row)
        bounded = np.bincount(rows.row, is_own, rows.shape[0])
        is_used |= bounded > 0
        is_needed &= cause < 0
        is_needed[(places[bounded[rows.row] > is_own] + count) % (2 * count)] = True
    return np.flatnonzero(is_used)


def outer_bounds(
    rows: sp.coo_array, sides: Array, lower: Array, upper: Array, integers: Array, passes: int, shrinking: float
) -> tuple[Array, Array]:
    """The bounds that `rows @ x <= sides` imply, one row at a time. They may cross.

    A further pass follows one that finds a new end, or leaves less than the share `shrinking` of some range.
    """
    lower, upper = lower.copy(), upper.copy()
    for _ in range(passes):
        ends = _ends(rows, sides, lower, upper)
        before = upper - lower, np.isfinite(lower).sum() + np.isfinite(upper).sum()
        np.minimum.at(upper, rows.col[rows.data > 0], ends[rows.data > 0])
        np.maximum.at(lower, rows.col[rows.data < 0], ends[rows.data < 0])
        lower[integers] = np.ceil(lower[integers])
        upper[integers] = np.floor(upper[integers])
        has_more_ends = np.isfinite(lower).sum() + np.isfinite(upper).sum() > before[1]
        if (lower > upper).any() or not (has_more_ends or (upper - lower < shrinking * before[0]).any()):
            break
    return lower + 0.0, upper + 0.0
