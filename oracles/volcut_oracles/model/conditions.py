"""A user's model as a list of conditions, any subset of which can be translated as a model of its own.

A condition is a constraint or one entry of it, a bound, or the domain of the objective. A subset is a mask over them.
It is translated from the user's expressions, so nothing that is proved about it rests on a condition outside it.
"""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Protocol

import numpy as np

from volcut_oracles.model import Model
from volcut_oracles.model.audit import Original
from volcut_oracles.support.arrays import Array

NOBODY = -1
"""The owner of a row that belongs to no single condition."""
UNPRINTABLE = "..."
_LONGEST_TEXT = 60


@dataclass(frozen=True)
class Subset:
    """The translation of a subset. The model still has its objective, if that is among the conditions."""

    model: Model
    original: Original
    slots: Array
    names: Callable[[], list[str]]
    """Of the user's variables, which are in `slots`."""
    owners: Array
    """By dual position, the condition that the row comes from. It only guides the filter, so it may be a guess."""
    copy_values: Callable[[Array, Array], None]
    """Writes the user's variables from a point of this model into one of the whole model."""
    confirm: Callable[[Array, float], None] = lambda point, feas_tol: None
    """If the model only relaxes the subset: raises `NonconvexError` unless a point near this one is feasible."""
    doubt: str | None = None
    """Why a proof that the model is infeasible would not count."""


@dataclass(frozen=True)
class Cases:
    """Narrower models than a subset that cannot be decided as it is. A point of any is a point of the subset."""

    subsets: Iterator[Callable[[], Subset]]
    cover: bool = False
    """Whether they leave nothing out, so that the subset is infeasible if all are."""


class Conditions(Protocol):
    whole: Subset
    is_bound: Array
    """For each condition, whether it is a variable's own."""

    def subset(self, kept: Array) -> Subset:
        """Raises `ModelError` or `NonconvexError` if the subset is not a model that can be solved."""

    def cases(self, kept: Array, dropped: int) -> Cases:
        """For a subset that was decided until it lost the condition `dropped`."""

    def member(self, condition: int) -> tuple[Any, int | tuple[int, ...] | None, str]:
        """The user's object, the entry of it, and a name."""

    def text(self, condition: int) -> str:
        """What the condition says."""


def shortened(item: Any) -> str:
    try:
        text = " ".join(str(item).split())
    except RecursionError:  # deeper trees are solved than can be printed
        return UNPRINTABLE
    return text if len(text) <= _LONGEST_TEXT else f"{text[: _LONGEST_TEXT - 20]} ... {text[-15:]}"


def by_owner(values: Array, owners: Array, count: int) -> Array:
    """For each condition, the largest value among its rows; 0 if it has none."""
    found = np.zeros(count + 1)  # the last is for NOBODY
    np.maximum.at(found, owners, values)
    return found[:-1]
