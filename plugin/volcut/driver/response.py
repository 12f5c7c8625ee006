"""What the loop needs of its response to a method that has no point to offer."""

from volcut.driver.ending import Ending, with_ray
from volcut.driver.prover import Prover
from volcut.methods.base import Step
from volcut.search.state import Search
from volcut_oracles.arrays import Array
from volcut_oracles.program import Program


class Response:
    def __init__(self, search: Search, unlifted: Program, prover: Prover) -> None:
        self._search = search
        self._unlifted = unlifted
        self._prover = prover
        self._ending: Ending | None = None
        self._ray: Array | None = None

    @property
    def ending(self) -> Ending | None:
        """A checked ray proves the model unbounded only together with a feasible point."""
        if self._ray is not None and self._search.bracket.has_feasible_point:
            return with_ray(self._ray)
        return self._ending

    def responds_to_box(self, step: Step) -> bool:
        return False

    def detects(self, step: Step, rounds: int) -> bool:
        raise NotImplementedError

    def respond(self, step: Step) -> None:
        raise NotImplementedError
