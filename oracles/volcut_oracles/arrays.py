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
    sizes, filled = np.zeros(matrix.shape[0]), np.diff(matrix.indptr) > 0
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


def symmetric_positions(order: int) -> Array:
    """For each entry of a symmetric matrix, its position in the upper triangle read by rows."""
    positions = np.zeros((order, order), dtype=int)
    rows, columns = np.triu_indices(order)
    positions[rows, columns] = positions[columns, rows] = np.arange(len(rows))
    return positions
