"""Affine expressions over slots, in the form that is cheap to build and combine.

An expression is a flat vector (arrays are read in C order): sparse triples, plus an offset, plus
products with large dense matrices, or with tall sparse ones. The products refer to the data and never copy it.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.compact import LONG, compact, is_repeated, is_zeros, zeros
from volcut_oracles.graph.row_index import RowIndex
from volcut_oracles.support.arrays import (
    Array,
    Matrix,
    distinct,
    is_range,
    is_rising,
    positions_in,
    scale_rows,
    times,
)
from volcut_oracles.support.tall import SPARSE_ONE_IN, is_mostly_zero, is_table

DENSE_FROM = 4096
"""Dense matrices with fewer entries than this are stored as triples, which fuse better."""

_DEEPEST = 24  # products within products: all that reads them recurses, by up to ten frames a level

_NO_INDEX = np.zeros(0, dtype=np.intp)
_NO_VALUE = np.zeros(0)
_MOST_STACKED = 16  # products; each costs the whole height of a stack, which can be more than its data
_FEW_TRIPLES = 64  # so few cost less than merging them


@dataclass(frozen=True, eq=False)
class Product:
    """`left @ vec(matrix @ inner)`, with `inner` read as a matrix of `columns` columns.

    `left` is a number, a vector (a diagonal matrix) or a sparse matrix. A sparse `matrix` has `columns` of 1.
    """

    matrix: Matrix
    inner: Affine
    columns: int = 1
    left: Matrix = 1.0

    @property
    def height(self) -> int:
        return int(self.matrix.shape[0])

    def left_matrix(self) -> Matrix:
        return self.left if sp.issparse(self.left) else self.left_rows(np.arange(self.height * self.columns))

    def left_rows(self, index: Array) -> Matrix:
        if sp.issparse(self.left):
            return self.left[index]
        size = self.height * self.columns
        return sp.csr_array(
            (np.broadcast_to(self.left, size)[index], index, np.arange(len(index) + 1)), (len(index), size)
        )

    def scaled(self, factors: Array | float) -> Product:
        if sp.issparse(self.left) and isinstance(factors, np.ndarray):
            return replace(self, left=scale_rows(self.left, factors))
        return replace(self, left=self.left * factors)

    def mapped(self, left: Matrix) -> Affine:
        """This product under a new sparse `left`, multiplied out if that leaves much less data."""
        size = left.shape[0]
        if not left.nnz:
            return Affine.constant(zeros(size))
        if self.columns == 1 and 2 * size <= self.height:
            return self.inner.premultiplied(times(left, self.matrix))
        is_diagonal = left.nnz == size == left.shape[1] and (left.indices == left.indptr[:-1]).all()
        product = replace(self, left=left.data if is_diagonal and (np.diff(left.indptr) == 1).all() else left)
        if self.columns > 1 and left.nnz <= self.height:
            return product.expanded()
        return replace(Affine.constant(zeros(size)), products=(product,))

    def summed(self) -> Affine:
        """The sum of the entries, in one pass over the data."""
        weights = self.left.sum(axis=0) if sp.issparse(self.left) else np.full(self.height * self.columns, self.left)
        sums = self.matrix.T @ (weights if self.columns == 1 else weights.reshape(-1, self.columns))
        return self.inner.premultiplied(sums.reshape(1, -1))

    def expanded(self) -> Affine:
        """The same values as triples alone."""
        inner = self.inner.expanded()
        if sp.issparse(self.matrix):
            return inner.mapped(self.left_matrix() @ self.matrix)
        if self.columns == 1 and len(inner.slots) > max(inner.size, inner.size * len(inner.support) // SPARSE_ONE_IN):
            coefficients, slots = inner.matrix()  # nearly full, as in a recurrence: a dense product is much faster
            rows = self.left_matrix() @ (self.matrix @ np.c_[coefficients.toarray(), inner.offset])
            return Affine.from_matrix(rows[:, :-1], slots, rows[:, -1].copy())
        left = self.left_matrix().tocoo()
        if self.columns == 1 and left.nnz > 2 * self.height:  # sums of rows, which would each be copied
            return inner.mapped(left.tocsr() @ sp.csr_array(self.matrix))
        width = self.matrix.shape[1]
        row, column = np.divmod(left.col, self.columns)
        data = (left.data[:, None] * self.matrix[row]).ravel()
        entries = (column[:, None] + self.columns * np.arange(width)).ravel()
        shape = (left.shape[0], width * self.columns)
        return inner.mapped(sp.csr_array((data, (np.repeat(left.row, width), entries)), shape))


@dataclass(frozen=True, eq=False)
class Affine:
    """Entry `rows[k]` holds `coefficients[k]` times slot `slots[k]`. Repeated pairs add up."""

    rows: Array
    slots: Array
    coefficients: Array
    offset: Array
    products: tuple[Product, ...] = ()

    __array_ufunc__ = None  # so that `array * expression` reaches __rmul__

    def __post_init__(self) -> None:
        if len(self.slots) >= LONG or len(self.offset) >= LONG:
            for name in ("rows", "slots", "coefficients", "offset"):
                object.__setattr__(self, name, compact(getattr(self, name)))

    @staticmethod
    def constant(values: Array | float) -> Affine:
        return Affine(_NO_INDEX, _NO_INDEX, _NO_VALUE, np.asarray(values, dtype=float).reshape(-1))

    @staticmethod
    def of(slots: Array) -> Affine:
        count = len(slots)
        ones = np.ones(count) if count < DENSE_FROM else np.broadcast_to(1.0, count)
        return Affine(np.arange(count), slots, ones, zeros(count))

    @property
    def size(self) -> int:
        return len(self.offset)

    @property
    def is_constant(self) -> bool:
        return not len(self.slots) and not self.products

    @property
    def entries(self) -> int:
        """How many coefficients the expanded form would have, at most."""
        return len(self.slots) + sum(p.matrix.size * p.columns + p.inner.entries for p in self.products)

    @cached_property
    def depth(self) -> int:
        """How many products lie one within the other."""
        return max((1 + product.inner.depth for product in self.products), default=0)

    @cached_property
    def support(self) -> Array:
        """The slots that the expression depends on, in order."""
        inner = [product.inner.support for product in self.products]
        return compact(distinct(np.concatenate([self.slots, *inner]) if inner else self.slots))

    @cached_property
    def packed(self) -> bytes:
        """Its size and its triples, to be compared."""
        return np.concatenate([(self.size,), self.rows, self.slots, self.coefficients], dtype=float).tobytes()

    @cached_property
    def _index(self) -> RowIndex:
        return RowIndex(self.rows, self.size)

    def at(self, slot_values: Array) -> Array:
        """The value, for one-off use. The compiled graph is the fast way."""
        value = self.offset + np.bincount(self.rows, self.coefficients * slot_values[self.slots], self.size)
        for product in self.products:
            inner = product.inner.at(slot_values).reshape(-1, product.columns)
            core = (product.matrix @ inner).ravel()
            value += product.left @ core if sp.issparse(product.left) else product.left * core
        return value

    def matrix(self) -> tuple[Matrix, Array]:
        """The triples as a sparse matrix, and the slot of each of its columns."""
        slots = replace(self, products=()).support if self.products else self.support
        columns = positions_in(slots, self.slots)
        return sp.csr_array((self.coefficients, (self.rows, columns)), (self.size, len(slots))), slots

    @staticmethod
    def from_matrix(matrix: Matrix, slots: Array, offset: Array) -> Affine:
        matrix = sp.csr_array(matrix)
        rows = np.repeat(np.arange(len(offset)), np.diff(matrix.indptr))
        kept = matrix.data != 0
        return Affine(rows[kept], slots[matrix.indices[kept]], matrix.data[kept], offset)

    def merged(self) -> Affine:
        """Without repeated pairs and zero coefficients."""
        if is_rising(self.rows) and self.coefficients.all():
            return self
        return replace(Affine.from_matrix(*self.matrix(), self.offset), products=self.products)

    def expanded(self) -> Affine:
        """Without dense products."""
        if not self.products:
            return self
        return total([replace(self, products=()), *(product.expanded() for product in self.products)])

    def triples(self, kept: Array) -> Affine:
        """With only the marked triples."""
        return replace(self, rows=self.rows[kept], slots=self.slots[kept], coefficients=self.coefficients[kept])

    def counts(self, marked: Array | slice = slice(None)) -> Array:
        """For each entry, the number of its triples, or of the marked ones."""
        return np.bincount(self.rows[marked], minlength=self.size)

    def substituted(self, index: Array, definitions: Affine) -> Affine:
        """With entry `index[s]` of the definitions in the place of each slot s whose index is not -1."""
        hit = index[self.slots] >= 0
        if not hit.any():
            return self
        uses = sp.csr_array(
            (self.coefficients[hit], (self.rows[hit], index[self.slots[hit]])), (self.size, definitions.size)
        )
        return total([self.triples(~hit), definitions.mapped(uses)]).merged()

    def slot_weights(self, weights: Array, slot_count: int) -> Array:
        """The weights on the entries, pulled back to the slots of the triples."""
        return np.bincount(self.slots, weights[self.rows] * self.coefficients, slot_count).astype(float)

    def product_rows(self) -> Array:
        """Which entries have a dense product in them."""
        found = np.zeros(self.size, dtype=bool)
        for product in self.products:
            found |= np.diff(product.left.indptr) > 0 if sp.issparse(product.left) else True
        return found

    def plain_rows(self) -> Array:
        """Which entries are a multiple of one slot and nothing more."""
        return (self.counts() == 1) & (self.offset == 0) & ~self.product_rows()

    def __add__(self, other: Affine | Array | float) -> Affine:
        if isinstance(other, Affine):
            return total([self, other])
        return replace(self, offset=self.offset + other)

    __radd__ = __add__

    def __neg__(self) -> Affine:
        return self * -1.0

    def __sub__(self, other: Affine | Array | float) -> Affine:
        return self + -other

    def __rsub__(self, other: Array | float) -> Affine:
        return -self + other

    def __mul__(self, factors: Array | float) -> Affine:
        if isinstance(factors, np.ndarray) and factors.ndim == 1 and is_repeated(compact(factors)):
            factors = float(factors[0])
        if isinstance(factors, int | float) and factors == 1:
            return self
        each = factors[self.rows] if isinstance(factors, np.ndarray) else factors
        products = tuple(product.scaled(factors) for product in self.products)
        offset = self.offset if is_zeros(self.offset) else self.offset * factors
        if is_repeated(self.coefficients) and len(self.slots) >= DENSE_FROM and not isinstance(each, np.ndarray):
            coefficients = np.broadcast_to(self.coefficients[0] * each, len(self.slots))
        else:
            coefficients = self.coefficients * each
        return Affine(self.rows, self.slots, coefficients, offset, products)

    __rmul__ = __mul__

    def take(self, index: Array) -> Affine:
        """The entries at `index`, which may repeat and have any shape."""
        index = np.ravel(index)
        if len(index) == self.size and (not self.size or (index[0] == 0 and is_range(index))):
            return self
        picked, rows = self._index.pick(index)
        offset = zeros(len(index)) if is_zeros(self.offset) else self.offset[index]
        sparse = Affine(rows, self.slots[picked], self.coefficients[picked], offset)
        return total([sparse, *(p.mapped(p.left_rows(index)) for p in self.products)])

    def repeated(self, times: int) -> Affine:
        """Each entry `times` times in a row."""
        return self.take(np.repeat(np.arange(self.size), times))

    def gathered(self, targets: Array, size: int) -> Affine:
        """A vector of `size` entries, to whose entry `targets[i]` entry `i` is added."""
        if size == 1:
            return self.sums()
        offset = np.bincount(targets, self.offset, size).astype(float) if self.offset.any() else zeros(size)
        sparse = Affine(targets[self.rows], self.slots, self.coefficients, offset)
        if not self.products:
            return sparse
        adder = sp.csr_array((np.ones(self.size), (targets, np.arange(self.size))), (size, self.size))
        return total([sparse, *(p.mapped(adder @ p.left_matrix()) for p in self.products)])

    def sums(self, count: int = 1) -> Affine:
        """The sums of `count` consecutive runs of equal length."""
        if count == 1:
            offset = np.array([0.0 if is_zeros(self.offset) else self.offset.sum()])
            sparse = Affine(np.zeros(len(self.slots), dtype=np.intp), self.slots, self.coefficients, offset)
            return total([sparse, *(product.summed() for product in self.products)])
        return self.gathered(np.repeat(np.arange(count), self.size // max(count, 1)), count)

    def mapped(self, left: Matrix) -> Affine:
        """`left @ self` for a sparse matrix."""
        if self.size >= DENSE_FROM and SPARSE_ONE_IN * left.nnz < self.size and not self.products:  # most are not read
            left = sp.csr_array(left)
            used, columns = np.unique(left.indices, return_inverse=True)
            return self.take(used).mapped(sp.csr_array((left.data, columns, left.indptr), (left.shape[0], len(used))))
        matrix, slots = self.matrix()
        sparse = Affine.from_matrix(left @ matrix, slots, left @ self.offset)
        return total([sparse, *(p.mapped(left @ p.left_matrix()) for p in self.products)])

    def premultiplied(self, matrix: Matrix, columns: int = 1) -> Affine:
        """`matrix @ self`, with `self` read as a matrix of `columns` columns."""
        if sp.issparse(matrix) or (matrix.size >= DENSE_FROM and is_mostly_zero(matrix)):
            matrix = sp.csr_array(matrix)
            is_one_to_one = not self.products and is_rising(self.rows)  # so that the product is as sparse
            if columns > 1 or not is_one_to_one or not is_table(matrix):
                return self.mapped(matrix if columns == 1 else sp.csr_array(sp.kron(matrix, sp.eye_array(columns))))
        height = matrix.shape[0]
        shifted = bool(self.offset.any())
        offset = zeros(height * columns)
        if shifted:
            offset = (matrix @ self.offset.reshape(-1, columns)).ravel()
        if self.is_constant:
            return Affine.constant(offset)
        if matrix.size >= DENSE_FROM and height > 1:
            inner = replace(self, offset=np.zeros(self.size)) if shifted else self
            if inner.depth >= _DEEPEST:
                inner = inner.expanded().merged()
            return replace(Affine.constant(offset), products=(Product(matrix, inner, columns),))
        if self.products or len(self.slots) > self.size:
            return self.premultiplied(sp.csr_array(matrix), columns)
        row, column = np.divmod(self.rows, columns)
        coefficients = matrix[:, row] * self.coefficients
        i, k = np.nonzero(coefficients)
        return Affine(i * columns + column[k], self.slots[k], coefficients[i, k], offset)


def total(terms: Sequence[Affine]) -> Affine:
    """The sum of expressions of one size."""
    if len(terms) == 1:
        return terms[0]
    offsets = [term.offset for term in terms if not is_zeros(term.offset)] or [terms[0].offset]
    filled = [(term.rows, term.slots, term.coefficients) for term in terms if len(term.slots)]
    rows, slots, coefficients = (
        map(np.concatenate, zip(*filled, strict=True))
        if len(filled) > 1
        else [*filled, (_NO_INDEX, _NO_INDEX, _NO_VALUE)][0]
    )
    result = Affine(
        rows,
        slots,
        coefficients,
        sum(offsets[1:], offsets[0]),
        tuple(product for term in terms for product in term.products),
    )
    # A recurrence such as w = w + 0.1 * w would double the triples at each step.
    if len(result.slots) > _FEW_TRIPLES and len(result.slots) > 2 * result.size * (np.ptp(result.slots) + 1):
        return result.merged()
    return result


def stack(pieces: Sequence[Affine]) -> Affine:
    """The expressions one after the other."""
    if len(pieces) <= 1:
        return pieces[0] if pieces else Affine.constant(_NO_VALUE)
    ends = np.cumsum([piece.size for piece in pieces])
    if sum(bool(piece.products) for piece in pieces) > _MOST_STACKED:
        pieces = [piece.expanded() if piece.entries < ends[-1] else piece for piece in pieces]
    products = []
    for piece, end in zip(pieces, ends, strict=True):
        for product in piece.products:
            left = product.left_matrix().tocoo()
            where = (left.row + end - piece.size, left.col)
            products.append(replace(product, left=sp.csr_array((left.data, where), (ends[-1], left.shape[1]))))
    return Affine(
        np.concatenate([piece.rows + (end - piece.size) for piece, end in zip(pieces, ends, strict=True)]),
        np.concatenate([piece.slots for piece in pieces]),
        np.concatenate([piece.coefficients for piece in pieces]),
        np.concatenate([piece.offset for piece in pieces]),
        tuple(products),
    )


def side_by_side(pieces: Sequence[Affine], count: int) -> Affine:
    """Read each piece as a matrix of `count` rows, and join these horizontally."""
    ends = np.cumsum([piece.size for piece in pieces])
    index = [np.arange(end - p.size, end).reshape(count, p.size // count) for p, end in zip(pieces, ends, strict=True)]
    return stack(pieces).take(np.hstack(index))
