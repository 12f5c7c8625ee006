"""What a method is given to read."""

import time
from dataclasses import dataclass
from functools import cached_property

from volcut.proofs.multipliers import Bounder
from volcut.proofs.programs import CutPrograms
from volcut.search.box import Box
from volcut.search.bracket import Bracket
from volcut.search.pool import CutPool
from volcut_oracles.program import Program


@dataclass(frozen=True)
class Search:
    """The optimum lies in the box (if that is large enough), on the equalities and within the cuts.

    Each piece changes only through its own methods.
    """

    program: Program
    pool: CutPool
    box: Box
    bracket: Bracket
    deadline: float

    @property
    def is_out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline

    @cached_property
    def bounder(self) -> Bounder:
        return Bounder(self.program, self.pool.equalities, self.deadline)

    @cached_property
    def programs(self) -> CutPrograms:
        return CutPrograms(self.program, self.pool.equalities, self.deadline)
