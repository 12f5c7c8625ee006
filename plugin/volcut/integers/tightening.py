"""A smaller M. The rows and the incumbent's value bound the variables, and a switch need let through no more than that.

What is cut away holds no point that is better than the incumbent. Every bound is moved outward by its rounding.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from volcut.masters.base import LinearProgram
from volcut_oracles.support.arrays import Array, Matrix, stack_rows

_PASSES = 10
_ROUNDING = 1e-12  # beside a row's terms
_GAIN = 0.5  # the share of its range that a bound must take off, to be worth another pass
_ROOM = 2.0  # times a variable's greatest size, for the M that is left; a tight one would add degenerate vertices


def _least_terms(rows: sp.coo_array, lower: Array, upper: Array) -> tuple[Array, Array]:
    """For each entry, the least that the rest of its row can add up to; and the rounding error of that."""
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
    return np.where(has_open, -np.inf, rest(terms)), _ROUNDING * rest(np.abs(terms))


def _one_sided(linear: LinearProgram, normals: Matrix, offsets: Array) -> tuple[sp.coo_array, Array]:
    equalities = np.flatnonzero(np.isfinite(linear.row_lower))
    rows = sp.coo_array(stack_rows([linear.rows, -linear.rows[equalities], sp.csr_array(normals)]))
    rows.eliminate_zeros()
    return rows, np.concatenate([linear.row_upper, -linear.row_lower[equalities], offsets])


def propagated(linear: LinearProgram, normals: Matrix, offsets: Array, integers: Array) -> tuple[Array, Array]:
    """The bounds that the model's rows and these further ones imply, one row at a time. They may cross."""
    rows, sides = _one_sided(linear, normals, offsets)
    lower, upper = linear.lower.copy(), linear.upper.copy()
    for _ in range(_PASSES):
        least, errors = _least_terms(rows, lower, upper)
        ends = (sides[rows.row] - least + errors + _ROUNDING * np.abs(sides[rows.row])) / rows.data
        before = upper - lower, np.isfinite(lower).sum() + np.isfinite(upper).sum()
        np.minimum.at(upper, rows.col[rows.data > 0], ends[rows.data > 0])
        np.maximum.at(lower, rows.col[rows.data < 0], ends[rows.data < 0])
        lower[integers] = np.ceil(lower[integers])
        upper[integers] = np.floor(upper[integers])
        has_more_ends = np.isfinite(lower).sum() + np.isfinite(upper).sum() > before[1]
        if (lower > upper).any() or not (has_more_ends or (upper - lower < _GAIN * before[0]).any()):
            break
    return lower + 0.0, upper + 0.0


def switches(linear: LinearProgram, integers: Array) -> Array:
    """For each inequality, the integer of two values that has the largest coefficient in it; -1 if there is none."""
    rows = sp.coo_array(linear.rows)
    is_switch = np.isin(np.arange(rows.shape[1]), integers) & (linear.upper - linear.lower == 1)
    sizes = np.abs(rows.data) * is_switch[rows.col] * np.isinf(linear.row_lower)[rows.row]
    order = np.argsort(sizes, kind="stable")[np.count_nonzero(sizes == 0) :]
    found = np.full(rows.shape[0], -1)
    found[rows.row[order]] = rows.col[order]
    return found


def within(linear: LinearProgram, lower: Array, upper: Array, integers: Array) -> LinearProgram:
    """The integers take these bounds. The other variables keep their own, unless they are fixed."""
    takes = np.isin(np.arange(len(lower)), integers) | (lower == upper)
    return replace(linear, lower=np.where(takes, lower, linear.lower), upper=np.where(takes, upper, linear.upper))


def greatest_rests(linear: LinearProgram, switch_of: Array, lower: Array, upper: Array) -> Array:
    """For each row with a switch, the most that the rest of it can add up to within these bounds."""
    rows = sp.coo_array(-linear.rows)
    rows.eliminate_zeros()
    least, errors = _least_terms(rows, lower, upper)
    is_chosen = switch_of[rows.row] == rows.col
    rests = np.full(rows.shape[0], np.inf)
    rests[rows.row[is_chosen]] = (errors - least)[is_chosen]
    return rests


def with_smaller_m(linear: LinearProgram, switch_of: Array, rests: Array) -> LinearProgram:
    """Each switch still holds its row where it is off. Where it is on, it lets through what the rest can reach."""
    rows = sp.coo_array(linear.rows)
    chosen = np.flatnonzero(switch_of[rows.row] == rows.col)
    row, entries = rows.row[chosen], rows.data[chosen]
    off = np.where(entries > 0, linear.upper[rows.col[chosen]], linear.lower[rows.col[chosen]])
    room = linear.row_upper[row] - entries * off
    excess = np.maximum(rests[row] - room, _ROUNDING * np.abs(room))
    smaller = np.sign(entries) * np.where(rests[row] > room, 2.0 ** np.ceil(np.log2(_ROOM * excess + 1e-300)), 0.0)
    is_cut = np.abs(smaller) < np.abs(entries)
    data, sides = rows.data.copy(), linear.row_upper.copy()
    data[chosen[is_cut]] = smaller[is_cut]
    sides[row[is_cut]] = room[is_cut] + smaller[is_cut] * off[is_cut]
    return replace(linear, rows=sp.csr_array((data, rows.coords), rows.shape), row_upper=sides)
