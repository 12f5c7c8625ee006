"""The matrix of all <Aᵢ, V Aⱼ V>, for symmetric Aᵢ that stay and a V that changes in each step.

It is the Schur complement on either side of a matrix inequality. Each Aᵢ takes its own cheapest formula:

- by entries, if it has few: products of two entries of V. For diagonal entries alone that is V∘V;
- by vectors, if it is Σ ±u uᵀ with few terms: squares of uᵀVu';
- by products otherwise: V Aᵢ V, from only those rows of V that Aᵢ touches.

Source: K. Fujisawa, M. Kojima and K. Nakata, "Exploiting sparsity in primal-dual interior-point methods for
semidefinite programming", Math. Prog. 79 (1997).
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.semidefinite import kernel
from volcut_oracles.support.arrays import Array, Matrix, dense, distinct, scale_columns, svec, svec_weights, transposed

_CHUNK = 4_000_000  # numbers that are held at once
_CACHED = 100_000  # and that are gathered at once
_MOST_RANK = 4
_EXACT = 1e-13  # the error of a matrix's vectors, beside its size
_WORTH_A_LOOK = 3e7  # operations, from which ranks are tried

# In the operations of a dense product:
_GATHERING = 60  # for an entry of a kernel
_SPARSE = 20  # for a multiplication in a sparse product
_CALLS = 3e5  # for the handling of one matrix


class Split(NamedTuple):
    by_entries: Array
    by_products: Array
    operations: float


def cheapest_split(order: int, lengths: Array) -> Split:
    """For matrices with so many entries in a triangle. The shortest go by entries."""
    width = order * (order + 1) / 2
    ranks = np.argsort(lengths, kind="stable")
    lengths = lengths[ranks].astype(float)
    totals = np.append(0.0, np.cumsum(lengths))
    used = np.minimum(totals, width)
    of_entries = _GATHERING * used**2 + _SPARSE * totals * (used + np.arange(len(totals)))
    touched = np.minimum(2 * lengths, order)
    each = _CALLS + 2 * order * touched * (order + touched) + _GATHERING * used[-1] / 2
    each += np.minimum(_SPARSE * totals[1:], 2.0 * len(lengths) * used[-1])
    costs = of_entries + np.append(np.cumsum(each[::-1])[::-1], 0.0)
    best = int(costs.argmin())
    return Split(np.sort(ranks[:best]), np.sort(ranks[best:]), float(costs[best]))


def _spans(count: int, each: int, most: int) -> Iterator[slice]:
    """Of `count` things of `each` numbers, with at most so many numbers at once."""
    step = max(1, most // max(each, 1))
    return (slice(start, min(start + step, count)) for start in range(0, count, step))


class _Entries:
    """Some of the matrices, as sums of E = e_r e_cᵀ + e_c e_rᵀ over the places that any of them uses."""

    def __init__(self, order: int, matrices: Matrix) -> None:
        used = distinct(matrices.indices)
        self.order = order
        self.count = matrices.shape[0]
        self.rows, self.columns = (each[used] for each in np.triu_indices(order))
        halves = scale_columns(matrices, svec_weights(order) / 2)
        self.shares = halves if len(used) == halves.shape[1] else sp.csr_array(halves[:, used])

    def stacked(self) -> Matrix:
        """The matrices themselves, one below the other. The entries are in no order, and may repeat."""
        shares = self.shares.tocoo()
        rows, columns, first = self.rows[shares.col], self.columns[shares.col], shares.row.astype(np.intp) * self.order
        where = np.append(first + rows, first + columns), np.append(columns, rows)
        return sp.coo_array((np.tile(shares.data, 2), where), (self.count * self.order, self.order))

    def among_themselves(self, v: Array) -> Array:
        size = len(self.rows)
        found = np.zeros((self.count, self.count))
        for outer in _spans(size, self.count, max(_CHUNK, found.size)):
            half = np.empty((outer.stop - outer.start, self.count))
            for inner in _spans(len(half), size, _CACHED):
                span = slice(outer.start + inner.start, outer.start + inner.stop)
                half[inner] = (self.shares @ kernel(v, self.rows, self.columns, span).T).T
            found += (self.shares if len(half) == size else self.shares[:, outer]) @ half
        found *= 2
        return found


class _Vectors(NamedTuple):
    """Matrix i is the sum of `signs[i, k]` times the outer square of column k."""

    columns: Array
    signs: Matrix


def _low_ranks(matrices: _Entries) -> tuple[Array, _Vectors]:
    """Which have a low rank, and their vectors. Random probes find each range, and show whether that is all."""
    order, count = matrices.order, matrices.count
    probes = np.random.default_rng(0).standard_normal((order, _MOST_RANK + 2))
    images = (matrices.stacked() @ probes).reshape(count, order, -1)
    bases, sizes, _ = np.linalg.svd(images, full_matrices=False)
    is_low = sizes[:, _MOST_RANK] <= _EXACT * sizes[:, 0]
    bases = (bases * (sizes > _EXACT * sizes[:, :1])[:, None, :])[is_low]
    cores = transposed(bases) @ images[is_low] @ np.linalg.pinv(transposed(bases) @ probes)
    values, turns = np.linalg.eigh((cores + transposed(cores)) / 2)
    owners, which = np.nonzero(np.abs(values) > _EXACT * np.abs(values).max(axis=1, keepdims=True))
    signs = sp.csr_array((values[owners, which], (owners, np.arange(len(owners)))), (len(values), len(owners)))
    return is_low, _Vectors((bases @ turns)[owners, :, which].T.copy(), signs)


def _vector_cost(order: int, terms: int, nonzeros: float) -> float:
    """Beside other matrices with so many nonzeros."""
    return terms * (2 * order * (order + terms) + (_GATHERING + _SPARSE) * (terms + nonzeros))


class Congruence:
    def __init__(self, order: int, matrices: Matrix) -> None:
        """`matrices` has a row for each, by `svec`."""
        self._count = matrices.shape[0]
        lengths = np.diff(matrices.indptr)
        self._by_entries, self._by_products, self.operations = cheapest_split(order, lengths)
        self._by_vectors = np.zeros(0, dtype=np.intp)
        long = np.flatnonzero(lengths > max(order / 2, _MOST_RANK**2))
        if len(long) and order > 2 * _MOST_RANK and self.operations > _WORTH_A_LOOK:
            is_low, self._vectors = _low_ranks(_Entries(order, matrices[long]))
            rest = np.setdiff1d(np.arange(self._count), long[is_low])
            split = cheapest_split(order, lengths[rest])
            operations = split.operations + _vector_cost(order, self._vectors.signs.nnz, lengths[rest].sum())
            if operations < self.operations:
                self._by_entries, self._by_products = rest[split.by_entries], rest[split.by_products]
                self._by_vectors, self.operations = long[is_low], operations

        self._stack = None
        is_full = self._count * order**2 <= max(_CHUNK, 4 * matrices.nnz)
        by_stack = self._count * order**2 * (4 * order + self._count / 2 + _GATHERING)
        if is_full and by_stack < self.operations:
            self._stack = dense(_Entries(order, matrices).stacked()).reshape(-1, order, order)
            self.operations = by_stack
            return
        self._others = np.append(self._by_entries, self._by_products)
        self._short = _Entries(order, matrices[self._by_entries] if len(self._by_entries) < self._count else matrices)
        self._all = self._short if not len(self._by_products) else _Entries(order, matrices[self._others])
        self._cores = list(self._touched(_Entries(order, matrices[self._by_products])))

    @staticmethod
    def _touched(matrices: _Entries) -> Iterator[tuple[Array | slice, Matrix]]:
        """For each, the rows that it touches, and what it has in those rows and columns."""
        order = matrices.order
        stacked = sp.csr_array(matrices.stacked())
        for start in range(0, matrices.count * order, order):
            starts = stacked.indptr[start : start + order + 1]
            touched = np.flatnonzero(np.diff(starts))
            own = slice(starts[0], starts[-1])
            where = np.searchsorted(touched, stacked.indices[own]), np.append(starts[touched], starts[-1]) - starts[0]
            core = sp.csr_array((stacked.data[own], *where), (len(touched),) * 2)
            is_dense = len(touched) ** 2 * 2 < _SPARSE * core.nnz + _CALLS / order
            yield touched if len(touched) < order else slice(None), core.toarray() if is_dense else core

    def matrix(self, root: Array, v: Array) -> Array:
        """V is the root times its transpose."""
        if self._stack is not None:
            scaled = svec(root.T @ self._stack @ root)
            return np.asarray(scaled @ scaled.T)
        if len(self._by_entries) == self._count:
            return self._short.among_themselves(v)
        found = np.empty((self._count, self._count))
        if len(self._by_entries):
            found[np.ix_(self._by_entries, self._by_entries)] = self._short.among_themselves(v)
        self._fill_products(found, v)
        if len(self._by_vectors):
            self._fill_vectors(found, root, v)
        return found

    def _fill_products(self, found: Array, v: Array) -> None:
        entries = self._all
        places = entries.rows * entries.order + entries.columns
        for span in _spans(len(self._cores), len(places), _CACHED):
            images = np.array([(v[rows].T @ (core @ v[rows])).take(places) for rows, core in self._cores[span]])
            end = len(self._by_entries) + span.stop  # the later ones fill in the rest
            starts = entries.shares.indptr[: end + 1]
            head = entries.shares.data[: starts[-1]], entries.shares.indices[: starts[-1]], starts
            block = 2 * (sp.csr_array(head, (end, len(places))) @ images.T)
            found[np.ix_(self._others[:end], self._by_products[span])] = block
            found[np.ix_(self._by_products[span], self._others[:end])] = block.T

    def _fill_vectors(self, found: Array, root: Array, v: Array) -> None:
        columns, signs = self._vectors
        entries = self._all
        scaled = root.T @ columns
        images = v @ columns
        own = np.zeros((len(self._by_vectors),) * 2)
        across = np.zeros((len(self._by_vectors), entries.count))
        for span in _spans(columns.shape[1], max(columns.shape[1], len(entries.rows)), _CHUNK):
            own += signs[:, span] @ (signs @ np.square(scaled.T @ scaled[:, span])).T
            at_places = images[entries.rows, span] * images[entries.columns, span]
            across += signs[:, span] @ (2 * (entries.shares @ at_places)).T
        found[np.ix_(self._by_vectors, self._by_vectors)] = own
        found[np.ix_(self._by_vectors, self._others)] = across
        found[np.ix_(self._others, self._by_vectors)] = across.T
