"""How a run ends."""

from dataclasses import dataclass

from volcut.proofs.checker import Proof
from volcut.result import Status
from volcut_oracles.arrays import Array

LIMITS = (Status.INTERRUPTED, Status.STOPPED, Status.ITERATION_LIMIT, Status.TIME_LIMIT)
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
