"""What takes the place of `Stalls` for a method that has no box, and brings its own certificates."""

from volcut.driver.ending import OPTIMAL, STALLED, Ending, infeasible, unbounded
from volcut.driver.prover import FARKAS_TOLERANCE, Prover
from volcut.methods.base import Step
from volcut.proofs.rays import checked_ray
from volcut.search.state import Search
from volcut_oracles.arrays import Array
from volcut_oracles.program import Program


class Certificates:
    def __init__(self, search: Search, unlifted: Program, prover: Prover) -> None:
        self._search = search
        self._unlifted = unlifted
        self._prover = prover
        self._ending: Ending | None = None
        self._ray: Array | None = None

    @property
    def ending(self) -> Ending | None:
        if self._ray is not None and self._search.bracket.has_feasible_point:
            return unbounded(self._ray)
        return self._ending

    def responds_to_box(self, step: Step) -> bool:
        return False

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
