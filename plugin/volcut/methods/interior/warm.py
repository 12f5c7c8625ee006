"""The start of a path from where that of the last solve has ended.

The old optimum lies on the cones' boundary, from where steps are short. So it moves toward the cold start, by as much
as the change in the data calls for.
"""

from dataclasses import dataclass

import numpy as np

from volcut.methods.barrier.conic_problem import ConicProblem, Equilibration
from volcut.methods.barrier.iterate import Iterate
from volcut.methods.barrier.newton_system import NewtonSystem
from volcut_oracles.support.arrays import Array

_DEPTH = 0.1  # beside the residual; the fewest steps on sweeps of quadratic, second-order and power models
_LEAST_DEPTH = 1e-6  # so that the products of slacks and multipliers are alike again
_LARGEST = 1e3  # on equilibrated data; a larger end may be drifting along a ray of optima
_DRIFT = 10.0  # the factor by which q and b may grow or shrink before the units are found anew


def _sizes(problem: ConicProblem) -> Array:
    return np.array([np.abs(problem.q).max(initial=0.0), np.abs(problem.b).max(initial=0.0)])


@dataclass(frozen=True)
class Setup:
    """What the steps need that does not depend on q and b."""

    unscaled: ConicProblem
    scaled: ConicProblem
    scaling: Equilibration
    system: NewtonSystem

    def fitted(self, unscaled: ConicProblem) -> ConicProblem | None:
        """In these units, if it differs only in q and b, and by little. Equal matrices come as one, from a memo."""
        own = self.unscaled
        if unscaled.a is not own.a or unscaled.p is not own.p or unscaled.cones.layout != own.cones.layout:
            return None
        if not self.system.is_worth_keeping:  # the proof at the end of its path may have needed pivots
            return None
        scaling = self.scaling
        problem = self.scaled.with_sides(scaling.columns * unscaled.q / scaling.cost, scaling.rows * unscaled.b)
        now, then = _sizes(problem), _sizes(self.scaled)
        return problem if ((now <= _DRIFT * then) & (then <= _DRIFT * now)).all() else None


@dataclass(frozen=True)
class PathEnd:
    """In the units of the conic form."""

    layout: tuple[object, ...]
    x: Array
    s: Array
    z: Array
    cold_steps: int
    """What the last path from a cold start took."""
    setup: Setup | None

    def suits(self, problem: ConicProblem) -> bool:
        return len(self.x) == len(problem.q) and self.layout == problem.cones.layout

    def iterate(self, problem: ConicProblem, scaling: Equilibration) -> Iterate:
        """Moved into the cones by a share of what it misses this problem's equations by."""
        x, s, z = scaling.scaled(self.x), self.s * scaling.rows, self.z / (scaling.cost * scaling.rows)
        move = max(_DEPTH * Iterate(problem, x, s, z, 1.0, 0.0).residual, _LEAST_DEPTH) * problem.cones.unit()
        return Iterate(problem, x, s + move, z + move, 1.0, 0.0)


def path_end(at: Iterate, setup: Setup, cold_steps: int) -> PathEnd | None:
    """None if it would be no better a start than the cold one."""
    problem, scaling = at.problem, setup.scaling
    x, s, z = at.x / at.tau, at.s / at.tau, at.z / at.tau
    has_path = problem.cones.degree and (problem.p.nnz or problem.q.any())
    if not has_path or scaling.levelling is not None or np.abs(np.concatenate([x, s, z])).max() > _LARGEST:
        return None
    point = scaling.unscaled(x), s / scaling.rows, scaling.cost * scaling.rows * z
    return PathEnd(problem.cones.layout, *point, cold_steps, setup if setup.system.is_worth_keeping else None)
