"""Counts the work of a solve, ends it at the user's limits, and sends its events to the log and the recorder."""

import time
from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import NoReturn

import numpy as np

from volcut.history import History
from volcut.loop.ending import STOPPED, Ending, Finished
from volcut.options import Options
from volcut.report.events import Counts, Derived, Listener, Subject, Viewer
from volcut.report.log import Logbook, LogTable
from volcut.report.recorder import Recorder
from volcut.report.unknowns import Unknowns
from volcut.result import Status
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import at_each_glance, in_force


class Monitor:
    def __init__(self, options: Options, unknowns: Unknowns, log: Logbook, outer: "Monitor | None" = None) -> None:
        self.log = log
        self.counts = Counts()
        self.deadline: float = outer.deadline if outer else options.deadline(log.started)
        self._options = options
        self._unknowns = unknowns
        self._outer = outer
        self._has_begun = False
        self._started = time.perf_counter()
        is_traced = options.history or options.callback is not None
        self._recorder = Recorder(options, unknowns, self.counts) if is_traced else None
        table = LogTable(log, self.counts, unknowns.maximises) if log.is_on else None
        self._listeners: list[Listener] = [each for each in (table, self._recorder) if each]

    def inner(self) -> "Monitor":
        """For the continuous solves within a search. Their calls and steps count as its own, but not their rounds."""
        options = replace(self._options, history=False, callback=None, max_iters=None)
        return Monitor(options, self._unknowns, Logbook(), self)

    @property
    def seconds(self) -> float:
        return time.perf_counter() - self._started

    def history(self) -> History | None:
        return self._recorder.history() if self._recorder and self._has_begun else None

    # Limits

    def limit(self) -> Ending | None:
        """Between rounds. The time limit is left to those who wait or compute."""
        if self._recorder and self._recorder.wants_stop:
            return STOPPED
        if (most := self._options.max_iters) is not None and self.counts.rounds >= most:
            return Ending(Status.ITERATION_LIMIT, f"The limit of {most} rounds was reached.")
        return None

    @property
    def out_of_time(self) -> Ending:
        return Ending(Status.TIME_LIMIT, f"The time limit of {self._options.time_limit} s was reached.")

    @property
    def nodes_left(self) -> int | None:
        limit = self._options.node_limit
        return None if limit is None else limit - self.counts.nodes

    def time_is_up(self) -> NoReturn:
        raise Finished(self.out_of_time)

    def check_time(self) -> None:
        if time.perf_counter() >= self.deadline:
            self.time_is_up()

    def check_round(self) -> None:
        if ending := self.limit():
            raise Finished(ending)
        self.check_time()

    def check_nodes(self) -> None:
        """Before a new node or tree."""
        if (left := self.nodes_left) is not None and left <= 0:
            raise Finished(Ending(Status.NODE_LIMIT, f"The limit of {self._options.node_limit} nodes was reached."))

    # Events

    def begin(self, subject: Subject) -> None:
        self._subject, self._has_begun = subject, True
        for listener in self._listeners:
            listener.began(subject)
        if self._recorder in self._listeners:
            subject.pool.listen(self._cuts_arrived)

    def _cuts_arrived(self, serials: Array, cuts: Cuts | Derived) -> None:
        for listener in self._listeners:
            listener.cuts_arrived(serials, cuts)

    @contextmanager
    def waiting(self) -> Iterator[None]:
        """Within this, long steps end at the time limit. The callback is called in them, and can raise `Finished`."""
        with in_force(self.deadline), nullcontext() if self._outer else at_each_glance(self._remind):
            yield

    def _remind(self) -> None:
        if self._recorder and not self._recorder.wants_stop:
            self._recorder.remind()
            if self._recorder.wants_stop:
                raise Finished(STOPPED)

    @contextmanager
    def aside(self) -> Iterator[None]:
        """For a search on another model, whose rounds are counted and logged, but not recorded."""
        before = self._listeners, self._subject
        self._listeners = [each for each in self._listeners if each is not self._recorder]
        try:
            yield
        finally:
            self._listeners, self._subject = before

    @contextmanager
    def watching(self, unknowns: Unknowns, listener: Listener) -> Iterator[None]:
        """For the first stage of a decomposed model, which has variables of its own, and one more listener."""
        before = self._listeners
        self._listeners = [listener, *before]
        if self._recorder:
            self._recorder.unknowns = unknowns
        try:
            yield
        finally:
            self._listeners = before
            if self._recorder:
                self._recorder.unknowns = self._unknowns

    def begin_round(self, name: str, serials: Array, view: Viewer, is_counted: bool = True) -> None:
        self.counts.rounds += is_counted
        self.log.activity = f"in round {self.counts.rounds}"
        for listener in self._listeners:
            listener.round_began(name, serials, view)

    def count_rows(self, rows: int) -> None:
        self.counts.rows = rows
        self.counts.most_rows = max(self.counts.most_rows, rows)

    def count_work(self, calls: int = 0, newton_steps: int = 0) -> None:
        self.counts.calls += calls
        self.counts.newton_steps += newton_steps
        if self._outer:
            self._outer.count_work(calls, newton_steps)

    def asked(self, answers: Sequence[Answer]) -> None:
        for listener in self._listeners:
            listener.asked(answers)

    def advance(self, estimate: float = -np.inf) -> None:
        for listener in self._listeners:
            listener.advanced(self._subject, estimate)

    def end_round(self, estimate: float, centre: Array | None = None) -> None:
        for listener in self._listeners:
            listener.round_ended(estimate, centre)
        if self._outer:
            self._outer._remind()

    def end(self) -> None:
        for listener in self._listeners:
            listener.ended(self._subject)
        self.log.activity = "checking the answer"
