"""The open nodes of a search tree, and the choice of the variable to branch on."""

import heapq
from dataclasses import dataclass, replace
from itertools import count

import numpy as np

from volcut_oracles.linalg.secants import Sample
from volcut_oracles.support.arrays import Array

_MOST_BYTES = 200e6  # of open nodes; beyond it the search goes depth first, which adds next to none
_NODE_BYTES = 600  # beside its bounds
_WHOLE = 1e-7  # the distance within which a value counts as an integer
_LEAST_GAIN = 1e-2  # beside the mean, so that a side that gains nothing does not hide the other


def fractional(values: Array) -> Array:
    return np.flatnonzero(np.abs(values - np.round(values)) > _WHOLE)


@dataclass(frozen=True)
class Branch:
    """How a node came from its parent: the integer, the side (0 for down, 1 for up) and the distance."""

    index: int
    side: int
    distance: float


@dataclass(frozen=True)
class TreeNode:
    lower: Array
    upper: Array
    bound: float
    branch: Branch | None = None
    depth: int = 0
    has_waited: bool = False
    centre: Sample | None = None
    """The last point that was asked on the way here, near the parent's optimum."""

    def split(self, index: int, at: float) -> tuple["TreeNode", "TreeNode"]:
        """The children below and above a fractional value."""
        upper = self.upper.copy()
        lower = self.lower.copy()
        upper[index] = np.floor(at)
        lower[index] = np.ceil(at)
        down = replace(self, upper=upper, branch=Branch(index, 0, at - upper[index]), depth=self.depth + 1)
        return down, replace(self, lower=lower, branch=Branch(index, 1, lower[index] - at), depth=self.depth + 1)


class Tree:
    """Gives the node of least bound, or the newest one while memory is short."""

    def __init__(self, root: TreeNode) -> None:
        self._room = _MOST_BYTES / (_NODE_BYTES + 2 * root.lower.nbytes)
        self._order = count()
        self._heap: list[tuple[float, int, TreeNode]] = []
        self._stack: list[TreeNode] = []
        self.push(root)

    def __len__(self) -> int:
        return len(self._heap) + len(self._stack)

    @property
    def bound(self) -> float:
        return min([self._heap[0][0] if self._heap else np.inf, *(node.bound for node in self._stack)])

    def push(self, node: TreeNode) -> None:
        if len(self._heap) < self._room:
            heapq.heappush(self._heap, (node.bound, -next(self._order), node))
        else:
            self._stack.append(node)

    def pop(self) -> TreeNode:
        return self._stack.pop() if self._stack else heapq.heappop(self._heap)[2]


class Pseudocosts:
    """For each integer and side, the mean rise of the bound for each unit that a branch moved it."""

    def __init__(self, size: int) -> None:
        self._sums = np.zeros((2, size))
        self._counts = np.zeros((2, size))

    def record(self, branch: Branch, rise: float) -> None:
        self._sums[branch.side, branch.index] += max(rise, 0.0) / branch.distance
        self._counts[branch.side, branch.index] += 1

    def is_known(self, indices: Array) -> Array:
        return self._counts[:, indices].min(axis=0) > 0

    def scores(self, indices: Array, values: Array) -> Array:
        """The product of the rises that the two sides promise."""
        mean = self._sums.sum() / max(self._counts.sum(), 1.0) or 1.0
        counts = self._counts[:, indices]
        rates = np.where(counts > 0, self._sums[:, indices] / np.maximum(counts, 1.0), mean)
        distances = np.array([values - np.floor(values), np.ceil(values) - values])
        return np.asarray((np.maximum(rates / mean, _LEAST_GAIN) * distances).prod(axis=0))
