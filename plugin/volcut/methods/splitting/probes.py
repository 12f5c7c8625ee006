"""The search for a Farkas vector or a ray, by steps on a softened problem that has a solution either way.

With no objective, and a square as the price of leaving the cones, the multipliers are a Farkas vector, or else zero.
With no constants, and a square as the price of the slacks, x is a ray, or else zero. A margin then moves the vector
inside its cones. Some cones, and some rows of a matrix, can have no part in it, and are held at zero.
"""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from volcut.methods.barrier.balancing import balanced
from volcut.methods.barrier.cones.epigraphs import AbsSets, LogDetSets, matrices_of
from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.conic_problem import ConicProblem
from volcut.methods.splitting.steps import Softness, Steps, WeightedSystem, first_weights
from volcut_oracles.support.arrays import Array

_SOFT = 0.1
_CLEAR = 1e-3  # the residual, beside the vector, at which it shows which cones have a part in it
_VANISHED = 1e-10  # the vector beside the point
_IDLE = 1e-2  # beside the vector's largest entry
_HELD = 1e10  # the factor on a weight that holds a slack at zero; its inverse holds a multiplier
_FAR = 1e-8  # the weights under which a ray is so long that squares and logarithms have no say in it
_MARGIN_SHARE = 0.25  # of the contradiction, or of the descent
_WIDEST_MARGIN = 1e-2  # beside the vector's largest entry
_CHANCES = 3  # with one choice of idle cones

Looks = Callable[[Steps, float], Iterator[None]]


def _is_in(cones: ConeProduct, kind: type) -> Array:
    return cones.joined(lambda cone, _: np.full(cone.size, isinstance(cone, kind))) > 0


def _idle(cones: ConeProduct, sizes: Array, error: float) -> tuple[Array, Array]:
    """The cones with only small entries; and with those, the rows and columns of matrices with a small diagonal."""
    whole = (cones.largest(sizes) <= _IDLE * sizes.max()) & (np.arange(cones.size) >= cones.equality_count)
    partly = whole.copy()
    limit = max(_IDLE**2 * sizes.max(), error)
    for cone, span in cones:
        if matrices := matrices_of(cone):
            own = slice(span.start, span.start + matrices.size)
            partly[own] |= matrices.by_diagonals(1.0 * (matrices.diagonals(sizes[own]) > limit)) == 0
    return whole, partly


class _Probe:
    _softness: Softness

    def __init__(self, problem: ConicProblem, units: Array, system: WeightedSystem, looks: Looks) -> None:
        self._problem = problem
        self._units = units
        self._system = system
        self._looks = looks
        self.is_pointless = False
        """Whether the vector has turned out to be zero."""

    def _posed(self, margin: Array, is_idle: Array) -> tuple[ConicProblem, Array]:
        """The problem and its weights."""
        raise NotImplementedError

    def _sides(self, steps: Steps) -> tuple[Array, Array]:
        """The vector and its counterpart, in the metric of the weights."""
        raise NotImplementedError

    def _found(self, steps: Steps, margin: Array, is_idle: Array) -> Array | None:
        """The vector, if it lies inside its cones."""
        raise NotImplementedError

    def _implied(self, is_idle: Array) -> Array:
        """With the rows that have no part if these have none."""
        raise NotImplementedError

    def _steps(self, margin: Array, is_idle: Array) -> Steps:
        problem, self._system.weights = self._posed(margin, is_idle)
        return Steps(problem, self._units, self._system, self._softness)

    def _idle_choices(self, sizes: Array, error: float) -> list[Array]:
        """First the idle cones with a variable that no other matrix holds, as an epigraph's; then none; then all."""
        cones, entries = self._problem.cones, abs(self._problem.a)
        whole, partly = _idle(cones, sizes, error)
        is_matrix = cones.joined(lambda cone, _: np.full(cone.size, matrices_of(cone) is not None))
        is_loose = (is_matrix * ~whole) @ entries == 0
        some = whole & (cones.totals(entries @ is_loose) > 0)
        choices = map(self._implied, [some, np.zeros(cones.size, dtype=bool), partly])
        return list({choice.tobytes(): choice for choice in choices}.values())

    def guesses(self, most_steps: int) -> Iterator[Array]:
        """So many steps are for each stage. The system is left with other weights."""
        size = self._problem.cones.size
        nothing, none = np.zeros(size), np.zeros(size, dtype=bool)
        steps = self._steps(nothing, self._implied(none))
        for _ in self._looks(steps, most_steps):
            vector, other = self._sides(steps)
            if (length := np.linalg.norm(vector)) <= _VANISHED * steps.size:
                self.is_pointless = True
                return
            if steps.residual <= _CLEAR * _SOFT * length:
                break
        if not steps.residual <= _SOFT * length / 2:
            return
        s, z, weights = steps.s, steps.z, steps.weights
        for is_idle in self._idle_choices(np.abs(vector), 2 * steps.residual):
            unit = self._problem.cones.unit() * ~is_idle * steps.is_heard
            width = np.fmin(_MARGIN_SHARE * _SOFT * length**2 / abs(unit @ other), _WIDEST_MARGIN * abs(vector).max())
            steps = self._steps(margin := width * unit, is_idle)
            steps.change(steps.problem, *(each * (steps.weights == weights) for each in (s, z)))
            chances = _CHANCES
            for _ in self._looks(steps, most_steps):
                if (found := self._found(steps, margin, is_idle)) is not None:
                    yield found
                    if not (chances := chances - 1):
                        break


class FarkasProbe(_Probe):
    _softness = Softness(of_z=_SOFT)

    def _implied(self, is_idle: Array) -> Array:
        is_idle = is_idle | _is_in(self._problem.cones, AbsSets)
        pattern = self._problem.a != 0
        return np.asarray(is_idle | (pattern @ ((1.0 * ~is_idle) @ pattern == 1)))

    def _posed(self, margin: Array, is_idle: Array) -> tuple[ConicProblem, Array]:
        problem = self._problem
        weights = first_weights(problem.cones) / np.where(is_idle, _HELD, 1.0)
        return replace(problem.without_objective(), q=margin @ problem.a), weights

    def _sides(self, steps: Steps) -> tuple[Array, Array]:
        return steps.z / steps.roots * (steps.weights == 1), steps.s * steps.roots

    def _found(self, steps: Steps, margin: Array, is_idle: Array) -> Array | None:
        cones = self._problem.cones
        z = np.where(is_idle, margin.max() * cones.unit(), steps.balanced.dz + margin)
        is_contradiction = self._problem.b @ (z * ~is_idle) < 0 or _is_in(cones, LogDetSets).any()
        if not (is_contradiction and (cones.dual_holds(z) | is_idle).all()):
            return None
        return balanced(self._problem, self._system, None, 0 * z, z, is_idle).z


class RayProbe(_Probe):
    _softness = Softness(of_s=_SOFT)

    def _implied(self, is_idle: Array) -> Array:
        pattern = self._problem.a != 0
        may_hold = ~_is_in(self._problem.cones, AbsSets)
        is_moving = (1.0 * is_idle * may_hold * (pattern.sum(axis=1) == 1)) @ pattern == 0
        return np.asarray((is_idle | ~(pattern @ is_moving)) & may_hold)

    def _posed(self, margin: Array, is_idle: Array) -> tuple[ConicProblem, Array]:
        cones = self._problem.cones
        weights = _FAR * first_weights(cones) * np.where(is_idle, _HELD, 1.0)
        return replace(self._problem, b=-margin / np.sqrt(_FAR)), weights

    def _sides(self, steps: Steps) -> tuple[Array, Array]:
        return steps.s * steps.roots, steps.z / steps.roots

    def _found(self, steps: Steps, margin: Array, is_idle: Array) -> Array | None:
        x = steps.balanced.dx
        return x if self._problem.q @ x < 0 and steps.residual < (margin.max() / 2 or np.inf) else None
