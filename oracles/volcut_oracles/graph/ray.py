"""How fast each expression of the graph grows, in the limit, along x + s * direction."""

from functools import partial

import numpy as np

from volcut_oracles.graph.atom import RAY_NOISE
from volcut_oracles.graph.compiler import CompiledNode, Graph
from volcut_oracles.graph.kernels import Linear
from volcut_oracles.graph.tape import Tape, shaped
from volcut_oracles.support.arrays import Array


def _unit_slopes(node: CompiledNode, rows: Array | slice) -> list[Array]:
    return [np.ones(len(arg.offset)).reshape(len(node.slots), -1)[rows] for arg in node.args]


class Ray:
    def __init__(self, graph: Graph, x: Array, direction: Array) -> None:
        self.base = Tape(graph, x)
        self._rates = Tape(graph, direction)
        self._sizes = Tape(graph, np.abs(direction))
        self._done: set[int] = set()
        self.edges: list[tuple[Linear, Array]] = []
        """Expressions that run along the edge of a curved cone, with 1 / its size for each entry that does, or 0."""

    def rate(self, linear: Linear) -> Array:
        """NaN or infinite where the growth is faster than linear."""
        graph = self.base.graph
        self.base.value(linear)
        for source in graph.needs(linear):
            if source not in self._done:
                self._done.add(source)
                self._rates.sources[source], self._sizes.sources[source] = self._of_node(graph.nodes[source - 1])
        return self._combined(linear)

    def _of_node(self, node: CompiledNode) -> tuple[Array, Array]:
        """Its rates, and the sizes beside which they are rounded."""
        directions = shaped(node, [self._combined(arg) for arg in node.args])
        rates = np.full(len(node.slots), np.nan)
        if all(np.isfinite(direction).all() for direction in directions):
            rates = node.atom.recession(directions, self.base.args(node))
        elif node.atom.elementwise:
            known = np.isfinite(directions).all(axis=0)
            finite = [np.where(known, direction, 0.0) for direction in directions]
            rates[known] = node.atom.recession(finite, self.base.args(node))[known]
        if not node.atom.has_round_cone:
            return rates, np.abs(rates)
        return rates, np.maximum(np.abs(rates), np.abs(directions[0]).reshape(len(rates), -1).max(axis=1))

    def _combined(self, linear: Linear) -> Array:
        graph = self.base.graph
        rates = linear.without_offset().apply(self._rates)
        sizes = linear.absolute().apply(self._sizes)
        is_noise = (np.abs(rates) <= RAY_NOISE * sizes) & np.isfinite(rates)
        is_curved = any(graph.nodes[source - 1].atom.has_round_cone for source in graph.needs(linear))
        if is_curved and (is_cancelled := is_noise & (sizes > 0)).any():
            self.edges.append((linear, np.divide(1.0, sizes, out=np.zeros(len(sizes)), where=is_cancelled)))
        return np.where(is_noise, 0.0, rates)

    def steepness(self) -> Array:
        """For each variable, by what share of their sizes a unit move can change the expressions on edges."""
        ones = {source: partial(_unit_slopes, node) for source, node in enumerate(self.base.graph.nodes, 1)}
        found = np.zeros(len(self.base.sources[0]))
        for linear, weights in self.edges:
            found += self.base.terms(linear, weights[None], ones).sum(axis=0)
        return found
