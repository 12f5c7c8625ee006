"""A node's bound: its linear program, solved again after each round of cuts."""

from dataclasses import dataclass

import numpy as np

from volcut.integers.big_m import behind_large_m
from volcut.integers.guide import MOST_ROWS, MOST_VARIABLES, Guide
from volcut.integers.node_lp import NodeLP
from volcut.integers.state import SearchState
from volcut.integers.tree import TreeNode, fractional
from volcut.masters.base import Verdict
from volcut.masters.highs_tree import Corner
from volcut.verify.bounds import Bound
from volcut_oracles.linalg.secants import Sample
from volcut_oracles.support.arrays import Array

NAME = "branch_and_cut"

_ROOT_ROUNDS = {True: 30, False: 3}  # further calls at first: if a guide must learn or no relaxation gave cuts; if not
_CALLS = {False: 1, True: 12}  # at fractional vertices, before a split; at whole ones, before the rest is solved
_GUIDED_CALLS = {False: 4, True: 8}  # the same at the guide's points
_CALLS_TO_TRUST = 3  # at the guide's points, after which a whole one is taken for the node's optimum
_RECALLS = 3  # rounds of cuts from the pool, which cost no call
_LOOSENESS = 3.0  # a bound will do that lies this many times as far below the node's optimum as the cutoff lies above


@dataclass
class Visit:
    """What the rounds at one node have found."""

    node: TreeNode
    centre: Sample | None
    estimate: float
    """The linear program's word on the bound. It steers the rounds, and closes no node."""
    proof: Bound | None = None
    """What the last multipliers prove, once that has been asked."""
    corner: Corner | None = None
    """The last solution of the linear program, if it has one."""
    guess: Array | None = None
    """The guide's last point."""
    can_wait: bool = False
    """Whether the guess is whole, and the new incumbent. A better one may yet spare the solve that would close it."""
    calls: int = 0
    guided_calls: int = 0
    recalls: int = 0

    @property
    def bound(self) -> float:
        return max(self.node.bound, self.proof.value if self.proof else -np.inf)


class Bounding:
    most_trials = 16
    """Of variables at a node, before a split."""

    def __init__(self, state: SearchState) -> None:
        self._state = state
        self._integers = state.oracle.integers
        self._lp = NodeLP(state, state.pool)
        self._has_begun = False
        program = state.oracle.program
        is_small = program.n <= MOST_VARIABLES and len(state.pool.linear.row_upper) <= MOST_ROWS
        self._are_calls_dear = program.linked is not None
        """Each is a pass over all blocks, beside which a node costs nothing."""
        is_guided = program.levels and is_small and not (state.options.textbook or self._are_calls_dear)
        self._guide = Guide(state) if is_guided else None

    def visit(self, node: TreeNode, is_trial: bool = False) -> Visit:
        """A trial only estimates the bound."""
        state = self._state
        if self._has_begun:
            calls = _CALLS[False] if self._are_calls_dear and is_trial else 0
            visit = Visit(node, node.centre, node.bound, calls=calls)
            if self._guide:
                self._ask_ahead(visit, self._guide)
            return self._rounds(visit, is_trial)
        self._has_begun = True
        head_start = _ROOT_ROUNDS[bool(self._guide) or state.oracle.is_lazy]
        visit = self._rounds(
            Visit(node, node.centre, node.bound, calls=-head_start, guided_calls=-head_start), is_trial
        )
        if self._guide and visit.centre and visit.corner:
            self._enclose(self._guide, visit.centre)
        return visit

    def _ask_ahead(self, visit: Visit, guide: Guide) -> None:
        """If the cuts leave the guide's point below the cutoff, no linear program can close the node before a call."""
        state = self._state
        guess = guide.point(visit.centre, visit.node.lower, visit.node.upper)
        z = None if guess is None else state.pool.lifted(guess)
        if z is not None and state.pool.linear.cost @ z + state.oracle.program.constant < state.bracket.cutoff:
            state.monitor.check_round()
            self._ask_at_guess(visit, guide, z, z)

    def _ask_at_guess(self, visit: Visit, guide: Guide, guess: Array, vertex: Array) -> bool:
        visit.guess = guess
        visit.guided_calls += 1
        answer = self._state.separate(guess, self._lp.scaling, vertex)
        visit.centre = guide.sample(answer, visit.centre)
        return bool(len(answer.cuts))

    def _enclose(self, guide: Guide, centre: Sample) -> None:
        """A tangent is nearly flat along a free variable, so without these cuts the vertices would lie very far out."""
        state = self._state
        rise = state.bracket.value - centre.value
        points = guide.surroundings(centre, rise if rise < np.inf else abs(centre.value), behind_large_m(state))
        first = state.pool.arrived
        for point in points:
            state.separate(point, self._lp.scaling)
        self._lp.hold_for_good(np.arange(first, state.pool.arrived))

    def _rounds(self, visit: Visit, is_trial: bool) -> Visit:
        state = self._state

        def is_closed() -> bool:
            if visit.estimate < state.bracket.cutoff:
                return False
            if not (is_trial or visit.proof) and visit.corner:
                visit.proof = self._lp.proved(visit.corner)
            return is_trial or visit.bound >= state.bracket.cutoff

        while True:
            self._solve(visit, is_trial)
            z = visit.corner.point if visit.corner else None
            goes_on = z is not None and not is_closed() and self._adds_cuts(visit, z)
            state.monitor.end_round(visit.estimate, z)
            if not goes_on or is_closed():
                break
        if not (is_trial or visit.proof) and visit.corner:
            visit.proof = self._lp.proved(visit.corner)
        return visit

    def forget_reserve(self) -> None:
        """Leave the pool with the cuts that are in use."""
        self._lp.update()
        pool = self._state.pool
        pool.keep(np.isin(pool.serials, self._lp.serials))

    def _solve(self, visit: Visit, is_trial: bool) -> None:
        state = self._state
        node = visit.node
        self._lp.update()
        state.begin_round(NAME, self._lp.serials, (node.lower, node.upper))
        cutoff = state.bracket.cutoff
        corner = self._lp.solve(self._integers, node.lower, node.upper, cutoff)
        if corner.verdict is Verdict.UNBOUNDED and np.isfinite(state.bracket.bound):
            state.pool.add_floor(state.bracket.bound)
            self._lp.update()
            corner = self._lp.solve(self._integers, node.lower, node.upper, cutoff)
        visit.proof = None
        if corner.verdict is not Verdict.SOLVED and not is_trial:
            visit.proof = self._lp.proved(corner)
            if corner.verdict is Verdict.CUT_OFF and visit.bound < cutoff:
                corner = self._lp.solve(self._integers, node.lower, node.upper)
                visit.proof = None if corner.verdict is Verdict.SOLVED else self._lp.proved(corner)
        bounds = {Verdict.SOLVED: corner.value, Verdict.INFEASIBLE: np.inf, Verdict.CUT_OFF: cutoff}
        visit.estimate = max(visit.estimate, bounds.get(corner.verdict, -np.inf))
        visit.corner = corner if corner.verdict is Verdict.SOLVED else None

    def _is_whole(self, z: Array) -> bool:
        return not len(fractional(z[self._integers]))

    def _adds_cuts(self, visit: Visit, z: Array) -> bool:
        """False once the node is better split than cut further."""
        state = self._state
        if self._guide and self._follows_guide(visit, self._guide, z):
            return True
        is_split_at_guess = visit.guess is not None and not self._is_whole(visit.guess)
        if visit.can_wait or (is_split_at_guess and not state.oracle.has_curved_constraints):
            return False
        if visit.recalls < _RECALLS and self._lp.recall():
            visit.recalls += 1
            return True
        is_whole = self._is_whole(z)
        if visit.calls < _CALLS[is_whole] and not state.oracle.is_linear and self._ask_at_vertex(visit, z):
            return True
        return is_whole and self._settles(z)

    def _settles(self, z: Array) -> bool:
        if self._state.is_settled(z):
            return False
        self._state.settle(z)
        return True

    def _ask_at_vertex(self, visit: Visit, z: Array) -> bool:
        state = self._state
        visit.calls += 1
        answer = state.separate(z, self._lp.scaling)
        if self._guide and visit.guess is None:
            visit.centre = self._guide.sample(answer, visit.centre)
        if answer.value < state.bracket.value and answer.violation <= state.options.feas_tol and self._is_whole(z):
            state.offer(z)
        return bool(len(answer.cuts))

    def _follows_guide(self, visit: Visit, guide: Guide, z: Array) -> bool:
        """While the guide's point is above the cutoff, or the bound far below that point, more cuts may pay."""
        if visit.guess is not None and visit.centre is not None:
            is_whole = self._is_whole(visit.guess)
            room = self._state.bracket.cutoff - visit.centre.value
            if (
                is_whole
                and room > 0
                and visit.guided_calls >= _CALLS_TO_TRUST
                and not self._state.is_settled(visit.guess)
            ):
                visit.can_wait = not visit.node.has_waited and self._state.offer(visit.guess) < np.inf
                return not visit.can_wait and self._settles(visit.guess)
            is_tight = visit.guided_calls > 0 and visit.centre.value - visit.estimate <= _LOOSENESS * room
            if (is_tight and not is_whole) or visit.guided_calls >= _GUIDED_CALLS[is_whole]:
                return False
        if (guess := guide.point(visit.centre, visit.node.lower, visit.node.upper)) is None:
            return False
        has_cuts = self._ask_at_guess(visit, guide, guess, z)
        return self._lp.recall() or has_cuts or self._ask_at_vertex(visit, z)
