"""From the outcome of a run back to the model before presolve, and on to the judge."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from volcut.loop.ending import UNPROVED, Ending
from volcut.loop.run import Outcome
from volcut.proofs.explanations import why_infeasible, why_unbounded
from volcut.report.monitor import Monitor
from volcut.request import Unknowns
from volcut.result import Result, Status
from volcut.verify.certificate import Certificate
from volcut.verify.judge import Judge
from volcut_oracles.model import Model
from volcut_oracles.oracle.duals import argument_weights, constraint_duals
from volcut_oracles.oracle.repairs import pull_inside
from volcut_oracles.presolve.pipeline import SAFE_STEPS, Presolved, without_discounts
from volcut_oracles.presolve.step import Pressure, Step
from volcut_oracles.support.arrays import Array

_WITHOUT_POINT = (Status.INFEASIBLE, Status.INFEASIBLE_INACCURATE, Status.TOO_SMALL)


@dataclass(frozen=True)
class Case:
    """All that goes before the judge."""

    judge: Judge
    certificate: Certificate
    ending: Ending
    unknowns: Unknowns
    work: Result
    """The counts and the history. What else it says is replaced."""
    duals: Array | None = None

    def judged(self) -> "Solution":
        certificate = self.certificate
        unknowns = self.unknowns
        judgement = self.judge(certificate, self.ending.status, self.ending.message)
        values = None if judgement.status in _WITHOUT_POINT else certificate.slot_values
        ray = certificate.slot_ray if judgement.status is Status.UNBOUNDED else None
        answer = certificate.answer
        is_feasible = answer is not None and answer.violation <= self.judge.feas_tol and answer.value < np.inf
        result = replace(
            self.work,
            status=judgement.status,
            message=judgement.message + ("" if values is None or is_feasible else " The point given is not feasible."),
            x=None if values is None else unknowns.arrange(values[unknowns.slots]),
            fun=answer.value if answer and is_feasible else np.inf,
            lower_bound=judgement.bound,
            bound_source=judgement.source,
            ray=None if ray is None else unknowns.arrange(ray[unknowns.slots]),
        )
        return Solution(result, values, ray, self.duals, judgement.failed_audit, self)


@dataclass(frozen=True)
class Solution:
    result: Result
    slot_values: Array | None
    slot_ray: Array | None
    duals: Array | None
    """Optimal multipliers, Farkas multipliers, or after a limit those that prove the bound."""
    failed_audit: bool = False
    case: Case | None = None
    """For an interface that moves the point, and so must have it judged again."""


def next_steps(solution: Solution, presolved: Presolved, steps: Sequence[Step]) -> tuple[tuple[Step, ...], str] | None:
    """If presolve may be why the judge found no proof: the steps for another solve, and how that differs."""
    if presolved.lowers_objective and solution.result.status in UNPROVED:
        return without_discounts(steps), "with the huge costs as they are"
    if solution.failed_audit and presolved.reductions and steps != SAFE_STEPS:
        return SAFE_STEPS, "without presolve"
    return None


def unjudged(ending: Ending, **work: Any) -> Result:
    """A result that claims nothing."""
    return Result(
        status=ending.status, message=ending.message, x=None, fun=np.inf, lower_bound=-np.inf, ray=None, **work
    )


def _duals(outcome: Outcome, presolved: Presolved) -> Array | None:
    ending = outcome.ending
    has_point = ending.status not in _WITHOUT_POINT and ending.ray is None
    proof = ending.contradiction or (outcome.bracket.proof if has_point else None)
    if proof is None:
        return None
    duals = constraint_duals(outcome.method.state.program, proof.cuts, proof.weights, proof.reduced_costs)
    pressure = Pressure(
        lambda: argument_weights(outcome.unlifted, proof.cuts, proof.weights),
        objective_weight=float(ending.contradiction is None),
    )
    return presolved.duals(duals, pressure)


def _certificate(outcome: Outcome, presolved: Presolved, unknowns: Unknowns) -> Certificate:
    ending = outcome.ending
    program = outcome.unlifted
    answer = outcome.bracket.incumbent if ending.ray is None or program.is_opaque else outcome.bracket.modest
    if ending.contradiction:
        evidence = ending.contradiction.evidence
        nearest = np.clip(evidence.near[: program.n], program.lower[: program.n], program.upper[: program.n])
        return Certificate(slot_values=presolved.values(nearest), contradiction=evidence)
    z = program.start if answer is None else answer.point
    x = (pull_inside(program, z) if answer and unknowns.original else z)[: program.n]
    bound = outcome.bracket.proof.evidence if outcome.bracket.proof else None
    slot_ray = None if ending.ray is None else presolved.ray(x, ending.ray)
    values = unknowns.finish(presolved.values(x))
    return Certificate(
        answer and presolved.valued(answer, values), values, bound, bound, ray=ending.ray, slot_ray=slot_ray
    )


def postsolve(outcome: Outcome, presolved: Presolved, unknowns: Unknowns, monitor: Monitor, judge: Judge) -> Case:
    work = unjudged(
        outcome.ending,
        algorithm=outcome.method.name,
        rounds=monitor.rounds,
        oracle_calls=monitor.calls,
        newton_steps=monitor.newton_steps,
        max_cuts_held=monitor.most_rows,
        seconds=monitor.log.seconds,
        history=monitor.recorder.history() if monitor.recorder else None,
    )
    certificate = _certificate(outcome, presolved, unknowns)
    return Case(judge, certificate, outcome.ending, unknowns, work, _duals(outcome, presolved))


def explained(solution: Solution, model: Model, unknowns: Unknowns) -> Solution:
    """With a message that names what makes the user's model infeasible or unbounded. Plain functions have no names."""
    result = solution.result
    if unknowns.original is None:
        return solution
    if result.status is Status.INFEASIBLE:
        message = f"{result.message} {why_infeasible(model, solution.duals)}"
    elif result.status is Status.UNBOUNDED and solution.slot_ray is not None:
        message = why_unbounded(solution.slot_ray[unknowns.slots], unknowns.names, unknowns.maximises)
    else:
        return solution
    return replace(solution, result=replace(result, message=message))
