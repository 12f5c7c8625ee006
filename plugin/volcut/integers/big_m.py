"""Variables behind a large M, and the search for a smaller one."""

from copy import copy

import numpy as np
import scipy.sparse as sp

from volcut.integers.node_program import NodeProgram
from volcut.integers.polyhedron import Polyhedron
from volcut.integers.resolution import LARGEST_M, row_spreads
from volcut.integers.state import State
from volcut.integers.tightening import propagated, with_smaller_m
from volcut_oracles.arrays import Array

_MOST_PROBED = 200  # variables, each of which costs two linear programs
_WIDE = 100.0  # times its size: a narrower range needs no linear program


def behind_large_m(state: State) -> Array:
    """The variables, other than integers, in rows whose M is past what a master resolves."""
    linear = state.polyhedron.linear
    rows = sp.coo_array(linear.rows)
    rows.eliminate_zeros()
    is_integer = np.isin(np.arange(len(linear.cost)), state.oracle.integers)
    sizes = np.where(is_integer, 1.0, state.sizes.typical)
    of_integers, _ = row_spreads(rows, sizes, linear.upper - linear.lower, is_integer)
    return np.unique(rows.col[(of_integers > LARGEST_M)[rows.row] & ~is_integer[rows.col]])


def _below_incumbent(state: State) -> Polyhedron:
    polyhedron = copy(state.polyhedron)
    polyhedron.on_arrival = lambda serials, source: None
    standing = state.standing
    if standing.point is not None:
        ceiling = standing.value + standing.gap - state.oracle.program.constant
        polyhedron.add_derived(polyhedron.linear.cost[None], np.array([ceiling]), "the value of the incumbent")
    return polyhedron


def tighten_master(state: State) -> bool:
    """Cut down each M: by one row at a time, and then by all rows and cuts together. False if none has changed."""
    polyhedron = _below_incumbent(state)
    linear = polyhedron.linear
    integers = state.oracle.integers
    lower, upper = propagated(linear, polyhedron.normals, polyhedron.offsets, integers)
    columns = behind_large_m(state)
    columns = columns[(upper - lower > _WIDE * state.sizes.typical)[columns]]
    if (lower <= upper).all() and 0 < len(columns) <= _MOST_PROBED:
        program = NodeProgram(state, polyhedron)
        for column in columns.tolist():
            state.progress.check_time()
            lower[column] = max(lower[column], program.least(column, 1.0))
            upper[column] = min(upper[column], -program.least(column, -1.0))
    if (lower > upper).any():  # the search will find that out with a proof
        return False
    tighter = with_smaller_m(linear, lower, upper, integers)
    state.replace_rows(tighter)
    return bool((tighter.rows != linear.rows).nnz)
