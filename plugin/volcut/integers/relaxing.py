"""A node's bound from its continuous relaxation, for a model with a matrix variable. Cuts describe that too poorly."""

from functools import lru_cache

import numpy as np

from volcut.integers.bounding import NAME, Visit
from volcut.integers.state import SearchState
from volcut.integers.tree import TreeNode, fractional
from volcut.masters.base import Verdict
from volcut.masters.highs_tree import Corner
from volcut.verify.bounds import Bound
from volcut_oracles.support.arrays import Array

_REMEMBERED = 64  # nodes, so that the trials before a split serve its children


class Relaxing:
    """Takes the place of `Bounding`."""

    def __init__(self, state: SearchState) -> None:
        self._state = state
        self._relaxation = lru_cache(_REMEMBERED)(self._solved)

    def forget_reserve(self) -> None:
        """It holds no cuts."""

    def _point(self, integers: Array) -> Array:
        z = self._state.oracle.program.start.copy()
        z[self._state.oracle.integers] = integers
        return z

    def _solved(self, lower: tuple[float, ...], upper: tuple[float, ...]) -> tuple[float, Array | None]:
        """A checked bound, and the integers' values."""
        state = self._state
        integers, n = state.oracle.integers, state.oracle.unlifted.n
        limits = state.pool.linear.lower[:n].copy(), state.pool.linear.upper[:n].copy()
        limits[0][integers], limits[1][integers] = lower, upper
        outcome = state.subproblems.solve(*limits)
        if outcome.ending.contradiction:
            return np.inf, None
        return outcome.bracket.bound, None if outcome.point is None else outcome.point[integers]

    def visit(self, node: TreeNode, is_trial: bool = False) -> Visit:
        state = self._state
        state.begin_round(NAME, state.pool.serials[:0], (node.lower, node.upper))
        values: Array | None
        if (node.lower == node.upper).all():
            bound, values = state.settle(self._point(node.lower)), node.lower
        elif not node.depth and state.relaxed is not None:
            bound, values = node.bound, state.relaxed[state.oracle.integers]
        else:
            bound, values = self._relaxation(tuple(node.lower), tuple(node.upper))
        z = None if values is None else self._point(values)
        if values is not None and z is not None and bound < state.bracket.cutoff and not len(fractional(values)):
            state.settle(z)
        state.monitor.end_round(max(bound, node.bound), None)
        no_rates = np.zeros(state.oracle.program.size)
        corner = None if z is None else Corner(Verdict.SOLVED, bound, z, np.zeros(0))
        return Visit(node, None, max(bound, node.bound), Bound(bound, no_rates, no_rates), corner)
