"""What an interface hands to `solve` beside the model and the options."""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from volcut.loop.warm_start import WarmStart
from volcut.report.log import Logbook
from volcut_oracles.support.arrays import Array


@dataclass(frozen=True)
class Request:
    log: Logbook = field(default_factory=Logbook)
    """The time limit counts from its start."""
    warm_start: WarmStart = field(default_factory=WarmStart)
    first_stage: Array | None = None
    """The slots of the variables that the option `decompose` names."""
    implied_rows: Callable[[Array], Array] = lambda _: np.zeros(0, dtype=np.intp)
    """For a point by slot, the duals' positions of hidden rows that the others imply once its integers are fixed."""
    min_radius: float | None = None
    """In a search for any point: the radius of a ball that is too small to look for."""
    tau: float | None = None
    """Given if the unknown is a matrix within 0 ⪯ Y ⪯ I: the threshold for the selection of cuts."""
