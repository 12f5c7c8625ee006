"""The few vectors through which a large matrix inequality is seen, and the curvature that they miss.

A dual is held as a factor F, with Y = FᵀF. As S changes by dS, the rows of F turn by -(S⁺ dS Fᵀ)ᵀ, and that gives the
Lagrangian the curvature 2 <dS Fᵀ, S⁺ dS Fᵀ>. The small SDP sees the turn within its basis, and is told the rest.
"""

import math

import numpy as np
from scipy.linalg import blas

from volcut_oracles.graph.spectral import extreme_eigenpairs
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.structure.pencils import Pencils
from volcut_oracles.support.arrays import Array

_WHOLE_UP_TO = 24  # a matrix of this order is hardly larger than a basis
_SPARE = 6  # eigenvectors beyond the dual's rank, since any of the next few may become the lowest
_MOST_REMEMBERED = 6  # past duals
_NEGLIGIBLE = 1e-2  # beside the largest eigenvalue of a dual: one that does not count toward its rank
_LEAST_SHIFT = 1e-11  # beside a matrix's entries, so that it has a Cholesky factor


def leading_rows(factors: Array, share: float) -> Array:
    """The same factors with orthogonal rows, longest first, less eigenvalues below this share of the largest."""
    if factors.shape[1] == 1:
        return factors
    weights, rotations = np.linalg.eigh(factors @ factors.swapaxes(1, 2))
    rank = max(int((weights > share * weights[:, -1:]).sum(axis=1).max()), 1)
    return rotations[:, :, ::-1][:, :, :rank].swapaxes(1, 2) @ factors


class Basis:
    """An orthonormal basis for each matrix of a stack. Small matrices have none, and are seen whole."""

    def __init__(self, pencils: Pencils) -> None:
        self.pencils = pencils
        self._is_whole = pencils.order <= _WHOLE_UP_TO
        self._vectors = self._lowest = self._root = np.zeros((0, 0, 0))
        self._past: list[Array] = []
        self._memory = 1
        self._most_rank = 2 * math.isqrt(2 * len(pencils.terms)) + 2
        """It takes r(r + 1) / 2 unknowns to make r eigenvalues meet. A complex matrix has each twice."""
        self.projected = pencils.terms
        """The terms, as the basis sees them."""
        self.curvature = np.zeros((len(pencils.terms) - 1,) * 2)
        """In the unknowns, at the last point visited."""

    def begin(self, start: Array, descent: Array) -> None:
        """With the lowest eigenvectors some way down the cost, since at the start itself all may be alike."""
        if self._is_whole:
            return
        here = self.pencils.at(start)
        change = self.pencils.at(start + descent) - here
        here, change = (each / or_one(np.linalg.norm(each, axis=(1, 2), keepdims=True)) for each in (here, change))
        self._span(extreme_eigenpairs(here + change, self._most_rank, largest=False)[1])

    def _span(self, columns: Array) -> Array:
        """Take their span as the basis V. Returns the terms times V."""
        self._vectors = np.linalg.qr(columns)[0]
        images = self.pencils.terms @ self._vectors
        self.projected = self._vectors.swapaxes(1, 2) @ images
        return images

    def _pressed(self, factors: Array) -> Array:
        return leading_rows(factors, _NEGLIGIBLE)[:, : self._most_rank]

    def lifted(self, factors: Array) -> Array:
        """The small SDP's factors, as factors of the whole matrices' duals."""
        return factors if self._is_whole else factors @ self._vectors.swapaxes(1, 2)

    def visit(self, unknowns: Array, factors: Array, gap: float) -> Array:
        """Factorise the matrices at this point. Returns how far the least eigenvalue of each lies below zero."""
        matrices = self.pencils.at(unknowns)
        if self._is_whole:
            values = np.linalg.eigvalsh(matrices)
        else:
            count = self._pressed(factors).shape[1] + _SPARE
            values, self._lowest = extreme_eigenpairs(matrices, count, largest=False)
        misses = np.maximum(-values[:, 0], 0.0)
        shifts = misses + gap / (factors**2).sum(axis=(1, 2)) + _LEAST_SHIFT * np.abs(matrices).max(axis=(1, 2))
        diagonal = np.arange(self.pencils.order)
        matrices[:, diagonal, diagonal] += shifts[:, None]
        self._root = np.linalg.cholesky(matrices)
        return misses

    def whitened(self, rows: Array, twice: bool = False) -> Array:
        """Each row r as L⁻¹r, or twice as (LLᵀ)⁻¹r, where LLᵀ is the last matrix, shifted to be definite."""
        if self.pencils.order == 1:
            return rows / self._root ** (1 + twice)
        solved = np.empty(rows.shape)
        for j, root in enumerate(self._root):
            columns = blas.dtrsm(1.0, root.T, rows[..., j, :, :].reshape(-1, len(root)).T, trans_a=True)
            if twice:
                columns = blas.dtrsm(1.0, root.T, columns)
            solved[..., j, :, :] = columns.T.reshape(solved[..., j, :, :].shape)
        return solved

    def remember_more(self) -> None:
        self._memory = min(self._memory + 1, _MOST_REMEMBERED)

    def renew(self, factors: Array) -> None:
        """Take the lowest eigenvectors of the last visit, and those that recent duals have pressed on."""
        if self._is_whole:
            return
        pressed = self._pressed(factors).swapaxes(1, 2)
        self._past = [pressed, *self._past][: self._memory]
        images = self._span(np.concatenate([self._lowest, *self._past], axis=2))[1:]
        turns = self.whitened((images @ (self._vectors.swapaxes(1, 2) @ pressed)).swapaxes(2, 3))
        seen = np.linalg.qr(self._root.swapaxes(1, 2) @ self._vectors)[0]
        unseen = (turns - turns @ seen @ seen.swapaxes(1, 2)).reshape(len(turns), -1)
        self.curvature = 2 * unseen @ unseen.T
