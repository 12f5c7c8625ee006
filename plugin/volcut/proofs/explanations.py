"""What the message of an infeasible or an unbounded result says about the user's own model."""

from collections.abc import Callable, Sequence

import numpy as np

from volcut_oracles.model import Model
from volcut_oracles.structure.blame import shares
from volcut_oracles.support.arrays import Array

_NAMED = 5  # more would not be read
_SLIGHT = 1e-6  # beside the largest entry: what an interior-point method leaves in the place of a zero
_MOST_LOOKED_AT = 1000  # entries, of which all in one cone have the same name


def _largest_first(sizes: Array) -> Array:
    notable = np.flatnonzero(sizes > _SLIGHT * sizes.max(initial=0.0))
    rounded = np.round(sizes[notable] / sizes.max(initial=0.0) / _SLIGHT)  # so that ties keep the model's order
    return notable[np.argsort(-rounded, kind="stable")]


def _listed(words: Sequence[str]) -> str:
    return words[0] if len(words) == 1 else f"{', '.join(words[:-1])} and {words[-1]}"


def why_infeasible(model: Model, farkas: Array | None) -> str:
    """The sentences that follow the one about the proof."""
    advice = "volcut.find_conflict(model) finds a set of constraints and bounds that cannot all hold."
    names: dict[str, None] = {}
    for position in [] if farkas is None else _largest_first(shares(model, farkas))[:_MOST_LOOKED_AT].tolist():
        names[model.name(position)] = None
        if len(names) == _NAMED:
            break
    return f"Most weight is on {_listed(list(names))}. {advice}" if names else advice


def why_unbounded(ray: Array, names: Callable[[], Sequence[str]], maximises: bool) -> str:
    """`ray` and `names` have an entry for each of the user's variables."""
    message = f"The objective {'rises' if maximises else 'falls'} without end along a feasible ray"
    moving = _largest_first(np.abs(ray))
    if not len(moving):
        return f"{message}."
    known = names()
    moves = [f"{known[k]} goes to {'+' if ray[k] > 0 else '-'}inf" for k in moving[:_NAMED]]
    more = [f"{len(moving) - _NAMED:,} more run away"] if len(moving) > _NAMED else []
    return f"{message}, on which {_listed(moves + more)}."
