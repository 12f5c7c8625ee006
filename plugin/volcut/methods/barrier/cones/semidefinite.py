"""Semidefinite cones of one order, with Nesterov-Todd scaling. s and z hold the matrices S and Z by `svec`.

The scaling R has RᵀSR = R⁻¹ZR⁻ᵀ = diag(λ). With G = R⁻ᵀ, H maps M to (GGᵀ) M (GGᵀ), and its inverse does
the same with V = RRᵀ. A large H is never formed: the Newton system takes AᵀH⁻¹A from `Condensed` instead.
All arrays are stacks, with one layer for each matrix.
"""

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.mehrotra import longest_step
from volcut_oracles.linalg.square_roots import factorisation_cost
from volcut_oracles.support.arrays import Array, Matrix, dense, svec_weights, symmetric_positions, transposed
from volcut_oracles.support.clock import stoppable

_CHUNK = 4_000_000  # numbers of a kernel that are held at once
_GATHERING_COST = 40  # of an entry of a kernel, in multiplications of a matrix product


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


def _kernel(v: Array, rows: Array, columns: Array, span: slice = slice(None)) -> Array:
    """<E_p, V E_q V> / 2 for the matrices E with ones at (row, column) and (column, row)."""
    of_rows = v[..., rows[span], :]
    of_columns = v[..., columns[span], :]
    return of_rows[..., rows] * of_columns[..., columns] + of_rows[..., columns] * of_columns[..., rows]


class SemidefiniteCones(KeptCone):
    def __init__(self, order: int, count: int) -> None:
        self.order = order
        self.count = count
        self.upper = np.triu_indices(order)
        self.weights = svec_weights(order)
        self.width = len(self.weights)
        self.size = count * self.width
        self.degree = count * order
        self.owners = np.repeat(np.arange(count), self.width)
        self._positions = symmetric_positions(order)
        self._flat_upper = self.upper[0] * order + self.upper[1]

    def _matrices(self, flat: Array) -> Array:
        return (flat.reshape(self.count, -1) / self.weights).take(self._positions, axis=1)

    def _flat(self, matrices: Array) -> Array:
        """Of the symmetric parts. One triangle alone would spread large rounding errors over the small eigenvalues."""
        doubled = (matrices + transposed(matrices)).reshape(self.count, -1)
        return (doubled.take(self._flat_upper, axis=1) * (self.weights / 2)).ravel()

    def selection(self) -> Matrix:
        rows = (self.width * np.arange(self.count)[:, None] + self._positions.ravel()).ravel()
        shares = np.tile(1 / self.weights[self._positions.ravel()], self.count)
        return sp.csr_array((shares, (rows, np.arange(len(rows)))))

    def levelling(self, sizes: Array) -> Matrix:
        """D S D for a diagonal D."""
        diagonals = np.log(sizes.reshape(self.count, -1)[:, self.weights == 1])
        halves = (diagonals.mean(axis=1, keepdims=True) - diagonals) / 2
        return sp.diags_array(np.exp(halves[:, self.upper[0]] + halves[:, self.upper[1]]).ravel())

    def unit(self) -> Array:
        return np.tile((self.weights == 1) * 1.0, self.count)

    def scale(self, s: Array, z: Array) -> None:
        self._s = s
        of_s = np.linalg.cholesky(self._matrices(s))
        of_z = np.linalg.cholesky(self._matrices(z))
        operations = self.count * factorisation_cost(of_s[0])
        left, self._lambda, right = stoppable(lambda: np.linalg.svd(transposed(of_z) @ of_s), operations)
        roots = np.sqrt(self._lambda)[:, None, :]
        self.r = of_z @ left / roots
        self._g = of_s @ transposed(right) / roots

    def pattern(self) -> tuple[Array, Array]:
        where = np.arange(self.size).reshape(self.count, self.width)
        return np.repeat(where, self.width, axis=1).ravel(), np.tile(where, self.width).ravel()

    def entries(self) -> Array:
        return (
            _kernel(self._g @ transposed(self._g), *self.upper) * (-0.5 * np.outer(self.weights, self.weights))
        ).ravel()

    def _twice_turned(self, factor: Array, flat: Array) -> Array:
        """In two stages, since the product of the factors has lost the small eigenvalues."""
        return self._flat(factor @ (transposed(factor) @ self._matrices(flat) @ factor) @ transposed(factor))

    def times(self, dz: Array) -> Array:
        return self._twice_turned(self._g, dz)

    def inverse_times(self, ds: Array) -> Array:
        return self._twice_turned(self.r, ds)

    def _scaled(self, ds: Array, dz: Array) -> tuple[Array, Array]:
        return transposed(self.r) @ self._matrices(ds) @ self.r, transposed(self._g) @ self._matrices(dz) @ self._g

    def target(self, mu: float, predicted: tuple[Array, Array] | None) -> Array:
        if predicted is None:
            return (
                self._flat(self._g * (mu / self._lambda)[:, None, :] @ transposed(self._g)) - self._s
                if mu
                else -self._s
            )
        scaled = scaled_target(self._lambda, mu, *self._scaled(*predicted))
        return self._flat(self._g @ scaled @ transposed(self._g)) - self._s

    def step_limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        primal, dual = relative_changes(self._lambda, np.array(self._scaled(ds, dz)))
        return longest_step(primal), longest_step(dual)

    def dual_holds(self, z: Array) -> Array:
        return np.linalg.eigvalsh(self._matrices(z))[:, 0] > 0

    def products(self) -> Array:
        return self._lambda.ravel() ** 2

    def noise(self, rng: np.random.Generator) -> Array:
        return self._flat(self._g @ self._matrices(rng.standard_normal(self.size)) @ transposed(self._g))


class Condensed:
    """AᵀH⁻¹A for the rows A of one matrix: by entries if they are sparse, and by matrix products if not."""

    def __init__(self, cones: SemidefiniteCones, layer: int, rows: Matrix) -> None:
        self._cones = cones
        self._layer = layer
        self.variables = np.unique(rows.indices)
        used = np.flatnonzero(np.diff(rows.indptr))
        self._rows = cones.upper[0][used]
        self._columns = cones.upper[1][used]
        self._transposed = sp.csr_array(rows[used][:, self.variables].T * (cones.weights[used] / 2))

        count = len(self.variables)
        order = cones.order
        by_entries = _GATHERING_COST * len(used) * (len(used) + rows.nnz)
        by_products = count * order**2 * (4 * order + count / 4)
        self.operations = min(by_entries, by_products)
        self._matrices = None
        if by_products < by_entries:
            self._matrices = np.zeros((count, order, order))
            self._matrices[:, self._rows, self._columns] = dense(self._transposed)
            self._matrices += transposed(self._matrices).copy()

    def matrix(self) -> Array:
        r = self._cones.r[self._layer]
        if self._matrices is not None:
            scaled = (r.T @ self._matrices @ r)[:, *self._cones.upper] * self._cones.weights
            return scaled @ scaled.T
        v = r @ r.T
        size = len(self._rows)
        half = np.empty((len(self.variables), size))
        step = max(1, _CHUNK // max(size, 1))
        for start in range(0, size, step):
            span = slice(start, start + step)
            half[:, span] = self._transposed @ _kernel(v, self._rows, self._columns, span).T
        return 2 * (self._transposed @ half.T)
