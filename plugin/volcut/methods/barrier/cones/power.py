"""Power cones: the points (x, y, t) with x^α y^β >= |t|, where α + β = 1.

The dual cone holds the (u, v, w) with ψ = φ - w² >= 0, where φ = (u / α)^(2α) (v / β)^(2β).
"""

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.nonsymmetric import NonsymmetricCones
from volcut_oracles.support.arrays import Array, Matrix, largest_size

_TWO_ONES = np.ones(2)
_NEWTON_STEPS = 6
_CONVERGED = 1e-8  # a relative step, whose square is what it leaves
_DEEPEST = 100.0  # beyond it, t is zero for the purpose of the shadow point


def _both(pair: Array) -> Array:
    """The sum over the first axis, at a third of the cost of a reduction."""
    return _TWO_ONES.dot(pair)


class PowerCones(NonsymmetricCones):
    def __init__(self, alpha: Array) -> None:
        self._exponents = np.array([alpha, 1 - alpha])
        self._half_ratios = self._exponents[::-1] / self._exponents / 2
        self._doubled = 2 * self._exponents
        self._most_shift = _both(self._doubled * np.log1p(self._half_ratios))
        self._divisors = np.array([alpha, 1 - alpha, 1 + 0 * alpha])
        super().__init__(len(alpha), 5, np.array([1 - alpha, alpha, 0 * alpha]))

    @property
    def exponents(self) -> Array:
        """α and β, as two rows."""
        return self._exponents

    @property
    def layout(self) -> tuple[object, ...]:
        return *super().layout, self._exponents.tobytes()

    def levelling(self, sizes: Array) -> Matrix:
        """x and y both become as large as their mean, which stays as it is."""
        logs = np.log(sizes.reshape(3, -1)[:2])
        factors = np.exp((self._exponents * logs).sum(axis=0) - logs)
        return sp.diags_array(np.append(factors, np.ones(self.size // 3)))

    def unit(self) -> Array:
        return np.append(np.sqrt(1 + self._exponents), np.zeros(self.size // 3))

    def _phi(self, z: Array) -> Array:
        return np.exp(_both(self._doubled * np.log(z[:2] / self._exponents)))

    def _psi(self, z: Array) -> tuple[Array, Array, Array]:
        phi = self._phi(z)
        rates = self._doubled / z[:2]
        hessian = np.zeros((3, *z.shape))
        gradient = np.empty(z.shape)
        gradient[:2] = slopes = phi * rates
        gradient[2] = -2 * z[2]
        hessian[0, 0], hessian[1, 1] = slopes * (rates - 1 / z[:2])
        hessian[0, 1] = hessian[1, 0] = slopes[0] * rates[1]
        hessian[2, 2] = -2.0
        return phi - z[2] ** 2, gradient, hessian

    def _psi_third(self, z: Array, a: Array, b: Array) -> Array:
        """In steps relative to u and v, whose exponents in φ are p."""
        p = self._doubled
        a = a[:2] / z[:2]
        b = b[:2] / z[:2]
        p_a = _both(p * a)
        p_b = _both(p * b)
        both = a * b
        third = np.zeros(z.shape)
        third[:2] = self._psi_of(z)[1][:2] * (p_a * p_b - _both(p * both) - p_a * b - p_b * a + 2 * both)
        return third

    def _differentiate(self, z: Array) -> None:
        """And the Cholesky factor of ∇²f."""
        super()._differentiate(z)
        m = self._g[:, None] * self._g + self._b
        l10 = m[1, 0] / m[0, 0]
        l20 = m[2, 0] / m[0, 0]
        d1 = m[1, 1] - l10 * m[1, 0]
        l21 = (m[2, 1] - l20 * m[1, 0]) / d1
        d2 = m[2, 2] - l20 * m[2, 0] - l21**2 * d1
        self._factor = m[0, 0], d1, d2, l10, l20, l21, (d1 > 0) & (d2 > 0)

    def _solve(self, right: Array) -> Array:
        d0, d1, d2, l10, l20, l21, is_definite = self._factor
        second = right[1] - l10 * right[0]
        w = (right[2] - l20 * right[0] - l21 * second) / d2
        v = second / d1 - l21 * w
        return np.where(is_definite, np.array([right[0] / d0 - l10 * v - l20 * w, v, w]), 0.0)

    def _shadow(self, s: Array) -> Array:
        """With p = 2φ / ψ and m = -ln(1 - 2 / p), the equations come down to one that is concave in m."""
        exponents = self._exponents
        doubled = self._doubled
        logs = np.log(np.abs(s))
        depth = np.minimum(_both(doubled * logs[:2]) - 2 * logs[2], _DEEPEST)
        m = np.where(
            (depth > 0) & (np.minimum(s[0], s[1]) > 0), np.maximum(depth / 2, depth - self._most_shift), np.nan
        )
        for _ in range(_NEWTON_STEPS):
            fallen = np.expm1(-m)
            terms = self._half_ratios * -fallen
            excess = m + _both(doubled * np.log1p(terms)) - depth
            step = excess / (1 + (1 + fallen) * _both(exponents[::-1] / (1 + terms)))
            m -= step
            if largest_size(step / m) < _CONVERGED:
                break
        p = -2 / np.expm1(-m)
        bases = (exponents * p + exponents[::-1]) / s[:2]
        return np.array([*bases, -s[2] * self._phi(bases) / p])

    def _holds(self, s: Array, which: Array | slice) -> Array:
        alpha, beta = self._exponents[:, which]
        logs = np.log(np.abs(s))  # that of a negative number is slow
        return np.asarray((alpha * logs[0] + beta * logs[1] > logs[2]) & (np.minimum(s[0], s[1]) > 0))

    def _as_primal(self, z: Array) -> Array:
        return z / self._divisors
