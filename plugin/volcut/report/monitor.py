"""Counts the work of a solve, and passes it on to the log and to the recorder of a trace."""

import numpy as np

from volcut.loop.formulation import Formulation
from volcut.loop.method import Method
from volcut.report.log import Log
from volcut.report.recorder import Recorder
from volcut_oracles.presolve.pipeline import Presolved
from volcut_oracles.support.arrays import Array


class Monitor:
    def __init__(self, log: Log, recorder: Recorder | None) -> None:
        self.log = log
        self.recorder = recorder
        self.rounds = 0
        self.calls = 0
        self.newton_steps = 0
        self.most_rows = 0

    @property
    def wants_stop(self) -> bool:
        return self.recorder is not None and self.recorder.wants_stop

    def begin(self, presolved: Presolved, form: Formulation, method: Method) -> None:
        self._method = method
        if self.recorder:
            self.recorder.begin(presolved, form, method)

    def count_calls(self, count: int) -> None:
        self.calls += count

    def count_rows(self) -> None:
        self.most_rows = max(self.most_rows, self._method.rows_held)

    def before_round(self, point: Array) -> None:
        self.rounds += 1
        if self.recorder:
            self.recorder.before_call(point)

    def after_round(self, estimate: float) -> None:
        if self.log.is_due(self.rounds):
            self._report(estimate)
        if self.recorder:
            self.recorder.after_call(self.rounds, self.calls, estimate)

    def after_extra_call(self) -> None:
        if self.recorder:
            self.recorder.after_extra_call()

    def end(self) -> None:
        self.newton_steps += self._method.newton_steps
        self._report(-np.inf)
        if self.recorder:
            self.recorder.end(self.calls)

    def _report(self, estimate: float) -> None:
        bracket = self._method.state.bracket
        is_proved = bracket.lower >= estimate or estimate == np.inf
        bound = bracket.lower if is_proved else estimate
        self.log.row(
            self.rounds,
            ("calls", self.calls),
            bracket.value,
            bound,
            bracket.accuracy.gap,
            is_proved,
            self._method.rows_held,
        )
