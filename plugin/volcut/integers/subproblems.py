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
from volcut.integers.oracle import Oracle
from volcut.integers.progress import Finished
from volcut.options import Options
from volcut_oracles.arrays import Array


class Subproblems:
    def __init__(
        self, compiled: Compiled, oracle: Oracle, options: Options, unknowns: Unknowns, deadline: float
    ) -> None:
        self._compiled = compiled
        self._oracle = oracle
        self._options = replace(options, history=False, callback=None, max_iters=None, master="HIGHS")
        self._unknowns = unknowns
        self._deadline = deadline
        self._request = Request()
        self.monitor = Monitor(Log(()), None)

    def _plans(self, lower: Array, upper: Array) -> Iterator[Plan]:
        """If the master has all of the model, the first plan is the one whose answer suits it best.

        That is a vertex for a linear master, and multipliers on the conic form for any other.
        """
        oracle = self._oracle
        program = self._compiled.program.within(lower, upper)

        def plans(options: Options) -> Iterator[Plan]:
            return Planner(self._compiled.presolved, program, options, self._request, self._unknowns).plans()

        first = None
        if self._options.algorithm == "auto" and oracle.split.is_whole and not oracle.program.is_opaque:
            first = next(plans(replace(self._options, algorithm="kelley" if oracle.is_linear else "analytic")))
            yield first
        yield from (plan for plan in plans(self._options) if not first or plan.method is not first.method)

    def solve(self, lower: Array, upper: Array, start: Array | None = None, cutoff: float = np.inf) -> Outcome:
        """The bounds are those of all presolved variables."""
        compiled = self._compiled
        task = Task(
            self._options, self._request, self.monitor, compiled.presolved, lower, upper, cutoff, self._deadline
        )
        outcome = compiled.run(task, self._plans(lower, upper), Start(start))
        if outcome.ending.status in LIMITS:
            raise Finished(outcome.ending)
        return outcome
