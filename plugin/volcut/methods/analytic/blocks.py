"""Matrix inequalities kept whole in a barrier: S(z) = C + Σ z_j F_j ≻ 0, with dual matrices Z.

Steps use the Nesterov-Todd scaling R, for which RᵀSR = R⁻¹ZR⁻ᵀ = diag(λ). With V = RRᵀ the barrier's
Hessian is H_ij = <F_i, V F_j V>. All arrays are stacks, one layer for each matrix of the same order.
"""

import numpy as np
import scipy.sparse as sp

from volcut_oracles.arrays import Array, Matrix, dense, scale_columns
from volcut_oracles.cones import Separation
from volcut_oracles.cuts import Cuts
from volcut_oracles.program import Program

_SMALL_ORDER = 6
_CHUNK = 4_000_000


def _t(stack: Array) -> Array:
    return stack.transpose(0, 2, 1)


def _symmetrised(stack: Array) -> Array:
    return 0.5 * (stack + _t(stack))


def _kernel(v: Array, rows: Array, columns: Array, part: slice = slice(None)) -> Array:
    """<E_p, V E_q V> / 2 for the matrices E with ones at (row, column) and (column, row)."""
    of_rows = v[..., rows[part], :]
    of_columns = v[..., columns[part], :]
    return of_rows[..., rows] * of_columns[..., columns] + of_rows[..., columns] * of_columns[..., rows]


class _LargeMatrix:
    """The Hessian of one matrix, by entries if its coefficients are sparse and by products if not."""

    def __init__(self, triangle: Matrix, order: int) -> None:
        """`triangle` has a row for each entry of the upper triangle, with the diagonal ones halved."""
        self.variables = np.unique(triangle.indices)
        used = np.flatnonzero(np.diff(triangle.indptr))
        self._rows, self._columns = (index[used] for index in np.triu_indices(order))
        self._coefficients = triangle[used][:, self.variables]
        count = len(self.variables)
        self._matrices = None
        if 10 * len(used) * (len(used) + triangle.nnz) > count * order**2 * (4 * order + count) / 4:
            self._matrices = np.zeros((count, order, order))
            self._matrices[:, self._rows, self._columns] = dense(self._coefficients).T
            self._matrices += _t(self._matrices).copy()

    def hessian(self, r: Array, v: Array) -> Array:
        if self._matrices is not None:
            scaled = (r.T @ self._matrices @ r).reshape(len(self._matrices), -1)
            return scaled @ scaled.T
        transposed = self._coefficients.T.tocsr()
        size = len(self._rows)
        half = np.empty((len(self.variables), size))
        for start in range(0, size, step := max(1, _CHUNK // max(size, 1))):
            part = slice(start, start + step)
            half[:, part] = transposed @ _kernel(v, self._rows, self._columns, part).T
        return 2 * (transposed @ half.T)


class MatrixBlock:
    def __init__(self, program: Program, index: int) -> None:
        """Fixed variables are folded into the constant."""
        block = program.blocks[index]
        self._program = program
        self._index = index
        self.order = order = round(block.cone.width**0.5)
        self._shape = (block.count, order, order)
        self.degree = block.count * order
        where = np.arange(len(block.duals)).reshape(self._shape)
        raw = program.jacobian(index)
        fixed = program.lower == program.upper
        offset = block.linear.offset + raw @ (program.start * fixed)
        raw = scale_columns(raw, 1.0 - fixed)
        self._map = sp.csr_array((raw + raw[_t(where).ravel()]) / 2)
        self._adjoint = self._map.T.tocsr()
        self._constant = _symmetrised(offset.reshape(self._shape))
        self._upper = np.triu_indices(order)
        halves = np.tile(np.where(self._upper[0] == self._upper[1], 0.5, 1.0), block.count)
        self._triangles = sp.csr_array(self._map[where[:, *self._upper].ravel()] * halves[:, None])
        size = len(self._upper[0])
        layers = range(block.count) if order > _SMALL_ORDER else ()
        self._large = [_LargeMatrix(self._triangles[k * size : (k + 1) * size], order) for k in layers]
        self.identity = np.broadcast_to(np.eye(order), self._shape)
        self.s = self.z = self._r = self._v = self.identity
        self._lambda = np.ones(self._shape[:2])

    def value(self, point: Array) -> Array:
        return self._constant + self.change(point)

    def change(self, step: Array) -> Array:
        return (self._map @ step).reshape(self._shape)

    def adjoint(self, matrices: Array) -> Array:
        return self._adjoint @ matrices.ravel()

    def reach(self, widths: Array) -> Array:
        """For each matrix, about how far its entries move when the variables move by these widths."""
        return (abs(self._map) @ widths).reshape(len(self.s), -1).max(axis=1)

    def magnitudes(self, duals: Array) -> Array:
        """For each variable, the size of the terms that it meets in <Z, S>, taking each Z by its norm."""
        return abs(self._adjoint) @ np.repeat(np.abs(duals).max(axis=(1, 2)), self.order**2)

    def rescale(self) -> None:
        """Find R and λ at the current S and Z. Raises `LinAlgError` if either is not definite."""
        of_s = np.linalg.cholesky(self.s)
        of_z = np.linalg.cholesky(self.z)
        left, self._lambda, _ = np.linalg.svd(_t(of_z) @ of_s)
        self._r = of_z @ left / np.sqrt(self._lambda)[:, None, :]
        self._v = self._r @ _t(self._r)

    @property
    def products(self) -> Array:
        """The eigenvalues of SZ."""
        return self._lambda.ravel() ** 2

    def hessian(self) -> list[tuple[Array, Matrix]]:
        """Pieces to add up, each with the variables that it covers."""
        if self._large:
            return [(m.variables, m.hessian(r, v)) for m, r, v in zip(self._large, self._r, self._v, strict=True)]
        layers = np.arange(len(self._v) + 1)
        kernels = sp.bsr_array((2 * _kernel(self._v, *self._upper), layers[:-1], layers))
        return [(np.arange(self._map.shape[1]), self._triangles.T @ (kernels @ self._triangles))]

    def weighted(self, matrices: Array) -> Array:
        """V M V."""
        return _symmetrised(self._v @ matrices @ self._v)

    def noise(self, rng: np.random.Generator) -> Array:
        """A random vector whose covariance is the Hessian."""
        return self.adjoint(self._r @ _symmetrised(rng.standard_normal(self._shape)) @ _t(self._r))

    def target(self, mu: float, second_order: Array | float = 0.0) -> Array:
        """What Z + dZ + V dS V must be for SZ to become μI."""
        means = 0.5 * (self._lambda[:, :, None] + self._lambda[:, None, :])
        return _symmetrised(self._r @ ((mu * self.identity - second_order) / means) @ _t(self._r))

    def scaled(self, ds: Array, mu: float, second_order: Array | float) -> tuple[Array, Array]:
        """dS and dZ in the coordinates in which both S and Z are diag(λ)."""
        means = 0.5 * (self._lambda[:, :, None] + self._lambda[:, None, :])
        primal = _symmetrised(_t(self._r) @ ds @ self._r)
        return primal, (mu * self.identity - second_order) / means - self.identity * means - primal

    def relative(self, scaled: Array) -> Array:
        """The eigenvalues of a scaled step, relative to λ. At -1 it reaches the boundary."""
        roots = np.sqrt(self._lambda)
        return np.linalg.eigvalsh(scaled / roots[:, :, None] / roots[:, None, :]).ravel()

    def gap_after(self, primal: Array, dual: Array) -> float:
        diagonal = self.identity * self._lambda[:, :, None]
        return float(((diagonal + primal) * (diagonal + dual)).sum())

    def scale_by_duals(self) -> None:
        """Let V be the square root of Z, until the next `rescale`."""
        values, vectors = np.linalg.eigh(self.z)
        self._r = vectors * np.abs(values)[:, None, :] ** 0.25
        self._v = self._r @ _t(self._r)

    def clipped(self, duals: Array) -> Array:
        """The positive parts; zero for a matrix that is next to nothing beside its Z."""
        values, vectors = np.linalg.eigh(duals)
        positive = duals - (vectors * np.minimum(values, 0.0)[:, None, :]) @ _t(vectors)
        return positive * (values[:, -1] > 1e-3 * np.abs(self.z).max(axis=(1, 2)))[:, None, None]

    def as_cuts(self, duals: Array) -> tuple[Cuts, Array]:
        """Dual matrices as cuts from their eigenvectors, and the cuts' weights."""
        values, vectors = np.linalg.eigh(duals)
        values = np.maximum(values, 0.0)
        found = Separation(np.repeat(np.arange(len(values)), self.order), _t(vectors).reshape(-1, self.order))
        program = self._program
        cuts = program.cuts_from(self._index, program.start, program.tape(program.start), found)[0]
        weights = values.ravel()[cuts.positions] * cuts.origins[0].scales[cuts.positions]
        return cuts, weights
