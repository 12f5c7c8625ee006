"""Early incumbents: rounding, a dive from the root, and swaps around the best point. They close no node."""

from dataclasses import replace

import numpy as np

from volcut.integers.bounding import Bounding, Visit
from volcut.integers.relaxing import Relaxing
from volcut.integers.state import SearchState
from volcut.integers.tree import TreeNode, fractional
from volcut_oracles.support.arrays import Array

_MOST_DIVED = 40  # steps
_AT_ONCE = 0.15  # the share of the fractional integers that a step fixes
_MOST_SWAPS = 8  # tries
_FREED = 4  # binaries of the incumbent, and as many of the root's favourites beside them, in a try


def round_largest(state: SearchState, z: Array) -> None:
    """Try the binaries with the largest fractions on, as many as the fractions add up to, and the others off."""
    lower, upper = state.whole_limits()
    binaries = state.oracle.integers[upper - lower == 1]
    fractions = z[binaries] - lower[upper - lower == 1]
    is_on = np.argsort(np.argsort(-fractions, kind="stable")) < np.round(fractions.sum())
    rounded = z.copy()
    rounded[binaries] += is_on - fractions
    state.try_rounding(rounded)


class Heuristics:
    def __init__(self, state: SearchState, bounding: Bounding | Relaxing, root: Visit) -> None:
        self._state = state
        self._bounding = bounding
        self._root = replace(root.node, bound=root.bound, centre=root.centre)
        self._values = self._values_at(root)

    def _values_at(self, visit: Visit) -> Array | None:
        if visit.corner is None or visit.estimate >= self._state.bracket.cutoff:
            return None
        z = visit.corner.point if visit.guess is None else visit.guess
        return np.clip(z[self._state.oracle.integers], visit.node.lower, visit.node.upper)

    def _visit(self, node: TreeNode) -> Array | None:
        return self._values_at(self._bounding.visit(node, is_trial=True))

    def _dive(self, node: TreeNode, values: Array | None) -> None:
        """Switches are turned on, the largest first, since that decides the most; other integers are rounded."""
        for _ in range(_MOST_DIVED):
            if values is None or not len(candidates := fractional(values)):
                return
            targets = np.where(node.upper - node.lower == 1, node.upper, np.round(values))
            nearest = candidates[np.argsort(np.abs(targets - values)[candidates], kind="stable")]
            chosen = nearest[: int(np.ceil(_AT_ONCE * len(nearest)))]
            other_way = np.floor(values) + np.ceil(values) - targets
            tries = [(chosen, targets)] * (len(chosen) > 1) + [(chosen[:1], targets), (chosen[:1], other_way)]
            for child in (_fixed(node, *each) for each in tries):
                if (values := self._visit(child)) is not None:
                    node = child
                    break

    def _swap(self, favour: Array, number: int) -> None:
        """The binaries stay as they are, but for a few on which the root and the incumbent disagree most."""
        root, best = self._root, self._state.bracket.best
        assert best is not None
        held = np.round(best[self._state.oracle.integers])
        is_binary = root.upper - root.lower == 1
        freed = []
        for end in (root.lower, root.upper):
            own = np.flatnonzero(is_binary & (held == end))
            ranked = own[np.argsort(-np.abs(favour - held)[own], kind="stable")]
            freed.append(ranked[_FREED * (number if end is root.lower else 0) :][:_FREED])
        node = _fixed(root, np.setdiff1d(np.flatnonzero(is_binary), np.concatenate(freed)), held)
        self._dive(node, self._visit(node))

    def run(self) -> None:
        bracket = self._state.bracket
        self._dive(self._root, self._values)
        failures = 0
        for _ in range(_MOST_SWAPS):
            if self._values is None or bracket.best is None or bracket.is_done or failures >= 2:
                return
            before = bracket.value
            self._swap(self._values, failures)
            failures = 0 if bracket.value < before - bracket.gap else failures + 1


def _fixed(node: TreeNode, chosen: Array, values: Array) -> TreeNode:
    lower, upper = node.lower.copy(), node.upper.copy()
    lower[chosen] = upper[chosen] = values[chosen]
    return replace(node, lower=lower, upper=upper)
