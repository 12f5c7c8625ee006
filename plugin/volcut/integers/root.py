"""At the root of a search: the relaxation's cuts, enough others to bound the master, and the first incumbents."""

from dataclasses import replace

import numpy as np

from volcut.integers.bounding import Bounding, Visit
from volcut.integers.certificates import add_tangents
from volcut.integers.heuristics import Heuristics, round_largest
from volcut.integers.node_lp import NodeLP
from volcut.integers.relaxing import Relaxing, rough_gap
from volcut.integers.state import SearchState
from volcut.integers.tree import TreeNode
from volcut.loop.ending import Finished
from volcut.loop.run import Outcome
from volcut.masters.base import Verdict
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import TooLargeError

_GROWTH = 10.0
_LARGEST_RADIUS = 1e9  # in the master's units
_ROUNDS_A_BOX = 20  # and two more for each variable
_MOST_VISITS = 20  # of the root, for the cuts of perspectives
_TAILING = 1e-4  # a visit that adds less than this share to the bound is the last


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


def _tighten_relaxation(state: SearchState, relaxed: Array) -> None:
    """Solve it again with what the switches imply. A tangent for each term at that optimum saves many rounds."""
    oracle, linear, n = state.oracle, state.pool.linear, state.oracle.unlifted.n
    try:
        if not state.subproblems.tighten(relaxed, with_bounds=oracle.relaxes_nodes):
            return
        outcome = state.subproblems.relax(linear.lower[:n], linear.upper[:n], rough_gap(state))
    except TooLargeError:
        return
    state.bracket.raise_bound(outcome.bracket.bound)
    if outcome.bracket.proof and outcome.point is not None:
        state.relaxed = outcome.point[:n]
        if not oracle.needs_relaxing:
            add_tangents(oracle, state.pool, outcome, outcome.bracket.proof)
    elif not outcome.ending.contradiction:
        oracle.relaxes_nodes = oracle.needs_relaxing


def _root_visit(state: SearchState, bounding: Bounding | Relaxing) -> Visit:
    """With perspectives, rounds of cuts go on until the linear program's optimum has settled."""
    visit = bounding.visit(root := TreeNode(*state.whole_limits(), state.bracket.bound))
    for _ in range(_MOST_VISITS if state.oracle.split.switched and not state.oracle.relaxes_nodes else 0):
        last, visit = visit, bounding.visit(replace(root, centre=visit.centre))
        if not (visit.corner and last.corner) or visit.estimate >= state.bracket.cutoff:
            break
        if visit.corner.value - last.corner.value <= _TAILING * abs(visit.corner.value):
            break
    return visit


def work_at_root(state: SearchState) -> None:
    """Raise the bound by the switches, and look for incumbents. The cuts that are then in use stay."""
    bracket, oracle = state.bracket, state.oracle
    before = bracket.bound
    if state.relaxed is not None:
        _tighten_relaxation(state, state.relaxed)
    bounding = (Relaxing if oracle.relaxes_nodes else Bounding)(state)
    visit = _root_visit(state, bounding)
    bracket.raise_bound(visit.bound)
    if not oracle.relaxes_nodes:
        Heuristics(state, bounding, visit).run()
    elif state.relaxed is not None:
        round_largest(state, state.relaxed)
    bounding.forget_reserve()
    if oracle.split.switched:
        change = f"bound by {bracket.bound - before:.4g}"
        if bracket.best is not None and bracket.value:
            gaps = [(bracket.value - bound) / abs(bracket.value) for bound in (before, bracket.bound)]
            change = f"gap from {gaps[0]:.2%} to {gaps[1]:.2%}"
        state.monitor.log.note(f"Perspectives have changed the root's {change}.")
