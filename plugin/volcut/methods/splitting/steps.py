"""Douglas-Rachford steps on a conic problem, with Anderson's acceleration.

With a weight ρ for each row, a point u splits into a slack s in the cones and a multiplier z in their duals, by
u = √ρ s - z / √ρ. A linear system then gives the nearest x, s̃ and z̃ that meet all equations:

    P x + q + Aᵀz̃ = 0,      A x + s̃ = b,      s̃ + z̃ / ρ = s + z / ρ.

u moves by √ρ (s̃ - s), which is also by how much s̃ and z̃ may lie outside their cones.
"""

from typing import NamedTuple

import numpy as np

from volcut.methods.barrier.cones.epigraphs import AbsSets
from volcut.methods.barrier.cones.linear import Inequalities
from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.conic_problem import ConicProblem
from volcut.methods.barrier.newton_system import NewtonSystem
from volcut.methods.barrier.reduction import Direction
from volcut.methods.splitting.anderson import Anderson
from volcut.methods.splitting.projections import projected
from volcut_oracles.support.arrays import Array

_SETBACK = 2.0  # an accelerated point whose residual has grown by more than this factor is dropped
_RELAXATION = 1.5
_OF_LEVEL = 1e-10


def _is_level(cones: ConeProduct) -> Array:
    return cones.joined(lambda cone, _: cone.unit() * isinstance(cone, AbsSets)) > 0


def first_weights(cones: ConeProduct) -> Array:
    """The level of an absolute value has next to none. Its projection is then a soft threshold."""
    return np.where(_is_level(cones), _OF_LEVEL, 1.0)


class Softness(NamedTuple):
    """The share of s or of z that a projection gives up, which puts a price on its square."""

    of_s: float = 0.0
    of_z: float = 0.0


_HARD = Softness()


class WeightedSystem(NewtonSystem):
    """The Newton system with H = 1 / ρ. Its factors serve all steps."""

    def __init__(self, problem: ConicProblem, deadline: float) -> None:
        cones = problem.cones
        self._plain = ConeProduct(cones.equality_count, [Inequalities(cones.size - cones.equality_count)])
        super().__init__(problem.p, problem.a, self._plain, 0.0, deadline)
        self.weights = first_weights(cones)
        self._is_linear = not problem.p.nnz
        self._factored: tuple[Array, bool] | None = None

    def factor_at(self, s: Array, z: Array, with_curvature: bool = True) -> None:
        """Its metric is that of its weights, wherever the point is."""
        with_curvature |= self._is_linear
        if self._factored is None or self._factored[0] is not self.weights or self._factored[1] != with_curvature:
            super().factor_at(np.ones(len(self.weights)), self.weights, with_curvature)
            self._factored = self.weights, with_curvature


class Steps:
    def __init__(self, problem: ConicProblem, units: Array, system: WeightedSystem, softness: Softness = _HARD) -> None:
        """The problem's rows are the model's, times `units`."""
        self.problem = problem
        self.units = units
        self._system = system
        self._softness = softness
        size = problem.cones.size
        self.is_cone = np.arange(size) >= problem.cones.equality_count
        self.is_heard = ~_is_level(problem.cones)
        self._levels = np.flatnonzero(~self.is_heard)
        self._of_levels = problem.a[self._levels]
        """Each has one variable, whose cost fixes its multiplier."""
        self._anderson = Anderson(size)
        self.s, self.z = np.zeros(size), np.zeros(size)
        """Within the cones."""
        self.balanced = Direction(np.zeros(len(problem.q)), np.zeros(size), np.zeros(size))
        """x, z̃ and s̃."""
        self.count = 0
        self.reweigh(system.weights)

    @property
    def size(self) -> float:
        return float(np.linalg.norm(self.s * self.roots - self.z / self.roots))

    @property
    def relative_residual(self) -> float:
        return self.residual and self.residual / (self.size or self.residual)

    @property
    def misses(self) -> Array:
        """How far s̃ and z̃ are from s and z. Unlike the residual, they compare across changes of the weights."""
        _, z, s = self.balanced
        return np.array([np.linalg.norm(miss * self.is_heard * self.is_cone) for miss in (s - self.s, z - self.z)])

    def reweigh(self, weights: Array) -> None:
        self._system.weights = weights
        self.weights = weights
        self._roots = np.sqrt(weights)
        self._factors = self._roots * self.units
        self.roots = self._roots.copy()
        """By which s and z are measured. A level counts as its argument does."""
        self.roots[self._levels] /= np.sqrt(_OF_LEVEL)
        self._start_from(self.s, self.z)

    def change(self, problem: ConicProblem, s: Array, z: Array) -> None:
        """Go on with another q and b, or without P."""
        self.problem = problem
        self._start_from(s, z)

    def _start_from(self, s: Array, z: Array) -> None:
        self._u = self._plain = self._roots * s - z / self._roots
        self.residual = np.inf
        self._u[self._levels] = (
            self.problem.q[self._of_levels.indices] / self._of_levels.data / self._roots[self._levels]
        )
        self._anderson.forget()

    def _evaluate(self, u: Array) -> Array:
        """The system is solved for the change since the last step, so that its regularisation leaves no bias."""
        problem = self.problem
        nearest = problem.cones.joined(lambda cone, span: projected(cone, u[span], self._factors[span]))
        if any(self._softness):
            nearest += (self._softness.of_z * (u - nearest) - self._softness.of_s * nearest) * self.is_cone
        self.s = nearest / self._roots
        self.z = (nearest - u) * self._roots
        x, z, s = self.balanced
        f = -(problem.q + problem.maps.p @ x + problem.maps.transposed @ z)
        g = problem.b - problem.maps.a @ x - s
        t = ((2 * nearest - u - z / self._roots) / self._roots - s) * self.is_cone
        self._system.factor_at(s, z, bool(problem.p.nnz))
        accuracy = 0.0 if self.residual == np.inf else np.inf  # new factors are tried once
        self.balanced = self.balanced.plus(1.0, self._system.solve(f, g, t, accuracy))
        self.count += 1
        if len(levels := self._levels):  # so loose a row would leave its slack to rounding
            x, _, s = self.balanced
            s[levels] = np.abs(s[levels - len(levels)])
            x[self._of_levels.indices] = (problem.b[levels] - s[levels]) / self._of_levels.data
        return (self._roots * self.balanced.ds - nearest) * self.is_heard

    def advance(self) -> None:
        move = self._evaluate(self._u)
        if self._u is not self._plain and not np.linalg.norm(move) <= _SETBACK * self.residual:
            self._anderson.forget()
            self._u = self._plain
            move = self._evaluate(self._u)
        self.residual = float(np.linalg.norm(move))
        if not np.isfinite(self.residual):
            raise np.linalg.LinAlgError("The steps have run away.")
        self._plain = self._u + _RELAXATION * move
        self._u = self._anderson.next(self._plain, move)
