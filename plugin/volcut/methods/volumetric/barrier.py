"""The volumetric barrier V(x) = ½ ln det G of a polytope, where G = AᵀS⁻²A and S holds the slacks.

Factors are recomputed at each Newton step: a step rescales every row, so the change has no low rank.
"""

import numpy as np
from scipy.linalg import blas, lapack

from volcut_oracles.linalg.gram import orthonormalised
from volcut_oracles.support.arrays import Array


class Ellipsoid:
    """The factors S⁻¹A = UR at one point: G = RᵀR, and U has orthonormal columns."""

    def __init__(self, normals: Array, slacks: Array) -> None:
        self.u, self.r = orthonormalised(normals / slacks[:, None])
        self.leverages = np.einsum("ij,ij->i", self.u, self.u)
        """σ, the diagonal of the projection UUᵀ."""

    @property
    def barrier(self) -> float:
        return float(np.log(np.abs(self.r.diagonal())).sum())

    def widths(self, normals: Array) -> Array:
        """√(aᵀG⁻¹a) for each row a: how far the ellipsoid reaches in that direction."""
        whitened = blas.dtrsm(1.0, self.r, normals.T, trans_a=1)
        return np.sqrt(np.einsum("ij,ij->j", whitened, whitened))

    def direction(self, whitened: Array) -> Array:
        """R⁻¹ times a vector: from the unit ball to the ellipsoid."""
        return np.asarray(blas.dtrsv(self.r, whitened))

    def solve(self, weights: Array, right: Array) -> Array:
        """The solution p of Uᵀ diag(weights) U p = Uᵀ right; NaN if the matrix is singular."""
        inner = blas.dsyrk(1.0, (self.u * np.sqrt(weights)[:, None]).T)
        _, solution, failed = lapack.dposv(inner, right @ self.u, overwrite_a=True)
        return np.full(len(solution), np.nan) if failed else solution
