"""Exponential cones: the points (x, y, t) with y exp(x / y) <= t.

The dual cone holds the (u, v, w) with u < 0 < w and ψ = v - u - u ln(-w / u) >= 0.
"""

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.nonsymmetric import NonsymmetricCones
from volcut_oracles.support.arrays import Array, Matrix

_UNIT = np.array([-1.051383945322714, 0.556409619469370, 1.258967884768947])  # solves z = -∇f(z)
_NEWTON_STEPS = 3  # from the start below, enough for full precision


class ExponentialCones(NonsymmetricCones):
    def __init__(self, count: int) -> None:
        super().__init__(count, 3, np.array([[1.0], [0.0], [1.0]]))

    def levelling(self, sizes: Array) -> Matrix:
        """(x - y ln k, y, t / k), where k is the ratio of t to y."""
        _, y, t = sizes.reshape(3, -1)
        diagonal = np.append(np.ones(2 * len(y)), y / t)
        return sp.diags_array([diagonal, np.append(np.log(y / t), 0 * y)], offsets=[0, len(y)])

    def unit(self) -> Array:
        return np.repeat(_UNIT, self.size // 3)

    def _psi(self, z: Array) -> tuple[Array, Array, Array]:
        u, v, w = z
        logarithm = np.log(-w / u)
        hessian = np.zeros((3, *z.shape))
        hessian[0, 0] = 1 / u
        hessian[0, 2] = hessian[2, 0] = -1 / w
        hessian[2, 2] = u / w**2
        return v - u - u * logarithm, np.array([-logarithm, np.ones(len(u)), -u / w]), hessian

    def _psi_third(self, z: Array, a: Array, b: Array) -> Array:
        u, _, w = z
        both = a[2] * b[2] / w**2
        return np.array([both - a[0] * b[0] / u**2, 0 * u, (a[0] * b[2] + a[2] * b[0]) / w**2 - 2 * u * both / w])

    def _solve(self, right: Array) -> Array:
        """B has no entry for v, so that row gives gᵀd, and the other two a system of order 2."""
        u, _, w = self._z
        along = right[1] * self._psi_value
        first = u * (right[0] - self._g[0] * along)
        last = w * (right[2] - self._g[2] * along)
        common = (first + last) * (-u / (self._psi_value - 2 * u))
        share = self._psi_value / (self._psi_value - 2 * u)
        du = u * (share * first + common)
        dw = w * (share * last + common)
        return np.array([du, (along - self._g[0] * du - self._g[2] * dw) * self._psi_value, dw])

    def _shadow(self, s: Array) -> Array:
        """With a = -1 / (u y), the equations come down to a + ln(1 + a) = ln(t / y) - x / y."""
        x, y, t = s
        depth = np.log(t / y) - x / y
        a = np.where(depth > 0, depth - np.log1p(depth * (1 + depth / 2) / (2 + depth / 2)), np.nan)
        for _ in range(_NEWTON_STEPS):
            a -= (a + np.log1p(a) - depth) * (1 + a) / (2 + a)
        u = -1 / (a * y)
        w = (1 + 1 / a) / t
        return np.array([u, 1 / y + u * (1 + np.log(-w / u)), w])

    def _holds(self, s: Array, which: Array | slice) -> Array:
        x, y, t = s
        return (y > 0) & (y * np.log(t / y) > x)

    def _as_primal(self, z: Array) -> Array:
        u, v, w = z
        return np.array([u - v, -u, w])
