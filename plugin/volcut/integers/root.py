"""At the root of a search: the relaxation's cuts, enough others to bound the master, and a smaller M."""

import numpy as np
import scipy.sparse as sp

from volcut.driver.run import Outcome
from volcut.integers.node_program import NodeProgram
from volcut.integers.progress import Finished
from volcut.integers.resolution import LARGEST_M, row_spreads
from volcut.integers.state import State
from volcut.integers.tightening import propagated, with_smaller_m
from volcut.masters.base import Verdict
from volcut_oracles.arrays import Array
from volcut_oracles.errors import TooLargeError

_MOST_PROBED = 200  # variables behind a large M, each of which costs two linear programs
_WIDE = 100.0  # times its size: a narrower range needs no linear program
_GROWTH = 10.0
_LARGEST_RADIUS = 1e9  # in the master's units
_ROUNDS_A_BOX = 20  # and two more for each variable


def solve_relaxation(state: State) -> Outcome | None:
    """None if the model is too large for the method, or has lazy constraints, which mislead a continuous one."""
    if state.oracle.is_lazy:
        return None
    linear = state.polyhedron.linear
    n = state.oracle.unlifted.n
    try:
        outcome = state.subproblems.solve(linear.lower[:n], linear.upper[:n])
    except TooLargeError:
        return None
    if outcome.ending.contradiction:
        raise Finished(outcome.ending)
    state.learn_from(outcome)
    if state.trace:
        state.trace.note_relaxation(outcome.point)
    return outcome


def bound_master(state: State) -> bool:
    """Cut at the corners of a growing box, until the master is bounded without it. False if it stays unbounded."""
    linear = state.polyhedron.linear
    program = NodeProgram(state)
    columns = np.arange(len(linear.cost))
    centre = np.clip(state.oracle.program.start, linear.lower, linear.upper)
    is_level = columns >= state.oracle.program.n
    radius = 1.0
    rounds = 0
    while radius <= _LARGEST_RADIUS:
        state.progress.check_time()
        program.update()
        if program.solve(columns, linear.lower, linear.upper).verdict in (Verdict.SOLVED, Verdict.INFEASIBLE):
            state.polyhedron.keep_all_for_good()
            return True
        reach = radius * program.scaling.columns
        upper = np.where(is_level, np.inf, np.minimum(linear.upper, centre + reach))
        corner = program.solve(columns, np.maximum(linear.lower, centre - reach), upper)
        is_cut = corner.verdict is Verdict.SOLVED and (
            program.recall() or len(state.separate(corner.point, program.scaling).cuts)
        )
        rounds += 1
        if not is_cut or rounds > _ROUNDS_A_BOX + 2 * state.oracle.unlifted.n:
            radius *= _GROWTH
            rounds = 0
    return False


def _probed(state: State, lower: Array, upper: Array) -> None:
    """Narrow the bounds of the variables behind a large M to what all rows and cuts together allow."""
    linear = state.polyhedron.linear
    rows = sp.coo_array(linear.rows)
    rows.eliminate_zeros()
    is_integer = np.isin(np.arange(len(lower)), state.oracle.integers)
    sizes = np.where(is_integer, 1.0, state.sizes.typical)
    of_integers, _ = row_spreads(rows, sizes, linear.upper - linear.lower, is_integer)
    is_wide = (upper - lower > _WIDE * sizes) & ~is_integer
    columns = np.unique(rows.col[(of_integers > LARGEST_M)[rows.row] & is_wide[rows.col]])
    if not 0 < len(columns) <= _MOST_PROBED:
        return
    program = NodeProgram(state)
    for column in columns.tolist():
        state.progress.check_time()
        lower[column] = max(lower[column], program.least(column, 1.0))
        upper[column] = min(upper[column], -program.least(column, -1.0))


def tighten_master(state: State) -> None:
    """Cut down each large M, by what the rows and the incumbent's value allow."""
    polyhedron = state.polyhedron
    standing = state.standing
    integers = state.oracle.integers
    linear = polyhedron.linear
    if standing.point is not None:
        ceiling = standing.value + standing.gap - state.oracle.program.constant
        polyhedron.add_derived(linear.cost[None], np.array([ceiling]), "the value of the incumbent")
    lower, upper = propagated(linear, polyhedron.normals, polyhedron.offsets, integers)
    if (lower <= upper).all():
        _probed(state, lower, upper)
    if standing.point is not None:
        polyhedron.keep(slice(-1))
    if (lower <= upper).all():
        state.replace_rows(with_smaller_m(linear, lower, upper, integers))
