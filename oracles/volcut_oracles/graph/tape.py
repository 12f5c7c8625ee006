"""One evaluation of the graph: values, subgradients, and the terms that those are sums of."""

from collections.abc import Callable, Mapping, Sequence

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.atom import ALL, Slopes, Tangent
from volcut_oracles.graph.compiler import CompiledNode, Graph
from volcut_oracles.graph.kernels import Adjoints, Core, Linear, sparse_weights
from volcut_oracles.support.arrays import Array, Matrix

Choices = Mapping[int, Callable[[Sequence[Array]], Tangent]]
"""For some nodes, by source: what gives the tangent at their arguments, in place of the one that touches there."""

_PENDING = np.zeros(0)


def shaped(node: CompiledNode, args: Sequence[Array]) -> Sequence[Array]:
    return args if node.atom.elementwise else [arg.reshape(len(node.slots), -1) for arg in args]


class _Sweep(Adjoints):
    """On the way back through a whole graph, the weights on a shared core are summed before they pass its data."""

    def __init__(self) -> None:
        super().__init__()
        self._waiting: dict[Core, Matrix] = {}

    def add_shared(self, core: Core, weights: Matrix) -> None:
        self._waiting[core] = self._waiting[core] + weights if core in self._waiting else weights

    def complete(self, source: int) -> None:
        """Let through all that waits and bears on this source."""
        while cores := [core for core in self._waiting if source in core.inner.sources]:
            for core in cores:
                super().add_shared(core, self._waiting.pop(core))


class Tape:
    """The graph at the point x. Nodes are evaluated when first needed, and once.

    An atom outside its domain continues along a tangent, so every value has a finite subgradient and
    every cut is valid. `moved` tells that this happened; a tape with `exact=True` has the true values.
    """

    def __init__(self, graph: Graph, x: Array, exact: bool = False, choices: Choices | None = None) -> None:
        self.graph = graph
        self.choices = choices or {}
        self.exact = exact
        self.moved = False
        self.sources = [x] + [_PENDING] * len(graph.nodes)
        self.memo: dict[object, Array] = {}
        self.slopes: dict[int, Slopes] = {}
        self.slope_terms: dict[int, Slopes] = {}
        self.evidence: dict[int, object] = {}
        self.others: dict[int, Callable[[], tuple[Array, Matrix]]] = {}

    def value(self, linear: Linear) -> Array:
        for source in self.graph.needs(linear):
            if self.sources[source] is _PENDING:
                self.sources[source] = self._evaluate(source)
        return linear.apply(self)

    def args(self, node: CompiledNode) -> Sequence[Array]:
        return shaped(node, [arg.apply(self) for arg in node.args])

    def _evaluate(self, source: int) -> Array:
        node = self.graph.nodes[source - 1]
        if self.exact:
            return node.atom.exact(self.args(node))
        tangent = self.choices.get(source, node.atom.tangent)(self.args(node))
        value, self.slopes[source], moved, others, terms, evidence = tangent
        if evidence is not None:
            self.evidence[source] = evidence
        self.slope_terms[source] = terms or tangent.slopes
        if others is not None:
            self.others[source] = others
        self.moved |= moved
        return value

    def adjoints(self, linear: Linear, weights: Matrix) -> Adjoints:
        """Pull each row of weights on an evaluated expression back through the graph."""
        adjoints = _Sweep()
        linear.pull(weights, adjoints)
        for source in reversed(self.graph.needs(linear)):
            adjoints.complete(source)
            if source in adjoints.weights:
                node = self.graph.nodes[source - 1]
                adjoints.of_nodes[source] = reached = adjoints.weights.pop(source)
                passed = _through(reached, self.slopes[source], node.args)
                for arg, on_arg in zip(node.args, passed, strict=True):
                    if on_arg is not None:
                        arg.pull(on_arg, adjoints)
        adjoints.complete(0)
        return adjoints

    def pullback(self, linear: Linear, weights: Matrix) -> Matrix:
        """For each row w of weights, a subgradient (or supergradient) of w · expression."""
        return self._on_variables(self.adjoints(linear, weights), weights.shape[0])

    def terms(self, linear: Linear, weights: Matrix, slopes: Mapping[int, Slopes] | None = None) -> Matrix:
        """For each entry of the pullback, the sizes of the terms that it is the sum of. Its rounding goes by them."""
        adjoints = Adjoints()
        linear.pull_terms(abs(weights), adjoints)
        for source in reversed(self.graph.needs(linear)):
            if source in adjoints.weights:
                args = self.graph.nodes[source - 1].args
                passed = _through(adjoints.weights.pop(source), (slopes or self.slope_terms)[source], args)
                for arg, on_arg in zip(args, passed, strict=True):
                    if on_arg is not None:
                        arg.pull_terms(
                            np.abs(on_arg, out=on_arg) if isinstance(on_arg, np.ndarray) else abs(on_arg), adjoints
                        )
        return self._on_variables(adjoints, weights.shape[0])

    def _on_variables(self, adjoints: Adjoints, count: int) -> Matrix:
        return adjoints.weights[0] if 0 in adjoints.weights else sp.csr_array((count, len(self.sources[0])))


def _through(weights: Matrix, slopes: Slopes, args: Sequence[Linear]) -> list[Matrix | None]:
    """Weights on a node's outputs, as weights on each argument that is not constant."""
    count, rows = weights.shape
    is_dense = isinstance(weights, np.ndarray)
    passed: list[Matrix | None] = []
    if not is_dense and not weights.nnz:
        return [None] * len(args)
    for arg, slope in zip(args, slopes(ALL if is_dense else weights.indices), strict=True):
        width = len(arg.offset) // rows
        if slope is None or not arg.kernels:
            passed.append(None)
        elif is_dense and width == 1:
            passed.append(weights * slope.ravel())
        elif is_dense:
            passed.append((weights[:, :, None] * slope).reshape(count, -1))
        else:
            indices = (weights.indices[:, None].astype(np.intp) * width + np.arange(width)).ravel()
            data = (weights.data[:, None] * slope.reshape(-1, width)).ravel()
            indptr = weights.indptr.astype(np.intp) * width
            passed.append(sparse_weights((count, rows * width), indptr, indices, data))
    return passed
