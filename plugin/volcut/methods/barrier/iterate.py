"""A point of a conic problem, scaled by τ, with its residuals. At τ = 0 it is a direction."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from volcut.methods.barrier.conic_problem import ConicProblem
from volcut_oracles.support.arrays import Array, largest_size


@dataclass(frozen=True, eq=False)
class Iterate:
    problem: ConicProblem
    x: Array
    s: Array
    z: Array
    tau: float
    kappa: float

    @cached_property
    def px(self) -> Array:
        return np.asarray(self.problem.maps.p @ self.x)

    @cached_property
    def r_x(self) -> Array:
        return self.px + self.problem.maps.transposed @ self.z + self.problem.q * self.tau

    @cached_property
    def r_z(self) -> Array:
        return self.problem.maps.a @ self.x + self.s - self.problem.b * self.tau

    @cached_property
    def complementarity(self) -> float:
        return float(self.s.dot(self.z))

    @property
    def mu(self) -> float:
        return (self.complementarity + self.tau * self.kappa) / (self.problem.cones.degree + bool(self.kappa))

    @property
    def value(self) -> float:
        return float(self.x @ (self.px / (2 * self.tau) + self.problem.q)) / self.tau

    @cached_property
    def error(self) -> float:
        """About how far `value` is from the optimum: the gap, and what the residuals are worth."""
        worth = np.abs(self.x).dot(np.abs(self.r_x)) + np.abs(self.z).dot(np.abs(self.r_z))
        return float(self.complementarity + worth) / self.tau**2

    @cached_property
    def merit(self) -> float:
        """Each step lowers it, whatever the outcome will be, unless rounding errors spoil the step."""
        size = max(largest_size(self.s), largest_size(self.z), self.tau, self.kappa)
        return float((self.error * self.tau**2 + self.tau * self.kappa) / size**2 + self.residual * self.tau / size)

    @cached_property
    def residual(self) -> float:
        """The largest entry of r_x and r_z, at τ = 1."""
        return max(largest_size(self.r_x), largest_size(self.r_z)) / self.tau

    @property
    def farkas_error(self) -> float:
        """How far z is from proving the problem infeasible; 0 if it does."""
        contradiction = -float(self.problem.b @ self.z)
        residual = np.abs(self.problem.maps.transposed @ self.z).sum()
        return float(residual) / contradiction if contradiction > 0 else np.inf

    @property
    def ray_error(self) -> float:
        """How far x is from being a ray; 0 if it is one."""
        descent = -float(self.problem.q @ self.x)
        residual = np.abs(np.append(self.r_z + self.problem.b * self.tau, self.px)).sum()
        return float(residual) / descent if descent > 0 else np.inf
