"""What takes the place of `Stalls` for a method that has no box, and brings its own certificates."""

from volcut.loop.ending import CLOSED, STALLED, with_contradiction
from volcut.loop.method import Proposal
from volcut.loop.response import Response
from volcut.proofs.rays import checked_ray


class WithoutBox(Response):
    def detects(self, step: Proposal, rounds: int) -> bool:
        return step.point is None

    def respond(self, step: Proposal) -> None:
        """Check the claim that there is no optimum. After one that fails, the method goes on."""
        state = self._state
        if step.ray is not None:
            self._ray = checked_ray(self._unlifted, self._prover.near, [step.ray])
        elif step.certificate:
            proof = state.bounder.infeasibility(step.certificate(), state.program.start, state.bracket.feas_tol)
            self._ending = with_contradiction(proof) if proof else None
        elif step.gives_up:
            self._ending = STALLED
        else:
            state.bracket.note_exhaustion()
            self._ending = CLOSED if state.bracket.is_proved else STALLED
