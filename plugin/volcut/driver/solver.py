"""From a model to its solution: presolve, plan, run, postsolve, audit."""

import sys
from collections.abc import Iterable
from dataclasses import dataclass, field, replace

import numpy as np

from volcut.driver.ending import LIMITS, OVERDUE, UNPROVED
from volcut.driver.formulation import Form, Formulation
from volcut.driver.log import Log, describe
from volcut.driver.monitor import Monitor
from volcut.driver.planning import Plan, Planner, presolve_aims
from volcut.driver.postsolve import Solution, postsolve
from volcut.driver.recorder import Recorder
from volcut.driver.request import Request, Unknowns
from volcut.driver.run import Outcome, Start, Task, run
from volcut.driver.threads import one_blas_thread
from volcut.masters.through_cvxpy import check_installed
from volcut.options import DEFAULT_TOL, Options
from volcut.result import Status
from volcut_oracles.arrays import Array
from volcut_oracles.audit import audit_point, audit_ray
from volcut_oracles.errors import TooLargeError
from volcut_oracles.model import Model
from volcut_oracles.presolve.pipeline import SAFE_STEPS, STEPS, Presolved, presolve
from volcut_oracles.presolve.step import Step
from volcut_oracles.program import Program


@dataclass(frozen=True)
class _Compiled:
    """What is kept from one solve to the next. The formulations hold the cuts."""

    presolved: Presolved
    program: Program
    forms: dict[Form, Formulation] = field(default_factory=dict)


class Solver:
    """Solves one model, as often as wanted. Each solve starts with the compiled program and the cuts of the last."""

    def __init__(self, model: Model, options: Options, unknowns: Unknowns, request: Request | None = None) -> None:
        if options.master != "HIGHS":
            check_installed(options.master)
        self._model = model
        self._options = options
        self._unknowns = unknowns
        self._request = request or Request()
        self._compiled: dict[tuple[Step, ...], _Compiled] = {}

    @np.errstate(all="ignore")
    def solve(self, lower: Array | None = None, upper: Array | None = None, cutoff: float = np.inf) -> Solution:
        """`lower` and `upper` tighten the bounds of `Model.pinned`. A bound that reaches `cutoff` ends the solve."""
        monitor = self._new_monitor()
        unproved: Solution | None = None
        for steps in (STEPS, SAFE_STEPS):
            with one_blas_thread():
                compiled = self._presolve(steps, monitor.log)
                planner = Planner(compiled.presolved, compiled.program, self._options, self._request, self._unknowns)
            task = self._task(compiled, monitor, lower, upper, cutoff)
            try:
                outcome = self._run(task, compiled, planner.plans())
            except TooLargeError:
                if unproved is None:
                    raise
                break
            if self._options.tol is None and outcome.may_be_falsely_zero:
                outcome = self._checked_zero(task, compiled, planner.second_opinion(), outcome)
            with one_blas_thread():
                solution = postsolve(outcome, compiled.presolved, self._unknowns, monitor)
                solution = self._audit(solution, outcome)
            if unproved and solution.result.status in (*UNPROVED, *LIMITS):
                solution = unproved
            elif outcome.ending.status in UNPROVED and self._may_keep_slacks(compiled):
                unproved = solution
                monitor.log.note(f"{solution.result.message} Solving again with the slack variables.")
                continue
            if not (solution.failed_audit and compiled.presolved.reductions):
                break
            monitor.log.note(f"{solution.result.message} Solving again without presolve.")

        if solution.result.status is Status.OPTIMAL and outcome.bracket.incumbent:
            self._request.warm_start.record(outcome.bracket.incumbent.point[: compiled.program.n])
        monitor.log.note(f"Status: {solution.result.status}. {solution.result.message}")
        return solution

    def _may_keep_slacks(self, compiled: _Compiled) -> bool:
        """Whether eliminating them barred the conic form, which proves some things that cuts cannot."""
        is_open = self._options.algorithm == "auto" and not (self._options.textbook or compiled.program.is_opaque)
        return is_open and compiled.presolved.replays_cuts

    def _new_monitor(self) -> Monitor:
        options = self._options
        streams = self._request.streams
        log = Log([*streams, sys.stdout] if options.verbose and sys.stdout not in streams else streams)
        is_traced = options.history or options.callback is not None
        return Monitor(log, Recorder(options, self._unknowns, log.started) if is_traced else None)

    def _presolve(self, steps: tuple[Step, ...], log: Log) -> _Compiled:
        if steps not in self._compiled:
            presolved = presolve(self._model, steps, presolve_aims(self._options, self._unknowns))
            # Cuts that are replayed for the duals must come from the winner of each maximum.
            runners_up = not (presolved.replays_cuts or self._options.textbook)
            self._compiled[steps] = _Compiled(presolved, Program(presolved.model, runners_up=runners_up))
        compiled = self._compiled[steps]
        for note in compiled.presolved.notes:
            log.note(f"Presolve: {note}.")
        log.note(describe(compiled.program))
        return compiled

    def _task(
        self, compiled: _Compiled, monitor: Monitor, lower: Array | None, upper: Array | None, cutoff: float
    ) -> Task:
        pinned = compiled.presolved.model.columns()[self._model.pinned]
        low = np.full(compiled.program.n, -np.inf)
        high = np.full(compiled.program.n, np.inf)
        low[pinned] = -np.inf if lower is None else lower
        high[pinned] = np.inf if upper is None else upper
        limit = np.inf if self._options.time_limit is None else self._options.time_limit
        deadline = monitor.log.started + limit - self._request.seconds_spent
        return Task(self._options, self._request, monitor, compiled.presolved, low, high, cutoff, deadline)

    def _form(self, compiled: _Compiled, form: Form) -> Formulation:
        if form not in compiled.forms:
            compiled.forms[form] = Formulation(compiled.presolved.model, compiled.program, form, self._options.executor)
        return compiled.forms[form]

    def _checked_zero(self, task: Task, compiled: _Compiled, plans: list[Plan], first: Outcome) -> Outcome:
        """From the point found, so that the objective shows the scale that it has there."""
        for plan in plans:
            second = run(task, self._form(compiled, plan.form), plan, Start(first.point))
            if second.ending.status is Status.OPTIMAL and second.bracket.value <= first.bracket.value:
                return second
        return first

    def _run(self, task: Task, compiled: _Compiled, plans: Iterable[Plan]) -> Outcome:
        """The plans in turn, until one ends in a proof or at a limit."""
        outcomes: list[Outcome] = []
        for plan in plans:
            if plan.method.uses_box and any(each.ending.status is Status.UNBOUNDED_INACCURATE for each in outcomes):
                continue  # the largest box has been searched
            form = self._form(compiled, plan.form)
            try:
                outcome = self._run_plan(task, form, plan, outcomes[-1] if outcomes else None)
            except TooLargeError:
                if outcomes or plan.is_size_a_guess:
                    continue
                raise
            form.keep_cuts(outcome.method.search.pool.from_oracle)
            if outcome.ending.status not in UNPROVED:
                return outcome
            outcomes.append(outcome)
        return min(outcomes, key=lambda outcome: outcome.rank)

    def _run_plan(self, task: Task, form: Formulation, plan: Plan, last: Outcome | None) -> Outcome:
        """From the best start at hand, and again from a cold one if that left no proof.

        A warm start or a quasi-Newton run can hit the optimum before any cuts surround it.
        """
        start = self._warm_start(form, plan) if last is None else self._start_after(last, form)
        outcome = run(task, form, plan, start)
        had_values = last is None and plan.method.uses_box and np.isfinite(task.presolved.model.start).any()
        was_warm = start.radii is not None or (had_values and not (form.program.is_opaque or self._options.textbook))
        is_stuck = (
            outcome.ending.status in (Status.STALLED, Status.OPTIMAL_INACCURATE) and outcome.ending is not OVERDUE
        )
        if not (is_stuck and (was_warm or outcome.method.took_shortcuts)):
            return outcome
        cold = run(task, form, plan.without_shortcuts(), start if last else Start(np.zeros(form.unlifted.n)))
        return outcome if cold.ending.status in LIMITS and outcome.rank <= cold.rank else cold

    def _warm_start(self, form: Formulation, plan: Plan) -> Start:
        forecast = self._request.warm_start.forecast(form.unlifted.start[: form.unlifted.n])
        return (
            Start(*forecast) if forecast and plan.method.takes_forecasts and self._options.radius is None else Start()
        )

    @staticmethod
    def _start_after(last: Outcome, form: Formulation) -> Start:
        bracket = last.bracket
        if not (bracket.has_feasible_point and bracket.lower > -np.inf):
            return Start()  # its points may be very far out
        start = Start(last.point, values=bracket.accuracy.extremes)
        return replace(start, proof=last.bracket.proof) if last.form is form else start

    def _audit(self, solution: Solution, outcome: Outcome) -> Solution:
        original = self._unknowns.original
        point = solution.slot_values
        if original is None or point is None or solution.result.status not in (Status.OPTIMAL, Status.UNBOUNDED):
            return solution
        if solution.slot_ray is None:
            value = solution.result.fun
            accuracy = outcome.bracket.accuracy
            gap = max(accuracy.required_gap(value), DEFAULT_TOL * accuracy.scale)
            fault = audit_point(original, point, value, gap, self._options.feas_tol)
        else:
            fault = audit_ray(original, point, solution.slot_ray, self._options.feas_tol)
        return solution if fault is None else solution.after_failed_audit(fault)
