"""Continuous solves within a search: the relaxation, and what is left once the integers are fixed."""

from collections.abc import Iterator
from dataclasses import replace
from functools import cached_property
from itertools import islice

import numpy as np

from volcut.integers.oracle import Oracle
from volcut.loop.ending import LIMITS, Finished
from volcut.loop.monitor import Monitor
from volcut.loop.plan import Plan
from volcut.loop.request import Request
from volcut.loop.run import Outcome, Start
from volcut.planning.attempts import run_plans, run_preferred
from volcut.planning.compiled import Compiled
from volcut.planning.planner import Planner
from volcut.report.log import Logbook
from volcut_oracles.forms.perspectives import perspective_form
from volcut_oracles.support.arrays import Array


def _within_limits(outcome: Outcome) -> Outcome:
    if outcome.ending.status in LIMITS:
        raise Finished(outcome.ending)
    return outcome


class Subproblems:
    def __init__(self, compiled: Compiled, oracle: Oracle, monitor: Monitor) -> None:
        self._compiled = compiled
        self._oracle = oracle
        self._options = replace(compiled.options, callback=None, master="HIGHS")
        self._monitor = monitor.inner()

    @cached_property
    def _tight(self) -> Compiled:
        """With the perspectives of the terms that switches control."""
        compiled = self._compiled
        model = perspective_form(self._oracle.model, self._oracle.split.switched)
        return compiled if model is self._oracle.model else Compiled(model, (), self._options, compiled.unknowns, Logbook())

    @property
    def has_perspectives(self) -> bool:
        return self._tight is not self._compiled

    def relax(self, lower: Array, upper: Array, gap: float, cutoff: float = np.inf) -> Outcome:
        """The tightest relaxation within these bounds, by one plan. Its bound holds even if it misses the gap."""
        compiled = self._tight
        limits = compiled.program.lower[: compiled.program.n].copy(), compiled.program.upper[: compiled.program.n].copy()
        limits[0][: len(lower)], limits[1][: len(lower)] = lower, upper
        is_kept = self._options.algorithm == "auto" and self._oracle.split.is_whole
        options = replace(self._options, abs_gap=max(gap, self._options.abs_gap or 0.0))
        task = compiled.task(options, Request(), self._monitor, limits, cutoff)
        plans = Planner(compiled, replace(task, options=replace(options, algorithm="analytic")) if is_kept else task).plans()
        return _within_limits(run_plans(compiled, task, islice(plans, 1), Start()))

    def solve(
        self, lower: Array, upper: Array, gap: float = 0.0, start: Array | None = None, cutoff: float = np.inf
    ) -> Outcome:
        """The bounds are those of all presolved variables. `gap` is small enough, whatever the tolerance says.

        If the master has all of the model, the first plan is the one whose answer suits it best: a vertex for a linear
        master, and multipliers on the conic form for any other.
        """
        compiled = self._compiled
        oracle = self._oracle
        options = replace(self._options, abs_gap=max(gap, self._options.abs_gap or 0.0))
        task = compiled.task(options, Request(), self._monitor, (lower, upper), cutoff)

        def plans(algorithm: str) -> Iterator[Plan]:
            yield from Planner(compiled, replace(task, options=replace(options, algorithm=algorithm))).plans()

        if options.algorithm != "auto" or not oracle.split.is_whole or oracle.program.can_only_be_cut:
            outcome = run_plans(compiled, task, plans(options.algorithm), Start(start))
        else:
            first = next(plans("kelley" if oracle.is_linear else "analytic"))
            outcome = run_preferred(compiled, task, first, plans("auto"), Start(start))
        return _within_limits(outcome)
