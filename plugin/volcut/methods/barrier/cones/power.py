"""Power cones: the points (x, y, t) with x^α y^β >= |t|, where α + β = 1.

The dual cone holds the (u, v, w) with ψ = φ - w² >= 0, where φ = (u / α)^(2α) (v / β)^(2β).
"""

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.nonsymmetric import NonsymmetricCones
from volcut_oracles.support.arrays import Array, Matrix

_NEWTON_STEPS = 6
_DEEPEST = 100.0  # beyond it, t is zero for the purpose of the shadow point


class PowerCones(NonsymmetricCones):
    def __init__(self, alpha: Array) -> None:
        self._exponents = np.array([alpha, 1 - alpha])
        super().__init__(len(alpha), 5, np.array([1 - alpha, alpha, 0 * alpha]))

    def levelling(self, sizes: Array) -> Matrix:
        """x and y both become as large as their mean, which stays as it is."""
        logs = np.log(sizes.reshape(3, -1)[:2])
        factors = np.exp((self._exponents * logs).sum(axis=0) - logs)
        return sp.diags_array(np.append(factors, np.ones(self.size // 3)))

    def unit(self) -> Array:
        return np.append(np.sqrt(1 + self._exponents), np.zeros(self.size // 3))

    def _phi(self, z: Array) -> Array:
        return np.exp(2 * (self._exponents * np.log(z[:2] / self._exponents)).sum(axis=0))

    def _psi(self, z: Array) -> tuple[Array, Array, Array]:
        phi = self._phi(z)
        rates = 2 * self._exponents / z[:2]
        hessian = np.zeros((3, *z.shape))
        hessian[:2, :2] = phi * (rates[:, None] * rates - np.eye(2)[:, :, None] * (rates / z[:2]))
        hessian[2, 2] = -2.0
        return phi - z[2] ** 2, np.array([*(phi * rates), -2 * z[2]]), hessian

    def _psi_third(self, z: Array, a: Array, b: Array) -> Array:
        """In steps relative to u and v, whose exponents in φ are p."""
        p = 2 * self._exponents
        a = a[:2] / z[:2]
        b = b[:2] / z[:2]
        p_a = (p * a).sum(axis=0)
        p_b = (p * b).sum(axis=0)
        terms = p_a * p_b - (p * a * b).sum(axis=0) - p_a * b - p_b * a + 2 * a * b
        return np.array([*(self._phi(z) * p / z[:2] * terms), 0 * p_a])

    def _solve(self, right: Array) -> Array:
        """By the Cholesky factor of ∇²f."""
        m = self._g[:, None] * self._g + self._b
        l10 = m[1, 0] / m[0, 0]
        l20 = m[2, 0] / m[0, 0]
        d1 = m[1, 1] - l10 * m[1, 0]
        l21 = (m[2, 1] - l20 * m[1, 0]) / d1
        d2 = m[2, 2] - l20 * m[2, 0] - l21**2 * d1
        second = right[1] - l10 * right[0]
        w = (right[2] - l20 * right[0] - l21 * second) / d2
        v = second / d1 - l21 * w
        return np.where((d1 > 0) & (d2 > 0), [right[0] / m[0, 0] - l10 * v - l20 * w, v, w], 0.0)

    def _shadow(self, s: Array) -> Array:
        """With p = 2φ / ψ and m = -ln(1 - 2 / p), the equations come down to one that is concave in m."""
        exponents = self._exponents
        ratios = exponents[::-1] / exponents
        depth = np.minimum(2 * ((exponents * np.log(s[:2])).sum(axis=0) - np.log(np.abs(s[2]))), _DEEPEST)
        most = 2 * (exponents * np.log1p(ratios / 2)).sum(axis=0)
        m = np.where(depth > 0, np.maximum(depth / 2, depth - most), np.nan)
        for _ in range(_NEWTON_STEPS):
            terms = ratios * (-np.expm1(-m) / 2)
            excess = m + 2 * (exponents * np.log1p(terms)).sum(axis=0) - depth
            m -= excess / (1 + np.exp(-m) * (exponents[::-1] / (1 + terms)).sum(axis=0))
        p = -2 / np.expm1(-m)
        bases = (exponents * p + exponents[::-1]) / s[:2]
        return np.array([*bases, -s[2] * self._phi(bases) / p])

    def _holds(self, s: Array, which: Array | slice) -> Array:
        return (self._exponents[:, which] * np.log(s[:2])).sum(axis=0) > np.log(np.abs(s[2]))

    def _dual_holds(self, z: Array, which: Array | slice) -> Array:
        exponents = self._exponents[:, which]
        return (exponents * np.log(z[:2] / exponents)).sum(axis=0) > np.log(np.abs(z[2]))
