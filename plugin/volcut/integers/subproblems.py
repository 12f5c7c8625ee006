"""Continuous solves within a search: the relaxation, and what is left once the integers are fixed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from volcut.driver.compiled import Compiled
from volcut.driver.ending import LIMITS
from volcut.driver.log import Log
from volcut.driver.monitor import Monitor
from volcut.driver.planning import Plan, Planner
from volcut.driver.request import Request, Unknowns
from volcut.driver.run import Outcome, Start, Task
from volcut.driver.stopping import Budget
from volcut.integers.oracle import Oracle
from volcut.integers.progress import Finished
from volcut.options import Options
from volcut_oracles.arrays import Array


_FALLBACK_BUDGET = Budget(rounds=60)  # the master's own bound can close what a subproblem leaves open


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

    def _plans(self, lower: Array, upper: Array) -> Iterator[Plan]:
        """If the master has all of the model, the first plan is the one whose answer suits it best.

        That is a vertex for a linear master, and multipliers on the conic form for any other.
        """
        oracle = self._oracle
        program = self._compiled.program.within(lower, upper)

        def plans(options: Options) -> Iterator[Plan]:
            return Planner(self._compiled.presolved, program, options, Request(), self._unknowns).plans()

        if self._options.algorithm != "auto" or not oracle.split.is_whole or oracle.program.is_opaque:
            yield from plans(self._options)
            return
        first = next(plans(replace(self._options, algorithm="kelley" if oracle.is_linear else "analytic")))
        yield first
        others = (plan for plan in plans(self._options) if plan.method is not first.method)
        yield from (replace(plan, budget=_FALLBACK_BUDGET) for plan in others)

    def solve(
        self, lower: Array, upper: Array, gap: float = 0.0, start: Array | None = None, cutoff: float = np.inf
    ) -> Outcome:
        """The bounds are those of all presolved variables. `gap` is small enough, whatever the tolerance says."""
        compiled = self._compiled
        request = Request(absolute_gap=gap)
        task = Task(self._options, request, self.monitor, compiled.presolved, lower, upper, cutoff, self._deadline)
        outcome = compiled.run(task, self._plans(lower, upper), Start(start))
        if outcome.ending.status in LIMITS:
            raise Finished(outcome.ending)
        return outcome
