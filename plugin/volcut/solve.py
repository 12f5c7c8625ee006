"""From a model to its solution: presolve, plan, run, postsolve, verify."""

import numpy as np

from volcut.loop.ending import LIMITS, UNPROVED
from volcut.loop.run import Task
from volcut.masters.through_cvxpy import check_installed
from volcut.options import Options
from volcut.planning.compiled import Compiled
from volcut.planning.planner import Planner
from volcut.postsolve import Solution, explained, next_steps, postsolve
from volcut.report.log import Log
from volcut.report.monitor import Monitor
from volcut.report.recorder import Recorder
from volcut.request import Request, Unknowns
from volcut.result import Status
from volcut.verify.gap import Gap
from volcut.verify.judge import Judge
from volcut_oracles.model import Model
from volcut_oracles.presolve.pipeline import SAFE_STEPS, STEPS
from volcut_oracles.presolve.step import Step
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.errors import TooLargeError
from volcut_oracles.support.process import one_blas_thread


class Solver:
    """Solves one model, as often as wanted. Each solve starts with the compiled program and the cuts of the last."""

    def __init__(self, model: Model, options: Options, unknowns: Unknowns, request: Request | None = None) -> None:
        if options.master != "HIGHS":
            check_installed(options.master)
        self._model = model
        self._options = options
        self._unknowns = unknowns
        self._request = request or Request()
        self._compiled: dict[tuple[Step, ...], Compiled] = {}

    @np.errstate(all="ignore")
    def solve(self, lower: Array | None = None, upper: Array | None = None, cutoff: float = np.inf) -> Solution:
        """`lower` and `upper` tighten the bounds of `Model.integers`. A bound that reaches `cutoff` ends the solve."""
        monitor = self._new_monitor()
        unproved: Solution | None = None
        steps = STEPS
        while True:
            with one_blas_thread():
                compiled = self._presolve(steps, monitor.log)
                planner = Planner(compiled.presolved, compiled.program, self._options, self._request, self._unknowns)
            task = self._task(compiled, monitor, lower, upper, cutoff)
            try:
                outcome = compiled.run(task, planner.plans())
            except TooLargeError:
                if unproved is None:
                    raise
                break
            judge = Judge(
                self._model,
                outcome.unlifted,
                self._model.integers[:0],
                task.gap,
                self._options.feas_tol,
                self._unknowns.original,
            )
            with one_blas_thread():
                solution = postsolve(outcome, compiled.presolved, self._unknowns, monitor, judge).judged()
            again = next_steps(solution, compiled.presolved, steps)
            if unproved and solution.result.status in (*UNPROVED, *LIMITS):
                solution = unproved
            elif not again and solution.result.status in UNPROVED and self._may_keep_slacks(compiled):
                unproved = solution
                again = SAFE_STEPS, "with the slack variables"
            if not again:
                break
            steps, how = again
            monitor.log.note(f"{solution.result.message} Solving again {how}.")

        if solution.result.status is Status.OPTIMAL and outcome.bracket.incumbent:
            self._request.warm_start.record(outcome.bracket.incumbent.point[: compiled.program.n])
        solution = explained(solution, self._model, self._unknowns)
        monitor.log.note(f"Status: {solution.result.status}. {solution.result.message}")
        return solution

    def _may_keep_slacks(self, compiled: Compiled) -> bool:
        """Whether eliminating them barred the conic form, which proves some things that cuts cannot."""
        is_open = self._options.algorithm == "auto" and not (self._options.textbook or compiled.program.is_opaque)
        return is_open and compiled.presolved.replays_cuts

    def _new_monitor(self) -> Monitor:
        options = self._options
        log = self._request.log(options)
        is_traced = options.history or options.callback is not None
        return Monitor(log, Recorder(options, self._unknowns, log.started) if is_traced else None)

    def _presolve(self, steps: tuple[Step, ...], log: Log) -> Compiled:
        if steps not in self._compiled:
            self._compiled[steps] = Compiled(self._model, steps, self._options, self._unknowns)
        for note in self._compiled[steps].notes:
            log.note(note)
        return self._compiled[steps]

    def _task(
        self, compiled: Compiled, monitor: Monitor, lower: Array | None, upper: Array | None, cutoff: float
    ) -> Task:
        pinned = compiled.presolved.model.columns()[self._model.integers]
        low = np.full(compiled.program.n, -np.inf)
        high = np.full(compiled.program.n, np.inf)
        low[pinned] = -np.inf if lower is None else lower
        high[pinned] = np.inf if upper is None else upper
        deadline = self._request.deadline(self._options, monitor.log.started)
        gap = Gap(self._options, compiled.scale)
        return Task(self._options, self._request, monitor, compiled.presolved, gap, low, high, cutoff, deadline)
