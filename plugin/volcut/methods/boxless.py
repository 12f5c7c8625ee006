"""What the methods share that need no box, and bring their own certificates."""

from collections.abc import Iterator

import numpy as np

from volcut.methods.base import Method, Step
from volcut.search.state import Search
from volcut_oracles.arrays import Array
from volcut_oracles.program import Program


class Boxless(Method):
    """The oracle only judges its points."""

    uses_box = False

    def __init__(self, search: Search) -> None:
        super().__init__(search)
        self._steps = self._all_steps()

    def _all_steps(self) -> Iterator[Step]:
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
        return np.zeros((0, self.search.program.size))

    def propose(self) -> Step:
        try:
            return next(self._steps, Step(None, gives_up=True))
        except np.linalg.LinAlgError:
            return Step(None, gives_up=True)
