"""A node's bound from its continuous relaxation, where cuts describe the model too poorly or cost too much."""

import numpy as np

from volcut.integers.bounding import NAME, Visit
from volcut.integers.state import SearchState
from volcut.integers.tree import TreeNode, fractional
from volcut.masters.base import Verdict
from volcut.masters.highs_tree import Corner
from volcut.verify.bounds import Bound, lower_bound
from volcut_oracles.support.arrays import Array

_ROUGH = 1e-4  # the last digits take the most steps, and decide no split
_WHOLE = 1e-4  # an interior point stays about this far from a bound that it hardly presses on


def rough_gap(state: SearchState) -> float:
    """Within which a relaxation is solved, unless that leaves open whether it closes its node."""
    return _ROUGH * abs(bound) if np.isfinite(bound := state.bracket.bound) else 0.0


class Relaxing:
    """Takes the place of `Bounding`."""

    most_trials = 0
    """A trial would cost as much as a node, and saves fewer."""

    def __init__(self, state: SearchState) -> None:
        self._state = state
        self.failures = 0
        """Of quick solves that missed their gap."""

    def forget_reserve(self) -> None:
        """It holds no cuts."""

    def _point(self, integers: Array) -> Array:
        z = self._state.oracle.program.start.copy()
        z[self._state.oracle.integers] = integers
        return z

    def _solved(self, lower: Array, upper: Array) -> tuple[Bound, Array | None]:
        """A checked bound, and the integers' values. If the quick solve proves none, every method tries."""
        state = self._state
        integers, n = state.oracle.integers, state.oracle.unlifted.n
        limits = state.pool.linear.lower[:n].copy(), state.pool.linear.upper[:n].copy()
        limits[0][integers], limits[1][integers] = lower, upper
        cutoff, gap = state.bracket.cutoff, rough_gap(state)
        outcome = state.subproblems.relax(*limits, gap, cutoff)
        if cutoff - gap < outcome.bracket.bound < cutoff:
            outcome = state.subproblems.relax(*limits, 0.0, cutoff)
        self.failures += outcome.ending.is_unproved
        if outcome.ending.is_unproved and (outcome.bracket.bound == -np.inf or outcome.point is None):
            outcome = state.subproblems.solve(*limits)
        if outcome.ending.contradiction or outcome.bracket.proof is None:
            bound = self._bare(np.inf if outcome.ending.contradiction else -np.inf)
        else:
            bound = lower_bound(evidence := outcome.bracket.proof.evidence)
            own = evidence.program.lower[integers], evidence.program.upper[integers]
            if not np.array_equal(own, (lower, upper)):  # its rates are then not from the node's ends
                bound = self._bare(bound.value)
        return bound, None if outcome.point is None else outcome.point[integers]

    def _bare(self, value: float) -> Bound:
        no_rates = np.zeros(self._state.oracle.unlifted.n)
        return Bound(value, no_rates, no_rates)

    def visit(self, node: TreeNode, is_trial: bool = False) -> Visit:
        state = self._state
        state.begin_round(NAME, state.pool.serials[:0], (node.lower, node.upper))
        values: Array | None
        if (node.lower == node.upper).all() and state.settle(self._point(node.lower)) >= state.bracket.cutoff:
            proof, values = self._bare(state.settle(self._point(node.lower))), node.lower
        elif np.array_equal([node.lower, node.upper], state.whole_limits()) and state.relaxed is not None:
            proof, values = self._bare(node.bound), state.relaxed[state.oracle.integers]
        else:
            proof, values = self._solved(node.lower, node.upper)
        corner = None
        if values is not None:
            values = np.where(np.abs(values - np.round(values)) < _WHOLE, np.round(values), values)
            corner = Corner(Verdict.SOLVED, proof.value, self._point(values), np.zeros(0))
            if proof.value < state.bracket.cutoff and not len(fractional(values)):
                state.settle(corner.point)
        state.monitor.end_round(estimate := max(proof.value, node.bound), None)
        return Visit(node, None, estimate, proof, corner)
