"""Array types, and the few operations that must treat dense and sparse matrices alike."""

from collections.abc import Sequence
from typing import Any, TypeAlias

import numpy as np
import scipy.sparse as sp
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Matrix: TypeAlias = Any
"""A two-dimensional NumPy array or a `scipy.sparse.csr_array`."""

EPSILON = float(np.finfo(float).eps)
_CACHED = 2_000_000  # about how many numbers the processor's cache holds
_COUNTING_FROM = 1000  # indices; fewer are sorted faster than they are counted
_NOISE = 1e-14  # an entry this small in a normalised row is rounding error, and must not set a scale
_BALANCING_PASSES = 4  # enough for scales that are rounded to powers of two
_BLOCK = 20_000  # numbers that fit the processor's nearest caches
_THIN = 8  # up to this many rows, a matrix product is slower than one product for each row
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


def stack_rows(matrices: Sequence[Matrix]) -> Matrix:
    """One matrix below the other; sparse if any of them is."""
    if all(isinstance(matrix, np.ndarray) for matrix in matrices):
        return np.concatenate(matrices)
    return sp.vstack([sp.csr_array(matrix) for matrix in matrices], format="csr")


def ranges(starts: Array, lengths: Array) -> Array:
    """The ranges `start, ..., start + length - 1`, one after the other."""
    ends = np.cumsum(lengths)
    return np.repeat(starts - ends + lengths, lengths) + np.arange(ends[-1] if len(ends) else 0)


def distinct(indices: Array) -> Array:
    """`np.unique` for nonnegative integers; on long arrays, counting is much the faster."""
    return np.unique(indices) if len(indices) < _COUNTING_FROM else np.flatnonzero(np.bincount(indices))


def symmetric_positions(order: int) -> Array:
    """For each entry of a symmetric matrix, its position in the upper triangle read by rows."""
    positions = np.zeros((order, order), dtype=int)
    rows, columns = np.triu_indices(order)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions


def row_norms(matrix: Matrix) -> Array:
    return np.sqrt((matrix * matrix).sum(axis=1))


def normalised(matrix: Matrix, columns: Array) -> tuple[Matrix, Array]:
    """With its columns scaled so, and then each row to a largest entry of 1; and the rows' factors."""
    scaled = scale_columns(matrix, columns)
    sizes = row_sizes(scaled)
    factors = 1 / np.where(sizes > 0, sizes, 1.0)
    return scale_rows(scaled, factors), factors


def balancing_scales(matrix: Matrix) -> Array:
    """Powers of two for the columns that, with factors on the rows, bring the entries near to each other."""
    entries = sp.coo_array(matrix)
    seen = np.abs(entries.data) > _NOISE
    rows = entries.row[seen]
    columns = entries.col[seen]
    logs = np.log2(np.abs(entries.data[seen]))

    def means(index: Array, values: Array, size: int) -> Array:
        return np.bincount(index, values, size) / np.maximum(np.bincount(index, minlength=size), 1)

    scales = np.zeros(matrix.shape[1])
    for _ in range(_BALANCING_PASSES):
        scales = -means(columns, logs - means(rows, logs + scales[columns], matrix.shape[0])[rows], len(scales))
    return 2.0 ** np.round(scales)


def _svec_weights(order: int) -> Array:
    rows, columns = np.triu_indices(order)
    return np.where(rows == columns, 1.0, np.sqrt(2.0))


def svec(matrices: Array) -> Array:
    """The upper triangles of symmetric matrices, weighted so that inner products are kept."""
    order = matrices.shape[-1]
    return matrices[..., *np.triu_indices(order)] * _svec_weights(order)


def smat(vectors: Array) -> Array:
    """The inverse of `svec`."""
    order = int((2 * vectors.shape[-1]) ** 0.5)
    return (vectors / _svec_weights(order))[..., symmetric_positions(order)]


def by_columns(matrix: Array) -> Array:
    """Tall data in Fortran order, in which both of its products run about twice as fast on two cores."""
    if matrix.flags.f_contiguous:
        return matrix
    copy = np.empty(matrix.shape, order="F")
    step = max(1, _BLOCK // matrix.shape[1])
    for start in range(0, len(matrix), step):  # by blocks that fit the cache
        copy[start : start + step] = matrix[start : start + step]
    return copy


def times(weights: Matrix, matrix: Array) -> Array:
    """`weights @ matrix`, touching only the rows of the matrix that have weight."""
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
