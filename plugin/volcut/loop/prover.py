"""When to try for a proof, and from which multipliers: the method's own, or those of a linear program."""

import time
from dataclasses import replace

import numpy as np

from volcut.loop.method import MANY_VARIABLES, Method, Proposal
from volcut.loop.state import LoopState
from volcut.masters.base import Verdict
from volcut.proofs.linear import CutLPs
from volcut.proofs.multipliers import Multipliers, Proof
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.support.arrays import Array

# A linear program over the cuts proves more than a centre method estimates. It is solved once the estimated gap
# is within an expected factor of the goal: a bold one if calls run the user's code, and so cost the most.
_FIRST_ADVANTAGE = {False: 8.0, True: 100.0}
_TRUST_IN_LAST_ADVANTAGE = {False: 0.9, True: 1.5}
_ADVANTAGE_WHILE_REFINING = 4.0
_AFTER_A_MISS = 1 / 3
_LAST_PROOF_SECONDS = 0.5


class Prover:
    def __init__(self, state: LoopState, method: Method) -> None:
        self._state = state
        self._method = method
        self._advantage = _FIRST_ADVANTAGE[state.program.is_opaque]
        self._is_refining = False
        self.near = state.program.start
        """The method's last point."""
        self.estimate = -np.inf
        """The method's last bound within the box."""

    def _offer(self, multipliers: Multipliers, near: Array) -> Proof:
        bounder = self._state.bounder
        if not self._method.uses_box and bounder.program.size >= MANY_VARIABLES:
            bounder = replace(bounder, deadline=None)  # the method's next step costs less than a linear program
        proof = bounder.lower_bound(multipliers, near)
        self._state.bracket.offer_proof(proof)
        return proof

    @property
    def best_or_near(self) -> Array:
        point = self._state.bracket.point
        return self.near if point is None else point

    def note(self, step: Proposal) -> None:
        self.estimate = step.estimate
        if step.point is not None:
            self.near = np.clip(step.point, self._state.program.lower, self._state.program.upper)

    def after_round(self, step: Proposal) -> None:
        if step.proof_points is not None:
            self.prove_by_lp(self._state.pool.cuts)
        if step.certificate and self._lacks_bound:
            self._offer(step.certificate(), self.near)
            self._state.bracket.offer(self._state.pool.latest)  # beside a bound, the lowest point may not be the best

    @property
    def _lacks_bound(self) -> bool:
        bracket = self._state.bracket
        has_target = bracket.has_feasible_point or bracket.cutoff < np.inf
        return has_target and bracket.gap_to(bracket.bound) > bracket.goal

    def raise_bound(self, step: Proposal, is_stalled: bool) -> None:
        """Try for a better bound, if the step's estimate promises one that matters."""
        bracket = self._state.bracket
        if bracket.is_refining and not self._is_refining:
            self._is_refining = True
            self._advantage = max(self._advantage, _ADVANTAGE_WHILE_REFINING)
        is_near = bracket.gap_to(step.estimate) <= self._advantage * bracket.goal
        if not self._method.uses_box or (self._method.is_interior and not (is_stalled or is_near)):
            return
        own = self._method.multipliers()
        if own is not None and np.isfinite(step.estimate):
            self._offer(own, self.near)
        if self._lp_may_help(own, is_stalled):
            self.prove_by_lp(self._state.pool.cuts if own is None else own.cuts, thorough=is_stalled)
            self._learn_advantage(step)

    def _lp_may_help(self, own: Multipliers | None, is_stalled: bool) -> bool:
        bracket = self._state.bracket
        program = self._state.program
        is_cheap = self._method.is_interior and program.size < MANY_VARIABLES and not program.is_lifted
        is_wanted = own is None or is_cheap or (is_stalled and not bracket.is_proved)
        return is_wanted and self._lacks_bound

    def _learn_advantage(self, step: Proposal) -> None:
        bracket = self._state.bracket
        left = bracket.gap_to(bracket.bound)
        seen = bracket.gap_to(step.estimate) / left if bracket.goal < left < np.inf else self._advantage * _AFTER_A_MISS
        self._advantage = max(1.0, seen * _TRUST_IN_LAST_ADVANTAGE[self._state.program.is_opaque])

    def prove_by_lp(self, cuts: Cuts, thorough: bool = False, lps: CutLPs | None = None) -> Array | None:
        """Take the multipliers of the linear program over the cuts. Returns its vertex."""
        bracket = self._state.bracket
        near = self.best_or_near
        point = None
        for local in (True, False):
            vertex = (lps or self._state.lps).lowest_vertex(cuts, near, local=local)
            if vertex.verdict is Verdict.UNBOUNDED:
                break
            if vertex.verdict is Verdict.SOLVED:
                bound = self._offer(Multipliers(cuts, vertex.weights, vertex.equality_weights), near).bound
                point = vertex.point
                if bracket.gap_to(bound) <= bracket.goal or (np.isfinite(bound) and not thorough):
                    break
        return point

    def prove_after_limit(self) -> None:
        """A limit has ended the run, but a quick bound is still worth having."""
        state = self._state
        if self._method.uses_box and not state.bracket.is_proved and state.program.n < MANY_VARIABLES:
            lps = replace(state.lps, deadline=time.perf_counter() + _LAST_PROOF_SECONDS)
            self.prove_by_lp(state.pool.cuts, lps=lps)

    def refute(self) -> tuple[Proof | None, Array | None]:
        """A proof of infeasibility, or else a point that the cuts allow, or neither."""
        state = self._state
        feas_tol = state.bracket.feas_tol
        own = self._method.multipliers()
        if own and (proof := state.bounder.infeasibility(own, self.near, feas_tol)):
            return proof, None
        return state.lps.farkas(own.cuts if own else state.pool.cuts, self.near, feas_tol)
