"""The option `prices`: one more solve, with the integers fixed at the answer, gives the duals and nothing else."""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from volcut.loop.request import Request
from volcut.options import Options
from volcut.postsolve import Case, Solution
from volcut.report.unknowns import Unknowns
from volcut.result import Result, Status
from volcut_oracles.forms.fixed import FixedForm
from volcut_oracles.model import Model
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import Clock, OutOfTimeError
from volcut_oracles.support.errors import ModelError

Solve = Callable[[Model, Options, Unknowns, Request], Solution]

_OVERTIME = 1.0  # seconds past the time limit, so that a search that it ends may still get prices within its two
_LATE = "the time limit left no time for them."
_INTERRUPTED = "the solve was interrupted."
_WORK = ("oracle_calls", "newton_steps", "seconds")
_UNPRICED = (Status.UNBOUNDED, Status.UNBOUNDED_INACCURATE)


def _continuous(options: Options) -> Options:
    """The gaps, the limit on rounds, the callback, the master and a first stage are meant for the search."""
    seconds = None if options.time_limit is None else options.time_limit + _OVERTIME
    plain = replace(options, rel_gap=None, abs_gap=None, max_iters=None, callback=None, history=False)
    return replace(plain, time_limit=seconds, master="HIGHS", decompose=options.decompose is not False and "auto")


def _objection(case: Case, fixed: Solution) -> str | None:
    """Why the duals of that solve are not prices of the answer."""
    result, answer = fixed.result, case.certificate.answer
    assert answer is not None
    if result.status in (Status.TIME_LIMIT, Status.INTERRUPTED):
        return _LATE if result.status is Status.TIME_LIMIT else _INTERRUPTED
    if result.status is not Status.OPTIMAL or fixed.duals is None:
        return f"with its integers fixed, the model's status is {result.status}. {result.message}"
    if not case.judge.gap.admits(answer.value - result.fun, answer):
        return "with the same integers, another point is better by more than the gap."
    if not case.judge.gap.admits(result.lower_bound - answer.value, answer):
        return "the point lies below the optimum that its integers allow."
    return None


def _amended(solution: Solution, remark: str, duals: Array | None = None, work: Result | None = None) -> Solution:
    """The case is amended too, since an interface may have it judged again."""
    assert solution.case is not None
    case, result = solution.case, solution.result
    totals = {name: getattr(result, name) + getattr(work, name) for name in _WORK} if work else {}
    case = replace(case, work=replace(case.work, **totals), duals=duals, remark=remark)
    result = replace(result, message=result.message + remark, **totals)
    return replace(solution, result=result, duals=duals, case=case)


def priced(solution: Solution, solve: Solve, options: Options, unknowns: Unknowns, request: Request) -> Solution:
    """The solution of a model with integers, with duals if it has a feasible point, or else with the reason."""
    case, values, result = solution.case, solution.slot_values, solution.result
    if case is None or values is None or not np.isfinite(result.fun) or result.status in _UNPRICED:
        return solution

    def without(reason: str, work: Result | None = None) -> Solution:
        return _amended(solution, f" There are no prices: {reason}", work=work)

    if result.status is Status.INTERRUPTED:
        return without(_INTERRUPTED)
    options = _continuous(options)
    model = case.judge.model.copy()
    model.clock = Clock(options.deadline(request.log.started))
    request.log.note("Solving again with the integers fixed, for the prices.")
    try:
        form = FixedForm(model, values, request.implied_rows(values))
        fixed = solve(form.model, options, unknowns, Request(request.log))
    except OutOfTimeError:
        return without(_LATE)
    except KeyboardInterrupt:
        return without(_INTERRUPTED)
    except ModelError as error:
        return without(f"with its integers fixed, the model was refused. {error}")
    if objection := _objection(case, fixed):
        return without(objection, fixed.result)
    assert fixed.duals is not None
    remark = " The duals are those of the model with its integers fixed."
    return _amended(solution, remark, form.duals(fixed.duals), fixed.result)
