"""The cutting-plane loop: ask, cut, update the bounds, test, propose."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np

from volcut.loop.ending import CUT_SHORT, Ending
from volcut.loop.formulation import Formulation
from volcut.loop.method import Method, Proposal
from volcut.loop.monitor import Monitor
from volcut.loop.prover import Prover
from volcut.loop.response import Response
from volcut.loop.samplers import Sampler
from volcut.loop.state import LoopState
from volcut.loop.stopping import Stopping
from volcut.loop.views import view_of
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.process import one_blas_thread

_WAIT = Proposal(None)  # the method must take in a change before there is a point to ask


@dataclass(frozen=True)
class Loop:
    oracle: Formulation
    state: LoopState
    method: Method
    sampler: Sampler
    prover: Prover
    stalls: Response
    stopping: Stopping
    monitor: Monitor

    def run(self) -> Ending:
        step = Proposal(self.method.first_point)
        while True:
            if step.point is not None:
                view = partial(view_of, self.method, step.point)
                self.monitor.begin_round(self.method.name, self.method.serials_held(), view)
                self.ask(self.sampler.points(step.point), step.proof_points or ())
                self.prover.after_round(step)
                self.monitor.advance(self.prover.estimate)
                self.monitor.end_round(self.prover.estimate)
            if ending := self.stalls.ending or self.stopping.proved() or self.stopping.limit():
                return ending
            with one_blas_thread(not self.method.gains_from_threads):
                step = self._propose()

    def ask(self, points: Sequence[Array], for_cuts_only: Sequence[Array] = ()) -> Sequence[Answer]:
        """Ask the oracle, keep its cuts, and update the incumbent."""
        state = self.state
        inside = [np.clip(point, state.program.lower, state.program.upper) for point in (*points, *for_cuts_only)]
        answers: list[Answer] = []
        try:
            answers.extend(self.oracle.ask(inside, self.method.cut_limit, state.pool.kept, self.method.eager))
        except CUT_SHORT:
            if answers:
                self._take(answers, len(points))
            raise
        self._take(answers, len(points))
        return answers

    def _take(self, answers: Sequence[Answer], candidates: int) -> None:
        self.state.pool.add(answers)
        self.state.bracket.offer(answers[:candidates])
        self.monitor.count_work(calls=len(answers))
        self.monitor.asked(answers)

    def _propose(self) -> Proposal:
        step = self.method.propose()
        self.monitor.count_rows(self.method.rows_held)
        self.prover.note(step)
        if self.stalls.responds_to_box(step):
            return _WAIT
        is_stalled = self.stalls.detects(step, self.monitor.counts.rounds)
        was_refining = self.state.bracket.is_refining
        self.prover.raise_bound(step, is_stalled)
        if self.stopping.proved():
            return _WAIT
        has_new_goal = self.state.bracket.is_refining and not was_refining
        if not is_stalled or (has_new_goal and step.point is not None):
            return step
        if not self.stopping.limit():
            self.stalls.respond(step)
        return _WAIT
