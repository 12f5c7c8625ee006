"""Branch and cut: one tree over one warm linear program, with cuts from the oracle at its nodes.

It suits few integers with an oracle that cannot be lifted, as that of tall data or a black box. A node gets a few
rounds of cuts. At whole values the continuous rest is solved, once for each assignment. If the node is still open
after that, it is split all the same, so the search cannot cycle. Only safe bounds close nodes and fix integers.

Source: I. Quesada and I. E. Grossmann, "An LP/NLP based branch and bound algorithm for convex MINLP optimization
problems", Comput. Chem. Eng. 16 (1992).
"""

from dataclasses import replace

import numpy as np

from volcut.integers.big_m import behind_large_m, tighten_master
from volcut.integers.bounding import Bounding, Visit
from volcut.integers.heuristics import Heuristics
from volcut.integers.relaxing import Relaxing
from volcut.integers.state import SearchState
from volcut.integers.tree import Pseudocosts, Tree, TreeNode, fractional
from volcut.verify.bounds import Bound
from volcut_oracles.oracle.cuts import FLAT
from volcut_oracles.support.arrays import Array, column_sizes

_PLUNGE = 0.1  # a child is taken next while its bound lies within this share of the gap
_HEURISTIC_EVERY = 2.0  # the factor in the count of nodes between tries to round
_MOST_FAILURES = 1000  # of linear programs; further nodes that fail are given up
_MOST_MISSES = 3  # of the continuous solves at nodes
_LONG_SEARCH = 30  # nodes with such solves, after which a dive and swaps are worth theirs
_STEP_ROUNDING = 1e-6  # so that an error in a reduced cost fixes no integer


class BranchAndCut:
    def __init__(self, state: SearchState) -> None:
        self._state = state
        self._bracket = state.bracket
        self._integers = state.oracle.integers
        linear = state.pool.linear
        self._tree = Tree(TreeNode(linear.lower[self._integers], linear.upper[self._integers], state.bracket.bound))
        self._pseudocosts = Pseudocosts(len(self._integers))
        self._largest_coefficients = column_sizes(linear.rows)[self._integers]
        self._next_rounding = 0.0
        self._failures = 0
        self._tightened_at = np.nan

    def run(self, most_rounds: float = np.inf, most_depth: float = np.inf) -> bool:
        """False if these further rounds or this depth do not suffice. The tree is then kept for another run."""
        self._bounding = self._new_bounding()
        bracket = self._bracket
        monitor = self._state.monitor
        last = monitor.counts.rounds + most_rounds
        node = None
        while node or self._tree:
            node = node or self._tree.pop()
            bracket.raise_bound(min(node.bound, self._tree.bound))
            if bracket.is_done:
                return True
            if monitor.counts.rounds >= last or node.depth > most_depth:
                self._tree.push(node)
                self._bounding.forget_reserve()
                return False
            if node.bound >= bracket.cutoff:
                bracket.close(node.bound)
                node = None
                continue
            monitor.check_nodes()
            monitor.counts.nodes += 1
            node = self._next(self._children(node))
            monitor.advance()
            self._review()
        bracket.raise_bound(np.inf)
        return True

    def _new_bounding(self) -> Bounding | Relaxing:
        return (Relaxing if self._state.oracle.relaxes_nodes else Bounding)(self._state)

    def _review(self) -> None:
        """After each node."""
        state, bounding = self._state, self._bounding
        if isinstance(bounding, Relaxing):
            if bounding.failures >= _MOST_MISSES and not state.oracle.needs_relaxing:
                state.monitor.log.note("The continuous solves miss their gaps. Going on by linear programs.")
                state.oracle.relaxes_nodes = False
                self._bounding = self._new_bounding()
            elif state.monitor.counts.nodes == _LONG_SEARCH:
                Heuristics(state, bounding, bounding.visit(TreeNode(*state.whole_limits(), self._bracket.bound))).run()
        self._tighten()

    def _tighten(self) -> None:
        """Behind a large M the fractions are too small to see. Each new incumbent may allow a smaller one."""
        state = self._state
        if self._tightened_at != state.bracket.value:
            self._tightened_at = state.bracket.value
            if not state.oracle.relaxes_nodes and len(behind_large_m(state)) and tighten_master(state):
                self._bounding.forget_reserve()
                self._bounding = self._new_bounding()

    def _next(self, children: list[TreeNode]) -> TreeNode | None:
        """The first child, if it is promising: the basis and the cuts at hand suit it."""
        least = min(self._tree.bound, *(child.bound for child in children), np.inf)
        plunges = bool(children) and children[0].bound <= least + _PLUNGE * (self._bracket.value - least)
        for child in children[int(plunges) :]:
            self._tree.push(child)
        return children[0] if plunges else None

    def _children(self, node: TreeNode) -> list[TreeNode]:
        """The more promising one first; none if the node is closed."""
        state = self._state
        visit = self._visit(node)
        if visit.bound >= self._bracket.cutoff:
            self._bracket.close(visit.bound)
            return []
        node = replace(node, bound=visit.bound, centre=visit.centre)
        if visit.corner is None:
            return self._split_blindly(node)
        assert visit.proof is not None
        node = self._tightened(node, visit.proof)
        if visit.can_wait:
            return [replace(node, branch=None, has_waited=True)]
        for z in (visit.guess, visit.corner.point):
            if z is not None and len(fractional(values := np.clip(z[self._integers], node.lower, node.upper))):
                self._try_rounding(node, values)
                return self._split(node, values)
        if (node.lower < node.upper).any():
            return self._split_beside(node, values)
        z = visit.corner.point.copy()
        z[self._integers] = node.lower
        self._bracket.close(max(state.settle(z), visit.bound))
        return []

    def _visit(self, node: TreeNode, is_trial: bool = False) -> Visit:
        visit = self._bounding.visit(node, is_trial)
        if node.branch and np.isfinite(rise := min(visit.estimate, self._bracket.cutoff) - node.bound):
            self._pseudocosts.record(node.branch, rise)
        return visit

    def _split(self, node: TreeNode, values: Array) -> list[TreeNode]:
        """By pseudocosts. A variable that has none yet gets a trial of both children first."""
        pseudocosts = self._pseudocosts
        candidates = fractional(values)
        if len(candidates) > 1:
            ranked = candidates[np.argsort(-pseudocosts.scores(candidates, values[candidates]), kind="stable")]
            for untried in ranked[~pseudocosts.is_known(ranked)][: self._bounding.most_trials]:
                for child in node.split(int(untried), values[untried]):
                    self._visit(child, is_trial=True)
        index = int(candidates[pseudocosts.scores(candidates, values[candidates]).argmax()])
        down, up = node.split(index, values[index])
        is_switch = node.upper[index] - node.lower[index] == 1  # switching one on decides more than leaving it off
        return [up, down] if is_switch or values[index] % 1 >= 0.5 else [down, up]

    def _tightened(self, node: TreeNode, proof: Bound) -> TreeNode:
        """Reduced-cost fixing: an integer may leave its bound only as far as the incumbent allows."""
        room = self._bracket.value - proof.value
        if room == np.inf:
            return node
        rates = proof.reduced_costs[self._integers]
        least = np.abs(rates) - FLAT * proof.terms[self._integers]
        steps = np.floor(room / least + _STEP_ROUNDING)
        upper = np.where((rates > 0) & (least > 0), np.minimum(node.upper, node.lower + steps), node.upper)
        lower = np.where((rates < 0) & (least > 0), np.maximum(node.lower, node.upper - steps), node.lower)
        return replace(node, lower=lower, upper=upper)

    def _try_rounding(self, node: TreeNode, values: Array) -> None:
        nodes = self._state.monitor.counts.nodes
        if nodes >= self._next_rounding:
            self._next_rounding = _HEURISTIC_EVERY * nodes
            self._visit(replace(node, lower=np.round(values), upper=np.round(values), branch=None), is_trial=True)

    def _split_beside(self, node: TreeNode, values: Array) -> list[TreeNode]:
        """At whole values that the cuts fail to close. Beside a big M, the least fraction may be the reason."""
        whole = np.round(values)
        errors = np.abs(values - whole) * self._largest_coefficients
        index = int(errors.argmax() if errors.any() else (node.upper - node.lower).argmax())
        is_below = values[index] < whole[index] or whole[index] == node.upper[index]
        return list(node.split(index, whole[index] + (-0.5 if is_below else 0.5)))

    def _split_blindly(self, node: TreeNode) -> list[TreeNode]:
        """After a failure of the linear program: in the middle, or near the incumbent if the node has none."""
        state = self._state
        z = state.oracle.program.start.copy()
        if self._bracket.best is not None:
            z[: len(self._bracket.best)] = self._bracket.best
        middle = np.where(np.isfinite(node.upper - node.lower), (node.lower + node.upper) / 2, z[self._integers])
        z[self._integers] = np.clip(np.floor(middle), node.lower, node.upper)
        self._failures += 1
        if (node.lower == node.upper).all():
            self._bracket.close(max(state.settle(z), node.bound))
        elif self._failures <= _MOST_FAILURES:
            return self._split_beside(node, z[self._integers])
        else:
            self._bracket.close(node.bound)
        return []
