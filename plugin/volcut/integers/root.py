"""At the root of a search: the relaxation's cuts, enough others to bound the master, and the first incumbents."""

from dataclasses import replace

import numpy as np

from volcut.integers.bounding import Bounding, Visit
from volcut.integers.certificates import add_tangents
from volcut.integers.heuristics import Heuristics
from volcut.integers.node_lp import NodeLP
from volcut.integers.relaxing import Relaxing
from volcut.integers.state import SearchState
from volcut.integers.tree import TreeNode
from volcut.loop.ending import Finished
from volcut.loop.run import Outcome
from volcut.masters.base import Verdict
from volcut_oracles.support.errors import TooLargeError

_GROWTH = 10.0
_LARGEST_RADIUS = 1e9  # in the master's units
_ROUNDS_A_BOX = 20  # and two more for each variable


def solve_relaxation(state: SearchState) -> Outcome | None:
    """None if the model is too large for the method, or has lazy constraints, which mislead a continuous one."""
    if state.oracle.is_lazy:
        return None
    linear = state.pool.linear
    n = state.oracle.unlifted.n
    try:
        outcome = state.subproblems.solve(linear.lower[:n], linear.upper[:n])
    except TooLargeError:
        return None
    if outcome.ending.contradiction:
        raise Finished(outcome.ending)
    state.learn_from(outcome)
    state.relaxed = outcome.point
    return outcome


def bound_master(state: SearchState) -> bool:
    """Cut at the corners of a growing box, until the master is bounded without it. False if it stays unbounded."""
    linear = state.pool.linear
    lp = NodeLP(state, state.pool)
    columns = np.arange(len(linear.cost))
    centre = np.clip(state.oracle.program.start, linear.lower, linear.upper)
    is_level = columns >= state.oracle.program.n
    radius = 1.0
    rounds = 0
    while radius <= _LARGEST_RADIUS:
        state.monitor.check_time()
        lp.update()
        if lp.solve(columns, linear.lower, linear.upper).verdict in (Verdict.SOLVED, Verdict.INFEASIBLE):
            state.pool.keep_all_for_good()
            return True
        reach = radius * lp.scaling.columns
        upper = np.where(is_level, np.inf, np.minimum(linear.upper, centre + reach))
        corner = lp.solve(columns, np.maximum(linear.lower, centre - reach), upper)
        is_cut = corner.verdict is Verdict.SOLVED and (
            lp.recall() or len(state.separate(corner.point, lp.scaling).cuts)
        )
        rounds += 1
        if not is_cut or rounds > _ROUNDS_A_BOX + 2 * state.oracle.unlifted.n:
            radius *= _GROWTH
            rounds = 0
    return False


def tighten_relaxation(state: SearchState) -> None:
    """Solve it again with the perspectives. A tangent for each at that optimum saves many rounds of cuts."""
    linear, n = state.pool.linear, state.oracle.unlifted.n
    try:
        outcome = state.subproblems.relax(linear.lower[:n], linear.upper[:n], 0.0)
    except TooLargeError:
        return
    state.bracket.raise_bound(outcome.bracket.bound)
    if outcome.bracket.proof and outcome.point is not None:
        state.relaxed = outcome.point[:n]
        if not state.oracle.relaxes_nodes:
            add_tangents(state.oracle, state.pool, outcome, outcome.bracket.proof)


def work_at_root(state: SearchState) -> None:
    """Raise the bound by the perspectives, and look for incumbents. The cuts that are then in use stay."""
    bracket, oracle, linear = state.bracket, state.oracle, state.pool.linear
    before = bracket.bound
    if state.subproblems.has_perspectives:
        tighten_relaxation(state)
    bounding = (Relaxing if oracle.relaxes_nodes else Bounding)(state)
    visit = bounding.visit(TreeNode(linear.lower[oracle.integers], linear.upper[oracle.integers], bracket.bound))
    bracket.raise_bound(visit.bound)
    Heuristics(state, bounding, visit).run()
    bounding.forget_reserve()
    if oracle.split.switched:
        gaps = [(bracket.value - bound) / max(abs(bracket.value), 1e-300) for bound in (before, bracket.bound)]
        change = f"gap from {gaps[0]:.2%} to {gaps[1]:.2%}" if bracket.best is not None else "gap, which is not yet known"
        state.monitor.log.note(f"The perspectives cut the root's {change}.")
