"""From nodes and affine expressions to a graph that evaluates with few NumPy calls."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable, Iterable, Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.affine import DENSE_FROM, Affine, Product, stack
from volcut_oracles.graph.atom import Atom
from volcut_oracles.graph.compact import LONG, compact
from volcut_oracles.graph.kernels import (
    SMALL,
    Core,
    DenseKernel,
    DiagonalKernel,
    Kernel,
    Linear,
    ProductKernel,
    SparseKernel,
)
from volcut_oracles.support.arrays import Array, Matrix, as_slice, distinct, is_range
from volcut_oracles.support.memo import Memo

_LIGHT = 4 * DENSE_FROM  # numbers; copying so few costs less than the NumPy calls that fusing saves
_MANY_NODES = 100  # from which each pass over the nodes of a model costs more than fusing them once
_LONG = 1000  # slots, from which it pays to look for runs
_ALWAYS_DENSE = SMALL // 4  # entries; so small a matrix is not worth a look for structure

_sparse_kernels: Memo[Kernel] = Memo(16)


@dataclass(frozen=True, eq=False)
class Node:
    """An atom applied to each row of its arguments. Row i's value lands in `slots[i]`."""

    atom: Atom
    args: tuple[Affine, ...]
    slots: Array

    def args_at(self, slot_values: Array) -> list[Array]:
        shape = (-1,) if self.atom.elementwise else (len(self.slots), -1)
        return [arg.at(slot_values).reshape(shape) for arg in self.args]

    @property
    def widths(self) -> tuple[int, ...]:
        return tuple(arg.size // len(self.slots) for arg in self.args)


@dataclass(frozen=True, eq=False)
class CompiledNode:
    atom: Atom
    args: tuple[Linear, ...]
    slots: Array

    @property
    def sources(self) -> frozenset[int]:
        return frozenset().union(*(arg.sources for arg in self.args))


def is_light(expression: Affine) -> bool:
    """Whether it costs less to fuse this with others of its form than to evaluate it apart."""
    return not expression.products and len(expression.slots) + expression.size < _LIGHT


def _members(owners: Array) -> set[int]:
    """The slots of a few long nodes make long runs, which are dropped first."""
    return set((owners if len(owners) < _LONG else distinct(owners[np.r_[True, owners[1:] != owners[:-1]]])).tolist())


def levels(nodes: Sequence[Node], roots: Iterable[Affine], slot_count: int) -> dict[int, int]:
    """The depth of each node that the roots depend on, by the node's index."""
    if not nodes:
        return {}
    owner = np.zeros(slot_count, dtype=np.int32)  # 0 for a variable
    for index, node in enumerate(nodes):
        owner[as_slice(node.slots)] = index + 1

    def inputs(expressions: Iterable[Affine]) -> set[int]:
        found = {index for each in expressions for index in _members(owner[each.support])}
        return {index - 1 for index in found if index}

    depth: dict[int, int] = {}
    below: dict[int, set[int]] = {}
    pending = sorted(inputs(roots))
    while pending:
        index = pending[-1]
        if index not in below:
            below[index] = inputs(nodes[index].args)
            pending.extend(below[index] - depth.keys())
        else:
            depth[pending.pop()] = 1 + max((depth[child] for child in below[index]), default=0)
    return depth


def fused_nodes(nodes: Sequence[Node], roots: Iterable[Affine], slot_count: int) -> list[Node]:
    """The nodes that the roots depend on, in an order of evaluation, with those of one form joined."""
    depth = levels(nodes, roots, slot_count)
    groups: dict[object, list[Node]] = defaultdict(list)
    for index in sorted(depth, key=lambda i: (depth[i], i)):
        node = nodes[index]
        fusable = all(map(is_light, node.args))
        groups[(depth[index], node.atom, node.widths) if fusable else index].append(node)
    return [
        group[0]
        if len(group) == 1
        else Node(
            group[0].atom,
            tuple(stack(args) for args in zip(*(node.args for node in group), strict=True)),
            np.concatenate([node.slots for node in group]),
        )
        for group in groups.values()
    ]


def with_terms_fused(nodes: list[Node], slot_count: int) -> list[Node]:
    """Of many nodes, as a loop over terms makes them, the elementwise ones of one form are joined."""
    if len(nodes) < _MANY_NODES:
        return nodes
    others = {int(node.slots[0]): node for node in nodes if node.atom.opaque or not node.atom.elementwise}
    if len(nodes) - len(others) < _MANY_NODES:
        return nodes
    joined = []
    for node in fused_nodes(nodes, [Affine.of(np.array([node.slots[0] for node in nodes]))], slot_count):
        is_apart = int(node.slots[0]) in others
        joined += [others[slot] for slot in node.slots.tolist() if slot in others] if is_apart else [node]
    return joined


class Graph:
    """The compiled nodes, in an order of evaluation. Source 0 is the variables; source i is node i - 1."""

    def __init__(self, variables: Array, nodes: Sequence[CompiledNode]) -> None:
        self.variables = variables
        self.nodes = nodes
        self._needs: dict[frozenset[int], list[int]] = {}

    def needs(self, linear: Linear) -> list[int]:
        """The sources, other than the variables, that an expression depends on, in order."""
        if linear.sources not in self._needs:
            found = {0}
            pending = list(linear.sources)
            while pending:
                source = pending.pop()
                if source not in found:
                    found.add(source)
                    pending.extend(self.nodes[source - 1].sources)
            self._needs[linear.sources] = sorted(found)[1:]
        return self._needs[linear.sources]


class Compiler:
    """Builds the graph for the `roots`, and compiles any expression over its slots."""

    def __init__(self, variables: Array, nodes: Sequence[Node], roots: Sequence[Affine], slot_count: int) -> None:
        fused = fused_nodes(nodes, roots, slot_count)
        self._source = np.zeros(slot_count, dtype=np.int32)
        self._position = np.zeros(slot_count, dtype=np.intp)
        self._widths = []
        for source, slots in enumerate([variables, *(node.slots for node in fused)]):
            where = as_slice(slots)
            self._source[where] = source
            self._position[where] = np.arange(len(slots))
            self._widths.append(len(slots))
        self._linears: dict[Affine, Linear] = {}
        self._cores: dict[object, Core] = {}
        compiled = [CompiledNode(node.atom, tuple(map(self.linear, node.args)), node.slots) for node in fused]
        self.graph = Graph(variables, compiled)

    def linear(self, expression: Affine) -> Linear:
        if expression not in self._linears:
            self._linears[expression] = self._compiled(expression, _kernel)
        return self._linears[expression]

    def once(self, expression: Affine) -> Linear:
        """The same for an expression that nothing else shares."""
        return self._compiled(expression, _kernel)

    def _compiled(self, expression: Affine, kernel_of: Callable[..., Kernel]) -> Linear:
        owners = self._source[expression.slots]
        sources = frozenset(_members(self._source[expression.support]))
        kernels: list[Kernel] = [self._product(product) for product in _side_by_side(expression.products)]
        for source in sorted(sources):
            if len(found := np.flatnonzero(owners == source)):
                mine = as_slice(found)
                columns = self._position[expression.slots[mine]]
                triples = (expression.rows[mine], columns, expression.coefficients[mine])
                kernels.append(kernel_of(source, (expression.size, self._widths[source]), *triples))
        return Linear(kernels, expression.offset, bool(expression.offset.any()), sources)

    def _product(self, product: Product) -> ProductKernel:
        matrix = product.matrix
        is_sparse = sp.issparse(matrix)
        numbers = (matrix.data, matrix.indices, matrix.indptr) if is_sparse else (matrix,)
        places = [(each.ctypes.data, each.shape, each.strides) for each in numbers]
        key = (*places, product.inner, product.columns)
        if key in self._cores:
            self._cores[key].is_shared = True
        else:
            # Behind sparse data, a dense kernel would make the coefficients of many rows dense.
            inner = self._compiled(product.inner, _sparse_kernel) if is_sparse else self.linear(product.inner)
            self._cores[key] = Core(matrix, inner, product.columns)
        left: Matrix = product.left
        return ProductKernel(self._cores[key], float(left) if isinstance(left, int | float) else left)


def _side_by_side(products: Sequence[Product]) -> list[Product]:
    """Join products with single columns, as in Σ x[i] * M[i], into one."""
    narrow = [p for p in products if p.matrix.shape[1] == p.columns == 1 and isinstance(p.left, float)]
    if len(narrow) < 2:
        return list(products)
    joined = Product(np.array([p.matrix[:, 0] for p in narrow]).T, stack([p.inner * p.left for p in narrow]))
    return [joined, *(p for p in products if p not in narrow)]


def _kernel(source: int, shape: tuple[int, int], rows: Array, columns: Array, data: Array) -> Kernel:
    """The fastest form of the matrix with these triples."""
    height, width = shape
    if height * width <= _ALWAYS_DENSE:
        matrix = np.bincount(rows * width + columns, data, height * width).reshape(shape)
        return DenseKernel(source, width, slice(0, width), matrix)
    data = data.copy() if len(data) < LONG else data  # a small model's kernels may outlive it
    if len(data) == height and is_range(rows) and is_range(columns):
        return DiagonalKernel(source, width, slice(columns[0], columns[0] + height), data)
    if height == 1 and is_range(columns):
        return DenseKernel(source, width, slice(columns[0], columns[-1] + 1), np.ascontiguousarray(data)[None])
    present = np.bincount(columns, minlength=width) > 0
    used = np.flatnonzero(present)
    if height * len(used) <= 3 * len(data):
        index = (np.cumsum(present) - 1)[columns] * height + rows
        matrix = np.bincount(index, data, height * len(used))
        matrix = compact(matrix)[:, None] if len(used) == 1 else matrix.reshape(len(used), height).T
        contiguous = used[-1] - used[0] == len(used) - 1
        return DenseKernel(source, width, slice(used[0], used[-1] + 1) if contiguous else used, matrix)
    return _sparse_kernel(source, shape, rows, columns, data)


def _sparse_kernel(source: int, shape: tuple[int, int], rows: Array, columns: Array, data: Array) -> Kernel:
    def kernel() -> Kernel:
        sparse = sp.csr_array((data, (rows, columns)), shape)
        return SparseKernel(source, sparse, sparse.T)

    return _sparse_kernels.get((source, shape, rows, columns, data), kernel)
