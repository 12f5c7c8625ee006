"""The interior-point method, for a model in which every constraint has a barrier and the objective is quadratic.

Nothing is left to cut, so the analytic centres form the central path, which `embedding` follows. A round is a few
Newton steps. The oracle only judges the points, and the multipliers go to the same judge as any cuts.
"""

from collections.abc import Callable, Generator, Iterator
from dataclasses import replace
from functools import partial
from typing import TypeVar

import numpy as np
import scipy.sparse as sp

from volcut.loop.method import SMALL_DATA, Proposal
from volcut.loop.state import LoopState
from volcut.methods.barrier.assembly import Assembly
from volcut.methods.barrier.balancing import Balanced, balanced_without_inactive
from volcut.methods.barrier.conic_problem import ConicProblem, Equilibration, equilibrated, is_lopsided
from volcut.methods.barrier.limits import has_large_algebra
from volcut.methods.barrier.newton_system import NewtonSystem
from volcut.methods.boxless import Boxless
from volcut.methods.interior.embedding import Iterate, advanced, first_iterate, nearest_feasible, singular_iterate
from volcut.methods.interior.warm import PathEnd, Setup, path_end
from volcut.proofs.multipliers import BALANCED, Multipliers
from volcut.proofs.rays import checked_ray
from volcut_oracles.oracle.cuts import Cuts, join
from volcut_oracles.oracle.program import Program
from volcut_oracles.structure.quadratic import quadratic_objective, tangent_after
from volcut_oracles.support.arrays import Array, Matrix, dense, weighted_sums
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.memo import Memo

T = TypeVar("T")

_REGULARISATION = 1e-9
_MOST_FINE_STEPS = 3  # each gains ten digits or more, or ends at zero, from where the next is exact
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
_SURPLUS = {True: 1e-3, False: 3e-2}  # the share to aim at, with refinement and without
_SMALL_RESIDUAL = 1e-6
_WORTH_CHECKING = 1e-3  # the error from which a Farkas vector or a ray is checked
_NEXT_CHECK = 0.03  # the share of that error at which a Farkas vector gets its next chance
_RAY_NOISE = 1e-9

_rows: Memo[tuple[Matrix, Matrix]] = Memo()
_curvatures: Memo[Matrix] = Memo()


class InteriorPoint(Boxless):
    name = "analytic"
    route = "interior"

    def __init__(self, state: LoopState, unlifted: Program) -> None:
        super().__init__(state)
        self._unlifted = unlifted
        self._valued: tuple[Iterate, float] | None = None
        self._end: PathEnd | None = state.warm_start.path_end
        state.warm_start.path_end = None
        self._is_brief = self._end is not None and state.program.entries < SMALL_DATA
        """Whether the end should come so soon that points on the way are not worth a call."""

    @property
    def first_point(self) -> Array | None:
        return None if self._is_brief and not self.state.is_out_of_time else super().first_point

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        equalities = program.equality_blocks()
        return [index for index in range(len(program.blocks)) if index not in equalities]

    @property
    def gains_from_threads(self) -> bool:
        return has_large_algebra(self.state.program)

    def _assemble(self) -> ConicProblem:
        """Fixed variables are taken out, and so is the objective's level."""
        program = self.state.program
        pool = self.state.pool
        self._assembly = assembly = Assembly(program, pool, program.lower, program.upper)
        self._cuts = pool.cuts[: pool.permanent - len(pool.floor)]
        self._movable = np.flatnonzero((program.lower < program.upper)[: program.n])
        self._fixed = np.where(program.lower < program.upper, 0.0, program.lower)
        self.rows_held = len(self._cuts)

        movable = self._movable
        normals = self._cuts.normals
        whole, a = _rows.get((assembly.structure, normals, movable), self._matrices)
        b = assembly.offsets(program.lower, program.upper, self._cuts.offsets)
        curvature, q = self._in_time(partial(quadratic_objective, program))
        if self._fixed.any():
            b = b - whole @ self._fixed
            q = q + curvature @ self._fixed
        p = curvature
        if len(movable) < program.size:
            p = _curvatures.get((curvature, movable), lambda: curvature[movable][:, movable])
        # A row of fixed variables that holds would only deprive the set of its interior.
        is_constant = np.diff(a.indptr[assembly.first_cut :]) == 0
        holds = b[assembly.first_cut :] >= -0.5 * self.state.bracket.feas_tol * self._cuts.tolerances
        b[assembly.first_cut :][is_constant & holds] = 1.0
        return ConicProblem(p, q[self._movable], a, b, assembly.product(len(self._cuts)))

    def _matrices(self) -> tuple[Matrix, Matrix]:
        """The rows, in all variables and in the movable ones."""
        whole = self._assembly.rows(self._cuts.normals)
        return whole, whole[:, self._movable] if len(self._movable) < whole.shape[1] else whole

    def _in_time(self, setup: Callable[[], T]) -> T:
        return Clock(self.state.deadline).run(setup, self.state.program.setup_cost)

    def _all_steps(self) -> Iterator[Proposal]:
        problem = self._assemble()
        for step in self._paths(problem):
            yield step
            if step.ray is not None:
                break
        # After a ray, all that is missing is a feasible point. And a Farkas vector shows best with no objective.
        if not self.state.bracket.has_feasible_point and (problem.p.nnz or problem.q.any()):
            yield from self._path(replace(problem, p=sp.csr_array(problem.p.shape), q=0 * problem.q))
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

    def _unscaled(self, x: Array, base: Array) -> Array:
        point = base.copy()
        point[self._movable] = self._scaling.unscaled(x)
        return point

    def _point(self, at: Iterate) -> Array:
        return self._unscaled(at.x / at.tau, self._fixed)

    def _value(self, at: Iterate) -> float:
        program = self.state.program
        if not (at.problem.p.nnz or at.problem.q.any()):
            return 0.0
        if self._valued is None or self._valued[0] is not at:
            self._valued = at, float(program.tape(self._point(at)).value(program.objective).sum())
        return self._valued[1]

    def _estimate(self, at: Iterate) -> float:
        return self._value(at) - self._scaling.cost * at.error

    def _gaps(self, at: Iterate) -> tuple[float, float]:
        """The gap that a proof requires, and the smaller one to aim at; in the equilibrated units."""
        bracket = self.state.bracket
        required = bracket.accuracy.required_gap(self._value(at))
        wanted = bracket.accuracy.at_least_zero(_SURPLUS[bracket.will_refine] * required)
        return required / self._scaling.cost, wanted / self._scaling.cost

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

    def _bound(self, at: Iterate, scaling: Equilibration) -> Multipliers:
        """A quadratic objective enters by its tangent. P x + q would lose the digits that its gradient has."""
        program = self.state.program
        point = self._point(at)
        problem = at.problem
        cancelled = 0.0
        if program.levels:
            tape = program.tape(point)
            ones = np.ones((1, len(tape.value(program.objective))))
            gradient, terms = (
                dense(each(program.objective, ones))[0, self._movable] for each in (tape.pullback, tape.terms)
            )
            problem = problem.with_sides(gradient * scaling.columns / scaling.cost, problem.b)
            cancelled = (terms - np.abs(gradient)) * scaling.columns / scaling.cost
        step, z, _ = self._balanced(problem, at, cancelled)
        found = self._assembly.multipliers(scaling.cost * scaling.multipliers(z), self._cuts)
        if not program.levels:
            return found
        steps = [self._unscaled(step, 0 * self._fixed)]
        tangent = tangent_after(program, point, *steps)
        while len(steps) <= _MOST_FINE_STEPS and (fine := self._fine_step(problem, scaling, found, tangent)).any():
            steps.append(self._unscaled(fine, 0 * self._fixed))
            tangent = tangent_after(program, point, *steps)
        return Multipliers(
            join([found.cuts, tangent]), np.append(found.weights, tangent.scales), found.equality_weights
        )

    def _fine_step(self, problem: ConicProblem, scaling: Equilibration, found: Multipliers, tangent: Cuts) -> Array:
        """Multipliers that die away along a chain of equalities end far below the rounding of the tangent's point.

        A variable with a square of its own can take up such a residual, and no other variable feels that.
        """
        curvatures = problem.p.diagonal()
        is_alone = (curvatures > 0) & (np.diff(problem.p.indptr) == 1)
        if not is_alone.any():
            return np.zeros(len(curvatures))
        rows = [found.cuts, self.state.pool.equalities, tangent]
        weights = [found.weights, found.equality_weights, tangent.scales]
        sums = [weighted_sums(weight, each.normals) for weight, each in zip(weights, rows, strict=True)]
        units = scaling.columns / scaling.cost
        residual, terms = np.array(sums).sum(axis=0)[:, self._movable] * units
        is_left = (np.abs(residual) > BALANCED * terms) & (np.abs(residual) < BALANCED * terms.max(initial=0.0))
        return np.divide(-residual, curvatures, out=np.zeros(len(terms)), where=is_alone & is_left)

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

    def _ray(self, x: Array) -> Proposal | None:
        program = self.state.program
        guess = self._unscaled(x * (np.abs(x) > _RAY_NOISE * np.abs(x).max()), 0 * self._fixed)
        guess = np.clip(
            guess, np.where(program.lower > -np.inf, 0, -np.inf), np.where(program.upper < np.inf, 0, np.inf)
        )
        ray = checked_ray(self._unlifted, program.start, [guess])
        return None if ray is None else Proposal(None, ray=ray)
