"""Inequalities, with the barrier -Σ ln s."""

import numpy as np

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.mehrotra import longest_step
from volcut_oracles.support.arrays import Array


class Inequalities(KeptCone):
    def __init__(self, size: int) -> None:
        self.size = self.degree = size
        self.owners = np.arange(size)

    def unit(self) -> Array:
        return np.ones(self.size)

    def scale(self, s: Array, z: Array) -> None:
        self._s = s
        self._z = z
        self._h = s / z

    def pattern(self) -> tuple[Array, Array]:
        return self.owners, self.owners

    def entries(self) -> Array:
        return -self._h

    def times(self, dz: Array) -> Array:
        return self._h * dz

    def target(self, mu: float, predicted: tuple[Array, Array] | None) -> Array:
        return (mu if predicted is None else mu - predicted[0] * predicted[1]) / self._z - self._s

    def step_limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        return longest_step(ds / self._s), longest_step(dz / self._z)

    def dual_holds(self, z: Array) -> Array:
        return z > 0

    def products(self) -> Array:
        return self._s * self._z

    def noise(self, rng: np.random.Generator) -> Array:
        return np.sqrt(self._h) * rng.standard_normal(self.size)
