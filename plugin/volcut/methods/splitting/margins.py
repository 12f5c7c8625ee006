"""The margins by which splitting shrinks the cones, so that steps which miss those by less lie inside the true ones."""

import numpy as np

from volcut.methods.barrier.cones.epigraphs import AbsSets
from volcut.methods.barrier.cones.linear import Inequalities
from volcut.methods.splitting.steps import Steps
from volcut_oracles.support.arrays import Array

_WIDEST_MARGIN = 1e-5  # beside the point
_PROMISING = 100.0  # the residual, in margins, from which each look is a round
_NEGLIGIBLE = 0.01  # of the cost that a margin may have
_REFIT = 2.0  # the factor by which a margin's cost may be off


class Margins:
    """s is to lie in the cones plus `primal`, and z in their duals plus `dual`. A linear row's slack needs none."""

    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self._problem = steps.problem
        cones = steps.problem.cones
        self._units = [
            cones.joined(lambda cone, _: cone.unit() * (not isinstance(cone, Inequalities | AbsSets))),
            cones.unit(),
        ]
        self.primal, self.dual = np.zeros(cones.size), np.zeros(cones.size)
        self._widths = np.zeros(2)

    @property
    def are_in_reach(self) -> bool:
        return bool(self._steps.residual < _PROMISING * self._widths.max())

    def fit(self, cost: float) -> None:
        """So that each costs about this much of the gap."""
        steps = self._steps
        directions = self._units[0] / steps.roots, self._units[1] * steps.roots
        rates = np.array([directions[0] @ steps.z, directions[1] @ steps.s])
        widths = np.fmin(cost / np.abs(rates), _WIDEST_MARGIN * steps.size / np.sqrt(self._problem.cones.degree))
        now = np.abs([self.primal @ steps.z, self.dual @ steps.s])
        wanted = widths * np.abs(rates)
        if (
            not self._widths.any()
            or (now > _REFIT * cost).any()
            or (wanted > _REFIT**2 * np.maximum(now, _NEGLIGIBLE * cost)).any()
        ):
            self._widths = widths
            self._apply(widths[0] * directions[0], widths[1] * directions[1])

    def drop_primal(self) -> None:
        self._units[0] = 0 * self._units[0]
        self._apply(self._units[0], self.dual)

    def _apply(self, primal: Array, dual: Array) -> None:
        self.primal, self.dual = primal, dual
        problem, steps = self._problem, self._steps
        steps.change(
            problem.with_sides(problem.q + problem.maps.transposed @ dual, problem.b - primal), steps.s, steps.z
        )
