"""Continuous solves within a search: the relaxation, and what is left once the integers are fixed."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from volcut.integers.oracle import Oracle
from volcut.loop.ending import LIMITS, Finished
from volcut.loop.monitor import Monitor
from volcut.loop.plan import Plan
from volcut.loop.request import Request
from volcut.loop.run import Outcome, Start, Task
from volcut.planning.attempts import run_plans, run_preferred
from volcut.planning.compiled import Compiled
from volcut.planning.planner import Planner
from volcut.report.log import Logbook
from volcut_oracles.forms.perspectives import perspective_form, with_switched_bounds
from volcut_oracles.support.arrays import Array


def _plans(compiled: Compiled, task: Task, algorithm: str) -> Iterator[Plan]:
    yield from Planner(compiled, replace(task, options=replace(task.options, algorithm=algorithm))).plans()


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
        self._tight = compiled
        is_free = self._options.algorithm == "auto" and not oracle.program.can_only_be_cut
        self._keeps_all = is_free and oracle.split.is_whole

    def tighten(self, relaxed: Array, with_bounds: bool) -> bool:
        """Let `relax` use what the switches imply, given the plain relaxation's optimum. False if that is nothing."""
        plain = self._oracle.model
        near = plain.by_slot(relaxed[: len(plain.variables)], 0.0)
        model = with_switched_bounds(plain, near) if with_bounds else plain
        model = perspective_form(model, self._oracle.split.switched, near)
        if model is not plain:
            self._tight = Compiled(model, (), self._options, self._compiled.unknowns, Logbook())
        return model is not plain

    def _task(self, compiled: Compiled, limits: tuple[Array, Array], gap: float, cutoff: float) -> Task:
        options = replace(self._options, abs_gap=max(gap, self._options.abs_gap or 0.0))
        return compiled.task(options, Request(), self._monitor, limits, cutoff)

    def relax(self, lower: Array, upper: Array, gap: float, cutoff: float = np.inf) -> Outcome:
        """The tightest relaxation within these bounds, by one plan. Its bound holds even if it misses the gap."""
        compiled, program = self._tight, self._tight.program
        limits = (
            np.append(lower, program.lower[len(lower) : program.n]),
            np.append(upper, program.upper[len(upper) : program.n]),
        )
        task = self._task(compiled, limits, gap, cutoff)
        algorithm = "analytic" if self._keeps_all else self._options.algorithm
        return _within_limits(run_plans(compiled, task, [next(_plans(compiled, task, algorithm))], Start()))

    def solve(
        self, lower: Array, upper: Array, gap: float = 0.0, start: Array | None = None, cutoff: float = np.inf
    ) -> Outcome:
        """The bounds are those of all presolved variables. `gap` is small enough, whatever the tolerance says.

        If the master has all of the model, the first plan is the one whose answer suits it best: a vertex for a linear
        master, and multipliers on the conic form for any other.
        """
        compiled = self._compiled
        task = self._task(compiled, (lower, upper), gap, cutoff)
        if self._keeps_all:
            first = next(_plans(compiled, task, "kelley" if self._oracle.is_linear else "analytic"))
            is_hopeless = any(terms.are_steep for terms in self._oracle.split.switched)  # then only cuts give a proof
            outcome = run_preferred(compiled, task, first, _plans(compiled, task, "auto"), Start(start), is_hopeless)
        else:
            outcome = run_plans(compiled, task, _plans(compiled, task, self._options.algorithm), Start(start))
        return _within_limits(outcome)
