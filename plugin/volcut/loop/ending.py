"""How a run ends. That is no status yet: the judge has the last word."""

from dataclasses import dataclass

from volcut.proofs.multipliers import Proof
from volcut.result import Status
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import OutOfTimeError

LIMITS = (Status.INTERRUPTED, Status.STOPPED, Status.ITERATION_LIMIT, Status.NODE_LIMIT, Status.TIME_LIMIT)
UNPROVED = (Status.STALLED, Status.OPTIMAL_INACCURATE, Status.INFEASIBLE_INACCURATE, Status.UNBOUNDED_INACCURATE)


@dataclass(frozen=True, eq=False)
class Ending:
    status: Status
    """The status and the message stand unless the judge finds a proof."""
    message: str
    has_evidence: bool = False
    """Whether the run ended because it had all that a proof needs."""
    contradiction: Proof | None = None
    ray: Array | None = None

    @property
    def is_unproved(self) -> bool:
        """Whether another method should try."""
        return self.status in UNPROVED and not self.has_evidence


class Finished(Exception):
    """Leaves a run or a search from any depth."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


CUT_SHORT = (OutOfTimeError, KeyboardInterrupt, Finished)
"""What a limit raises in the middle of a step."""

CLOSED = Ending(Status.STALLED, "The gap was closed, but the proof does not hold up. Rescale the model.", True)
CUT_OFF = Ending(Status.CUT_OFF, "A bound from multipliers shows that no point is better than the cutoff.")
INTERRUPTED = Ending(Status.INTERRUPTED, "The solve was interrupted.")
STOPPED = Ending(Status.STOPPED, "The callback stopped the solve.")
OVERDUE = Ending(Status.STALLED, "The method fell far behind its estimate. Name it in `algorithm` to let it go on.")
STALLED = Ending(Status.STALLED, "Rounding errors stopped the progress. Rescale the model, or loosen tol.")


def with_contradiction(proof: Proof) -> Ending:
    return Ending(Status.INFEASIBLE_INACCURATE, "A contradiction was found, but it does not hold up.", True, proof)


def with_ray(ray: Array) -> Ending:
    return Ending(Status.UNBOUNDED_INACCURATE, "A ray was found, but it does not hold up.", True, ray=ray)
