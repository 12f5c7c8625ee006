"""Splitting, for a conic model whose Newton system is too large on both sides of a matrix.

Its steps meet the equations exactly, and the cones only in the limit, while a proof needs both. So near the end the
cones are shrunk by a *margin*, which costs a share of the gap. Once the steps miss the shrunk cones by less than that,
they lie inside the true ones. The same gives a Farkas vector or a ray, where the steps run away.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.methods.barrier.balancing import Balanced, balanced
from volcut.methods.barrier.cones.epigraphs import LogDetSets
from volcut.methods.barrier.cones.semidefinite import SemidefiniteCones
from volcut.methods.barrier.conic_problem import ConicProblem, equilibrated
from volcut.methods.barrier.iterate import Iterate
from volcut.methods.barrier.whole import WholeConic
from volcut.methods.splitting.margins import Margins
from volcut.methods.splitting.steps import Steps, WeightedSystem, first_weights
from volcut.methods.splitting.weights import Weigher
from volcut.proofs.multipliers import Multipliers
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
_RUNAWAY = 1e-4  # the error from which a Farkas vector or a ray is looked for
_NEXT_RUNAWAY = 1e-3  # the share of that error at which it gets its next chance
_RUNAWAY_STEPS = 200
_RUNAWAY_MARGIN = 1e-3  # beside the direction
_IDLE = 1e-4  # beside the largest entry of that direction, those of a cone that has no part in it
_LOOSE = 1e-10  # the factor on such a cone's weight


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
        last_round, doubt = np.inf, _RUNAWAY
        for _ in self._looks(steps, self._most_steps, Weigher(steps, self._system.seconds)):
            x, z, s = steps.balanced
            away = Iterate(problem, x, steps.s, np.where(steps.is_cone, steps.z, z), 0.0, 1.0)
            if (error := min(away.farkas_error, away.ray_error)) < doubt:
                doubt = _NEXT_RUNAWAY * error
                yield from (self._contradictions if error == away.farkas_error else self._rays)(steps, away)
                continue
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

    def _detour(self, steps: Steps, problem: ConicProblem, weights: Array) -> Iterator[Steps]:
        """Steps on another problem, from where these are."""
        before = self._system.weights
        self._system.weights = weights
        other = Steps(problem, steps.units, self._system)
        other.change(problem, steps.s, steps.z * (weights == before))
        for _ in self._looks(other, max(_RUNAWAY_STEPS, steps.count)):
            yield other
        self._system.weights = before

    def _contradictions(self, steps: Steps, away: Iterate) -> Iterator[Proposal]:
        """A variable that no matrix of the contradiction holds, as an epigraph's, leaves its cones no multiplier."""
        problem = away.problem
        cones = problem.cones
        sizes = np.abs(steps.z / steps.roots)
        is_idle = (cones.largest(sizes) < _IDLE * sizes.max()) & steps.is_cone
        is_matrix = cones.joined(lambda cone, _: np.full(cone.size, isinstance(cone, SemidefiniteCones | LogDetSets)))
        is_loose = (is_matrix * cones.largest(np.abs(cones.unit())) * ~is_idle) @ abs(problem.a) == 0
        dropped = is_idle & (cones.totals(abs(problem.a) @ is_loose) > 0)
        margin = _RUNAWAY_MARGIN * sizes.max() * cones.unit() * steps.roots * ~dropped

        def multipliers(z: Array) -> Multipliers:
            z = balanced(problem, self._system, None, 0 * z, z, dropped).z
            return self._assembly.multipliers(self._scaling.multipliers(z), self._cuts)

        plain = away.z * (np.abs(away.z) > _IDLE * np.abs(away.z).max())
        yield Proposal(None, np.inf, certificate=partial(multipliers, plain))
        shrunk = replace(problem.without_objective(), q=margin @ problem.a)
        for other in self._detour(steps, shrunk, self._system.weights * np.where(dropped, _LOOSE, 1.0)):
            z = (other.balanced.dz + margin) * ~dropped
            if problem.b @ z < 0 and (cones.dual_holds(z) | dropped).all():
                yield Proposal(None, np.inf, certificate=partial(multipliers, z))

    def _rays(self, steps: Steps, away: Iterate) -> Iterator[Proposal]:
        cones = away.problem.cones
        if found := self._ray(away.x):
            yield found
        sizes = np.abs(steps.s * steps.roots)
        margin = (
            _RUNAWAY_MARGIN * sizes.max() * cones.unit() / steps.roots * (cones.largest(sizes) > _IDLE * sizes.max())
        )
        for other in self._detour(steps, replace(away.problem, b=-margin), self._system.weights):
            if found := self._ray(other.balanced.dx):
                yield found


def _idle_rows(problem: ConicProblem) -> Array:
    """Those that alone hold a variable with no cost. Their multipliers must be exactly zero."""
    is_lone = np.bincount(problem.a.indices, minlength=len(problem.q)) == 1
    return np.asarray(abs(problem.a) @ (is_lone & (problem.q == 0) & (np.diff(problem.p.indptr) == 0)) > 0)
