"""All that is tried again when a solve has no proof yet, from the innermost to the outermost:

1. a plan that took shortcuts runs again without them;
2. the next plan runs;
3. the model is solved whole, or presolved in another way, by the list `_RETRIES`.
"""

from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from volcut.loop.ending import CLOSED, INTERRUPTED, LIMITS, OVERDUE, UNPROVED
from volcut.loop.formulation import Formulation
from volcut.loop.monitor import Monitor
from volcut.loop.plan import Plan
from volcut.loop.run import Outcome, Start, Task, run
from volcut.planning.compiled import Compiled
from volcut.postsolve import Claim, Solution
from volcut.result import Status
from volcut_oracles.model import Model
from volcut_oracles.presolve.pipeline import SAFE_STEPS, without_discounts
from volcut_oracles.presolve.step import Step
from volcut_oracles.support.clock import Clock, OutOfTimeError, in_force
from volcut_oracles.support.errors import TooLargeError


class Way(NamedTuple):
    steps: Sequence[Step]
    may_decompose: bool


class Attempt(NamedTuple):
    compiled: Compiled
    claim: Claim
    solution: Solution

    @property
    def is_unproved(self) -> bool:
        return self.solution.result.status in UNPROVED


@dataclass(frozen=True)
class _Retry:
    how: str
    applies: Callable[[Attempt], bool]
    steps: Callable[[Sequence[Step]], Sequence[Step]]
    keeps_last: bool = False
    """Whether the last answer stands unless this attempt finds a proof."""


def _after_discount(last: Attempt) -> bool:
    return last.is_unproved and last.compiled.presolved.lowers_objective


def _after_failed_audit(last: Attempt) -> bool:
    compiled = last.compiled
    return last.solution.failed_audit and bool(compiled.presolved.reductions) and compiled.steps != SAFE_STEPS


def _after_slacks(last: Attempt) -> bool:
    """Eliminating them has barred the conic form, which proves some things that cuts cannot."""
    compiled = last.compiled
    options = compiled.options
    is_open = options.algorithm == "auto" and not (options.textbook or compiled.program.is_opaque)
    return (
        last.is_unproved and is_open and compiled.presolved.replays_cuts and not len(compiled.presolved.model.integers)
    )


def _after_blocks(last: Attempt) -> bool:
    return last.is_unproved and last.claim.blocks > 0


_RETRIES = (
    _Retry("as a whole", _after_blocks, lambda steps: steps),
    _Retry("with the huge costs as they are", _after_discount, without_discounts),
    _Retry("without presolve", _after_failed_audit, lambda steps: SAFE_STEPS),
    _Retry("with the slack variables", _after_slacks, lambda steps: SAFE_STEPS, keeps_last=True),
)


def _limited(model: Model, deadline: float) -> Model:
    """The last run has stopped the model's own clock, which must stay so for its answer's sake."""
    limited = model.copy()
    limited.clock = Clock(deadline).with_grace()
    return limited


def best_attempt(
    attempt: Callable[[Model, Way], Attempt], model: Model, monitor: Monitor, steps: Sequence[Step], keeps_blocks: bool
) -> Attempt:
    """With these steps of presolve, and then with fewer for as long as one of them may be why a proof is missing.

    If it `keeps_blocks`, no step runs that might remove or mix the variables of a model that is to be decomposed.
    """
    last = attempt(model, Way(() if keeps_blocks else steps, True))
    while retry := next((each for each in _RETRIES if each.applies(last)), None):
        monitor.log.note(f"{last.solution.result.message} Solving again {retry.how}.")
        try:
            again = attempt(_limited(model, monitor.deadline), Way(retry.steps(last.compiled.steps or steps), False))
        except OutOfTimeError:
            break
        except TooLargeError:
            if retry.keeps_last:
                break
            raise
        if retry.keeps_last and again.solution.result.status in (*UNPROVED, *LIMITS):
            break
        last = again
    return last


def run_plans(compiled: Compiled, task: Task, plans: Iterable[Plan], start: Start | None = None) -> Outcome:
    """The plans in turn, until one ends in a proof or at a limit."""
    outcomes: list[Outcome] = []
    for plan in plans:
        if plan.method.uses_box and any(each.ending.status is Status.UNBOUNDED_INACCURATE for each in outcomes):
            continue  # the largest box has been searched
        try:
            with in_force(task.monitor.deadline):
                form = compiled.form(plan.form)
        except (OutOfTimeError, KeyboardInterrupt) as limit:
            return _best_before(limit, outcomes)
        try:
            outcome = _run_plan(task, form, plan, outcomes[-1] if outcomes else start)
        except TooLargeError:
            if outcomes or plan.is_size_a_guess:
                continue
            raise
        except (OutOfTimeError, KeyboardInterrupt) as limit:
            return _best_before(limit, outcomes)
        form.keep_cuts(outcome.method.state.pool.from_oracle)
        if not outcome.ending.is_unproved:
            return outcome
        outcomes.append(outcome)
    return min(outcomes, key=lambda outcome: outcome.rank)


def _best_before(limit: BaseException, outcomes: Sequence[Outcome]) -> Outcome:
    """For a limit that came while a plan was being set up."""
    if not outcomes:
        raise limit
    best = min(outcomes, key=lambda outcome: outcome.rank)
    return replace(best, ending=best.task.monitor.out_of_time if isinstance(limit, OutOfTimeError) else INTERRUPTED)


def run_preferred(
    compiled: Compiled, task: Task, first: Plan, plans: Iterable[Plan], start: Start, wants_point: bool
) -> Outcome:
    """For a search: the first plan runs past the cutoff, for its deeper cuts.

    The others run only if that finds no proof; or no feasible point, if it only `wants_point`.
    """
    outcome = run_plans(compiled, replace(task, cutoff=np.inf), [first], start)
    if not outcome.ending.is_unproved or outcome.bracket.bound >= task.cutoff:
        return outcome
    if wants_point and outcome.bracket.has_feasible_point:
        return outcome
    others = [plan for plan in plans if plan.method is not first.method]
    later = run_plans(compiled, task, others, start) if others else outcome
    return later if not later.ending.is_unproved or later.rank < outcome.rank else outcome


def _warm_start(task: Task, form: Formulation, plan: Plan) -> Start:
    if not plan.method.uses_box:
        return Start()
    forecast = task.request.warm_start.forecast(form.unlifted.start[: form.unlifted.n])
    return Start(*forecast) if forecast and plan.method.takes_forecasts and task.options.radius is None else Start()


def _start_after(last: Outcome, form: Formulation) -> Start:
    bracket = last.bracket
    if not (bracket.has_feasible_point and bracket.bound > -np.inf):
        return Start()  # its points may be very far out
    return Start(last.point, proof=bracket.proof if last.form is form else None)


def _run_plan(task: Task, form: Formulation, plan: Plan, last: Outcome | Start | None) -> Outcome:
    """From the best start at hand, and again from a cold one if that left no proof.

    A warm start or a quasi-Newton run can hit the optimum before any cuts surround it.
    """
    is_first = not isinstance(last, Outcome)
    start = _start_after(last, form) if isinstance(last, Outcome) else last or _warm_start(task, form, plan)
    outcome = run(task, form, plan, start)
    has_values = start.point is not None or np.isfinite(task.presolved.model.start).any()
    had_values = is_first and plan.method.uses_box and has_values
    was_warm = start.radii is not None or (had_values and not (form.program.is_opaque or task.options.textbook))
    ending = outcome.ending
    is_stuck = ending.status in (Status.STALLED, Status.OPTIMAL_INACCURATE) and ending not in (CLOSED, OVERDUE)
    if not (is_stuck and (was_warm or outcome.method.took_shortcuts)):
        return outcome
    try:
        cold = run(task, form, plan.without_shortcuts(), Start(np.zeros(form.unlifted.n)) if is_first else start)
    except (OutOfTimeError, KeyboardInterrupt) as limit:
        return _best_before(limit, [outcome])
    return outcome if cold.ending.status in LIMITS and outcome.rank <= cold.rank else cold
