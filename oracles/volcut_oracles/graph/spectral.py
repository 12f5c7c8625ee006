"""Atoms of matrices. Each row of an argument is one matrix, flattened by rows."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from volcut_oracles.graph.atom import ALL, Atom, Nonnegative, Tangent, zero_or
from volcut_oracles.graph.elementwise import Entropy, InversePower, Log
from volcut_oracles.graph.reductions import SumLargest
from volcut_oracles.support.arrays import EPSILON, ROUNDING, Array

_RUNNERS_UP = 3  # further eigenvectors: the largest eigenvalue tends to be multiple at an optimum
_PARTIAL_FROM = 24  # the order from which a few eigenpairs cost less than all of them
_PARTIAL_ONE_IN = 4  # and only if they are at most one in this many
_WORKSPACE = 40  # numbers for each row, above LAPACK's least of 26, so that it can work in blocks


def symmetric_parts(rows: Array) -> Array:
    order = math.isqrt(rows.shape[1])
    matrices = rows.reshape(-1, order, order)
    halves = matrices + matrices.transpose(0, 2, 1)
    halves *= 0.5
    return halves


def extreme_eigenpairs(matrices: Array, count: int, largest: bool) -> tuple[Array, Array]:
    """The `count` largest or smallest eigenvalues of each matrix, ascending, and their vectors."""
    order = matrices.shape[1]
    count = min(count, order)
    first = order - count if largest else 0
    if order >= _PARTIAL_FROM and _PARTIAL_ONE_IN * count <= order:
        pairs = [_some_eigenpairs(matrix, first, count) for matrix in matrices]
        if all(len(values) == count for values, _ in pairs):  # LAPACK can lose some of a tight cluster
            return np.array([values for values, _ in pairs]), np.array([vectors for _, vectors in pairs])
    values, vectors = np.linalg.eigh(matrices)
    return values[:, first : first + count], vectors[:, :, first : first + count]


def _some_eigenpairs(matrix: Array, first: int, count: int) -> tuple[Array, Array]:
    values, vectors, found, _, failed = lapack.dsyevr(
        matrix.T, range="I", lower=True, il=first + 1, iu=first + count, lwork=_WORKSPACE * len(matrix)
    )
    return values[: 0 if failed else found], vectors


def outer_squares(vectors: Array) -> Array:
    """v vᵀ for each row v, flattened."""
    return np.einsum("ki,kj->kij", vectors, vectors, order="C").reshape(len(vectors), -1)


def _weighted_outer(left: Array, weights: Array, right: Array) -> Array:
    """Σ_k weights_k left_k right_kᵀ for each matrix of a stack, flattened."""
    return ((left * weights[:, None, :]) @ right.transpose(0, 2, 1)).reshape(len(left), -1)


@dataclass(frozen=True)
class _Factored(Atom):
    """An atom whose value and gradient come from one factorisation."""

    has_round_cone = True

    def exact(self, args: Sequence[Array]) -> Array:
        return self.tangent(args).value


@dataclass(frozen=True)
class LargestEigenvalues(_Factored):
    """The sum of the k largest eigenvalues."""

    k: float = 1

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        is_maximum = self.k == 1 and len(args[0]) == 1
        wanted = 1 + _RUNNERS_UP if is_maximum else math.ceil(self.k)
        values, vectors = extreme_eigenpairs(symmetric_parts(args[0]), wanted, largest=True)
        weights = SumLargest(self.k).weights(values)
        return Tangent(
            (weights * values).sum(axis=1),
            lambda rows: [_weighted_outer(vectors[rows], weights[rows], vectors[rows])],
            others=(lambda: (values[0, :-1], outer_squares(vectors[0].T[:-1])))
            if is_maximum and values.size > 1
            else None,
        )


@dataclass(frozen=True)
class SingularValues(_Factored, Nonnegative):
    """The sum of all singular values of a matrix of `height` rows, or the largest alone."""

    height: int
    largest_only: bool

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        matrices = args[0].reshape(len(args[0]), self.height, -1)
        left, values, right = np.linalg.svd(matrices, full_matrices=False)
        used = slice(1 if self.largest_only else None)
        left = left[:, :, used]
        values = values[:, used]
        right = right[:, used]
        return Tangent(values.sum(axis=1), lambda rows: [(left[rows] @ right[rows]).reshape(-1, args[0].shape[1])])


@dataclass(frozen=True)
class _Trace(Atom):
    """Σ φ(λ) over the eigenvalues of a positive semidefinite matrix, for an elementwise atom φ."""

    definite = (0,)

    @property
    def is_open(self) -> bool:
        return self.scalar.is_open

    @property
    def scalar(self) -> Atom:
        raise NotImplementedError

    def scalar_args(self, eigenvalues: Array) -> list[Array]:
        return [eigenvalues.ravel()]

    @property
    def curvature(self) -> int:
        return self.scalar.curvature

    def exact(self, args: Sequence[Array]) -> Array:
        values = np.linalg.eigvalsh(symmetric_parts(args[0]))
        return self.scalar.exact(self.scalar_args(values)).reshape(values.shape).sum(axis=1)

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        values, vectors = np.linalg.eigh(symmetric_parts(args[0]))
        each = self.scalar.tangent(self.scalar_args(values), margin)
        weights = np.reshape(np.asarray(each.slopes(ALL)[0]), values.shape)
        value = each.value.reshape(values.shape).sum(axis=1)
        return Tangent(value, lambda rows: [_weighted_outer(vectors[rows], weights[rows], vectors[rows])], each.moved)

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return np.zeros(len(args[0]))


@dataclass(frozen=True)
class LogDet(_Trace):
    @property
    def scalar(self) -> Atom:
        return Log()

    def intercepts(self, slopes: Array, weights: Array) -> Array:
        """w ln det X <= Z•X - w (n + ln det (Z / w)). Z is first lowered by what its factor's rounding may add."""
        matrices = symmetric_parts(slopes)
        order = matrices.shape[1]
        is_symmetric = (matrices.reshape(slopes.shape) == slopes).all(axis=1)
        np.einsum("kii->ki", matrices)[:] *= 1 - 2 * (order + 1) * EPSILON
        found = np.full(len(matrices), np.inf)
        for row, (matrix, weight) in enumerate(zip(matrices, weights, strict=True)):
            factor, failed = lapack.dpotrf(matrix)
            if not failed and is_symmetric[row]:
                terms = 1 + 2 * np.log(factor.diagonal()) - np.log(weight or 1.0)
                found[row] = weight * (ROUNDING * (order + np.abs(terms).sum()) - terms.sum())
        return found


@dataclass(frozen=True)
class TraceInverse(_Trace, Nonnegative):
    @property
    def scalar(self) -> Atom:
        return InversePower()

    def scalar_args(self, eigenvalues: Array) -> list[Array]:
        return [eigenvalues.ravel(), np.full(eigenvalues.size, -1.0)]


@dataclass(frozen=True)
class VonNeumannEntropy(_Trace):
    @property
    def scalar(self) -> Atom:
        return Entropy()

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return zero_or(-np.inf, symmetric_parts(directions[0]).any(axis=(1, 2)))


@dataclass(frozen=True)
class MatrixFrac(_Factored, Nonnegative):
    """trace(XᵀP⁻¹X) for the arguments X and P."""

    definite = (1,)

    @property
    def is_open(self) -> bool:
        return True

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        matrices = symmetric_parts(args[1])
        values, vectors = np.linalg.eigh(matrices)
        floored = np.maximum(values, self.margin if margin is None else margin)
        right = args[0].reshape(len(values), values.shape[1], -1)
        rotated = vectors.transpose(0, 2, 1) @ right / floored[:, :, None]
        # For every Y, 2 <Y, X> - <YYᵀ, P> lies below the atom, and Y = P⁻¹X touches it.
        value = ((2 * floored - values)[:, :, None] * rotated**2).sum(axis=(1, 2))
        solved = vectors @ rotated

        def slopes(rows: Array | slice) -> list[Array]:
            y = solved[rows]
            return [2 * y.reshape(len(y), -1), -(y @ y.transpose(0, 2, 1)).reshape(len(y), -1)]

        return Tangent(value, slopes, bool((floored != values).any()))
