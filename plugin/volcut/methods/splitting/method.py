"""Splitting, for a conic model whose Newton system is too large on both sides of a matrix.

Its steps meet the equations exactly, and the cones only in the limit, while a proof needs both. So near the end the
cones are shrunk by a *margin*, which costs a share of the gap. Once the steps miss the shrunk cones by less than that,
they lie inside the true ones. Where the steps make no progress, `probes` look for a Farkas vector or a ray.
"""

from collections.abc import Iterable, Iterator
from functools import partial
from itertools import compress

import numpy as np

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.methods.barrier.balancing import Balanced, balanced
from volcut.methods.barrier.conic_problem import ConicProblem, equilibrated
from volcut.methods.barrier.iterate import Iterate
from volcut.methods.barrier.whole import WholeConic
from volcut.methods.splitting.margins import Margins
from volcut.methods.splitting.probes import FarkasProbe, RayProbe
from volcut.methods.splitting.steps import Steps, WeightedSystem, first_weights
from volcut.methods.splitting.weights import Weigher
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import Clock

MOST_STEPS = 50_000

_LOOKS = (5, 10)  # the point is looked at after so many steps at least, or after this part of all
_ROUND_GAIN = 30.0  # far from the end, a round lasts until the residual has fallen by this factor
_GAP_SHARE = 0.25  # that each margin may cost
_NEAR = 1e-4  # the residual, beside the point, from which the margins are on
_PROGRESS = 0.7  # the residual must fall to this share,
_PATIENCE = 500  # within so many steps, or as many as came before;
_PATIENCE_AT_MARGIN = 60  # or so many, or a third, if a margin may be what holds it up
_FIRST_DOUBT = 20  # steps. From here on, a side whose miss has not fallen while the steps doubled gets a probe
_LEAST_PROBE = 60  # steps; later, half as many as there have been
_BLOWN_UP = 1e-6  # what is left of the equations beside such a solution


class _Progress:
    def __init__(self, steps: Steps) -> None:
        self._steps = steps
        self.restart()

    def restart(self) -> None:
        self._best, self._since = np.inf, self._steps.count

    def is_stuck(self, patience: int, share: float) -> bool:
        steps = self._steps
        if steps.relative_residual < _PROGRESS * self._best:
            self._best, self._since = steps.relative_residual, steps.count
        return steps.count - self._since > max(patience, share * self._since)


class Splitting(WholeConic):
    route = "splitting"

    def __init__(self, state: LoopState, unlifted: Program, most_steps: float = MOST_STEPS) -> None:
        super().__init__(state, unlifted)
        self._most_steps = most_steps

    def _all_steps(self) -> Iterator[Proposal]:
        problem, self._scaling = self._in_time(partial(equilibrated, self._assemble()))
        self._system = self._in_time(partial(WeightedSystem, problem, self.state.deadline))
        for step in self._toward_optimum(problem):
            yield step
            if step.ray is not None:
                self._system.weights = first_weights(problem.cones)
                yield from self._toward_optimum(problem.without_objective())
                return

    def _looks(self, steps: Steps, most: float, weigher: Weigher | None = None) -> Iterator[None]:
        while steps.count < most:
            end = steps.count + max(_LOOKS[0], steps.count // _LOOKS[1])
            while steps.count < end:
                Clock(self.state.deadline).check()
                if weigher:
                    weigher.look()
                steps.advance()
                self.newton_steps += 1
            yield

    def _toward_optimum(self, problem: ConicProblem) -> Iterator[Proposal]:
        steps = Steps(problem, self._scaling.rows, self._system)
        margins = Margins(steps)
        progress = _Progress(steps)
        probes = [kind(problem, self._scaling.rows, self._system, self._looks) for kind in (FarkasProbe, RayProbe)]
        last_round, next_doubt, last_misses = np.inf, _FIRST_DOUBT, np.full(2, np.inf)
        for _ in self._looks(steps, self._most_steps, Weigher(steps, self._system.seconds)):
            x, z, s = steps.balanced
            if steps.count <= _LOOKS[0]:
                yield from self._singular(steps)
            if steps.count >= next_doubt:
                misses = steps.misses
                yield from self._probed(steps, compress(probes, misses > _PROGRESS * last_misses))
                next_doubt, last_misses = 2 * steps.count, misses
            at = Iterate(problem, x, s + margins.primal, z + margins.dual, 1.0, 0.0)
            estimate = self._value(at) - self._scaling.cost * steps.residual * steps.size
            if margins.are_in_reach:
                yield self._certified(at, estimate)
            elif steps.relative_residual < last_round / _ROUND_GAIN:
                last_round = steps.relative_residual
                yield Proposal(self._point(at), estimate)
            if margins.are_in_reach and margins.primal.any() and progress.is_stuck(_PATIENCE_AT_MARGIN, 1 / 3):
                margins.drop_primal()  # the model may have no interior
                progress.restart()
            elif progress.is_stuck(_PATIENCE, 1.0):
                yield from self._probed(steps, probes)
                return
            if steps.relative_residual < _NEAR:
                margins.fit(_GAP_SHARE * self._gaps(at)[0])

    def _certified(self, at: Iterate, estimate: float) -> Proposal:
        if not at.problem.cones.dual_holds(at.z).all():
            return Proposal(self._point(at), estimate)
        estimate = self._value(at) - self._scaling.cost * abs(at.complementarity)
        return Proposal(self._point(at), estimate, certificate=partial(self._bound, at, self._scaling))

    def _balanced(self, problem: ConicProblem, at: Iterate, cancelled: Array | float) -> Balanced:
        return balanced(problem, self._system, 0 * at.x, at.s, at.z, _idle_rows(problem), cancelled)

    def _contradiction(self, z: Array) -> Proposal:
        return Proposal(
            None, np.inf, certificate=partial(self._assembly.multipliers, self._scaling.multipliers(z), self._cuts)
        )

    def _singular(self, steps: Steps) -> Iterator[Proposal]:
        """Equalities that contradict each other, and a line along which the cost falls, blow the first steps up."""
        x, z, _ = steps.balanced
        away = Iterate(steps.problem, x, 0 * z, z * ~steps.is_cone, 0.0, 1.0)
        if away.farkas_error < _BLOWN_UP:
            yield self._contradiction(away.z * (np.abs(away.z) > _BLOWN_UP * np.abs(away.z).max()))
        if away.ray_error < _BLOWN_UP and (ray := self._ray(x * (np.abs(x) > _BLOWN_UP * np.abs(x).max()))):
            yield ray

    def _probed(self, steps: Steps, probes: Iterable[FarkasProbe | RayProbe]) -> Iterator[Proposal]:
        bracket = self.state.bracket
        most = max(_LEAST_PROBE, steps.count // 2)
        for probe in (each for each in probes if not each.is_pointless):
            if isinstance(probe, FarkasProbe) and not bracket.has_feasible_point:
                yield from map(self._contradiction, probe.guesses(most))
            elif isinstance(probe, RayProbe) and bracket.bound == -np.inf and steps.problem.q.any():
                yield from filter(None, map(self._ray, probe.guesses(most)))
        self._system.weights = steps.weights


def _idle_rows(problem: ConicProblem) -> Array:
    """Those that alone hold a variable with no cost. Their multipliers must be exactly zero."""
    is_lone = np.bincount(problem.a.indices, minlength=len(problem.q)) == 1
    return np.asarray(abs(problem.a) @ (is_lone & (problem.q == 0) & (np.diff(problem.p.indptr) == 0)) > 0)
