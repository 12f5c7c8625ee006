"""What takes the place of `Stalls` for a method that has no box, and brings its own certificates."""

from volcut.driver.ending import OPTIMAL, STALLED, infeasible
from volcut.driver.prover import FARKAS_TOLERANCE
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
            tolerance = FARKAS_TOLERANCE * search.bracket.feas_tol
            proof = search.checker.infeasibility(step.certificate(), search.program.start, tolerance)
            self._ending = infeasible(proof) if proof else None
        elif step.gives_up:
            self._ending = STALLED
        else:
            search.bracket.note_exhaustion()
            self._ending = OPTIMAL if search.bracket.is_proved else STALLED
