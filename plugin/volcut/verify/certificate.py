"""What is handed to the judge. It holds no tolerance and no estimate of an error: the claimant brings no excuses."""

from dataclasses import dataclass
from typing import Literal

from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.support.arrays import Array

Source = Literal["checked", "master"]


@dataclass(frozen=True, eq=False)
class Combination:
    """Multipliers on a program's cuts. Only those on equalities may be negative."""

    program: Program
    cuts: Cuts
    weights: Array
    near: Array
    """Any point. One close to the answer guards against cancellation, and so gives the best bound."""


@dataclass(frozen=True)
class Leaves:
    """The least bound over the leaves of a search; infinite if none holds a point.

    Each was made by `safe_bound` when its leaf was closed, unless the source is "master". Keeping each leaf's
    multipliers would take more memory than the tree.
    """

    bound: float
    source: Source


@dataclass(frozen=True, eq=False)
class Certificate:
    """Any part may be missing. Points and rays are those of the presolved model, but for the two by slot."""

    answer: Answer | None = None
    """What the oracle said about the best point."""
    slot_values: Array | None = None
    """That point as the user gets it."""
    bound: Combination | Leaves | None = None
    prices: Combination | None = None
    """Multipliers that prove the point optimal, with its integers fixed. They tell what its violations are worth."""
    contradiction: Combination | None = None
    ray: Array | None = None
    slot_ray: Array | None = None
