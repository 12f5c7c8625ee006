"""From what a route claims, back to the model before presolve, and on to the judge."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from volcut.loop.ending import Ending
from volcut.loop.monitor import Monitor
from volcut.loop.run import Outcome
from volcut.options import Options
from volcut.proofs.explanations import why_infeasible, why_unbounded
from volcut.proofs.multipliers import Proof
from volcut.report.events import Counts
from volcut.report.unknowns import Unknowns
from volcut.result import Result, Status
from volcut.verify.certificate import Certificate, Combination, Leaves
from volcut.verify.gap import Gap
from volcut.verify.judge import Judge
from volcut_oracles.external.remote import blocks_in_parts
from volcut_oracles.model import Model
from volcut_oracles.oracle.duals import argument_weights, constraint_duals
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.oracle.repairs import pull_inside
from volcut_oracles.presolve.pipeline import Presolved
from volcut_oracles.presolve.step import Pressure
from volcut_oracles.support.arrays import Array, padded

_WITHOUT_POINT = (Status.INFEASIBLE, Status.INFEASIBLE_INACCURATE, Status.TOO_SMALL)


@dataclass(frozen=True)
class Claim:
    """What the loop or a search has found, about the presolved model."""

    ending: Ending
    algorithm: str
    route: str
    presolved: Presolved
    program: Program
    gap: Gap
    answer: Answer | None
    point: Array | None
    """To report. Without an answer it is only a guess."""
    bound: Combination | Leaves | None
    prices: Combination | None
    duals: Callable[[], Array | None] = lambda: None
    blocks: int = 0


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
    remark: str = ""
    """For the end of the message."""

    def judged(self) -> "Solution":
        certificate = self.certificate
        unknowns = self.unknowns
        judgement = self.judge(certificate, self.ending.status, self.ending.message)
        values = None if judgement.status in _WITHOUT_POINT else certificate.slot_values
        ray = certificate.slot_ray if judgement.status is Status.UNBOUNDED else None
        answer = certificate.answer
        is_feasible = answer is not None and answer.violation <= self.judge.feas_tol and answer.value < np.inf
        warning = "" if values is None or is_feasible else " The point given is not feasible."
        result = replace(
            self.work,
            status=judgement.status,
            message=judgement.message + warning + self.remark,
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
    slot_values: Array | None = None
    slot_ray: Array | None = None
    duals: Array | None = None
    """Optimal multipliers, Farkas multipliers, or after a limit those that prove the bound.

    With integers they are prices, and are followed by the optimum's slope in each integer.
    """
    failed_audit: bool = False
    case: Case | None = None
    """For an interface that moves the point, and so must have it judged again."""


def claim_of(outcome: Outcome) -> Claim:
    """That of a run of the loop."""
    ending = outcome.ending
    program = outcome.unlifted
    bracket = outcome.bracket
    answer = bracket.incumbent if ending.ray is None or program.is_opaque else bracket.modest
    evidence = bracket.proof.evidence if bracket.proof else None
    if ending.contradiction:
        answer = evidence = None
    point = (program.start if answer is None else answer.point)[: program.n]
    names = outcome.method.name, outcome.method.route
    task = outcome.task
    return Claim(
        ending, *names, task.presolved, program, task.gap, answer, point, evidence, evidence, lambda: _duals(outcome)
    )


def _duals(outcome: Outcome) -> Array | None:
    ending = outcome.ending
    has_point = ending.status not in _WITHOUT_POINT and ending.ray is None
    proof = ending.contradiction or (outcome.bracket.proof if has_point else None)
    if proof is None:
        return None
    return duals_of(
        proof, outcome.method.state.program, outcome.unlifted, outcome.task.presolved, bool(ending.contradiction)
    )


def duals_of(proof: Proof, program: Program, unlifted: Program, presolved: Presolved, is_farkas: bool) -> Array:
    """Of the model before presolve, from a proof on a `program` that is some form of the unlifted one."""
    duals = constraint_duals(program, proof.cuts, proof.weights, proof.reduced_costs)
    pressure = Pressure(lambda: argument_weights(unlifted, proof.cuts, proof.weights), float(not is_farkas))
    return presolved.duals(duals, pressure)


def _inside_domains(program: Program, x: Array, integers: Array) -> Array:
    if len(integers):
        is_integer = np.isin(np.arange(len(x)), integers)
        program = program.within(np.where(is_integer, x, -np.inf), np.where(is_integer, x, np.inf))
    return pull_inside(program, padded(x, program.size))[: len(x)]


def _certificate(claim: Claim, integers: Array, unknowns: Unknowns) -> Certificate:
    ending = claim.ending
    program = claim.program
    presolved = claim.presolved
    if claim.answer is None and ending.contradiction:
        evidence = ending.contradiction.evidence
        nearest = np.clip(evidence.near[: program.n], program.lower[: program.n], program.upper[: program.n])
        return Certificate(slot_values=presolved.values(nearest), bound=claim.bound, contradiction=evidence)
    if claim.point is None:
        return Certificate(bound=claim.bound)
    x = _inside_domains(program, claim.point, integers) if claim.answer and unknowns.original else claim.point
    slot_ray = None if ending.ray is None else presolved.ray(x, ending.ray)
    values = unknowns.finish(presolved.values(x))
    answer = claim.answer and presolved.valued(claim.answer, values)
    return Certificate(answer, values, claim.bound, claim.prices, ray=ending.ray, slot_ray=slot_ray)


def unjudged(ending: Ending, algorithm: str, route: str | None, counts: Counts, seconds: float) -> Result:
    """A result that claims nothing."""
    return Result(
        status=ending.status,
        message=ending.message,
        x=None,
        fun=np.inf,
        lower_bound=-np.inf,
        ray=None,
        algorithm=algorithm,
        route=route,
        rounds=counts.rounds,
        oracle_calls=counts.calls,
        newton_steps=counts.newton_steps,
        max_cuts_held=counts.most_rows,
        nodes=counts.nodes,
        seconds=seconds,
    )


def postsolve(claim: Claim, model: Model, options: Options, unknowns: Unknowns, monitor: Monitor) -> Case:
    reduced = claim.presolved.model
    integers = np.sort(reduced.columns()[reduced.integers])
    judge = Judge(model, claim.program, integers, claim.gap, options.feas_tol, unknowns.original)
    work = unjudged(claim.ending, claim.algorithm, claim.route, monitor.counts, monitor.seconds)
    work = replace(work, history=monitor.history(), blocks=claim.blocks or blocks_in_parts(model))
    return Case(judge, _certificate(claim, integers, unknowns), claim.ending, unknowns, work, claim.duals())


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
