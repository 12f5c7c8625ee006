"""Factors of a symmetric quasi-definite matrix whose pattern is fixed.

With the border last, the matrix is [[L, B], [Bᵀ, D]]. L is factored as a sparse LDLᵀ, in an order that is found
once; a quasi-definite matrix needs no pivoting. The Schur complement D - BᵀL⁻¹B goes to LAPACK.
"""

from collections.abc import Callable, Sequence

import numpy as np
import qdldl
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.linalg import blas, lapack
from scipy.sparse import csgraph

from volcut_oracles.support.arrays import Array, Matrix, dense, ranges

_DENSE_SHARE = 0.1  # of B's entries, from which dense products are the faster
_SMALL = 20_000  # entries, up to which they always are
_CHOLESKY_FROM = 500  # unknowns
_HALF_DENSE = 20  # multiplications with a dense factor that cost as much as one of two sparse ones
_PANEL = 48  # columns of that factor, which stay in the cache
_PIVOT_THRESHOLD = 1e-3

Pieces = Sequence[tuple[Array, Array]]
"""Dense matrices to add, each with the unknowns that it covers. Those are in the border."""


class _Submatrix:
    """Some entries of the matrix, as a matrix of their own."""

    def __init__(self, chosen: Array, rows: Array, columns: Array, shape: tuple[int, int]) -> None:
        self.sources = np.flatnonzero(chosen)
        self.rows = rows[self.sources]
        self.columns = columns[self.sources]
        self.shape = shape

    def compressed(self, kind: Callable[..., Matrix]) -> Matrix:
        """Its data is yet to be filled in. By columns, a block is its own transpose."""
        starts = np.append(0, np.cumsum(np.bincount(self.rows, minlength=self.shape[0])))
        return kind((np.ones(len(self.rows)), self.columns, starts), self.shape)

    def dense(self, data: Array) -> Array:
        matrix = np.zeros(self.shape)
        matrix[self.rows, self.columns] = data[self.sources]
        return matrix


class _Coupling:
    """B, and the product BᵀL⁻¹B."""

    def __init__(self, block: _Submatrix, coupled: Array, components: Array) -> None:
        """`block` holds the rows of B that are not zero; `components` are those of L's graph."""
        self._block = block
        self.coupled = coupled
        self._size = len(components)
        height, width = block.shape
        self._is_dense = height * width <= max(_SMALL, len(block.rows) / _DENSE_SHARE)
        self.matrix: Matrix = np.zeros(block.shape) if self._is_dense else block.compressed(sp.csr_array)
        self._places = block.rows * width + block.columns
        self._fills_up = _HALF_DENSE * np.square(np.bincount(block.rows)).sum() > len(block.rows) * width

        # One solve gives a column of L⁻¹ for each component at once, so number the coupled unknowns within each.
        labels = components[coupled]
        order = np.argsort(labels, kind="stable")
        counts = np.bincount(labels)
        firsts = np.cumsum(counts) - counts
        self._colours = np.empty(height, dtype=np.intp)
        self._colours[order] = np.arange(height) - firsts[labels[order]]
        self._inverse = None
        if counts.max() <= width:
            self._rows = np.repeat(np.arange(height), counts[labels])
            columns = order[ranges(firsts[labels], counts[labels])]
            starts = np.append(0, np.cumsum(counts[labels]))
            self._inverse = sp.csr_array((np.zeros(len(columns)), columns, starts), (height, height))

    def schur(self, data: Array, solve: Callable[[Array], Array]) -> Array:
        if self._is_dense:
            self.matrix.ravel()[self._places] = data[self._block.sources]
        else:
            self.matrix.data = data[self._block.sources]

        def solved(right: Array) -> Array:
            whole = np.zeros(self._size)
            whole[self.coupled] = right
            return solve(whole)[self.coupled]

        if self._inverse is None:
            return np.array([solved(column) @ self.matrix for column in self._block.dense(data).T])
        columns = np.array([solved(self._colours == colour) for colour in range(self._colours.max() + 1)])
        self._inverse.data = columns[self._colours[self._inverse.indices], self._rows]
        right = self._inverse @ self.matrix
        if self._is_dense or not self._fills_up:
            return dense(self.matrix.T @ right)
        whole, transposed = dense(right), sp.csr_array(self.matrix.T)
        return np.hstack([transposed @ whole[:, start : start + _PANEL] for start in range(0, whole.shape[1], _PANEL)])


def _definite_solver(matrix: Array) -> Callable[[Array], Array] | None:
    """By Cholesky's method, in half the time. None if the matrix is small or indefinite."""
    if len(matrix) < _CHOLESKY_FROM or not ((sign := np.sign(matrix[0, 0])) * matrix.diagonal() > 0).all():
        return None
    factor, failed = lapack.dpotrf((sign * matrix).T, lower=True, clean=False, overwrite_a=True)
    if failed:
        return None
    return lambda right: sign * blas.dtrsv(factor, blas.dtrsv(factor, right, lower=True), lower=True, trans=True)


def _pivoted_solver(matrix: Array) -> Callable[[Array], Array]:
    factors, pivots, _ = lapack.dgetrf(matrix.T, overwrite_a=True)
    return lambda right: lapack.dgetrs(factors, pivots, right)[0]


class Factors:
    def __init__(self, pattern: Matrix, in_border: Array) -> None:
        self._border = np.flatnonzero(in_border)
        self._rest = np.flatnonzero(~in_border)
        order = len(self._border)
        size = len(self._rest)
        self._places = np.where(in_border, np.cumsum(in_border), np.cumsum(~in_border)) - 1
        whole_rows = np.repeat(np.arange(len(in_border)), np.diff(pattern.indptr))
        rows = self._places[whole_rows]
        columns = self._places[pattern.indices]
        row_in = in_border[whole_rows]
        column_in = in_border[pattern.indices]

        self._corner = _Submatrix(row_in & column_in, rows, columns, (order, order))
        self._sparse = _Submatrix(~row_in & ~column_in & (columns <= rows), rows, columns, (size, size))
        self._triangle = self._sparse.compressed(sp.csc_matrix)
        self._diagonal = self._triangle.indptr[1:] - 1
        self._ldl: qdldl.Solver | None = None
        self._pivots_sparse_part = False
        self.checks_pivots = True
        """On a small matrix that costs more than the factors."""
        self._coupling = None
        if (is_tie := ~row_in & column_in).any():
            is_coupled = np.bincount(rows[is_tie], minlength=size) > 0
            block = _Submatrix(
                is_tie, (np.cumsum(is_coupled) - 1)[rows * is_tie], columns, (int(is_coupled.sum()), order)
            )
            components = csgraph.connected_components(self._triangle, directed=False)[1]
            self._coupling = _Coupling(block, np.flatnonzero(is_coupled), components)

    def start_pivoting(self) -> bool:
        """From now on the sparse part is factored with pivoting, which is slower. False if nothing changes."""
        was_pivoting = self._pivots_sparse_part or not len(self._rest)
        self._pivots_sparse_part = True
        return not was_pivoting

    def factor(self, data: Array, pieces: Pieces, shifts: Array, scales: Array) -> None:
        """`shifts` go on the diagonal. The dense part is scaled by `scales` for its choice of pivots."""
        if len(self._rest):
            self._factor_sparse_part(data, shifts[self._rest])
        if not len(self._border):
            return
        schur = self._corner.dense(data)
        for unknowns, piece in pieces:
            places = self._places[unknowns]
            is_run = places[-1] - places[0] + 1 == len(places)
            schur[(slice(places[0], places[-1] + 1),) * 2 if is_run else np.ix_(places, places)] += piece
        if self._coupling:
            schur -= self._coupling.schur(data, self._solve_sparse_part)
        schur.reshape(-1)[:: len(schur) + 1] += shifts[self._border]
        self._scales = scales[self._border]
        schur *= self._scales
        schur *= self._scales[:, None]
        self._solve_scaled = _definite_solver(schur) or _pivoted_solver(schur)

    def _factor_sparse_part(self, data: Array, shifts: Array) -> None:
        triangle = self._triangle
        triangle.data = data[self._sparse.sources]
        triangle.data[self._diagonal] += shifts
        try:
            if self._pivots_sparse_part:
                whole = sp.csc_array(triangle + sp.triu(triangle, 1).T)
                self._solve_sparse_part = scipy.sparse.linalg.splu(whole, diag_pivot_thresh=_PIVOT_THRESHOLD).solve
            elif self._ldl is None:
                self._ldl = qdldl.Solver(triangle, upper=True)
                self._solve_sparse_part = self._ldl.solve
            else:
                self._ldl.update(triangle, upper=True)
                # It stops at a zero pivot, silently, and keeps old factors beyond.
                if self.checks_pivots and not self._ldl.factors()[1].all():
                    raise ValueError("A pivot is zero.")
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("The Newton system is singular.") from error

    def _solve_border(self, right: Array) -> Array:
        return np.asarray(self._scales * self._solve_scaled(self._scales * right))

    def solve(self, right: Array) -> Array:
        if not len(right):
            return right
        if not len(self._border):
            return np.asarray(self._solve_sparse_part(right))
        if not len(self._rest):
            return self._solve_border(right)
        solution = np.empty(len(right))
        on_rest = right[self._rest]
        on_border = right[self._border]
        if coupling := self._coupling:
            on_border -= self._solve_sparse_part(on_rest)[coupling.coupled] @ coupling.matrix
        solution[self._border] = on_border = self._solve_border(on_border)
        if coupling:
            on_rest[coupling.coupled] -= coupling.matrix @ on_border
        solution[self._rest] = self._solve_sparse_part(on_rest)
        return solution
