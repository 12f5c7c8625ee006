"""From the outcome of a run back to the model before presolve, and the audit on the user's own."""

from dataclasses import dataclass, replace

import numpy as np

from volcut.driver.monitor import Monitor
from volcut.driver.request import Unknowns
from volcut.driver.run import Outcome
from volcut.options import DEFAULT_TOL
from volcut.proofs.explanations import why_infeasible, why_unbounded
from volcut.result import Result, Status
from volcut.search.accuracy import Accuracy
from volcut_oracles.arrays import Array
from volcut_oracles.audit import audit_point, audit_ray
from volcut_oracles.domains import pull_inside
from volcut_oracles.duals import argument_weights, constraint_duals
from volcut_oracles.model import Model
from volcut_oracles.presolve.pipeline import Presolved
from volcut_oracles.presolve.step import Pressure

_WITHOUT_POINT = (Status.INFEASIBLE, Status.INFEASIBLE_INACCURATE, Status.TOO_SMALL)


@dataclass(frozen=True)
class Solution:
    result: Result
    slot_values: Array | None
    slot_ray: Array | None
    duals: Array | None
    """Optimal multipliers, Farkas multipliers, or after a limit those that prove the bound."""
    failed_audit: bool = False

    def after_failed_audit(self, fault: str) -> "Solution":
        """With a lesser status, and no claim that the proof made."""
        message = f"On the model as you wrote it, {fault}. Rescale or centre the data."
        result = replace(self.result, status=Status.STALLED, message=message, lower_bound=-np.inf, ray=None)
        return replace(self, result=result, slot_ray=None, failed_audit=True)


def _duals(outcome: Outcome, presolved: Presolved) -> Array | None:
    ending = outcome.ending
    has_point = ending.status not in _WITHOUT_POINT and ending.ray is None
    proof = ending.certificate or (outcome.bracket.proof if has_point else None)
    if proof is None:
        return None
    duals = constraint_duals(outcome.method.search.program, proof.cuts, proof.weights, proof.reduced_costs)
    pressure = Pressure(
        lambda: argument_weights(outcome.unlifted, proof.cuts, proof.weights),
        objective_weight=float(ending.certificate is None),
    )
    return presolved.duals(duals, pressure)


def postsolve(outcome: Outcome, presolved: Presolved, unknowns: Unknowns, monitor: Monitor) -> Solution:
    ending = outcome.ending
    bracket = outcome.bracket
    program = outcome.unlifted
    values = ray = None
    if ending.status not in _WITHOUT_POINT:
        x = (pull_inside(program, bracket.incumbent.point) if bracket.incumbent else program.start)[: program.n]
        values = presolved.values(x)
        ray = None if ending.ray is None else presolved.ray(x, ending.ray)

    bound = np.inf if ending.certificate else bracket.lower if values is not None and ray is None else -np.inf
    if ending.status is Status.UNBOUNDED_INACCURATE:
        bound = -np.inf  # a slope that the checker took for rounding was none
    warning = "" if values is None or bracket.has_feasible_point else " The point given is not feasible."
    result = Result(
        status=ending.status,
        message=ending.message + warning,
        x=None if values is None else unknowns.arrange(values[unknowns.slots]),
        fun=bracket.value,
        lower_bound=min(bound, bracket.value),
        ray=None if ray is None else unknowns.arrange(ray[unknowns.slots]),
        algorithm=outcome.method.name,
        rounds=monitor.rounds,
        oracle_calls=monitor.calls,
        newton_steps=monitor.newton_steps,
        max_cuts_held=monitor.most_rows,
        seconds=monitor.log.seconds,
        history=monitor.recorder.history() if monitor.recorder else None,
    )
    return Solution(result, values, ray, _duals(outcome, presolved))


def audited(solution: Solution, unknowns: Unknowns, accuracy: Accuracy, feas_tol: float) -> Solution:
    """The solution, if the user's own model bears it out; else one with a lesser status."""
    original = unknowns.original
    point = solution.slot_values
    if original is None or point is None or solution.result.status not in (Status.OPTIMAL, Status.UNBOUNDED):
        return solution
    if solution.slot_ray is None:
        value = solution.result.fun
        gap = max(accuracy.required_gap(value), DEFAULT_TOL * accuracy.scale)
        fault = audit_point(original, point, value, gap, feas_tol)
    else:
        fault = audit_ray(original, point, solution.slot_ray, feas_tol)
    return solution if fault is None else solution.after_failed_audit(fault)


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
