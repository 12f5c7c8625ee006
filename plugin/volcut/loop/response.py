"""What the loop needs of its response to a method that has no point to offer."""

from volcut.loop.ending import Ending, with_ray
from volcut.loop.method import Proposal
from volcut.loop.prover import Prover
from volcut.loop.state import LoopState
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array


class Response:
    def __init__(self, state: LoopState, unlifted: Program, prover: Prover) -> None:
        self._state = state
        self._unlifted = unlifted
        self._prover = prover
        self._ending: Ending | None = None
        self._ray: Array | None = None

    @property
    def ending(self) -> Ending | None:
        """A checked ray proves the model unbounded only together with a feasible point."""
        if self._ray is not None and self._state.bracket.has_feasible_point:
            return with_ray(self._ray)
        return self._ending

    def responds_to_box(self, step: Proposal) -> bool:
        return False

    def detects(self, step: Proposal, rounds: int) -> bool:
        raise NotImplementedError

    def respond(self, step: Proposal) -> None:
        raise NotImplementedError
