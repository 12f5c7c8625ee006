"""Compiled linear maps: each applies itself to a tape's values and pulls weights back to them.

Weights are matrices with one row for each subgradient wanted. They are sparse when they pick a few
entries of a long vector, so that a cut from one row of tall data costs one row.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np
import scipy.sparse as sp

from volcut_oracles.support.arrays import Array, Matrix, dense, row_norms, scale_columns, times

SMALL = 20_000
"""Up to this many entries, a dense matrix beats the overhead of a sparse one."""

_DENSE_ONE_IN = 4  # weights with a nonzero in this many entries are faster as a dense matrix
_MOST_COPIED = 100_000  # entries of a matrix whose absolute values are kept
_SHORT_SUM = 400
_MOST_PADDING = 8  # the factor by which dense weights may grow before a change of format pays


class Values(Protocol):
    """The value of each source (the variables, then the nodes), and of what is computed already."""

    sources: list[Array]
    memo: dict[object, Array]


class Adjoints:
    """The weights that have reached each source on the way back."""

    def __init__(self) -> None:
        self.weights: dict[int, Matrix] = {}
        self.of_nodes: dict[int, Matrix] = {}
        """The weights that have passed through each node."""

    def add(self, source: int, weights: Matrix) -> None:
        self.weights[source] = self.weights[source] + weights if source in self.weights else weights

    def add_shared(self, core: Core, weights: Matrix) -> None:
        """Weights on a core that other kernels use too. In a sweep they wait for those, to pass the data together."""
        core.inner.pull(core.pull(weights), self)


def sparse_weights(shape: tuple[int, int], indptr: Array, indices: Array, data: Array) -> Matrix:
    """Weights from their compressed rows, made dense where that is cheaper to work with."""
    if shape[0] * shape[1] > max(SMALL, _DENSE_ONE_IN * len(data)):
        return sp.csr_array((data, indices, indptr), shape=shape)
    weights = np.zeros(shape)
    weights[np.repeat(np.arange(shape[0]), np.diff(indptr)), indices] = data
    return weights


def _widened(weights: Matrix, columns: Array | slice, width: int) -> Matrix:
    """Weights on some entries of a source, as weights on all of it."""
    if weights.shape[1] == width:
        return weights
    if isinstance(weights, np.ndarray) and len(weights) * width <= max(SMALL, _MOST_PADDING * weights.size):
        wide = np.zeros((len(weights), width))
        wide[:, columns] = weights
        return wide
    weights = sp.csr_array(weights)
    indices = weights.indices + columns.start if isinstance(columns, slice) else columns[weights.indices]
    return sp.csr_array((weights.data, indices, weights.indptr), (weights.shape[0], width))


def _drift(length: float) -> float:
    """The factor by which the rounding errors of a sum of this many terms exceed those of a short one."""
    return max(1.0, (length / _SHORT_SUM) ** 0.5)


class _Magnitudes:
    """Products of weights that are not negative with the absolute values of a matrix.

    Large dense data is not read again: the lengths of its columns bound the products, by Cauchy and Schwarz.
    """

    def __init__(self, matrix: Matrix) -> None:
        self._matrix = matrix
        self._absolute = abs(matrix) if matrix.size <= _MOST_COPIED else None

    @cached_property
    def _lengths(self) -> Array:
        return np.sqrt(np.einsum("ij,ij->j", self._matrix, self._matrix))

    def times(self, weights: Matrix) -> Matrix:
        return _drift(weights.size / max(weights.shape[0], 1)) * self._times(weights)

    def _times(self, weights: Matrix) -> Matrix:
        if self._absolute is not None:
            return times(weights, self._absolute)
        if not isinstance(weights, np.ndarray) and _MOST_PADDING * weights.nnz < weights.shape[1]:
            picks = sp.csr_array(
                (weights.data, np.arange(weights.nnz), weights.indptr), (weights.shape[0], weights.nnz)
            )
            return picks @ abs(self._matrix[weights.indices])
        if isinstance(self._matrix, np.ndarray):
            return np.outer(row_norms(weights), self._lengths)
        step = max(len(self._matrix.indptr) * _MOST_PADDING * _MOST_COPIED // self._matrix.nnz, 1)
        starts = range(0, weights.shape[1], step)
        return sum(times(weights[:, k : k + step], abs(self._matrix[k : k + step])) for k in starts)


class _Forgetful:
    """What is kept only for speed stays out of pickles."""

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "_magnitudes"}


class Kernel(Protocol):
    """One term of a linear map. `apply` returns a new array if and only if `fresh`."""

    @property
    def fresh(self) -> bool: ...

    def apply(self, values: Values) -> Array: ...

    def pull(self, weights: Matrix, adjoints: Adjoints) -> None: ...

    def pull_terms(self, weights: Matrix, adjoints: Adjoints) -> None:
        """At least what the `absolute` map would pull, without a copy of large data."""

    def absolute(self) -> Kernel:
        """The same map with the absolute values of its coefficients."""


@dataclass(frozen=True, eq=False)
class DenseKernel(_Forgetful):
    source: int
    width: int
    columns: Array | slice
    matrix: Array
    fresh = True

    def apply(self, values: Values) -> Array:
        entries = values.sources[self.source][self.columns]
        return self.matrix[:, 0] * entries[0] if len(entries) == 1 else self.matrix @ entries

    def pull(self, weights: Matrix, adjoints: Adjoints) -> None:
        adjoints.add(self.source, _widened(times(weights, self.matrix), self.columns, self.width))

    @cached_property
    def _magnitudes(self) -> _Magnitudes:
        return _Magnitudes(self.matrix)

    def pull_terms(self, weights: Matrix, adjoints: Adjoints) -> None:
        adjoints.add(self.source, _widened(self._magnitudes.times(weights), self.columns, self.width))

    def absolute(self) -> Kernel:
        return DenseKernel(self.source, self.width, self.columns, np.abs(self.matrix))


@dataclass(frozen=True, eq=False)
class SparseKernel(_Forgetful):
    source: int
    matrix: Matrix
    transpose: Matrix
    fresh = True

    def apply(self, values: Values) -> Array:
        return self.matrix @ values.sources[self.source]

    def pull(self, weights: Matrix, adjoints: Adjoints) -> None:
        if isinstance(weights, np.ndarray) and len(weights) > 1 and self.matrix.shape[1] > SMALL + 4 * self.matrix.nnz:
            weights = sp.csr_array(weights)  # a few rows in very many variables
        is_dense = isinstance(weights, np.ndarray)
        adjoints.add(self.source, (self.transpose @ weights.T).T if is_dense else weights @ self.matrix)

    @cached_property
    def _magnitudes(self) -> Kernel:
        matrix = self.matrix
        sizes = np.abs(matrix.data) * _drift(np.bincount(matrix.indices).max(initial=0))
        absolute = sp.csr_array((sizes, matrix.indices, matrix.indptr), matrix.shape)
        return SparseKernel(self.source, absolute, absolute.T)

    def pull_terms(self, weights: Matrix, adjoints: Adjoints) -> None:
        self._magnitudes.pull(weights, adjoints)

    def absolute(self) -> Kernel:
        return SparseKernel(self.source, abs(self.matrix), abs(self.transpose))


@dataclass(frozen=True, eq=False)
class DiagonalKernel:
    source: int
    width: int
    columns: slice
    factors: Array
    fresh = True

    def apply(self, values: Values) -> Array:
        return self.factors * values.sources[self.source][self.columns]

    def pull(self, weights: Matrix, adjoints: Adjoints) -> None:
        adjoints.add(self.source, _widened(scale_columns(weights, self.factors), self.columns, self.width))

    def pull_terms(self, weights: Matrix, adjoints: Adjoints) -> None:
        self.absolute().pull(weights, adjoints)

    def absolute(self) -> Kernel:
        return DiagonalKernel(self.source, self.width, self.columns, np.abs(self.factors))


@dataclass(eq=False)
class Core(_Forgetful):
    """`matrix @ inner`, computed once for all the kernels that share it."""

    matrix: Matrix
    inner: Linear
    columns: int
    is_shared: bool = False

    def apply(self, values: Values) -> Array:
        if self in values.memo:
            return values.memo[self]
        product = self.product(self.inner.apply(values))
        if self.is_shared:
            values.memo[self] = product
        return product

    def product(self, inner: Array) -> Array:
        return self.matrix.dot(inner if self.columns == 1 else inner.reshape(-1, self.columns)).ravel()

    def pull(self, weights: Matrix) -> Matrix:
        count = weights.shape[0]
        if self.columns == 1:
            return times(weights, self.matrix)
        if isinstance(weights, np.ndarray):
            return (self.matrix.T @ weights.reshape(count, -1, self.columns)).reshape(count, -1)
        return self._unfolded(times(self._by_column(weights), self.matrix), count)

    @cached_property
    def _magnitudes(self) -> _Magnitudes:
        return _Magnitudes(self.matrix)

    def pull_terms(self, weights: Matrix) -> Matrix:
        if self.columns == 1:
            return self._magnitudes.times(weights)
        return self._unfolded(self._magnitudes.times(self._by_column(weights)), weights.shape[0])

    def _by_column(self, weights: Matrix) -> Matrix:
        """A row for each row of the weights and each column of the product."""
        count = weights.shape[0]
        shape = (count * self.columns, len(self.matrix))
        if isinstance(weights, np.ndarray):
            return weights.reshape(count, -1, self.columns).transpose(0, 2, 1).reshape(shape)
        entries = weights.tocoo()
        row, column = np.divmod(entries.col, self.columns)
        return sp.csr_array((entries.data, (entries.row * self.columns + column, row)), shape)

    def _unfolded(self, pulled: Array, count: int) -> Array:
        return pulled.reshape(count, self.columns, -1).transpose(0, 2, 1).reshape(count, -1)


@dataclass(frozen=True, eq=False)
class ProductKernel:
    """`left @ core`, where `left` is a number, a vector or a sparse matrix."""

    core: Core
    left: Matrix

    @property
    def fresh(self) -> bool:
        return not (self.core.is_shared and isinstance(self.left, float) and self.left == 1)

    def apply(self, values: Values) -> Array:
        if isinstance(self.left, float) and not self.core.is_shared:
            inner = self.core.inner.apply(values)
            return self.core.product(inner if self.left == 1 else self.left * inner)  # the shorter vector is scaled
        product = self.core.apply(values)
        if not isinstance(self.left, float | np.ndarray):
            return self.left @ product
        if isinstance(self.left, float) and self.left == 1:
            return product
        return np.multiply(product, self.left, out=None if self.core.is_shared else product)

    def pull(self, weights: Matrix, adjoints: Adjoints) -> None:
        core = self.core
        if isinstance(self.left, float) and not core.is_shared:
            core.inner.pull(self.left * core.pull(weights), adjoints)
            return
        if isinstance(self.left, float):
            weights = weights if self.left == 1 else self.left * weights
        else:
            weights = scale_columns(weights, self.left) if isinstance(self.left, np.ndarray) else weights @ self.left
        if core.is_shared:
            adjoints.add_shared(core, weights)
        else:
            core.inner.pull(core.pull(weights), adjoints)

    def pull_terms(self, weights: Matrix, adjoints: Adjoints) -> None:
        if isinstance(self.left, float):
            terms = abs(self.left) * self.core.pull_terms(weights)
        else:
            left = abs(self.left)
            terms = self.core.pull_terms(scale_columns(weights, left) if left.ndim == 1 else weights @ left)
        self.core.inner.pull_terms(terms, adjoints)

    def absolute(self) -> Kernel:
        core = Core(abs(self.core.matrix), self.core.inner.absolute(), self.core.columns)
        return ProductKernel(core, abs(self.left))


@dataclass(frozen=True, eq=False)
class Linear:
    """A compiled affine expression: the sum of its kernels and its offset."""

    kernels: Sequence[Kernel]
    offset: Array
    shifted: bool
    """Whether the offset has a nonzero entry."""
    sources: frozenset[int]

    def apply(self, values: Values) -> Array:
        """The value, which the caller must not change."""
        if self in values.memo:
            return values.memo[self]
        if not self.kernels:
            return self.offset
        result = self.kernels[0].apply(values)
        owned = self.kernels[0].fresh
        for term in [*(kernel.apply(values) for kernel in self.kernels[1:]), *[self.offset] * self.shifted]:
            result = np.add(result, term, out=result if owned else None)
            owned = True
        values.memo[self] = result
        return result

    def pull(self, weights: Matrix, adjoints: Adjoints) -> None:
        for kernel in self.kernels:
            kernel.pull(weights, adjoints)

    def pull_terms(self, weights: Matrix, adjoints: Adjoints) -> None:
        for kernel in self.kernels:
            kernel.pull_terms(weights, adjoints)

    def on_sources(self, weights: Matrix) -> dict[int, Array]:
        """The weights, pulled back to the sources that it reads and no further."""
        adjoints = Adjoints()
        self.pull(weights, adjoints)
        return {source: dense(reached) for source, reached in adjoints.weights.items()}

    def without_offset(self) -> Linear:
        return Linear(self.kernels, np.zeros(len(self.offset)), False, self.sources)

    def absolute(self) -> Linear:
        """The map, without offset, that bounds the size of this one's terms."""
        return Linear([p.absolute() for p in self.kernels], np.zeros(len(self.offset)), False, self.sources)
