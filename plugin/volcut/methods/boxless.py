"""What the methods share that need no box, and bring their own certificates."""

from collections.abc import Iterator

import numpy as np

from volcut.loop.method import Method, Proposal
from volcut.loop.state import LoopState
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array


class Boxless(Method):
    """The oracle only judges its points."""

    uses_box = False

    def __init__(self, state: LoopState) -> None:
        super().__init__(state)
        self._steps = self._all_steps()

    def _all_steps(self) -> Iterator[Proposal]:
        """When these run out, the method gives up."""
        raise NotImplementedError

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        return []

    @property
    def cut_limit(self) -> int:
        return 0

    @property
    def round_cost(self) -> float:
        """It finds its further digits before its proof, so the loop need not ask for more."""
        return np.inf

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        return np.zeros((0, self.state.program.size))

    def propose(self) -> Proposal:
        try:
            return next(self._steps, Proposal(None, gives_up=True))
        except np.linalg.LinAlgError:
            return Proposal(None, gives_up=True)
