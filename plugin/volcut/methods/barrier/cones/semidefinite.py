"""Semidefinite cones of one order, with Nesterov-Todd scaling. s and z hold the matrices S and Z by `svec`.

The scaling R has RᵀSR = R⁻¹ZR⁻ᵀ = diag(λ). With G = R⁻ᵀ, H maps M to (GGᵀ) M (GGᵀ), and its inverse does
the same with RRᵀ. A large H is never formed: the Newton system takes a `Congruence` instead.
All arrays are stacks, with one layer for each matrix.
"""

from collections.abc import Callable
from functools import cached_property, partial

import numpy as np
import scipy.sparse as sp
from scipy.sparse import linalg

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.mehrotra import longest_step
from volcut_oracles.support.arrays import Array, Matrix, svec_weights, symmetric_positions, transposed
from volcut_oracles.support.clock import stoppable

Layers = Array | slice
ALL = slice(None)

_LARGE_ORDER = 100  # from here on the cubic work counts, and is done in the cheapest way that keeps enough digits
_LANCZOS_ORDER = 250
_LANCZOS_ERROR = 1e-3  # a step stops ten times as far from the boundary
_ONE_STAGE = 1e-12  # the least λ², beside the product of the sizes of S and Z, at which GGᵀ keeps enough digits
_SPARSE_ONE_IN = 40
_DECOMPOSITION_COST = 10  # in matrix products


def scaled_target(values: Array, mu: float, ds: Array, dz: Array) -> Array:
    """Where S = Z = diag(values): what S + dS + dZ must be for the path, given these predicted steps."""
    product = ds @ dz
    sums = values[:, :, None] + values[:, None, :]
    return (2 * mu * np.eye(values.shape[1]) - product - transposed(product)) / sums


def relative_changes(values: Array, steps: Array) -> Array:
    """There too: the eigenvalues of these steps beside the point."""
    roots = np.sqrt(values)
    relative = steps / (roots[:, :, None] * roots[:, None, :])
    return relative if values.shape[1] == 1 else np.linalg.eigvalsh(relative)


def kernel(v: Array, rows: Array, columns: Array, span: slice = ALL) -> Array:
    """<E_p, V E_q V> / 2 for the matrices E with ones at (row, column) and (column, row)."""
    of_rows = v[..., rows[span], :]
    of_columns = v[..., columns[span], :]
    product = of_rows.take(rows, axis=-1) * of_columns.take(columns, axis=-1)
    product += of_rows.take(columns, axis=-1) * of_columns.take(rows, axis=-1)
    return product


def _least_change(factor: Array, step: Array) -> float:
    """The least eigenvalue of FᵀMF by Lanczos's method, or a little less. It is exact enough only below -1."""
    shifted = linalg.LinearOperator(step.shape, lambda v: (step @ (factor @ v)) @ factor - v, dtype=float)
    start = np.random.default_rng(0).standard_normal(len(step))
    try:
        (least,) = linalg.eigsh(shifted, 1, which="SA", v0=start, tol=_LANCZOS_ERROR, return_eigenvectors=False)
    except linalg.ArpackError:
        return float(np.linalg.eigvalsh(factor.T @ step @ factor)[0])
    return float(least - _LANCZOS_ERROR * abs(least) + 1)


def _scaling(s: Array, z: Array) -> tuple[Array, Array, Array]:
    """λ, R and G. Near the path all λ are alike, so that their squares lose nothing, at a third of the cost."""
    of_s = np.linalg.cholesky(s)
    of_z = np.linalg.cholesky(z)
    product = transposed(of_z) @ of_s
    if s.shape[1] < _LARGE_ORDER:
        left, values, turn = np.linalg.svd(product)
        right = transposed(turn)
    else:
        squares, right = np.linalg.eigh(transposed(product) @ product)
        if not squares.min() > 0:
            raise np.linalg.LinAlgError("A matrix has reached the boundary of its cone.")
        values = np.sqrt(squares)
        left = product @ right / values[:, None, :]
    roots = np.sqrt(values)[:, None, :]
    return values, of_z @ left / roots, of_s @ right / roots


class SemidefiniteCones(KeptCone):
    def __init__(self, order: int, count: int) -> None:
        self.order = order
        self.count = count
        self._upper = np.triu_indices(order)
        self._weights = svec_weights(order)
        self._positions = symmetric_positions(order)
        self._flat_upper = self._upper[0] * order + self._upper[1]
        self.width = len(self._places[0])
        self.size = count * self.width
        self.degree = count * order
        self.owners = np.repeat(np.arange(count), self.width)
        self._product_cost = 2.0 * count * order**3

    @property
    def _places(self) -> tuple[Array, ...]:
        """The row and the column of each entry of a layer."""
        return self._upper

    def symmetric(self, rows: Matrix) -> Matrix:
        """Rows in the entries of a layer, by the `svec` of the whole matrix."""
        return rows

    def _matrices(self, flat: Array) -> Array:
        return (flat.reshape(-1, self.width) / self._weights).take(self._positions, axis=1)

    def _flat(self, matrices: Array) -> Array:
        """Of the symmetric parts. One triangle alone would spread large rounding errors over the small eigenvalues."""
        doubled = (matrices + transposed(matrices)).reshape(len(matrices), -1)
        return (doubled.take(self._flat_upper, axis=1) * (self._weights / 2)).ravel()

    def selection(self) -> Matrix:
        width = len(self._weights)
        rows = (width * np.arange(self.count)[:, None] + self._positions.ravel()).ravel()
        shares = np.tile(1 / self._weights[self._positions.ravel()], self.count)
        return sp.csr_array((shares, (rows, np.arange(len(rows)))))

    def levelling(self, sizes: Array) -> Matrix:
        """D S D for a diagonal D."""
        logs = np.log(self.diagonals(sizes))
        return sp.diags_array(self.by_diagonals(np.exp(logs.mean(axis=1, keepdims=True) - logs)))

    def unit(self) -> Array:
        return np.tile((self._weights == 1) * 1.0, self.count)

    def diagonals(self, flat: Array) -> Array:
        """A row for each layer."""
        return flat.reshape(self.count, -1)[:, np.equal(*self._places)]

    def by_diagonals(self, diagonals: Array) -> Array:
        """For each entry, the geometric mean of the two numbers that go with its row and its column."""
        rows, columns = self._places
        roots = np.sqrt(diagonals)
        return (roots[:, rows] * roots[:, columns]).ravel()

    def with_eigenvalues(self, flat: Array, change: Callable[[Array], Array]) -> Array:
        """They come and go as a row for each layer, ascending. None may be left negative, and the lowest rise most."""
        matrices = self._matrices(flat)
        values, vectors = stoppable(partial(np.linalg.eigh, matrices), _DECOMPOSITION_COST * self._product_cost)
        new = change(values)
        rank, rest = (int((each > 0).sum(axis=1).max()) for each in (new, new - values))
        if rest < rank:
            added = vectors[:, :, :rest] * np.sqrt(np.maximum(new - values, 0.0))[:, None, :rest]
            return flat + self._flat(added @ transposed(added))
        roots = (vectors * np.sqrt(new)[:, None, :])[:, :, self.order - rank :]
        return self._flat(roots @ transposed(roots))

    def scale(self, s: Array, z: Array) -> None:
        self._s = s
        work = partial(_scaling, self._matrices(s), self._matrices(z))
        self._lambda, self._r, self._g = stoppable(work, _DECOMPOSITION_COST * self._product_cost)
        self._squares: dict[bool, Array] = {}
        self._is_one_stage = False
        if self.order >= _LARGE_ORDER:
            sizes = [np.linalg.norm(each.reshape(self.count, -1), axis=1) for each in (s, z)]
            self._is_one_stage = bool((self._lambda.min(axis=1) ** 2 > _ONE_STAGE * sizes[0] * sizes[1]).all())

    def root(self, inverse: bool) -> Array:
        """G, or for the inverse of H, R."""
        return self._r if inverse else self._g

    def square(self, inverse: bool) -> Array:
        """The root times its transpose."""
        if inverse not in self._squares:
            root = self.root(inverse)
            self._squares[inverse] = root @ transposed(root)
        return self._squares[inverse]

    def pattern(self) -> tuple[Array, Array]:
        where = np.arange(self.size).reshape(self.count, self.width)
        return np.repeat(where, self.width, axis=1).ravel(), np.tile(where, self.width).ravel()

    def entries(self) -> Array:
        return (kernel(self.square(False), *self._upper) * (-0.5 * np.outer(self._weights, self._weights))).ravel()

    def _turned(self, factors: Array, flat: Array) -> Array:
        """FᵀMF."""
        matrices = self._matrices(flat)
        if self.order >= _LANCZOS_ORDER and _SPARSE_ONE_IN * np.count_nonzero(flat) < len(flat):
            halves = np.array([sp.csr_array(matrix) @ each for matrix, each in zip(matrices, factors, strict=True)])
            return stoppable(lambda: transposed(factors) @ halves, self._product_cost)
        return stoppable(lambda: transposed(factors) @ matrices @ factors, 2 * self._product_cost)

    def _turned_back(self, factors: Array, matrices: Array) -> Array:
        return self._flat(stoppable(lambda: factors @ matrices @ transposed(factors), 2 * self._product_cost))

    def mapped(self, flat: Array, layers: Layers, inverse: bool) -> Array:
        """H or its inverse, on these layers. Near the end in two stages: the square loses small eigenvalues."""
        if self.order >= _LARGE_ORDER and not flat.any():
            return np.zeros(len(flat))
        if self._is_one_stage:
            return self._flat(self._turned(self.square(inverse)[layers], flat))
        root = self.root(inverse)[layers]
        return self._turned_back(root, self._turned(root, flat))

    def times(self, dz: Array) -> Array:
        return self.mapped(dz, ALL, inverse=False)

    def _scaled(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return self._turned(self._r, ds), self._turned(self._g, dz)

    def target(self, mu: float, predicted: tuple[Array, Array] | None) -> Array:
        if predicted is None:
            return (
                self._flat(self._g * (mu / self._lambda)[:, None, :] @ transposed(self._g)) - self._s
                if mu
                else -self._s
            )
        return self._turned_back(self._g, scaled_target(self._lambda, mu, *self._scaled(*predicted))) - self._s

    def _lanczos_limit(self, roots: Array, step: Array) -> float:
        if not np.isfinite(step).all():
            return 0.0
        pairs = zip(roots / np.sqrt(self._lambda)[:, None, :], self._matrices(step), strict=True)
        return longest_step(np.array([_least_change(*pair) for pair in pairs]))

    def step_limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        if self.order >= _LANCZOS_ORDER:
            return self._lanczos_limit(self._r, ds), self._lanczos_limit(self._g, dz)
        primal, dual = relative_changes(self._lambda, np.array(self._scaled(ds, dz)))
        return longest_step(primal), longest_step(dual)

    def dual_holds(self, z: Array) -> Array:
        matrices = self._matrices(z)
        return stoppable(lambda: np.linalg.eigvalsh(matrices)[:, 0] > 0, self._product_cost)

    def products(self) -> Array:
        return self._lambda.ravel() ** 2

    def noise(self, rng: np.random.Generator) -> Array:
        return self._turned_back(self._g, self._matrices(rng.standard_normal(self.size)))


class HermitianCones(SemidefiniteCones):
    """The matrices [[A, -B], [B, A]] that stand for A + iB. A layer holds one triangle of A, and one of B.

    H keeps that form, so each number is one unknown, as in a real matrix. It has no `entries`.
    """

    @cached_property
    def _places(self) -> tuple[Array, ...]:
        half = self.order // 2
        return tuple(np.hstack([np.triu_indices(half), np.triu_indices(half, 1)]))

    @cached_property
    def _unfolding(self) -> Matrix:
        """Its rows are orthonormal."""
        half = self.order // 2
        rows, columns = self._places
        is_real = np.arange(self.width) < half * (half + 1) // 2
        first = self._positions[rows, columns + half * ~is_real]
        second = np.where(is_real, self._positions[rows + half, columns + half], self._positions[columns, rows + half])
        shares = np.c_[np.ones(self.width), np.where(is_real, 1.0, -1.0)] / np.sqrt(2)
        entries = shares.ravel(), np.c_[first, second].ravel(), 2 * np.arange(self.width + 1)
        return sp.csr_array(entries, (self.width, len(self._weights)))

    def symmetric(self, rows: Matrix) -> Matrix:
        return rows @ self._unfolding

    @cached_property
    def _sources(self) -> tuple[Array, Array]:
        """For each entry of the matrix, the entry of a layer that it is a multiple of, and the factor."""
        places = (np.arange(self.width) @ (self._unfolding != 0))[self._positions]
        return places, (self._unfolding.sum(axis=0) / self._weights)[self._positions]

    def _matrices(self, flat: Array) -> Array:
        places, factors = self._sources
        return flat.reshape(-1, self.width).take(places, axis=1) * factors

    def _flat(self, matrices: Array) -> Array:
        return (self._unfolding @ super()._flat(matrices).reshape(len(matrices), -1).T).T.ravel()

    def selection(self) -> Matrix:
        return sp.csr_array(sp.block_diag([self._unfolding] * self.count, format="csr") @ super().selection())

    def unit(self) -> Array:
        return np.tile(np.equal(*self._places) * np.sqrt(2), self.count)
