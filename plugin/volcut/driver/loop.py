"""The cutting-plane loop: ask, cut, update the bounds, test, propose."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from volcut.driver.ending import Ending
from volcut.driver.formulation import Formulation
from volcut.driver.monitor import Monitor
from volcut.driver.prover import Prover
from volcut.driver.response import Response
from volcut.driver.stopping import Stopping
from volcut.driver.threads import one_blas_thread
from volcut.methods.base import Method, Step
from volcut.parallel.samplers import Sampler
from volcut.search.state import Search
from volcut_oracles.arrays import Array
from volcut_oracles.program import Answer

_WAIT = Step(None)  # the method must take in a change before there is a point to ask


@dataclass(frozen=True)
class Loop:
    oracle: Formulation
    search: Search
    method: Method
    sampler: Sampler
    prover: Prover
    stalls: Response
    stopping: Stopping
    monitor: Monitor

    def run(self) -> Ending:
        step = Step(self.method.first_point)
        while True:
            if step.point is not None:
                self.monitor.before_round(step.point)
                self.ask(self.sampler.points(step.point), step.proof_points or ())
                self.prover.after_round(step)
                self.monitor.after_round(self.prover.estimate)
            if ending := self.stalls.ending or self.stopping.proved() or self.stopping.limit():
                return ending
            with one_blas_thread(not self.method.gains_from_threads):
                step = self._propose()

    def ask(self, points: Sequence[Array], for_cuts_only: Sequence[Array] = ()) -> Sequence[Answer]:
        """Ask the oracle, keep its cuts, and update the incumbent."""
        search = self.search
        inside = [np.clip(point, search.program.lower, search.program.upper) for point in (*points, *for_cuts_only)]
        answers = self.oracle.ask(inside, self.method.cut_limit, search.pool.kept, self.method.eager)
        search.pool.add(answers)
        search.bracket.offer(answers[: len(points)])
        self.monitor.count_calls(len(answers))
        return answers

    def _propose(self) -> Step:
        step = self.method.propose()
        self.monitor.count_rows()
        self.prover.note(step)
        if self.stalls.responds_to_box(step):
            return _WAIT
        is_stalled = self.stalls.detects(step, self.monitor.rounds)
        was_refining = self.search.bracket.is_refining
        self.prover.raise_bound(step, is_stalled)
        if self.stopping.proved():
            return _WAIT
        has_new_goal = self.search.bracket.is_refining and not was_refining
        if not is_stalled or (has_new_goal and step.point is not None):
            return step
        if not self.stopping.limit():
            self.stalls.respond(step)
        return _WAIT
