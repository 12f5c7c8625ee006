"""Array types, and the few operations that must treat dense and sparse matrices alike."""

import math
from collections.abc import Sequence
from itertools import pairwise
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a `scipy.sparse.csr_array`."""

EPSILON = float(np.finfo(float).eps)
ROUNDING = 1e-14
"""What some dozens of roundings leave of a zero, beside the largest number that went into it."""
_CACHED = 2_000_000  # about how many numbers the processor's cache holds
_COUNTING_FROM = 1000  # indices; fewer are sorted faster than they are counted
_TABLE_A_MEMBER = 10  # entries of a table that cost as much as one binary search
_BLOCK = 20_000  # numbers that fit the processor's nearest caches
_SPARSE_BLOCK = 50_000  # nonzeros that fit the processor's cache, with their indices and a copy
_THIN = 8  # up to this many rows, a matrix product is slower than one product for each row
_STRETCH = 512  # terms of a sum; so many equal ones still round by less than 1e-14 of it
_LONG_COLUMN = 2 * _STRETCH
_SAMPLED_WEIGHTS = 64
_SPLITTER = 2.0**27 + 1  # parts a double into its leading half and the rest, by Veltkamp's rule
_GATHER_COST = 4  # of copying a row out of a matrix, beside reading it in place


def dense(matrix: Matrix) -> Array:
    return matrix if isinstance(matrix, np.ndarray) else matrix.toarray()


def scale_rows(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors[:, None]
    data = matrix.data * np.repeat(factors, np.diff(matrix.indptr))
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def scale_columns(matrix: Matrix, factors: Array) -> Matrix:
    if isinstance(matrix, np.ndarray):
        return matrix * factors
    data = matrix.data * factors[matrix.indices]
    return sp.csr_array((data, matrix.indices, matrix.indptr), shape=matrix.shape)


def largest_size(vector: Array) -> float:
    """`np.abs(vector).max(initial=0.0)`, in half its time on a short one."""
    sizes = np.abs(vector)
    return float(sizes[sizes.argmax()]) if len(sizes) else 0.0


def row_sizes(matrix: Matrix) -> Array:
    """The largest absolute entry of each row."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).max(axis=1, initial=0.0)
    sizes = np.zeros(matrix.shape[0])
    filled = np.diff(matrix.indptr) > 0
    if matrix.nnz:
        sizes[filled] = np.maximum.reduceat(np.abs(matrix.data), matrix.indptr[:-1][filled])
    return sizes


def column_sizes(matrix: Matrix) -> Array:
    """The largest absolute entry of each column."""
    if isinstance(matrix, np.ndarray):
        return np.abs(matrix).max(axis=0, initial=0.0)
    sizes = np.zeros(matrix.shape[1])
    np.maximum.at(sizes, matrix.indices, np.abs(matrix.data))
    return sizes


def _long_sums(weights: Array, matrix: Matrix) -> Array:
    """A long sparse column is summed pairwise. In a row, many like terms would all round the same way."""
    sums = np.asarray(weights @ matrix)
    if isinstance(matrix, sp.csr_array) and len(weights) > _LONG_COLUMN:
        long = np.flatnonzero(np.bincount(matrix.indices) > _LONG_COLUMN)
        if len(long):
            columns = sp.csc_array(matrix[:, long])
            sums[long] = np.add.reduceat(columns.data * weights[columns.indices], columns.indptr[:-1])
    return sums


def weighted_sums(weights: Array, matrix: Matrix) -> tuple[Array, Array]:
    """`weights @ matrix`, and the same of their absolute values. SciPy would first build three new matrices."""
    if not len(weights):
        return np.zeros(matrix.shape[1]), np.zeros(matrix.shape[1])
    if not (isinstance(matrix, sp.csr_array) and 0 < matrix.nnz <= _SPARSE_BLOCK and matrix.has_canonical_format):
        return _long_sums(weights, matrix), np.abs(weights) @ abs(matrix)
    terms = np.repeat(weights, matrix.indptr[1:] - matrix.indptr[:-1]) * matrix.data
    width = matrix.shape[1]
    return np.bincount(matrix.indices, terms, width), np.bincount(matrix.indices, np.abs(terms), width)


def stack_rows(matrices: Sequence[Matrix]) -> Matrix:
    """One matrix below the other; sparse if any of them is."""
    if len(matrices) == 1 and (isinstance(matrices[0], np.ndarray | sp.csr_array)):
        return matrices[0]
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return np.concatenate(matrices)
    return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")


def padded(vector: Array, size: int, filler: float = 0.0) -> Array:
    """`np.pad` at the end and up to this size, in a tenth of its time."""
    longer = np.full(size, filler)
    longer[: len(vector)] = vector
    return longer


def for_products(matrix: Matrix) -> Matrix:
    """A sparse matrix in the form whose products with a vector are fastest."""
    return matrix.toarray() if matrix.shape[0] * matrix.shape[1] <= _BLOCK else matrix


def ranges(starts: Array, lengths: Array) -> Array:
    """The ranges `start, ..., start + length - 1`, one after the other."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if len(ends) else 0)


def distinct(indices: Array) -> Array:
    """`np.unique` for nonnegative integers, perhaps as the same array. It is several times as fast."""
    if len(indices) < _COUNTING_FROM:
        ordered = np.sort(indices)
        is_first = np.ones(len(ordered), dtype=bool)
        np.not_equal(ordered[1:], ordered[:-1], out=is_first[1:])
        return ordered[is_first]
    if is_rising(indices):
        return indices
    seen = np.zeros(indices.max() + 1, dtype=bool)
    seen[indices] = True
    return np.flatnonzero(seen)


def is_rising(indices: Array) -> bool:
    return len(indices) < 2 or not np.count_nonzero(indices[1:] <= indices[:-1])


def is_range(indices: Array) -> bool:
    """Whether these are consecutive integers, and at least one."""
    return len(indices) > 0 and indices[-1] - indices[0] == len(indices) - 1 and is_rising(indices)


def as_slice(indices: Array) -> Array | slice:
    """An index that gives a view in place of a copy, if it can."""
    return slice(indices[0], indices[-1] + 1) if is_range(indices) else indices


def positions_in(ordered: Array, members: Array) -> Array:
    """`np.searchsorted` for members of a rising array of nonnegative integers; by a table, if they are many."""
    if len(members) < _COUNTING_FROM or ordered[-1] > _TABLE_A_MEMBER * len(members):
        return np.searchsorted(ordered, members)
    table = np.empty(ordered[-1] + 1, dtype=np.intp)
    table[ordered] = np.arange(len(ordered))
    return table[members]


def is_finite(numbers: Array) -> bool:
    """In one pass at the speed of memory, unless the numbers are huge."""
    if not numbers.ndim:
        return math.isfinite(numbers)
    if numbers.flags.forc:
        flat = numbers.ravel(order="K")
        if np.isfinite(np.vdot(flat, flat)):
            return True
    return bool(np.isfinite(numbers).all())


def symmetric_positions(order: int) -> Array:
    """For each entry of a symmetric matrix, its position in the upper triangle read by rows."""
    positions = np.zeros((order, order), dtype=int)
    rows, columns = np.triu_indices(order)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def row_norms(matrix: Matrix) -> Array:
    return np.sqrt((matrix * matrix).sum(axis=1))


def squared(matrix: Matrix) -> Matrix:
    """Entry by entry."""
    if isinstance(matrix, np.ndarray):
        return np.square(matrix)
    return sp.csr_array((matrix.data**2, matrix.indices, matrix.indptr), matrix.shape)


def transposed(stack: Array) -> Array:
    """Each matrix of a stack."""
    return stack.swapaxes(-1, -2)


def svec_weights(order: int) -> Array:
    rows, columns = np.triu_indices(order)
    return np.where(rows == columns, 1.0, np.sqrt(2.0))


def svec(matrices: Array) -> Array:
    """The upper triangles of symmetric matrices, weighted so that inner products are kept."""
    order = matrices.shape[-1]
    return matrices[..., *np.triu_indices(order)] * svec_weights(order)


def smat(vectors: Array) -> Array:
    """The inverse of `svec`."""
    order = int((2 * vectors.shape[-1]) ** 0.5)
    return (vectors / svec_weights(order))[..., symmetric_positions(order)]


def by_rows(matrix: Matrix) -> Matrix:
    """A tall sparse matrix as a canonical `csr_array`. The argument stays as it is."""
    if not (matrix.format == "csc" and matrix.has_canonical_format):
        rows = sp.csr_array(matrix, copy=True)
        rows.sum_duplicates()
        return rows
    # SciPy's conversion writes all over its result for each column. By blocks of rows, that stays in the cache.
    height, width = matrix.shape
    kind = np.int32 if max(matrix.nnz, height) <= np.iinfo(np.int32).max else np.int64
    edges = np.linspace(0, height, 2 + matrix.nnz // max(_SPARSE_BLOCK, width**2)).astype(matrix.indices.dtype)
    starts = np.array(
        [first + matrix.indices[first:last].searchsorted(edges) for first, last in pairwise(matrix.indptr)]
    )
    data, indices, indptr = np.empty(matrix.nnz), np.empty(matrix.nnz, kind), np.zeros(height + 1, kind)
    for (top, bottom), (firsts, lasts) in zip(pairwise(edges), pairwise(starts.T), strict=True):
        entries = ranges(firsts, lasts - firsts)
        columns = (matrix.data[entries], matrix.indices[entries] - top, np.r_[0, np.cumsum(lasts - firsts)])
        block = sp.csc_array(columns, (bottom - top, width)).tocsr()
        where = slice(indptr[top], indptr[top] + block.nnz)
        data[where], indices[where], indptr[top : bottom + 1] = block.data, block.indices, where.start + block.indptr
    return sp.csr_array((data, indices, indptr), matrix.shape)


def _narrowed(weights: Matrix, matrix: Matrix) -> Matrix:
    """With the matrix's type of index if that will do, as SciPy would otherwise widen the matrix's in each product."""
    kind = matrix.indices.dtype
    if weights.indices.dtype == kind or max(weights.nnz, *weights.shape) > np.iinfo(kind).max:
        return weights
    return sp.csr_array((weights.data, weights.indices.astype(kind), weights.indptr.astype(kind)), weights.shape)


def _has_ties(weights: Array) -> bool:
    sample = np.sort(weights[:: len(weights) // _SAMPLED_WEIGHTS])
    return bool((sample[1:] == sample[:-1]).any())


def _without_drift(weights: Array, matrix: Matrix) -> Array:
    """Equal terms, as the slopes of kinks give on an indicator column, all round the same way in a long sum.

    So dense rows are summed in stretches. With sparse ones, the weights' leading digits go first, and add up exactly.
    """
    if not isinstance(matrix, np.ndarray):
        leading = weights * _SPLITTER
        leading -= leading - weights
        return np.asarray((matrix.T @ np.column_stack([leading, weights - leading])).sum(axis=1))
    end = len(matrix) // _STRETCH * _STRETCH
    sums = weights[:end].reshape(-1, 1, _STRETCH) @ matrix[:end].reshape(-1, _STRETCH, matrix.shape[1])
    return np.asarray(sums[:, 0].T.copy().sum(axis=1) + weights[end:] @ matrix[end:])  # NumPy sums rows pairwise


def times(weights: Matrix, matrix: Matrix) -> Matrix:
    """`weights @ matrix`, touching only the rows of the matrix that have weight. Sparse if both are."""
    is_long = matrix.shape[0] > 2 * _STRETCH and matrix.shape[1] > 0
    if is_long and isinstance(weights, np.ndarray) and len(weights) == 1 and _has_ties(weights[0]):
        return _without_drift(weights[0], matrix)[None]
    if not isinstance(matrix, np.ndarray):
        return (matrix.T @ weights.T).T if isinstance(weights, np.ndarray) else _narrowed(weights, matrix) @ matrix
    if isinstance(weights, np.ndarray):
        if 1 < len(weights) <= _THIN and _BLOCK < matrix.size < _CACHED and matrix.flags.f_contiguous:
            return np.array([row.dot(matrix) for row in weights])  # twice as fast as one thin matrix product
        return weights * matrix if len(matrix) == 1 else weights.dot(matrix)
    if weights.nnz == weights.shape[0] and (weights.indptr[1:] > weights.indptr[:-1]).all():
        return weights.data[:, None] * matrix[weights.indices]
    if _GATHER_COST * weights.nnz > len(matrix):
        return weights.toarray() @ matrix if weights.shape[0] <= matrix.shape[1] else weights @ matrix
    shape = (weights.shape[0], weights.nnz)
    return sp.csr_array((weights.data, np.arange(weights.nnz), weights.indptr), shape) @ matrix[weights.indices]


def is_masked(value: object) -> bool:
    """Whether an entry is masked, also within lists. NumPy's conversions would read the number under the mask."""
    if isinstance(value, list | tuple):
        return any(is_masked(each) for each in value if not isinstance(each, float))
    return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))
