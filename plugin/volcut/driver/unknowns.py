"""How a caller sees the model's variables and objective."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from volcut_oracles.arrays import Array
from volcut_oracles.audit import Original


@dataclass(frozen=True)
class Unknowns:
    slots: Array
    names: Callable[[], Sequence[str]]
    arrange: Callable[[Array], Array] = np.asarray
    """Gives a flat point, direction or normal the caller's shape."""
    maximises: bool = False
    original: Original | None = None
    """The model as the user wrote it, for the audit. Plain functions are their own model, and need none."""
