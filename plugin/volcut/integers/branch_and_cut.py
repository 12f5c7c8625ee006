"""Branch and cut: one tree over one warm linear program, with cuts from the oracle at its nodes.

It suits few integers with an oracle that cannot be lifted, as that of tall data or a black box. A node gets a few
rounds of cuts. At whole values the continuous rest is solved, once for each assignment. If the node is still open
after that, it is split all the same, so the search cannot cycle.

Source: I. Quesada and I. E. Grossmann, "An LP/NLP based branch and bound algorithm for convex MINLP optimization
problems", Comput. Chem. Eng. 16 (1992).
"""

from dataclasses import replace

import numpy as np

from volcut.integers.node_program import NodeProgram
from volcut.integers.state import State
from volcut.integers.tree import Node, Pseudocosts, Tree
from volcut.masters.base import Verdict
from volcut.masters.highs_warm import Corner
from volcut_oracles.arrays import Array

NAME = "branch_and_cut"


_WHOLE = 1e-7  # the distance within which a value counts as an integer
_FRACTIONAL_ROUNDS = 1  # of the oracle's cuts at a node, before it is split
_WHOLE_ROUNDS = 12  # the same at whole values, before the continuous rest is solved
_MOST_TRIALS = 16  # variables at a node
_ROOT_ROUNDS = 30
_RECALLS = 3  # rounds of cuts from the pool, which cost no call
_PLUNGE = 0.5  # a child is taken next while its bound is in this share of the gap
_ROUNDING_EVERY = 2.0  # the factor in the count of nodes between tries to round


class BranchAndCut:
    def __init__(self, state: State) -> None:
        self._state = state
        self._standing = state.standing
        self._integers = state.oracle.integers
        self._program = NodeProgram(state)
        linear = state.polyhedron.linear
        self._tree = Tree(Node(linear.lower[self._integers], linear.upper[self._integers], state.standing.bound))
        self._pseudocosts = Pseudocosts(len(self._integers))
        self._next_rounding = 0.0

    def run(self) -> None:
        standing = self._standing
        progress = self._state.progress
        node = None
        while node or self._tree:
            node = node or self._tree.pop()
            standing.raise_bound(min(node.bound, self._tree.bound))
            if standing.is_done:
                return
            if node.bound >= standing.cutoff:
                standing.close(node.bound)
                node = None
                continue
            progress.check_nodes()
            progress.nodes += 1
            node = self._next(self._children(node))
            progress.show(standing)
        standing.raise_bound(np.inf)

    def _next(self, children: list[Node]) -> Node | None:
        """The first child, if it is promising: the basis and the cuts at hand suit it."""
        least = min(self._tree.bound, *(child.bound for child in children), np.inf)
        plunges = bool(children) and children[0].bound <= least + _PLUNGE * (self._standing.value - least)
        for child in children[int(plunges) :]:
            self._tree.push(child)
        return children[0] if plunges else None

    def _children(self, node: Node) -> list[Node]:
        """None if the node is closed."""
        state = self._state
        standing = self._standing
        corner, bound = self._bounded(node)
        if bound >= standing.cutoff:
            standing.close(bound)
            return []
        if corner.verdict is not Verdict.SOLVED:
            return self._split_blindly(node)
        node = self._tightened(replace(node, bound=bound), corner)
        values = np.clip(corner.point[self._integers], node.lower, node.upper)
        if len(fractional := self._fractional(values)):
            self._try_rounding(corner.point)
            index = self._branching_variable(node, fractional, values)
            down, up = node.split(index, values[index], bound)
            return [up, down] if values[index] % 1 >= 0.5 or node.upper[index] - node.lower[index] == 1 else [down, up]
        if (node.lower == node.upper).all():
            state.exclude(state.settle(corner.point), bound)
            return []
        return self._split_beside(node, np.round(values))

    def _branching_variable(self, node: Node, fractional: Array, values: Array) -> int:
        """By pseudocosts. Those that rest on too little get a trial of both children first."""
        pseudocosts = self._pseudocosts
        ranked = fractional[np.argsort(-pseudocosts.scores(fractional, values[fractional]), kind="stable")]
        for index in ranked[~pseudocosts.is_reliable(ranked)][: _MOST_TRIALS * (len(ranked) > 1)]:
            for child in node.split(int(index), values[index], node.bound):
                self._bounded(child)
        return int(fractional[pseudocosts.scores(fractional, values[fractional]).argmax()])

    def _bounded(self, node: Node) -> tuple[Corner, float]:
        corner = self._with_cuts(node)
        bound = self._bound(node, corner)
        if node.branch and np.isfinite(rise := min(bound, self._standing.cutoff) - node.bound):
            self._pseudocosts.record(node.branch, rise)
        return corner, bound

    def _bound(self, node: Node, corner: Corner) -> float:
        found = {Verdict.SOLVED: corner.value, Verdict.INFEASIBLE: np.inf, Verdict.CUT_OFF: self._cutoff}
        return max(node.bound, found.get(corner.verdict, -np.inf))

    @staticmethod
    def _fractional(values: Array) -> Array:
        return np.flatnonzero(np.abs(values - np.round(values)) > _WHOLE)

    def _with_cuts(self, node: Node) -> Corner:
        """The node's program, solved again after each round of cuts."""
        self._calls = {True: 0, False: 0 if node.branch else -_ROOT_ROUNDS}
        self._recalls = 0
        while True:
            corner = self._solved(node)
            is_open = corner.verdict is Verdict.SOLVED and corner.value < self._standing.cutoff
            goes_on = is_open and self._cuts_off(corner.point)
            if self._state.trace:
                self._state.trace.end_round(corner.point if len(corner.point) else None, self._bound(node, corner))
            if not goes_on or corner.value >= self._standing.cutoff:
                return corner

    def _solved(self, node: Node) -> Corner:
        state = self._state
        state.progress.check_round()
        self._program.update()
        state.progress.count_round(len(self._program.serials))
        if state.trace:
            state.trace.begin_round(NAME, self._program.serials, node.lower, node.upper)
        self._cutoff = self._standing.cutoff
        return self._program.solve(self._integers, node.lower, node.upper, self._cutoff)

    def _cuts_off(self, z: Array) -> bool:
        """Whether the program has new cuts, and is worth solving again."""
        state = self._state
        is_whole = not len(self._fractional(z[self._integers]))
        if self._recalls < _RECALLS and self._program.recall():
            self._recalls += 1
            return True
        if self._calls[is_whole] < (_WHOLE_ROUNDS if is_whole else _FRACTIONAL_ROUNDS) and not state.oracle.is_linear:
            self._calls[is_whole] += 1
            answer = state.separate(z, self._program.scaling)
            if is_whole and answer.value < self._standing.value and answer.violation <= state.options.feas_tol:
                state.offer(z)
            if len(answer.cuts):
                return True
        if not is_whole or state.known(z):
            return False
        state.settle(z)
        self._calls[is_whole] = 0
        return True

    def _tightened(self, node: Node, corner: Corner) -> Node:
        """Reduced-cost fixing: an integer may leave its bound only as far as the incumbent allows."""
        room = self._standing.value - corner.value
        if room == np.inf:
            return node
        rates = corner.reduced_costs[self._integers]
        values = np.round(corner.point[self._integers])
        steps = np.floor(room / np.abs(rates) + _WHOLE)
        upper = np.where((rates > 0) & (values == node.lower), np.minimum(node.upper, values + steps), node.upper)
        lower = np.where((rates < 0) & (values == node.upper), np.maximum(node.lower, values - steps), node.lower)
        return replace(node, lower=lower, upper=upper)

    def _try_rounding(self, z: Array) -> None:
        nodes = self._state.progress.nodes
        if nodes >= self._next_rounding:
            self._next_rounding = _ROUNDING_EVERY * nodes
            self._state.try_rounding(z)

    def _split_beside(self, node: Node, values: Array) -> list[Node]:
        """At whole values that the cuts fail to close. Each split brings the child that holds them nearer to them."""
        index = int((node.upper - node.lower).argmax())
        is_at_top = values[index] == node.upper[index]
        children = node.split(index, values[index] + (-0.5 if is_at_top else 0.5), node.bound)
        return list(children)

    def _split_blindly(self, node: Node) -> list[Node]:
        """After a failure of the linear program."""
        if (node.lower == node.upper).all():
            z = self._state.oracle.program.start.copy()
            z[self._integers] = node.lower
            self._state.exclude(self._state.settle(z), node.bound)
            return []
        if np.isfinite(node.upper - node.lower).all():
            return self._split_beside(node, np.floor((node.lower + node.upper) / 2))
        self._standing.leave_unsettled(node.bound)
        return []
