"""Second-order cones of any lengths, with Nesterov-Todd scaling.

With J = diag(1, -1, ..., -1), the scaling is H = W² = η² (2 w wᵀ - J) for a w with wᵀJw = 1, and
λ = W z = W⁻¹ s. A long cone's H is dense, so it enters the Newton system as η² (D + u uᵀ - v vᵀ) with
a diagonal D, and an unknown each for u and v. That keeps the system sparse and quasi-definite.
"""

import numpy as np

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.mehrotra import longest_step
from volcut_oracles.support.arrays import Array, ranges

_LONGEST_DENSE = 5  # beyond it, the two extra unknowns take fewer entries than the block


class SecondOrderCones(KeptCone):
    def __init__(self, widths: Array) -> None:
        self.size = int(widths.sum())
        self.degree = len(widths)
        self.owners = np.repeat(np.arange(len(widths)), widths)
        self._heads = np.cumsum(widths) - widths
        self._j = np.full(self.size, -1.0)
        self._j[self._heads] = 1.0
        self._tails = (self._j < 0) * 1.0

        is_short = (widths <= _LONGEST_DENSE)[self.owners]
        short = np.flatnonzero(is_short)
        lengths = widths[self.owners[short]]
        self._rows = np.repeat(short, lengths)
        self._columns = ranges(self._heads[self.owners[short]], lengths)
        self._j_entries = self._j[self._rows] * (self._rows == self._columns)
        self._long = np.flatnonzero(~is_short)
        self.extra_signs = np.tile([1.0, -1.0], int((widths > _LONGEST_DENSE).sum()))

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._heads)

    def _tail_dots(self, a: Array, b: Array) -> Array:
        return self._sums(a * b * self._tails)

    def _determinants(self, a: Array) -> Array:
        """aᵀJa, without the cancellation of the squares."""
        norms = np.sqrt(self._tail_dots(a, a))
        return (a[self._heads] - norms) * (a[self._heads] + norms)

    def unit(self) -> Array:
        return 1 - self._tails

    def scale(self, s: Array, z: Array) -> None:
        owners = self.owners
        self._s = s
        self._s_size = np.sqrt(self._determinants(s))
        self._z_size = np.sqrt(self._determinants(z))
        if not (self._s_size * self._z_size > 0).all():
            raise np.linalg.LinAlgError("A point has reached the boundary of a second-order cone.")
        self._s_unit = s / self._s_size[owners]
        self._z_unit = z / self._z_size[owners]
        gamma = np.sqrt((1 + self._sums(self._s_unit * self._z_unit)) / 2)
        self._w = (self._s_unit + self._j * self._z_unit) / (2 * gamma)[owners]
        self._w[self._heads] = np.sqrt(1 + self._tail_dots(self._w, self._w))
        self._eta = np.sqrt(self._s_size / self._z_size)[owners]
        self._lambda = self._eta * self._boosted(z, 1.0)

    def _boosted(self, v: Array, sign: float) -> Array:
        """W v / η, or with the sign -1, η W⁻¹ v."""
        heads = v[self._heads]
        w_heads = self._w[self._heads]
        dots = self._tail_dots(self._w, v)
        result = v + (sign * heads + dots / (1 + w_heads))[self.owners] * self._w
        result[self._heads] = w_heads * heads + sign * dots
        return result

    def pattern(self) -> tuple[Array, Array]:
        long = self._long
        u = self.size + 2 * (np.cumsum(self._j[long] > 0) - 1)
        extra = self.size + np.arange(len(self.extra_signs))
        rows = [self._rows, long, long, u, long, u + 1, extra]
        columns = [self._columns, long, u, long, u + 1, long, extra]
        return np.concatenate(rows), np.concatenate(columns)

    def entries(self) -> Array:
        w = self._w
        short = self._eta[self._rows] ** 2 * (self._j_entries - 2 * w[self._rows] * w[self._columns])
        if not len(self._long):
            return short
        squares = self._sums(w * w)
        d_heads = 0.5 / squares
        u_heads = np.sqrt(squares - d_heads)
        d = self._tails.copy()
        d[self._heads] = d_heads
        u = (2 * w[self._heads] / u_heads)[self.owners] * w
        u[self._heads] = u_heads
        v = np.sqrt((2 + 2 * d_heads) / (squares - d_heads))[self.owners] * w * self._tails
        eta, d, u, v = (each[self._long] for each in (self._eta, d, u, v))
        return np.concatenate([short, -(eta**2) * d, eta * u, eta * u, eta * v, eta * v, self.extra_signs])

    def times(self, dz: Array) -> Array:
        return self._eta**2 * (2 * self._sums(self._w * dz)[self.owners] * self._w - self._j * dz)

    def target(self, mu: float, predicted: tuple[Array, Array] | None) -> Array:
        heads = self._heads
        owners = self.owners
        plain = (mu / self._z_size)[owners] * self._j * self._z_unit - self._s
        if predicted is None:
            return plain
        # The Jordan product of the scaled steps, divided by λ in the same algebra.
        a = self._boosted(predicted[0], -1.0)
        b = self._boosted(predicted[1], 1.0)
        product = a[heads][owners] * b + b[heads][owners] * a
        product[heads] = self._sums(a * b)
        first = self._sums(self._j * self._lambda * product) / (self._s_size * self._z_size)
        quotient = (product - first[owners] * self._lambda) / self._lambda[heads][owners]
        quotient[heads] = first
        return plain - self._eta * self._boosted(quotient, 1.0)

    def _limit(self, unit: Array, sizes: Array, step: Array) -> float:
        """The step is seen from where the point is the cone's axis."""
        along = self._sums(self._j * unit * step)
        across = step - ((along + step[self._heads]) / (unit[self._heads] + 1))[self.owners] * unit
        return longest_step((along - np.sqrt(self._tail_dots(across, across))) / sizes)

    def step_limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        return self._limit(self._s_unit, self._s_size, ds), self._limit(self._z_unit, self._z_size, dz)

    def dual_holds(self, z: Array) -> Array:
        return z[self._heads] > np.sqrt(self._tail_dots(z, z))

    def products(self) -> Array:
        larger = self._lambda[self._heads] + np.sqrt(self._tail_dots(self._lambda, self._lambda))
        return np.concatenate([larger, self._s_size * self._z_size / larger]) ** 2

    def noise(self, rng: np.random.Generator) -> Array:
        return self._eta * self._boosted(rng.standard_normal(self.size), 1.0)
