"""What `verbose=True` prints."""

import sys
import threading
import time
from collections import Counter
from collections.abc import Collection, Iterable, Sequence
from typing import Self, TextIO

import numpy as np

from volcut.report.events import Counts, Listener, Subject
from volcut_oracles.oracle.program import Program
from volcut_oracles.oracle.stages import Block

_ROW_SECONDS = 2.0  # after which the next row is due, whatever its round
_ROW_SPACING = 1.5  # the factor on the round from one row to the next
_LONGEST_SILENCE = 4.0  # seconds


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


class Logbook:
    """Lines for the user, from the start of the call. Within `with`, a thread of its own breaks each long silence."""

    def __init__(self, verbose: bool = False, streams: Sequence[TextIO] = (), transcript: TextIO | None = None) -> None:
        """`verbose` adds the standard output. Nobody watches the `transcript` while the solve runs."""
        streams = [*streams, sys.stdout] if verbose and sys.stdout not in streams else streams
        self.started = self._last_line = time.perf_counter()
        self.activity = "translating the model"
        self._streams = [*streams, *([] if transcript is None else [transcript])]
        self._is_watched = bool(streams)
        self._lock = threading.Lock()

    def __enter__(self) -> Self:
        if self._is_watched:
            self._is_over = threading.Event()
            self._thread = threading.Thread(target=self._break_silences, name="volcut-log", daemon=True)
            self._thread.start()
        return self

    def __exit__(self, *error: object) -> None:
        if self._is_watched:
            self._is_over.set()
            self._thread.join()

    def _break_silences(self) -> None:
        while not self._is_over.wait(_LONGEST_SILENCE / 8):
            if time.perf_counter() - self._last_line >= _LONGEST_SILENCE:
                self.note(f"Still {self.activity}, after {self.seconds:.0f} s.")

    @property
    def is_on(self) -> bool:
        return bool(self._streams)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self.started

    def note(self, text: str) -> None:
        with self._lock:
            self._last_line = time.perf_counter()
            for stream in self._streams:
                print(text, file=stream, flush=True)


class LogTable(Listener):
    """Rows of the log, which come further apart as the solve goes on. Values have the user's sign."""

    def __init__(self, log: Logbook, counts: Counts, maximises: bool) -> None:
        self._log = log
        self._counts = counts
        self._sign = -1.0 if maximises else 1.0
        self._next_round = 1.0
        self._next_time = 0.0
        self._shown = np.inf

    def advanced(self, subject: Subject, estimate: float) -> None:
        """A search also shows each new incumbent."""
        is_new = subject.is_search and subject.bracket.value < self._shown
        if is_new or self._counts.rounds >= self._next_round or self._log.seconds >= self._next_time:
            self._row(subject, estimate)

    def ended(self, subject: Subject) -> None:
        self._row(subject, -np.inf)

    def _row(self, subject: Subject, estimate: float) -> None:
        """The gap is shown as it is judged, beside its tolerance."""
        counts = self._counts
        bracket = subject.bracket
        label, work = ("nodes", counts.nodes) if subject.is_search else ("calls", counts.calls)
        if not self._next_time:
            self._log.note(f"  round {label:>7}       best value            bound       gap   rows  seconds")
        self._next_round = _ROW_SPACING * counts.rounds + 1
        self._next_time = self._log.seconds + _ROW_SECONDS
        self._shown = best = bracket.value
        bound, mark = (estimate, "~") if bracket.bound < estimate < np.inf else (bracket.bound, " ")
        gap = np.inf
        if np.isfinite(best - bound):
            gap = max(best - bound, 0.0) * bracket.rule.tolerance / bracket.rule.allowed(best)
        values = f"{self._sign * best + 0.0:16.9g} {self._sign * bound + 0.0:16.9g}{mark}"
        self._log.note(f"{counts.rounds:7} {work:7} {values} {gap:8.1e} {counts.rows:6} {self._log.seconds:8.2f}")
