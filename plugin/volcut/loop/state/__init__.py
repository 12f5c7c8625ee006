"""What a method is given to read."""

import time
from dataclasses import dataclass, field
from functools import cached_property

from volcut.loop.state.box import Box
from volcut.loop.state.bracket import LoopBracket
from volcut.loop.state.pool import LoopPool
from volcut.loop.warm_start import WarmStart
from volcut.proofs.linear import CutLPs
from volcut.proofs.multipliers import Bounder
from volcut_oracles.oracle.program import Program


@dataclass(frozen=True)
class LoopState:
    """The optimum lies in the box (if that is large enough), on the equalities and within the cuts.

    Each piece changes only through its own methods.
    """

    program: Program
    pool: LoopPool
    box: Box
    bracket: LoopBracket
    deadline: float
    warm_start: WarmStart = field(default_factory=WarmStart)

    @property
    def is_out_of_time(self) -> bool:
        return time.perf_counter() >= self.deadline

    @cached_property
    def bounder(self) -> Bounder:
        return Bounder(self.program, self.pool.equalities, self.deadline)

    @cached_property
    def lps(self) -> CutLPs:
        return CutLPs(self.program, self.pool.equalities, self.deadline)
