"""The cone of matrices whose symmetric part is positive semidefinite."""

from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from volcut_oracles.cones.base import LEFT_OF_ZERO, NOISE, Cone, Separation, on_every_row
from volcut_oracles.graph.spectral import extreme_eigenpairs, outer_squares, symmetric_parts
from volcut_oracles.support.arrays import Array, transposed

_GRADED = 1e6  # the ratio of diagonal entries from which the small ones lose digits that matter
_MOST_APART = 32  # cuts for the multiplier of one matrix, in a master
_SAME = 1e-13
SMALL_ORDER = 8  # up to here, a matrix for each cut costs less than a loop over the rows


@dataclass(frozen=True)
class Semidefinite(Cone):
    """A cut is Σ vᵀXv >= 0, and its data is the vectors v in a row. It is valid whatever they are.

    One that separates has one vector: an eigenvector with a negative eigenvalue. One that stands for a large
    multiplier has all the rows of its factor, so that a proof takes no more numbers than the matrix.
    """

    order: int
    label = "matrix inequalities"

    @property
    def width(self) -> int:
        return self.order**2

    def separate(self, points: Array, limit: int) -> Separation | None:
        matrices = symmetric_parts(points)
        if len(matrices) == 1 and not lapack.dpotrf(matrices[0].T, clean=False)[1]:
            return None  # a tenth of the cost of an eigenvalue
        return self._below_noise(matrices, limit) or self._at_small_entries(matrices, limit)

    def _at_small_entries(self, matrices: Array, limit: int) -> Separation | None:
        """The rounding of a large diagonal entry hides what the small ones violate, until all are scaled to 1."""
        diagonals = np.einsum("kii->ki", matrices)
        least = diagonals.min(axis=1)
        graded = np.flatnonzero((least > 0) & (diagonals.max(axis=1) > _GRADED * least))
        roots = np.sqrt(diagonals[graded])
        if not len(graded) or not (
            found := self._below_noise(matrices[graded] / roots[:, :, None] / roots[:, None, :], limit)
        ):
            return None
        vectors = found.data / roots[found.index]
        return Separation(graded[found.index], vectors / np.linalg.norm(vectors, axis=1, keepdims=True))

    def _below_noise(self, matrices: Array, limit: int) -> Separation | None:
        values, vectors = extreme_eigenpairs(matrices, limit, largest=False)
        noise = NOISE * np.sqrt(self.order) * np.abs(matrices).max(axis=(1, 2))[:, None]
        rows, which = np.nonzero(values < -noise)
        if not len(rows):
            return None
        worst = np.argsort(values[rows, which], kind="stable")[:limit]
        return Separation(rows[worst], vectors[rows[worst], :, which[worst]])

    def is_complex(self, points: Array) -> bool:
        """Whether each has the form [[A, -B], [B, A]], up to rounding."""
        (a, b), (c, d) = (np.split(half, 2, axis=2) for half in np.split(symmetric_parts(points), 2, axis=1))
        return bool(max(np.abs(a - d).max(), np.abs(b + c).max()) <= _SAME * np.abs(points).max())

    def vectors(self, data: Array) -> Array:
        """For each cut, a matrix with its vectors as rows."""
        return data.reshape(len(data), -1, self.order)

    def normals(self, data: Array) -> Array:
        if data.shape[1] == self.order:
            return outer_squares(data)
        vectors = self.vectors(data)
        return (transposed(vectors) @ vectors).reshape(len(data), -1)

    def normals_at(self, data: Array, entries: Array) -> Array:
        if data.shape[1] > self.order:
            return self.normals(data)[:, entries]
        rows, columns = np.divmod(entries, self.order)
        return data[:, rows] * data[:, columns]

    def term_data(self, data: Array) -> Array | None:
        return np.abs(data) if data.shape[1] > self.order else None

    def values(self, found: Separation, points: Array) -> Array:
        matrices = points.reshape(-1, self.order, self.order)
        if self.order <= SMALL_ORDER:
            return np.einsum("ki,kij,kj->k", found.data, matrices[found.index], found.data)
        values = np.empty(len(found.index))
        for row in np.unique(found.index):
            data = found.data[found.index == row]
            images = data.reshape(-1, self.order) @ matrices[row]
            values[found.index == row] = np.einsum("ki,ki->k", images.reshape(data.shape), data)
        return values

    def combined(self, found: Separation, weights: Array) -> tuple[Array, Array]:
        if self.order <= SMALL_ORDER:
            return found.index, outer_squares(found.data) * weights[:, None]
        rows = np.unique(found.index)
        pairs = ((found.data[mine] * weights[mine, None], found.data[mine]) for mine in found.index == rows[:, None])
        sums = [left.reshape(-1, self.order).T @ right.reshape(-1, self.order) for left, right in pairs]
        return rows, np.reshape(sums, (len(rows), -1))

    def cuts_of(self, rows: Array, vectors: Array) -> tuple[Separation, Array]:
        """A proof's cuts and their weights, from the rows of the factors and the matrix that each belongs to.

        Those of a small matrix stay apart, so that a correction can weigh each by itself.
        """
        if self.order <= SMALL_ORDER or not len(rows):
            lengths = np.linalg.norm(vectors, axis=1)
            return Separation(rows, vectors / lengths[:, None]), lengths**2
        layers, counts = np.unique(rows, return_counts=True)
        factors = np.zeros((len(layers), counts.max(), self.order))
        factors[np.arange(counts.max()) < counts[:, None]] = vectors[np.argsort(rows, kind="stable")]
        data = factors.reshape(len(layers), -1)
        lengths = np.linalg.norm(data, axis=1)
        return Separation(layers, data / lengths[:, None]), lengths**2

    def dual_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        """The eigenvectors; of a large matrix, in groups."""
        values, vectors = np.linalg.eigh(symmetric_parts(duals))
        each = -(-self.order // _MOST_APART)
        factors = transposed(vectors) * np.sqrt(np.maximum(values, 0.0))[:, :, None]
        groups = np.pad(factors, [(0, 0), (-self.order % each, 0), (0, 0)]).reshape(len(duals), -1, each * self.order)
        lengths = np.linalg.norm(groups, axis=2)
        rows, which = np.nonzero(lengths > 0)
        return Separation(rows, groups[rows, which] / lengths[rows, which, None]), lengths[rows, which] ** 2

    def proof_cuts(self, duals: Array, points: Array) -> tuple[Separation, Array]:
        """A Cholesky factor. Eigenvectors would round each entry beside the largest, and fill zeros."""
        matrices = symmetric_parts(duals)
        roots = np.sqrt(np.abs(np.einsum("kii->ki", matrices)))
        matrices[np.abs(matrices) <= LEFT_OF_ZERO * roots[:, :, None] * roots[:, None, :]] = 0.0
        factors = np.zeros(matrices.shape)
        for matrix, factor in zip(matrices, factors, strict=True):
            triangle, order, rank, _ = lapack.dpstrf(matrix, tol=0.0)
            factor[:rank, order - 1] = np.triu(triangle)[:rank]
        rows, which = np.nonzero(np.linalg.norm(factors, axis=2) > 0)
        return self.cuts_of(rows, factors[rows, which])

    def ray_margins(self, points: Array, directions: Array) -> Array:
        """The least eigenvalue, with the diagonal scaled to 1. Rows of zeros are a face, and are left out."""
        matrices = symmetric_parts(directions)
        diagonals = np.where(matrices.any(axis=2), np.einsum("kii->ki", matrices), 1.0)
        roots = np.sqrt(np.where(diagonals > 0, diagonals, 1.0))
        scaled = np.clip(matrices / roots[:, :, None] / roots[:, None, :], -2.0, 2.0)
        np.einsum("kii->ki", scaled)[:] = 1.0
        return np.where((diagonals > 0).all(axis=1), np.linalg.eigvalsh(scaled)[:, 0], -np.inf)

    def first_cuts(self, points: Array) -> Separation:
        return on_every_row(len(points), np.eye(self.order))

    def pair_cuts(self, count: int) -> Separation:
        """With the first cuts, these bound every entry by the diagonal."""
        axes = np.eye(self.order)
        first, second = np.triu_indices(self.order, 1)
        return on_every_row(count, np.r_[axes[first] + axes[second], axes[first] - axes[second]] / np.sqrt(2))
