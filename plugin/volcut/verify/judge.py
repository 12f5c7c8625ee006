"""From a certificate to a status and a bound. What fails gets a lesser status, and a message that says why."""

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from volcut.result import Status
from volcut.verify.bounds import contradiction, lower_bound, price
from volcut.verify.certificate import Certificate, Leaves, Source
from volcut.verify.gap import Gap
from volcut.verify.rays import is_ray
from volcut_oracles.model import Model
from volcut_oracles.model.audit import Original, audit_contradiction, audit_point, audit_ray
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.structure.far_points import FarPoint
from volcut_oracles.support.arrays import Array

NEGLIGIBLE = 1e-2
"""The share of `feas_tol` that a point may use without multipliers that price it."""


@dataclass(frozen=True)
class Judgement:
    status: Status
    message: str
    bound: float = -np.inf
    source: Source | None = None
    failed_audit: bool = False


def _failed_audit(fault: str) -> Judgement:
    message = f"On the model as you wrote it, {fault}. Rescale or centre the data."
    return Judgement(Status.STALLED, message, failed_audit=True)


@dataclass(frozen=True)
class Judge:
    model: Model
    """As it was translated."""
    program: Program
    """The same after presolve, with the `integers` among its variables."""
    integers: Array
    gap: Gap
    feas_tol: float
    original: Original | None
    """The model as the user wrote it. Plain functions are their own model."""

    @np.errstate(all="ignore")
    def __call__(self, certificate: Certificate, lesser: Status, reason: str) -> Judgement:
        """`lesser` and `reason` say how the work ended. They stand if the certificate proves nothing."""
        if lesser in (Status.TIME_LIMIT, Status.INTERRUPTED) and self.program.has_parts and self.gap.counts_noise:
            # Measuring the noise would take further rounds over the parts.
            return replace(self, gap=self.gap.without_noise())(certificate, lesser, reason)
        bound, source = self._bound(certificate)
        answer = certificate.answer
        if answer is None or not self._is_feasible(answer):
            return (
                self._infeasible(certificate, source) if bound == np.inf else Judgement(lesser, reason, bound, source)
            )
        if (
            certificate.ray is not None
            and self._is_whole(certificate.ray)
            and is_ray(self.program, answer.point, certificate.ray)
        ):
            return self._unbounded(certificate)
        if lesser is Status.UNBOUNDED_INACCURATE:
            return Judgement(lesser, reason)
        if not self.gap.admits(bound - answer.value, answer):
            message = "The best point lies below the bound, so it owes its value to rounding or to feas_tol."
            return Judgement(lesser, f"{reason} {message}")
        bound = min(bound, answer.value)
        if not self.gap.admits(answer.value - bound, answer):
            return Judgement(lesser, reason, bound, source)
        if self._owes_value_to_violation(certificate, answer):
            message = "The best point may owe its value to the feasibility tolerance. Lower feas_tol."
            return Judgement(Status.OPTIMAL_INACCURATE, message, bound, source)
        return self._optimal(certificate, answer, bound, source)

    def _bound(self, certificate: Certificate) -> tuple[float, Source | None]:
        """Infinite for a contradiction."""
        if certificate.contradiction and contradiction(certificate.contradiction, self.feas_tol).value > 0:
            return np.inf, "checked"
        if isinstance(evidence := certificate.bound, Leaves):
            return evidence.bound, evidence.source if evidence.bound > -np.inf else None
        bound = -np.inf if evidence is None else lower_bound(evidence).value
        return bound, "checked" if bound > -np.inf else None

    def _is_whole(self, z: Array) -> bool:
        return bool((z[self.integers] % 1 == 0).all())

    def _is_feasible(self, answer: Answer) -> bool:
        return answer.violation <= self.feas_tol and answer.value < np.inf and self._is_whole(answer.point)

    def _owes_value_to_violation(self, certificate: Certificate, answer: Answer) -> bool:
        """A point that uses the tolerance can lie below the optimum. That is an error like any other."""
        if not answer.violation or len(self.integers) == self.program.n:
            return False
        if certificate.prices is None:
            return answer.violation > NEGLIGIBLE * self.feas_tol
        return not self.gap.admits(price(self.program, answer.point, certificate.prices), answer)

    def _optimal(self, certificate: Certificate, answer: Answer, bound: float, source: Source | None) -> Judgement:
        if self.original is not None:
            point = certificate.slot_values
            assert point is not None
            admits = partial(self.gap.admits, answer=answer)
            far = FarPoint(self.model, point, self.feas_tol)
            fault = audit_point(self.original, point, self.feas_tol, answer.value, admits, far.caps)
            if fault := fault or far.hidden_violation:
                return _failed_audit(fault)
        whose = "the master solver's bound" if source == "master" else "a checked bound"
        return Judgement(Status.OPTIMAL, f"A feasible point and {whose} agree within the tolerance.", bound, source)

    def _infeasible(self, certificate: Certificate, source: Source | None) -> Judgement:
        point = certificate.slot_values
        if (
            self.original is not None
            and point is not None
            and (fault := audit_contradiction(self.original, point, self.feas_tol))
        ):
            return _failed_audit(fault)
        message = "The search ruled out every value of the integers."
        if certificate.contradiction:
            message = "Multipliers on the constraints add up to a contradiction."
        return Judgement(Status.INFEASIBLE, message, np.inf, source)

    def _unbounded(self, certificate: Certificate) -> Judgement:
        point, ray = certificate.slot_values, certificate.slot_ray
        if self.original is not None:
            assert point is not None and ray is not None
            fault = audit_ray(self.original, point, ray, self.feas_tol)
            if fault := fault or FarPoint(self.model, point, self.feas_tol).hidden_violation:
                return _failed_audit(fault)
        return Judgement(Status.UNBOUNDED, "The objective falls without end along a feasible ray.")


def of_bisection(highest_empty: Status | None, has_point: bool) -> Status:
    """CVXPY's bisection over levels has the word of its last level without a point, which was judged on its own.

    If there was none, the lowest level is the one that the user or the objective's sign gave.
    """
    if highest_empty in (Status.INFEASIBLE, None):
        return Status.OPTIMAL if has_point else Status.INFEASIBLE
    return Status.OPTIMAL_INACCURATE if has_point else Status.INFEASIBLE_INACCURATE
