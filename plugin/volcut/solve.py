"""The one entry, for any model: presolve, plan, run, postsolve, verify."""

from collections.abc import Callable, Sequence
from contextlib import ExitStack
from functools import partial

import numpy as np

from volcut.decomposition.choice import Choice, choose, is_asked
from volcut.decomposition.run import Decomposition
from volcut.integers.prices import priced
from volcut.integers.search import Search
from volcut.loop.monitor import Monitor
from volcut.loop.request import Request
from volcut.masters.through_cvxpy import check_master
from volcut.options import Options
from volcut.planning.attempts import Attempt, Way, best_attempt, run_plans
from volcut.planning.compiled import Compiled
from volcut.planning.planner import Planner
from volcut.postsolve import Claim, Solution, claim_of, explained, postsolve
from volcut.report.unknowns import Unknowns
from volcut.result import Status
from volcut_oracles.model import Model
from volcut_oracles.presolve.pipeline import INTEGER_STEPS, STEPS
from volcut_oracles.presolve.step import Step
from volcut_oracles.support.clock import in_force
from volcut_oracles.support.process import one_blas_thread


@np.errstate(all="ignore")
def solve(model: Model, options: Options, unknowns: Unknowns, request: Request) -> Solution:
    check_master(options.master, has_integers=bool(len(model.integers)))
    judged = partial(_judged, INTEGER_STEPS if len(model.integers) else STEPS)
    solution = judged(model, options, unknowns, request)
    if options.prices and len(model.integers):
        solution = priced(solution, judged, options, unknowns, request)
    request.log.note(f"Status: {solution.result.status}. {solution.result.message}")
    return solution


def _judged(steps: Sequence[Step], model: Model, options: Options, unknowns: Unknowns, request: Request) -> Solution:
    monitor = Monitor(options, unknowns, request.log)

    def attempt(timed: Model, way: Way) -> Attempt:
        with ExitStack() as limited:
            limited.enter_context(one_blas_thread())
            compiled = Compiled(timed, way.steps, options, unknowns, request.log)
            choice = _decomposed(compiled, request) if way.may_decompose else None
            run = Decomposition(compiled, choice, monitor).run if choice else _plan(compiled, request, monitor)
            if not (compiled.is_small or choice):
                limited.close()
            claim = run()
            limited.enter_context(one_blas_thread())
            case = postsolve(claim, model, options, unknowns, monitor)
            return Attempt(compiled, claim, case.judged())

    _, claim, solution = best_attempt(attempt, model, monitor, steps, is_asked(options))
    if solution.result.status is Status.OPTIMAL and claim.point is not None and not len(model.integers):
        request.warm_start.record(claim.point)
    return explained(solution, model, unknowns)


def _decomposed(compiled: Compiled, request: Request) -> Choice | None:
    with in_force(compiled.presolved.model.clock.deadline):
        return choose(compiled, request.first_stage)


def _plan(compiled: Compiled, request: Request, monitor: Monitor) -> Callable[[], Claim]:
    if len(compiled.presolved.model.integers):
        return Search(compiled, monitor).run
    task = compiled.task(compiled.options, request, monitor)
    planner = Planner(compiled, task)
    return lambda: claim_of(run_plans(compiled, task, planner.plans()))
