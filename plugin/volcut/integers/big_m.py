"""Variables behind a large M, and the search for a smaller one."""

from copy import copy

import numpy as np
import scipy.sparse as sp

from volcut.integers.node_lp import NodeLP
from volcut.integers.pool import MasterPool
from volcut.integers.resolution import LARGEST_M, row_spreads
from volcut.integers.state import SearchState
from volcut.integers.tightening import greatest_rests, propagated, switches, with_smaller_m, within
from volcut_oracles.support.arrays import Array

_MOST_PROBED = 500  # rows, each of which costs a linear program


def _has_large_m(state: SearchState) -> Array:
    """For each row, whether its M is past what a master resolves."""
    linear = state.pool.linear
    rows = sp.coo_array(linear.rows)
    rows.eliminate_zeros()
    is_integer = np.isin(np.arange(len(linear.cost)), state.oracle.integers)
    sizes = np.where(is_integer, 1.0, state.sizes.beside_switches)
    return row_spreads(rows, sizes, linear.upper - linear.lower, is_integer)[0] > LARGEST_M


def behind_large_m(state: SearchState) -> Array:
    """The variables in such rows, but for the integers."""
    return np.setdiff1d(state.pool.linear.rows[_has_large_m(state)].indices, state.oracle.integers)


def _below_incumbent(state: SearchState) -> MasterPool:
    pool = copy(state.pool)
    pool.on_arrival = None
    bracket = state.bracket
    if bracket.best is not None:
        ceiling = bracket.value + bracket.gap - state.oracle.program.constant
        pool.add_derived(pool.linear.cost[None], np.array([ceiling]), "the value of the incumbent")
    return pool


def _probed_rests(state: SearchState, switch_of: Array) -> Array:
    """Where M is still large: the most that the rest of the row can reach, by all rows and cuts together."""
    rests = np.full(len(switch_of), np.inf)
    rows = np.flatnonzero(_has_large_m(state) & (switch_of >= 0))
    if 0 < len(rows) <= _MOST_PROBED:
        lp = NodeLP(state, _below_incumbent(state))
        for row in rows.tolist():
            state.monitor.check_time()
            rest = state.pool.linear.rows[[row]].toarray()[0]
            rest[switch_of[row]] = 0.0
            rests[row] = -lp.least(-rest)
    return rests


def tighten_master(state: SearchState) -> bool:
    """Cut down each M, first by the bounds that single rows imply. False if none has changed."""
    pool = _below_incumbent(state)
    integers = state.oracle.integers
    lower, upper = propagated(pool.linear, pool.normals, pool.offsets, integers)
    if (lower > upper).any():  # the search will find that out with a proof
        return False
    linear = within(pool.linear, lower, upper, integers)
    switch_of = switches(linear, integers)
    linear = with_smaller_m(linear, switch_of, greatest_rests(linear, switch_of, lower, upper))
    state.replace_rows(linear)
    linear = with_smaller_m(linear, switch_of, _probed_rests(state, switch_of))
    state.replace_rows(linear)
    return bool((linear.rows != pool.linear.rows).nnz)
