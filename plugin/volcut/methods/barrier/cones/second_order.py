"""Second-order cones of any lengths, with Nesterov-Todd scaling.

With J = diag(1, -1, ..., -1), the scaling is H = W² = η² (2 w wᵀ - J) for a w with wᵀJw = 1, and
λ = W z = W⁻¹ s. A long cone's H is dense, so it enters the Newton system as η² (D + u uᵀ - v vᵀ) with
a diagonal D, and an unknown each for u and v. That keeps the system sparse and quasi-definite.
"""

from functools import cached_property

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
        self._widths = widths
        self.extra_signs = np.array([1.0, -1.0] * np.count_nonzero(widths > _LONGEST_DENSE))

    @cached_property
    def _places(self) -> tuple[Array, Array, Array, Array]:
        """The rows and columns in the short cones' blocks, with J's entries there; and the long cones' entries."""
        is_short = (self._widths <= _LONGEST_DENSE)[self.owners]
        short = np.flatnonzero(is_short)
        lengths = self._widths[self.owners[short]]
        rows = np.repeat(short, lengths)
        columns = ranges(self._heads[self.owners[short]], lengths)
        return rows, columns, self._j[rows] * (rows == columns), np.flatnonzero(~is_short)

    def _sums(self, values: Array) -> Array:
        return np.add.reduceat(values, self._heads, axis=-1)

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
        short_rows, short_columns, _, long = self._places
        u = self.size + 2 * (np.cumsum(self._j[long] > 0) - 1)
        extra = self.size + np.arange(len(self.extra_signs))
        rows = [short_rows, long, long, u, long, u + 1, extra]
        columns = [short_columns, long, u, long, u + 1, long, extra]
        return np.concatenate(rows), np.concatenate(columns)

    def entries(self) -> Array:
        w = self._w
        rows, columns, j_entries, long = self._places
        short = self._eta[rows] ** 2 * (j_entries - 2 * w[rows] * w[columns]) if len(rows) else j_entries
        if not len(long):
            return short
        squares = self._sums(w * w)
        d_heads = 0.5 / squares
        u_heads = np.sqrt(squares - d_heads)
        d = self._tails.copy()
        d[self._heads] = d_heads
        u = (2 * w[self._heads] / u_heads)[self.owners] * w
        u[self._heads] = u_heads
        v = np.sqrt((2 + 2 * d_heads) / (squares - d_heads))[self.owners] * w * self._tails
        eta = self._eta[long]
        u, v = eta * u[long], eta * v[long]
        return np.concatenate([short, -(eta**2) * d[long], u, u, v, v, self.extra_signs])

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
