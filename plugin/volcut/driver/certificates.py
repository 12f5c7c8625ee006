"""What takes the place of `Stalls` for a method that has no box, and brings its own certificates."""

from volcut.driver.ending import CLOSED, STALLED, with_contradiction
from volcut.driver.response import Response
from volcut.methods.base import Step
from volcut.proofs.rays import checked_ray


class Certificates(Response):
    def detects(self, step: Step, rounds: int) -> bool:
        return step.point is None

    def respond(self, step: Step) -> None:
        """Check the claim that there is no optimum. After one that fails, the method goes on."""
        search = self._search
        if step.ray is not None:
            self._ray = checked_ray(self._unlifted, self._prover.near, [step.ray])
        elif step.certificate:
            proof = search.bounder.infeasibility(step.certificate(), search.program.start, search.bracket.feas_tol)
            self._ending = with_contradiction(proof) if proof else None
        elif step.gives_up:
            self._ending = STALLED
        else:
            search.bracket.note_exhaustion()
            self._ending = CLOSED if search.bracket.is_proved else STALLED
