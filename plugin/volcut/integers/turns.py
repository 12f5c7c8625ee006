"""The two searches take turns, since no count tells which is the faster, and each can fail where the other does not."""

from collections.abc import Callable

import numpy as np

from volcut.integers import bounding, outer_approximation
from volcut.integers.branch_and_cut import BranchAndCut
from volcut.integers.choice import Choice
from volcut.integers.outer_approximation import OuterApproximation
from volcut.integers.state import SearchState
from volcut.masters.base import Verdict
from volcut_oracles.support.arrays import Array

_TREE_ROUNDS = 1200  # in the first turn of branch and cut,
_MASTERS = 6  # and in that of outer approximation, which then takes about as long
_GROWTH = 2  # from turn to turn
_DEEPEST = 200  # a tree this deep may follow free integers without end, where HiGHS reasons by divisibility,
_DEPTH_AN_INTEGER = 10  # if it is also this much deeper for each of them


class Turns:
    def __init__(self, state: SearchState, choice: Choice, bound_master: Callable[[], None]) -> None:
        self._state = state
        self._bound_master = bound_master
        self._length = 1.0 if choice.takes_turns else np.inf
        self.search = choice.search
        """The one that runs, or ran last."""

    def run(self, start: Array | None) -> None:
        state = self._state
        masters = OuterApproximation(state, start)
        tree: BranchAndCut | None = None
        deepest: float = _DEEPEST + _DEPTH_AN_INTEGER * len(state.oracle.integers)
        while True:
            if self.search == bounding.NAME:
                if tree is None:
                    self._bound_master()
                    tree = BranchAndCut(state)
                if tree.run(self._length * _TREE_ROUNDS, deepest):
                    return
                self._go_on_by(outer_approximation.NAME, "The tree grows large.")
            verdict = masters.run(self._length * _MASTERS)
            if verdict is Verdict.SOLVED:
                return
            self._length *= _GROWTH
            if verdict is Verdict.LIMIT:
                self._go_on_by(bounding.NAME, "The masters have not closed the gap.")
            else:
                self._length = deepest = np.inf
                self._go_on_by(bounding.NAME, "The master gives no answer that helps.")

    def _go_on_by(self, search: str, reason: str) -> None:
        self.search = search
        self._state.monitor.log.note(f"{reason} Going on by {search}.")
