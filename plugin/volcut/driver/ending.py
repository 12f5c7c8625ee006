"""How a run ends."""

from dataclasses import dataclass

from volcut.proofs.checker import Proof
from volcut.result import Status
from volcut_oracles.arrays import Array

LIMITS = (Status.INTERRUPTED, Status.STOPPED, Status.ITERATION_LIMIT, Status.NODE_LIMIT, Status.TIME_LIMIT)
UNPROVED = (Status.STALLED, Status.OPTIMAL_INACCURATE, Status.INFEASIBLE_INACCURATE, Status.UNBOUNDED_INACCURATE)


@dataclass(frozen=True)
class Ending:
    status: Status
    message: str
    certificate: Proof | None = None
    """The proof of infeasibility."""
    ray: Array | None = None


OPTIMAL = Ending(Status.OPTIMAL, "A feasible point and a bound from multipliers agree within the tolerance.")
CUT_OFF = Ending(Status.CUT_OFF, "A bound from multipliers shows that no point is better than the cutoff.")
INTERRUPTED = Ending(Status.INTERRUPTED, "The solve was interrupted.")
OVERDUE = Ending(Status.STALLED, "The method fell far behind its estimate. Name it in `algorithm` to let it go on.")
STALLED = Ending(Status.STALLED, "Rounding errors stopped the progress. Rescale the model, or loosen tol.")


def infeasible(certificate: Proof) -> Ending:
    return Ending(Status.INFEASIBLE, "Multipliers on the constraints add up to a contradiction.", certificate)


def unbounded(ray: Array) -> Ending:
    return Ending(Status.UNBOUNDED, "The objective falls without end along a feasible ray.", ray=ray)
