"""A smaller M. The rows and the incumbent's value bound the variables, and a switch need let through no more than that.

What is cut away holds no point that is better than the incumbent. Every bound is moved outward by its rounding.
"""

from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from volcut.masters.base import LinearProgram
from volcut_oracles.linalg.intervals import ROW_ERROR, least_rests, outer_bounds
from volcut_oracles.support.arrays import Array, Matrix, stack_rows

_PASSES = 10
_SHRINKING = 0.5  # the share of some range that a pass must take off, to be worth another
_ROOM = 2.0  # times a variable's greatest size, for the M that is left; a tight one would add degenerate vertices


def propagated(linear: LinearProgram, normals: Matrix, offsets: Array, integers: Array) -> tuple[Array, Array]:
    """The bounds that the model's rows and these further ones imply, one row at a time. They may cross."""
    equalities = np.flatnonzero(np.isfinite(linear.row_lower))
    rows = sp.coo_array(stack_rows([linear.rows, -linear.rows[equalities], sp.csr_array(normals)]))
    rows.eliminate_zeros()
    sides = np.concatenate([linear.row_upper, -linear.row_lower[equalities], offsets])
    return outer_bounds(rows, sides, linear.lower, linear.upper, integers, _PASSES, _SHRINKING)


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
    least, errors = least_rests(rows, lower, upper)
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
    excess = np.maximum(rests[row] - room, ROW_ERROR * np.abs(room))
    smaller = np.sign(entries) * np.where(rests[row] > room, 2.0 ** np.ceil(np.log2(_ROOM * excess + 1e-300)), 0.0)
    is_cut = np.abs(smaller) < np.abs(entries)
    data, sides = rows.data.copy(), linear.row_upper.copy()
    data[chosen[is_cut]] = smaller[is_cut]
    sides[row[is_cut]] = room[is_cut] + smaller[is_cut] * off[is_cut]
    return replace(linear, rows=sp.csr_array((data, rows.coords), rows.shape), row_upper=sides)
