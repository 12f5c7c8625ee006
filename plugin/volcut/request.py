"""What an interface hands to the driver beside the model and the options."""

import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TextIO

import numpy as np

from volcut.loop.warm_start import WarmStart
from volcut.options import Options
from volcut.report.log import Log
from volcut_oracles.model.audit import Original
from volcut_oracles.support.arrays import Array


@dataclass(frozen=True)
class Unknowns:
    """How a caller sees the model's variables and objective."""

    slots: Array
    names: Callable[[], Sequence[str]]
    arrange: Callable[[Array], Array] = np.asarray
    """Gives a flat point, direction or normal the caller's shape."""
    maximises: bool = False
    original: Original | None = None
    """The model as the user wrote it, for the audit. Plain functions are their own model, and need none."""
    finish: Callable[[Array], Array] = np.asarray
    """The interface's last touch to the values by slot. It comes before the judge, who sees what the user gets."""


@dataclass(frozen=True)
class Request:
    streams: Sequence[TextIO] = ()
    """Where the log goes, whatever `verbose` says."""
    warm_start: WarmStart = field(default_factory=WarmStart)
    seconds_spent: float = 0.0
    """On translation. They count toward the time limit."""
    min_radius: float | None = None
    """In a search for any point: the radius of a ball that is too small to look for."""
    tau: float | None = None
    """Given if the unknown is a matrix within 0 ⪯ Y ⪯ I: the threshold for the selection of cuts."""

    def log(self, options: Options) -> Log:
        adds_stdout = options.verbose and sys.stdout not in self.streams
        return Log([*self.streams, sys.stdout] if adds_stdout else self.streams)

    def deadline(self, options: Options, started: float) -> float:
        return started + (np.inf if options.time_limit is None else options.time_limit) - self.seconds_spent
