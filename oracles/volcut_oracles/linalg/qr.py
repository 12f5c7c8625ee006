"""The triangle R of a QR factorisation, which has RᵀR = AᵀA without the loss of digits of that product."""

from collections.abc import Callable, Iterable

import numpy as np
from scipy.linalg import lapack

from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import Array, Matrix

CHUNK_ENTRIES = 100_000  # a chunk of rows should fit the cache
LEAST_CHUNK = 4  # rows for each column, or the work on the triangle would be most of a chunk's
CANCELLED = 1e-13  # a combination of rows this small beside its terms is their rounding error

_CHUNK_WORK = 4e9  # rows times squared columns that take a few tenths of a second, between looks at the clock
_PANEL = 32  # columns that LAPACK factorises at a time; its usual block size


def dense_cost(matrix: Matrix) -> float:
    """About the operations of a QR factorisation, or of a least-squares solution by one."""
    return 4.0 * min(matrix.shape) ** 2 * max(matrix.shape)


def qr_triangle(matrix: Array) -> Array:
    return np.asarray(np.linalg.qr(matrix, mode="r"))


def ridged_triangle(matrix: Array, ridge: float) -> Array:
    """With a row below for each column, of this share of its length, so that the triangle has an inverse."""
    lengths = np.linalg.norm(matrix, axis=0)
    return qr_triangle(np.concatenate([matrix, np.diag(or_one(ridge * lengths))]))


def triangle_by_chunks(chunks: Callable[[int], Iterable[Array]], width: int) -> Array:
    """Of a matrix that is never whole. `chunks` gives its rows, so many at a time."""
    height = max(LEAST_CHUNK * width, CHUNK_ENTRIES // width)
    if height * width**2 > _CHUNK_WORK:  # a wide triangle is updated, not factorised again, so a chunk can be short
        triangle: Array = np.zeros((width, width), order="F")
        for chunk in chunks(int(_CHUNK_WORK / width**2)):
            triangle = lapack.dtpqrt(0, min(_PANEL, width), triangle, chunk, overwrite_a=True)[0]
        return triangle
    triangle = np.zeros((0, width))
    for chunk in chunks(height):
        stacked = np.empty((len(triangle) + len(chunk), width), order="F")
        stacked[: len(triangle)] = triangle
        stacked[len(triangle) :] = chunk
        triangle = np.triu(lapack.dgeqrt(min(_PANEL, *stacked.shape), stacked, overwrite_a=True)[0][:width])
    return triangle


def column_distances(matrix: Array) -> Array:
    """Of each column from the span of those before it, beside its length."""
    pivots = np.abs(qr_triangle(matrix / or_one(np.linalg.norm(matrix, axis=0))).diagonal())
    return np.pad(pivots, (0, matrix.shape[1] - len(pivots)))


def pivoted_rank(triangle: Array, tolerance: float) -> int:
    """How many pivots of a QR with pivoting are above this share of the first."""
    return int(np.count_nonzero(np.abs(triangle.diagonal()) > tolerance * np.abs(triangle[0, 0])))
