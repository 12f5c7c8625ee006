"""The linear system of a Newton step in a barrier method:

    (Aᵀ diag(d) A + diag(h) + Σ pieces) dz + Eᵀ dν = f,      E dz = g.

Short rows of A go into the matrix on the left. Long ones would fill it, so they keep an unknown of their
own, as do all rows of a small system, where that costs little and keeps more digits.
"""

from collections.abc import Callable, Sequence

import numpy as np
import qdldl
import scipy.sparse as sp
import scipy.sparse.linalg
from scipy.linalg import lapack

from volcut_oracles.arrays import Array, Matrix, column_sizes, dense, normalised, scale_columns, scale_rows

_SMALL = 200
_DENSE_SHARE = 0.1
_LONG_ROW = 40
_REGULARISATION = 1e-13
_STATIC_SHIFT = 1e-11
_REFINEMENTS = 3


def _dense_matrix(
    short: Matrix, h: Array, pieces: Sequence[tuple[Array, Matrix]], border: Matrix, tail: Array
) -> Array:
    n = len(h)
    matrix = np.zeros((n + len(tail),) * 2)
    matrix[:n, :n] = dense(short.T @ short)
    for variables, piece in pieces:
        matrix[(slice(n),) * 2 if len(variables) == n else np.ix_(variables, variables)] += dense(piece)
    matrix[n:, :n] = dense(border)
    matrix[:n, n:] = matrix[n:, :n].T
    matrix[np.diag_indices(len(matrix))] += np.concatenate([h, tail])
    return matrix


def _sparse_matrix(
    short: Matrix, h: Array, pieces: Sequence[tuple[Array, Matrix]], border: Matrix, tail: Array
) -> Matrix:
    top = sp.csr_array(short.T @ short) + sp.diags_array(h)
    if pieces:
        entries = [(variables, sp.coo_array(piece)) for variables, piece in pieces]
        rows, columns = (np.concatenate([v[e.coords[axis]] for v, e in entries]) for axis in (0, 1))
        top = top + sp.csr_array((np.concatenate([e.data for _, e in entries]), (rows, columns)), top.shape)
    border = sp.csr_array(border)
    return sp.block_array([[top, border.T], [border, sp.diags_array(tail)]], format="csr")


class NewtonSystem:
    def __init__(
        self, normals: Matrix, d: Array, h: Array, pieces: Sequence[tuple[Array, Matrix]], equalities: Matrix
    ) -> None:
        self._n, self._p = n, p = len(h), equalities.shape[0]
        self._normals = normals
        self._d = d
        self._equalities = equalities
        lengths = np.full(len(d), n) if isinstance(normals, np.ndarray) else np.diff(normals.indptr)
        self._apart = lengths > _LONG_ROW
        if n + p + len(d) <= _SMALL:
            self._apart[:] = True
        elif self._apart.sum() > n or isinstance(normals, np.ndarray):
            self._apart[:] = False
        short = scale_rows(normals[~self._apart], np.sqrt(d[~self._apart]))
        stack = np.concatenate if isinstance(normals, np.ndarray) else sp.vstack
        border = stack([equalities, normals[self._apart]])
        tail = np.concatenate([np.zeros(p), -1 / d[self._apart]])
        size = n + len(tail)
        filled = sum(len(v) ** 2 for v, piece in pieces if isinstance(piece, np.ndarray))
        if not isinstance(short, np.ndarray) and (lengths[~self._apart] ** 2).sum() > 0.02 * short.shape[0] * n**2:
            short = dense(short)
            filled = n**2
        is_dense = isinstance(short, np.ndarray) and 3 * n > size
        is_dense = is_dense or size <= 2 * _SMALL or filled > _DENSE_SHARE * size**2
        self._matrix = (_dense_matrix if is_dense else _sparse_matrix)(short, h, pieces, border, tail)
        # These scales make the factorisation blind to the units of the variables, the rows and the cost.
        diagonal = self._matrix.diagonal()[:n] + d[self._apart] @ (normals[self._apart] ** 2)
        diagonal = np.where(diagonal > 0, diagonal, 1.0)
        tied = column_sizes(equalities) > 0
        if tied.any() and not is_dense:
            # A variable with next to no curvature would hide the others in its equalities.
            diagonal[tied] = np.maximum(diagonal[tied], 1e-2 * np.exp(np.log(diagonal[tied]).mean()))
        columns = 1 / np.sqrt(diagonal)
        self._scales = np.concatenate([columns, normalised(equalities, columns)[1], np.sqrt(d[self._apart])])
        self._pivoting = is_dense
        self._inverse = self._factored()

    def _factored(self) -> Callable[[Array], Array]:
        scaled = scale_rows(scale_columns(self._matrix, self._scales), self._scales)
        signs = np.where(np.arange(len(self._scales)) < self._n, 1.0, -1.0)
        if isinstance(scaled, np.ndarray):
            # Only the equalities need more than a touch, in case some are redundant.
            shifts = np.where(scaled.diagonal() == 0, _REGULARISATION, 1e-15 * np.abs(scaled.diagonal()))
            scaled[np.diag_indices(len(signs))] += signs * shifts
            lu, pivots, _ = lapack.dgetrf(scaled.T, overwrite_a=True)
            return lambda right: lapack.dgetrs(lu, pivots, right)[0]
        try:
            if self._pivoting:
                shifted = sp.csc_array(scaled + sp.diags_array(signs * _REGULARISATION))
                return scipy.sparse.linalg.splu(shifted, diag_pivot_thresh=1e-3).solve
            # With this shift the matrix is quasi-definite, so any order of elimination will do.
            factors = qdldl.Solver(sp.csc_matrix(sp.triu(scaled + sp.diags_array(signs * _STATIC_SHIFT))), upper=True)
        except (RuntimeError, ValueError) as error:
            raise np.linalg.LinAlgError("The Newton system is singular.") from error
        return lambda right: np.apply_along_axis(factors.solve, 0, right)

    def _refined(self, right: Array) -> tuple[Array, float]:
        """The solution, and its residual relative to the right side."""
        scales = self._scales
        size = np.abs(self._scales * right).max(initial=0.0)
        best = np.zeros(len(right))
        least = np.inf
        solution = np.zeros(len(right))
        residual = right
        for _ in range(_REFINEMENTS + 1):
            solution = solution + scales * self._inverse(scales * residual)
            residual = right - self._matrix @ solution
            error = np.abs(scales * residual).max(initial=0.0)
            if not error < 0.5 * least:
                break
            best = solution
            least = error
            if least <= 1e-15 * size:
                break
        return best, least / size if size else 0.0

    def solve(self, row_terms: Array, f: Array, g: Array) -> tuple[Array, Array, Array]:
        """Solve with `f - Aᵀ row_terms` on the right. Returns dz, dν and `row_terms + d * (A dz)`."""
        apart = self._apart
        n = self._n
        p = self._p
        right = np.concatenate([f - np.where(apart, 0.0, row_terms) @ self._normals, g, -(row_terms / self._d)[apart]])
        solution, error = self._refined(right)
        missed = np.abs(self._equalities @ solution[:n] - g).max(initial=0.0)
        if (error > 1e-4 or missed > 1e-9 + 0.01 * np.abs(g).max(initial=0.0)) and not self._pivoting:
            self._pivoting = True
            self._inverse = self._factored()
            solution, _ = self._refined(right)
        weights = row_terms + self._d * (self._normals @ solution[:n])
        weights[apart] = solution[n + p :]
        return solution[:n], solution[n : n + p], weights

    def solve_roughly(self, right: Array) -> Array:
        """dz for several right sides f, one in each column, with no refinement."""
        padded = np.pad(right, ((0, len(self._scales) - self._n), (0, 0)))
        return (self._scales[:, None] * self._inverse(self._scales[:, None] * padded))[: self._n]
