"""What `verbose=True` prints."""

import time
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import TextIO

import numpy as np

from volcut.verify.gap import Gap
from volcut_oracles.oracle.program import Program
from volcut_oracles.oracle.stages import Block


def describe(program: Program) -> str:
    bounded = int((np.isfinite(program.lower) | np.isfinite(program.upper)).sum())
    objective = "nonlinear" if program.levels else "linear"
    return (
        f"VOLCUT: {program.n} variables ({bounded} with bounds), a {objective} objective, "
        f"{len(program.graph.nodes)} array nodes over {program.entries:,} numbers.\n"
        f"Constraints: {', '.join(_counted(program.blocks)) or 'none'}."
    )


def _counted(blocks: Iterable[Block]) -> list[str]:
    counts: Counter[str] = Counter()
    for block in blocks:
        counts[("" if block.is_affine else "nonlinear ") + block.cone.label] += block.count
    return [f"{count} {label}" for label, count in counts.items()]


def describe_kept(program: Program, kept: Collection[int], keeps_objective: bool) -> str:
    """What a method takes whole, and what it gets cuts for."""
    whole = _counted(block for index, block in enumerate(program.blocks) if index in kept)
    cut = _counted(block for index, block in enumerate(program.blocks) if index not in kept)
    if program.levels:
        (whole if keeps_objective else cut).insert(0, "a quadratic objective" if keeps_objective else "the objective")
    return f"Kept whole: {', '.join(whole) or 'nothing'}. Cut: {', '.join(cut) or 'nothing'}."


class Log:
    """Notes, and a table whose rows come further apart as the solve goes on."""

    def __init__(self, streams: Sequence[TextIO]) -> None:
        self._streams = streams
        self.started = time.perf_counter()
        self._next_round = 1.0
        self._next_time = 0.0

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def note(self, text: str) -> None:
        for stream in self._streams:
            print(text, file=stream, flush=True)

    def is_due(self, round_: int) -> bool:
        return bool(self._streams) and (round_ >= self._next_round or self.seconds >= self._next_time)

    def row(
        self, round_: int, work: tuple[str, int], best: float, bound: float, gap: Gap, proved: bool, rows: int
    ) -> None:
        """`work` names what is counted beside the rounds. The gap is shown as it is judged, beside its tolerance."""
        if not self._streams:
            return
        if not self._next_time:
            self.note(f"  round {work[0]:>7}       best value            bound       gap   rows  seconds")
        self._next_round = 1.5 * round_ + 1
        self._next_time = self.seconds + 2.0
        left = max(best - bound, 0.0) * gap.tolerance / gap.allowed(best) if np.isfinite(best - bound) else np.inf
        mark = " " if proved or not np.isfinite(bound) else "~"
        self.note(f"{round_:7} {work[1]:7} {best:16.9g} {bound:16.9g}{mark} {left:8.1e} {rows:6} {self.seconds:8.2f}")
