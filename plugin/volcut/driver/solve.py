"""From a model to its solution: presolve, choose a method, run the loop, and map the answer back."""

import sys
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from typing import TextIO

import numpy as np

from volcut.box import Box
from volcut.driver.formulation import Formulation
from volcut.driver.log import Log
from volcut.driver.loop import LIMITS, Counts, Ending, Loop
from volcut.driver.planning import Plan, make_plans, objective_parts, slacks_worth_removing
from volcut.driver.recorder import Recorder
from volcut.driver.scores import Scores
from volcut.driver.unknowns import Unknowns
from volcut.driver.warm_start import WarmStart
from volcut.history import FEW_VARIABLES
from volcut.methods.frame import MAX_DIMENSION
from volcut.methods.volumetric import Volumetric
from volcut.options import Options
from volcut.result import Result, Status
from volcut.search import Search
from volcut_oracles.arrays import Array
from volcut_oracles.audit import audit_point, audit_ray
from volcut_oracles.domains import pull_inside
from volcut_oracles.duals import argument_weights, constraint_duals, price_of_violations
from volcut_oracles.model import Model
from volcut_oracles.presolve.least_squares import compress_norms
from volcut_oracles.presolve.parts import split_objective
from volcut_oracles.presolve.slacks import Elimination, eliminate_slacks
from volcut_oracles.presolve.units import variable_units
from volcut_oracles.presolve.void_rows import drop_void_rows
from volcut_oracles.program import Program

_FAR = 1e12
_UNPROVED = (Status.STALLED, Status.OPTIMAL_INACCURATE)


@dataclass(frozen=True)
class Solution:
    result: Result
    slot_values: Array | None
    duals: Array | None
    """Optimal multipliers, Farkas multipliers, or after a limit those that prove the bound."""
    slot_ray: Array | None = None
    failed_audit: bool = False


def _describe(program: Program) -> str:
    kinds = [f"{block.count} {'' if block.is_affine else 'nonlinear '}{block.cone.label}" for block in program.blocks]
    bounded = int((np.isfinite(program.lower) | np.isfinite(program.upper)).sum())
    objective = "nonlinear" if program.levels else "linear"
    return (
        f"VOLCUT: {program.n} variables ({bounded} with bounds), a {objective} objective, "
        f"{len(program.graph.nodes)} array nodes over {program.entries:,} numbers.\n"
        f"Constraints: {', '.join(kinds[:6]) or 'none'}{', ...' * (len(kinds) > 6)}."
    )


@dataclass(frozen=True)
class Wishes:
    """What a caller asks beyond the options."""

    min_radius: float | None = None
    tau: float | None = None
    plan: Plan | None = None
    warm_start: WarmStart = field(default_factory=WarmStart)
    may_hurry: bool = True
    absolute_gap: float = 0.0
    """A gap that is small enough whatever the tolerance says."""
    seconds_spent: float = 0.0
    """On translation. They count toward the time limit."""


@dataclass(frozen=True)
class _Attempt:
    plan: Plan
    form: Formulation
    search: Search
    scores: Scores
    ending: Ending

    @property
    def rank(self) -> tuple[float, float]:
        """Lower is better."""
        return self.scores.value - self.scores.lower, self.scores.value


def form_price(form: Formulation):  # type: ignore[no-untyped-def]
    def price(answer, proof):  # type: ignore[no-untyped-def]
        duals = constraint_duals(form.program, proof.cuts, proof.weights, proof.reduced_costs)
        return price_of_violations(form.judge, answer.point, duals)

    return price


def _run(
    plan: Plan,
    model: Model,
    judge: Program,
    last: _Attempt | None,
    options: Options,
    wishes: Wishes,
    counts: Counts,
    log: Log,
    recorder: Recorder | None,
) -> _Attempt:
    """Run one method. It starts from the last one's best point, and keeps its cuts if the form is the same."""
    log.note(f"Method: {plan}.")
    inherits = last is not None and last.plan.lifted == plan.lifted
    form = last.form if last and inherits else Formulation(model, judge, plan.lifted, options.executor)
    program = form.program
    plan.method.check_size(program)
    if last and last.scores.best:
        program.start[: judge.n] = last.scores.best.point[: judge.n]
    guess = None if last else wishes.warm_start.guess(program.start[: judge.n])
    if options.radius is None and guess and plan.method is Volumetric:
        program.start[: judge.n] = np.clip(guess[0], judge.lower[: judge.n], judge.upper[: judge.n])
        box = Box(program, guess[1], 1.0, is_given=True)
        box.is_forecast = True
    elif options.radius is None:
        units = np.maximum(variable_units(model), np.abs(program.start[: judge.n]))
        box = Box(program, units, plan.method.first_radius)
    else:
        box = Box(program, np.ones(judge.n), options.radius, is_given=True)
    search, scores = (
        Search(program, box, plan.method.held_blocks(program)),
        Scores(options, wishes.absolute_gap, form_price(form)),
    )
    search.min_radius, search.tau, search.secants = wishes.min_radius, wishes.tau, wishes.warm_start.secants
    search.may_hurry, search.has_hurried = wishes.may_hurry, box.is_forecast
    search.deadline = log.started + (
        np.inf if options.time_limit is None else options.time_limit - wishes.seconds_spent
    )
    if last and inherits:
        search.add([(last.search.cuts[last.search.permanent :], None)])
        scores.proof = last.scores.proof
    ending = Loop(form, plan.method(search, options), scores, counts, log, recorder).run()
    attempt = _Attempt(plan, form, search, scores, ending)
    has_head_start = last is None and np.isfinite(model.start).any() and not (program.is_opaque or options.textbook)
    if wishes.may_hurry and ending.status in _UNPROVED and (search.has_hurried or has_head_start):
        # At the optimum itself the set has no room left, before any cuts surround the point.
        cold, again = model.copy(), replace(plan, reason="its shortcuts ended without a proof")
        cold.start, judge.start = np.full(judge.n, np.nan), np.clip(np.zeros(judge.size), judge.lower, judge.upper)
        wishes = replace(wishes, may_hurry=False, warm_start=WarmStart())
        second = _run(again, cold, judge, last, options, wishes, counts, log, recorder)
        return attempt if second.ending.status in LIMITS and attempt.rank <= second.rank else second
    return attempt


def solve(
    model: Model, options: Options, unknowns: Unknowns, wishes: Wishes | None = None, streams: Sequence[TextIO] = ()
) -> Solution:
    """Solve a model. The log goes to the `streams`."""
    if options.verbose and sys.stdout not in streams:
        streams = [*streams, sys.stdout]
    log, counts, wishes = Log(streams), Counts(), wishes or Wishes()
    with np.errstate(all="ignore"):
        elimination = eliminate_slacks(
            drop_void_rows(model), MAX_DIMENSION, lambda left: slacks_worth_removing(left, options)
        )
        if elimination.steps:
            log.note(f"Presolve: {len(model.variables) - len(elimination.model.variables)} slack variables eliminated.")
        model = split_objective(compress_norms(elimination.model), objective_parts(options))
        judge = Program(model)
        # The duals of eliminated rows come from replaying cuts, which only works for the winner of a maximum.
        judge.takes_runners_up &= not elimination.steps and not options.textbook
        log.note(_describe(judge))
        is_traced = options.history or options.callback is not None
        recorder = Recorder(options, unknowns, elimination, log.started) if is_traced else None
        may_lift = not elimination.steps and not (options.history and len(unknowns.slots) <= FEW_VARIABLES)
        attempts: list[_Attempt] = []
        for plan in [wishes.plan] if wishes.plan else make_plans(model, judge, options, may_lift):
            attempts.append(
                _run(plan, model, judge, attempts[-1] if attempts else None, options, wishes, counts, log, recorder)
            )
            if attempts[-1].ending.status not in (
                *_UNPROVED,
                Status.INFEASIBLE_INACCURATE,
                Status.UNBOUNDED_INACCURATE,
            ):
                break
        else:
            attempts.sort(key=lambda attempt: attempt.rank, reverse=True)
        solution = _solution(attempts[-1], elimination, counts, log, unknowns, recorder)
        solution = _audited(solution, unknowns, options)
    if solution.result.status is Status.OPTIMAL and solution.slot_values is not None:
        wishes.warm_start.record(solution.slot_values[model.variables])
    log.note(f"Status: {solution.result.status}. {solution.result.message}")
    return solution


def _audited(solution: Solution, unknowns: Unknowns, options: Options) -> Solution:
    result, point = solution.result, solution.slot_values
    if unknowns.original is None or point is None or result.status not in (Status.OPTIMAL, Status.UNBOUNDED):
        return solution
    if result.ray is None:
        gap = (options.tol or 1e-6) * max(1.0, abs(result.fun))
        fault = audit_point(unknowns.original, point, result.fun, gap, options.feas_tol)
    else:
        fault = audit_ray(unknowns.original, point, solution.slot_ray, options.feas_tol)
    if fault is None:
        return solution
    message = f"On the model as you wrote it, {fault}. Rescale or centre the data."
    result = replace(result, status=Status.STALLED, message=message, lower_bound=-np.inf, ray=None)
    return replace(solution, result=result, failed_audit=True)


def _solution(
    attempt: _Attempt, elimination: Elimination, counts: Counts, log: Log, unknowns: Unknowns, recorder: Recorder | None
) -> Solution:
    form, ending, scores = attempt.form, attempt.ending, attempt.scores
    judge, best, status = form.judge, scores.best, ending.status
    feasible, values, ray = scores.is_feasible(best), None, None
    if status not in (Status.INFEASIBLE, Status.INFEASIBLE_INACCURATE, Status.TOO_SMALL):
        x = (pull_inside(judge, best.point) if best else judge.start)[: judge.n]
        values = elimination.values(x)
        if ending.ray is not None:
            far = _FAR * (1 + np.abs(x).max())
            ray = (
                (elimination.values(x + far * ending.ray) - values) / far
                if elimination.steps
                else elimination.values(ending.ray)
            )
    proof = ending.certificate or (scores.proof if values is not None and ray is None else None)
    value = scores.value
    result = Result(
        status=status,
        message=ending.message + ("" if feasible or values is None else " The point given is not feasible."),
        x=None if values is None else unknowns.arrange(values[unknowns.slots]),
        fun=value,
        lower_bound=min(proof.bound if proof else -np.inf, value),
        ray=None if ray is None else unknowns.arrange(ray[unknowns.slots]),
        algorithm=attempt.plan.method.name,
        rounds=counts.rounds,
        oracle_calls=counts.calls,
        newton_steps=counts.newton_steps,
        max_cuts_held=counts.rows,
        seconds=log.seconds,
        history=recorder.history(judge) if recorder else None,
    )
    if proof is None:
        return Solution(result, values, None, ray)
    duals = constraint_duals(form.program, proof.cuts, proof.weights, proof.reduced_costs)
    if elimination.steps:
        elimination.add_duals(duals, argument_weights(judge, proof.cuts, proof.weights), float(proof is scores.proof))
    return Solution(result, values, duals)
