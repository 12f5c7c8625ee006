"""The interior-point method, for a model in which every constraint has a barrier and the objective is quadratic.

Nothing is left to cut, so the analytic centres form the central path, which `embedding` follows. A round is a few
Newton steps. The oracle only judges the points, and the multipliers go to the same judge as any cuts.
"""

from collections.abc import Generator, Iterator
from functools import partial

import numpy as np

from volcut.loop.method import SMALL_DATA, Proposal
from volcut.loop.state import LoopState
from volcut.methods.barrier.balancing import Balanced, balanced_without_inactive
from volcut.methods.barrier.conic_problem import ConicProblem, equilibrated, is_lopsided
from volcut.methods.barrier.iterate import Iterate
from volcut.methods.barrier.newton_system import NewtonSystem
from volcut.methods.barrier.whole import WholeConic
from volcut.methods.interior.embedding import advanced, first_iterate, nearest_feasible, singular_iterate
from volcut.methods.interior.warm import PathEnd, Setup, path_end
from volcut.proofs.multipliers import Multipliers
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array

_REGULARISATION = 1e-9
_MOST_STEPS = 200
_WARM_BUDGET = 2  # times the steps of a cold start; after a large change a warm one needs about as many
_MOST_PATHS = 4  # each gains some five digits on units that are far off
_PROGRESS = 0.7  # the merit must fall to this share
_PATIENCE = 25  # within this many steps;
_FINAL_PATIENCE = 3  # or this many,
_NEAR_THE_END = 1e-8  # once it is this small beside the first
_JAMMED = 1e-5  # the length of a step that ends the path
_ROUND_GAIN = 300.0  # a round ends once μ has fallen by this factor,
_ROUND_STEPS = 8  # or after this many steps
_ENOUGH = 0.3  # the share of the required gap at which a proof is likely to succeed
_SMALL_RESIDUAL = 1e-6
_WORTH_CHECKING = 1e-3  # the error from which a Farkas vector or a ray is checked
_NEXT_CHECK = 0.03  # the share of that error at which a Farkas vector gets its next chance


class InteriorPoint(WholeConic):
    route = "interior"

    def __init__(self, state: LoopState, unlifted: Program) -> None:
        super().__init__(state, unlifted)
        self._end: PathEnd | None = state.warm_start.path_end
        state.warm_start.path_end = None
        self._is_brief = self._end is not None and state.program.entries < SMALL_DATA
        """Whether the end should come so soon that points on the way are not worth a call."""

    @property
    def first_point(self) -> Array | None:
        return None if self._is_brief and not self.state.is_out_of_time else super().first_point

    def _all_steps(self) -> Iterator[Proposal]:
        problem = self._assemble()
        for step in self._paths(problem):
            yield step
            if step.ray is not None:
                break
        # After a ray, all that is missing is a feasible point. And a Farkas vector shows best with no objective.
        if not self.state.bracket.has_feasible_point and (problem.p.nnz or problem.q.any()):
            yield from self._path(problem.without_objective())
        yield Proposal(None)  # rounding has ended the path

    def _paths(self, problem: ConicProblem) -> Iterator[Proposal]:
        """A path that ends far from the units that it was given has found better ones for the next."""
        if self._end and self._end.suits(problem):
            yield from self._path(problem, end=self._end)
        near = None
        for _ in range(_MOST_PATHS):
            last = yield from self._path(problem, near)
            if last is None or not is_lopsided(last.problem, last.x / last.tau):
                return
            near = self._scaling.unscaled(last.x) / last.tau

    def _setup(self, unscaled: ConicProblem, near: Array | None) -> Setup:
        problem, scaling = self._in_time(partial(equilibrated, unscaled, near))
        system = partial(NewtonSystem, problem.p, problem.a, problem.cones, _REGULARISATION, self.state.deadline)
        return Setup(unscaled, problem, scaling, self._in_time(system))

    def _path(
        self, unscaled: ConicProblem, near: Array | None = None, end: PathEnd | None = None
    ) -> Generator[Proposal, None, Iterate | None]:
        """Points along the central path. Those near its end come with certificates, as do the best at a stall.

        From the `end` of an earlier path it gets few steps, and no fallbacks: a cold start follows if it fails.
        """
        setup = end and end.setup
        if setup and (problem := setup.fitted(unscaled)):
            setup.system.resume(self.state.deadline)
        else:
            setup = self._setup(unscaled, near)
            problem = setup.scaled
        self._scaling, self._system = setup.scaling, setup.system
        round_mu = 0.0 if end and self._is_brief else np.inf
        round_step = 0
        last = None
        is_close = False
        fallbacks: dict[str, Iterate] = {}
        self._doubt = _WORTH_CHECKING
        first_step = self.newton_steps
        for at in self._iterates(problem, end):
            if at.tau < at.kappa and (step := self._without_optimum(at)):
                yield step
                continue
            if not at.tau:
                continue
            last = at
            if at.residual > _SMALL_RESIDUAL:
                required = wanted = -np.inf
            elif not is_close:  # or else the value is known well enough
                required, wanted = self._gaps(at)
            is_close = at.error <= _ENOUGH * required
            if (is_close and at.error <= wanted) or self._passes_cutoff(at):
                cold_steps = end.cold_steps if end else self.newton_steps - first_step
                self.state.warm_start.path_end = path_end(at, setup, cold_steps)
                yield self._certified(at)
                continue
            if is_close:
                fallbacks.setdefault("first close", at)
            fallbacks["best"] = min(fallbacks.get("best", at), at, key=lambda each: each.error)
            if at.mu <= round_mu / _ROUND_GAIN or self.newton_steps >= round_step + _ROUND_STEPS:
                round_mu = at.mu
                round_step = self.newton_steps
                yield Proposal(self._point(at), self._estimate(at))
        if end is None:
            yield from map(self._certified, dict.fromkeys(fallbacks.values()))
        return last

    def _iterates(self, problem: ConicProblem, end: PathEnd | None) -> Iterator[Iterate]:
        """Until rounding errors end the progress."""
        try:
            if end:
                at = end.iterate(problem, self._scaling)
            else:
                yield singular_iterate(problem, self._system)
                at = first_iterate(problem, self._system)
            merits: list[float] = []
            while len(merits) < (_WARM_BUDGET * end.cold_steps + 1 if end else _MOST_STEPS):
                yield at
                merits.append(at.merit)
                patience = _FINAL_PATIENCE if min(merits) < _NEAR_THE_END * merits[0] else _PATIENCE
                if min(merits[-patience:]) > _PROGRESS * min(merits[:-patience], default=np.inf):
                    return
                at, length = advanced(at, self._system)
                self.newton_steps += 1
                if not length > _JAMMED:
                    return
        except np.linalg.LinAlgError:
            return

    def _estimate(self, at: Iterate) -> float:
        return self._value(at) - self._scaling.cost * at.error

    def _passes_cutoff(self, at: Iterate) -> bool:
        cutoff = self.state.bracket.cutoff
        return cutoff < np.inf and at.tau > at.kappa and self._estimate(at) > cutoff

    def _certified(self, at: Iterate) -> Proposal:
        try:
            point = self._unscaled(nearest_feasible(at, self._system), self._fixed)
        except np.linalg.LinAlgError:
            point = self._point(at)
        return Proposal(point, self._estimate(at), certificate=partial(self._bound, at, self._scaling))

    def _balanced(self, problem: ConicProblem, at: Iterate, cancelled: Array | float) -> Balanced:
        return balanced_without_inactive(problem, self._system, 0 * at.x, at.s / at.tau, at.z / at.tau, cancelled)

    def _contradiction(self, at: Iterate) -> Multipliers:
        z = balanced_without_inactive(at.problem, self._system, None, at.s, at.z).z
        return self._assembly.multipliers(self._scaling.multipliers(z), self._cuts)

    def _without_optimum(self, at: Iterate) -> Proposal | None:
        if at.farkas_error < self._doubt:
            self._doubt = _NEXT_CHECK * at.farkas_error
            return Proposal(None, np.inf, certificate=partial(self._contradiction, at))
        if at.ray_error > _WORTH_CHECKING:
            return None
        return self._ray(at.x)
