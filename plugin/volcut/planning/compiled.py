"""A presolved and compiled model, on which plans can run any number of times."""

from collections.abc import Iterable, Sequence

import numpy as np

from volcut.loop.ending import CLOSED, LIMITS, OVERDUE
from volcut.loop.formulation import Form, Formulation
from volcut.loop.run import Outcome, Start, Task, run
from volcut.options import Options
from volcut.planning.planner import Plan, presolve_aims
from volcut.report.log import describe
from volcut.request import Unknowns
from volcut.result import Status
from volcut.verify.gap import Scale
from volcut_oracles.model import Model
from volcut_oracles.oracle.program import Program
from volcut_oracles.presolve.pipeline import presolve
from volcut_oracles.presolve.step import Step
from volcut_oracles.support.errors import TooLargeError


def _warm_start(task: Task, form: Formulation, plan: Plan) -> Start:
    forecast = task.request.warm_start.forecast(form.unlifted.start[: form.unlifted.n])
    return Start(*forecast) if forecast and plan.method.takes_forecasts and task.options.radius is None else Start()


def _start_after(last: Outcome, form: Formulation) -> Start:
    bracket = last.bracket
    if not (bracket.has_feasible_point and bracket.lower > -np.inf):
        return Start()  # its points may be very far out
    return Start(last.point, proof=bracket.proof if last.form is form else None)


class Compiled:
    """What is kept from one solve to the next. The formulations hold the cuts."""

    def __init__(self, model: Model, steps: Sequence[Step], options: Options, unknowns: Unknowns) -> None:
        self._options = options
        self.presolved = presolve(model, steps, presolve_aims(options, unknowns))
        # Cuts that are replayed for the duals must come from the winner of each maximum.
        runners_up = not (self.presolved.replays_cuts or options.textbook)
        self.program = Program(self.presolved.model, runners_up=runners_up)
        self._forms: dict[Form, Formulation] = {}
        self.scale = Scale(self.presolved.model, self.program)

    @property
    def notes(self) -> list[str]:
        return [*(f"Presolve: {note}." for note in self.presolved.notes), describe(self.program)]

    def form(self, form: Form) -> Formulation:
        if form not in self._forms:
            self._forms[form] = Formulation(self.presolved.model, self.program, form, self._options.executor)
        return self._forms[form]

    def run(self, task: Task, plans: Iterable[Plan], start: Start | None = None) -> Outcome:
        """The plans in turn, until one ends in a proof or at a limit."""
        outcomes: list[Outcome] = []
        for plan in plans:
            if plan.method.uses_box and any(each.ending.status is Status.UNBOUNDED_INACCURATE for each in outcomes):
                continue  # the largest box has been searched
            form = self.form(plan.form)
            try:
                outcome = self._run_plan(task, form, plan, outcomes[-1] if outcomes else start)
            except TooLargeError:
                if outcomes or plan.is_size_a_guess:
                    continue
                raise
            form.keep_cuts(outcome.method.state.pool.from_oracle)
            if not outcome.ending.is_unproved:
                return outcome
            outcomes.append(outcome)
        return min(outcomes, key=lambda outcome: outcome.rank)

    def _run_plan(self, task: Task, form: Formulation, plan: Plan, last: Outcome | Start | None) -> Outcome:
        """From the best start at hand, and again from a cold one if that left no proof.

        A warm start or a quasi-Newton run can hit the optimum before any cuts surround it.
        """
        is_first = not isinstance(last, Outcome)
        start = _start_after(last, form) if isinstance(last, Outcome) else last or _warm_start(task, form, plan)
        outcome = run(task, form, plan, start)
        has_values = start.point is not None or np.isfinite(self.presolved.model.start).any()
        had_values = is_first and plan.method.uses_box and has_values
        was_warm = start.radii is not None or (had_values and not (form.program.is_opaque or self._options.textbook))
        ending = outcome.ending
        is_stuck = ending.status in (Status.STALLED, Status.OPTIMAL_INACCURATE) and ending not in (CLOSED, OVERDUE)
        if not (is_stuck and (was_warm or outcome.method.took_shortcuts)):
            return outcome
        cold = run(task, form, plan.without_shortcuts(), Start(np.zeros(form.unlifted.n)) if is_first else start)
        return outcome if cold.ending.status in LIMITS and outcome.rank <= cold.rank else cold
