"""What the methods share that take a model whole, as a conic problem: the way there, and back to points and proofs."""

from collections.abc import Callable
from functools import partial
from typing import TypeVar

import numpy as np

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.methods.barrier.assembly import Assembly
from volcut.methods.barrier.balancing import Balanced
from volcut.methods.barrier.conic_problem import ConicProblem, Equilibration
from volcut.methods.barrier.iterate import Iterate
from volcut.methods.barrier.limits import has_large_algebra
from volcut.methods.boxless import Boxless
from volcut.proofs.multipliers import BALANCED, Multipliers
from volcut.proofs.rays import checked_ray
from volcut_oracles.oracle.cuts import Cuts, join
from volcut_oracles.oracle.program import Program
from volcut_oracles.structure.quadratic import quadratic_objective, tangent_after
from volcut_oracles.support.arrays import Array, Matrix, dense, weighted_sums
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.memo import Memo

T = TypeVar("T")

_SURPLUS = {True: 1e-3, False: 3e-2}  # the share to aim at, with refinement and without
_MOST_FINE_STEPS = 3  # each gains ten digits or more, or ends at zero, from where the next is exact
_RAY_NOISE = 1e-9

_rows: Memo[tuple[Matrix, Matrix]] = Memo()
_curvatures: Memo[Matrix] = Memo()


class WholeConic(Boxless):
    name = "analytic"
    _scaling: Equilibration
    """Of the problem that the latest steps work on."""

    def __init__(self, state: LoopState, unlifted: Program) -> None:
        super().__init__(state)
        self._unlifted = unlifted
        self._valued: tuple[Iterate, float] | None = None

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
        self._assembly = assembly = self._in_time(partial(Assembly, program, pool, program.lower, program.upper))
        self._cuts = pool.cuts[: pool.permanent - len(pool.floor)]
        self._movable = np.flatnonzero((program.lower < program.upper)[: program.n])
        self._fixed = np.where(program.lower < program.upper, 0.0, program.lower)
        self.rows_held = len(self._cuts)

        movable = self._movable
        normals = self._cuts.normals
        whole, a = _rows.get((assembly.structure, normals, movable), partial(self._in_time, self._matrices))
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

    def _gaps(self, at: Iterate) -> tuple[float, float]:
        """The gap that a proof requires, and the smaller one to aim at; in the equilibrated units."""
        bracket = self.state.bracket
        required = bracket.accuracy.required_gap(self._value(at))
        wanted = bracket.accuracy.at_least_zero(_SURPLUS[bracket.will_refine] * required)
        return required / self._scaling.cost, wanted / self._scaling.cost

    def _balanced(self, problem: ConicProblem, at: Iterate, cancelled: Array | float) -> Balanced:
        """Its multipliers, moved until they balance this problem's objective."""
        raise NotImplementedError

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

    def _ray(self, x: Array) -> Proposal | None:
        program = self.state.program
        guess = self._unscaled(x * (np.abs(x) > _RAY_NOISE * np.abs(x).max()), 0 * self._fixed)
        guess = np.clip(
            guess, np.where(program.lower > -np.inf, 0, -np.inf), np.where(program.upper < np.inf, 0, np.inf)
        )
        ray = checked_ray(self._unlifted, program.start, [guess])
        return None if ray is None else Proposal(None, ray=ray)
