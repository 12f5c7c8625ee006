"""The model as its user sees it, in which results, histories and the log are given."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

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
    whole: Callable[[Array], Array] | None = None
    """If the model is only the first stage of the caller's: the caller's point for one of its own."""
