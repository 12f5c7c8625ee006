"""The response when a method has no room left and nothing is proved.

In order: prove the model infeasible; widen the box, unless a ray proves it unbounded; relax the cuts, which
gives a flat set an interior; give up.
"""

from itertools import chain

import numpy as np

from volcut.loop.ending import CLOSED, STALLED, Ending, with_contradiction
from volcut.loop.method import Method, Proposal
from volcut.loop.prover import Prover
from volcut.loop.response import Response
from volcut.loop.state import LoopState
from volcut.proofs import rays
from volcut.result import Status
from volcut_oracles.oracle.program import Answer, Program

_PROGRESS = 0.9  # the gap or the violation must shrink to this share within a method's patience
_RELAXATIONS = 2  # by the strict feasibility tolerance, and then by the user's
_RELAXATION_SHARE = 0.5  # of that tolerance
_RELAXATION_PRICE = 0.25  # the share of the gap by which a relaxation may lower the optimum
_NEAR_FACE = 0.1  # of the box's radius
_FAR_ALONG_RAY = 1e6  # box widths
_FAR_NOISE = 1e-14  # the rounding error of a value, beside its distance from the start


class Stalls(Response):
    def __init__(self, state: LoopState, unlifted: Program, method: Method, prover: Prover, min_radius: float | None):
        super().__init__(state, unlifted, prover)
        self._method = method
        self._min_radius = min_radius
        self._relaxations = 0
        self._box_incumbents: list[Answer] = []
        """The incumbent at each growth of the box."""
        self._is_closed = False
        """Whether the cuts leave nothing better than the incumbent within the box."""
        self._reset_progress()

    def _reset_progress(self) -> None:
        self._least_gap = self._least_violation = np.inf
        self._progress_round = 0

    def responds_to_box(self, step: Proposal) -> bool:
        """Deal with a step that finds the set too small or the box in the way."""
        if step.too_small:
            self._ending = self._too_small()
        elif step.pressed and self._state.box.gives_way:
            self._grow(is_pressed=True)
        else:
            return False
        return True

    def detects(self, step: Proposal, rounds: int) -> bool:
        bracket = self._state.bracket
        gap = bracket.gap_to(step.estimate)
        self._is_closed = step.estimate == np.inf or gap <= bracket.goal
        if step.point is None or self._is_closed:
            return True
        violation = bracket.least_violation
        has_shrunk = gap < _PROGRESS * self._least_gap or violation < _PROGRESS * self._least_violation
        if has_shrunk or not self._progress_round:
            self._least_gap = min(gap, self._least_gap)
            self._least_violation = min(violation, self._least_violation)
            self._progress_round = rounds
        return rounds - self._progress_round > self._method.patience

    def respond(self, step: Proposal) -> None:
        state = self._state
        bracket = state.bracket
        if bracket.is_proved and not (self._is_closed and state.box.is_near_face(self._prover.near, _NEAR_FACE)):
            self._ending = CLOSED
            return
        box_may_matter = bracket.has_feasible_point or self._may_be_feasible_elsewhere()
        if self._ending:
            return
        is_closed = self._confirms_closed(step)
        if is_closed and state.box.can_grow and box_may_matter:
            self._grow(is_pressed=False)
        elif self._relaxations < _RELAXATIONS:
            self._relax()
        else:
            bracket.note_exhaustion()
            self._ending = CLOSED if bracket.is_proved else self._give_up(is_closed)

    def _too_small(self) -> Ending:
        return Ending(Status.TOO_SMALL, f"The set holds no ball of radius {self._min_radius:.3g}.")

    def _may_be_feasible_elsewhere(self) -> bool:
        """With no feasible point known: end the run if there provably is none, or say if a wider box may hold one."""
        state = self._state
        proof, allowed_point = self._prover.refute()
        if proof:
            self._ending = with_contradiction(proof)
        elif self._min_radius and state.lps.holds_no_ball(state.pool.cuts, self._prover.near, self._min_radius):
            self._ending = self._too_small()
        return allowed_point is not None or self._relaxations == _RELAXATIONS

    def _confirms_closed(self, step: Proposal) -> bool:
        """A centre method's estimate is loose, so a linear program has the last word."""
        state = self._state
        is_in_doubt = step.point is None or not self._is_closed
        if not (is_in_doubt and self._method.is_interior and not state.pool.kept_cones):
            return self._is_closed
        bound = state.lps.boxed_bound(state.pool.cuts, self._prover.best_or_near, state.box.limits)
        if bound == -np.inf:
            return self._is_closed
        return bound == np.inf or state.bracket.gap_to(bound) <= state.bracket.goal

    def _relax(self) -> None:
        bracket = self._state.bracket
        if self._relaxations:
            bracket.loosen()
        self._relaxations += 1
        proof = bracket.proof
        sensitivity = 0.0 if proof is None else float(np.abs(proof.weights) @ proof.cuts.tolerances)
        affordable = _RELAXATION_PRICE * bracket.goal / sensitivity if sensitivity and bracket.goal else np.inf
        self._state.pool.relax(min(_RELAXATION_SHARE * bracket.strict_tol, affordable))
        self._reset_progress()

    def _grow(self, is_pressed: bool) -> None:
        """Widen the box, unless a ray shows that no box is wide enough."""
        box = self._state.box
        bracket = self._state.bracket
        if box.widen_at(self._prover.near):
            return
        if box.has_grown:  # most models that outgrow the first box are bounded, and the check reads all data
            self._seek_ray()
        if self.ending:
            return
        if self._ray is not None and is_pressed:
            box.hold()  # all that is missing is a feasible point
            return
        if bracket.incumbent and bracket.has_feasible_point:
            self._box_incumbents.append(bracket.incumbent)
        box.grow(self._method.growth)
        self._reset_progress()

    def _seek_ray(self) -> None:
        state = self._state
        bracket = state.bracket
        near = self._prover.near
        may_guess = self._prover.estimate < np.inf and not state.program.is_opaque
        if self._ray is not None or not (bracket.has_feasible_point or may_guess):
            return
        point = bracket.incumbent.point if bracket.incumbent and bracket.has_feasible_point else near
        starts = [state.box.centre, *(answer.point for answer in self._box_incumbents[-1:])]
        travels = [end - start for start in starts for end in (point, near)]
        n = self._unlifted.n
        guesses = rays.first_guesses(state.lps, state.pool.cuts, n, [*travels, point])
        refined = rays.refined_guesses(state.lps, state.pool.cuts, n, point, _FAR_ALONG_RAY * state.box.width)
        may_refine = guesses and state.box.version > 2 and not state.program.is_opaque
        self._ray = rays.checked_ray(self._unlifted, point, chain(guesses, refined if may_refine else ()))

    def _give_up(self, is_closed: bool) -> Ending:
        box = self._state.box
        if is_closed and box.is_artificial and not box.can_grow:
            return self._beyond_the_largest_box()
        if any(block.cone.opaque for block in self._unlifted.blocks) and not self._state.bracket.has_feasible_point:
            advice = "If its set has no interior, let it accept points within a tolerance."
            return Ending(Status.STALLED, f"The cuts left no room before your code accepted a point. {advice}")
        return STALLED

    def _beyond_the_largest_box(self) -> Ending:
        bracket = self._state.bracket
        width = self._state.box.width
        searched = f"within {width:.0e} of the start, which is the largest box"
        if not bracket.has_feasible_point:
            return Ending(Status.INFEASIBLE_INACCURATE, f"No point is feasible {searched}; beyond it one may be.")
        self._seek_ray()
        if ending := self.ending:
            return ending
        # Values this far out are noisy, so the nearest point that is as good within that noise wins.
        slope = _FAR_NOISE * bracket.accuracy.gap.scale.unit
        noise = max(bracket.goal, slope * width)
        settled = [answer for answer in self._box_incumbents if answer.value - bracket.value <= noise]
        if not settled:
            return Ending(Status.UNBOUNDED_INACCURATE, f"The objective keeps improving {searched}, but on no ray.")
        bracket.adopt(min(settled, key=lambda answer: answer.value + slope * np.abs(answer.point).max()))
        if bracket.is_proved:
            return CLOSED
        return Ending(Status.OPTIMAL_INACCURATE, f"The point is the best {searched}, but no bound holds beyond it.")
