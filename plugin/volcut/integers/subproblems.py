"""Continuous solves within a search: the relaxation, and what is left once the integers are fixed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from volcut.integers.oracle import Oracle
from volcut.integers.progress import Finished
from volcut.loop.ending import LIMITS
from volcut.loop.run import Outcome, Start, Task
from volcut.options import Options
from volcut.planning.compiled import Compiled
from volcut.planning.planner import Plan, Planner
from volcut.report.log import Log
from volcut.report.monitor import Monitor
from volcut.request import Request, Unknowns
from volcut.verify.gap import Gap
from volcut_oracles.support.arrays import Array


def _within_limits(outcome: Outcome) -> Outcome:
    if outcome.ending.status in LIMITS:
        raise Finished(outcome.ending)
    return outcome


class Subproblems:
    def __init__(
        self, compiled: Compiled, oracle: Oracle, options: Options, unknowns: Unknowns, deadline: float
    ) -> None:
        self._compiled = compiled
        self._oracle = oracle
        self._options = replace(options, history=False, callback=None, max_iters=None, master="HIGHS")
        self._unknowns = unknowns
        self._deadline = deadline
        self.monitor = Monitor(Log(()), None)

    def solve(
        self, lower: Array, upper: Array, gap: float = 0.0, start: Array | None = None, cutoff: float = np.inf
    ) -> Outcome:
        """The bounds are those of all presolved variables. `gap` is small enough, whatever the tolerance says.

        If the master has all of the model, the first plan is the one whose answer suits it best: a vertex for a linear
        master, and multipliers on the conic form for any other. That plan runs past the cutoff, for its deeper cuts.
        """
        compiled = self._compiled
        oracle = self._oracle
        options = replace(self._options, abs_gap=max(gap, self._options.abs_gap or 0.0))
        request = Request()
        rule = Gap(options, compiled.scale)
        task = Task(options, request, self.monitor, compiled.presolved, rule, lower, upper, cutoff, self._deadline)
        program = compiled.program.within(lower, upper)

        def plans(algorithm: str) -> Iterator[Plan]:
            named = replace(options, algorithm=algorithm)
            return Planner(compiled.presolved, program, named, request, self._unknowns).plans()

        if options.algorithm != "auto" or not oracle.split.is_whole or oracle.program.can_only_be_cut:
            return _within_limits(compiled.run(task, plans(options.algorithm), Start(start)))
        first = next(plans("kelley" if oracle.is_linear else "analytic"))
        outcome = _within_limits(compiled.run(replace(task, cutoff=np.inf), [first], Start(start)))
        if not outcome.ending.is_unproved or outcome.bracket.lower >= cutoff:
            return outcome
        others = [plan for plan in plans("auto") if plan.method is not first.method]
        later = _within_limits(compiled.run(task, others, Start(start))) if others else outcome
        return later if not later.ending.is_unproved or later.rank < outcome.rank else outcome
