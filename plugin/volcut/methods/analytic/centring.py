"""The analytic centre of the box, the cuts and the kept cones, weighted toward a low cost.

For the rows `A x + s = b` with multipliers z, the centre for the weight 1/μ has `cost + Aᵀz = 0`, and s and z on
the central path for μ. Primal-dual Newton steps with Mehrotra's correction find it from any s and z inside their
cones, feasible or not. So a cut may be as deep as the oracle makes it.
"""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from volcut.loop.state import LoopState
from volcut.methods.barrier.assembly import Assembly
from volcut.methods.barrier.balancing import balanced
from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.conic_problem import ConicProblem
from volcut.methods.barrier.newton_system import NewtonSystem
from volcut.methods.barrier.reduction import Direction
from volcut.methods.mehrotra import NewtonEquations, Stride, mehrotra_step
from volcut.proofs.multipliers import Multipliers
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import Array, Matrix

_JAM = 0.1  # a step shorter than this has jammed
_WORSE = 0.9  # a corrected step that is shorter than this share of the predicted one may be dropped
_LEAST_SLOWDOWN = 0.01  # the factor by which one jam can lower the share of the infeasibility
_BOUND_TOLERANCE = 1e-3  # how far bounds follow the shift if there are equalities, which clipping would break
_ARTIFICIAL_WEIGHT = 1e-5  # of a face of the box, in the metric in which the multipliers do without it
_NEIGHBOURHOOD = 1e-4  # the share of μ that each nonsymmetric cone must keep


_Stride = Stride[Direction]


@dataclass(frozen=True)
class _CentringEquations(NewtonEquations[Direction]):
    to_boundary = (0.9, 0.98)
    centring_power = 2

    system: NewtonSystem
    cones: ConeProduct
    s: Array
    z: Array
    mu: float
    residuals: tuple[Array, Array]
    """What a full step is to remove of the dual and of the primal one."""

    def toward(self, sigma: float, predicted: Direction | None) -> _Stride:
        target = self.cones.target(sigma * self.mu, predicted and (predicted.ds, predicted.dz))
        direction = self.system.solve(*self.residuals, target)
        return Stride(direction, *self.cones.step_limits(direction.ds, direction.dz))

    def after(self, stride: _Stride) -> tuple[Array, Array]:
        return self.s + stride.primal * stride.direction.ds, self.z + stride.dual * stride.direction.dz

    def gap_left(self, predicted: _Stride) -> float:
        s, z = self.after(predicted.shortened(1.0))
        return min(1.0, float(s @ z / (self.s @ self.z)))

    def is_near_path(self, stride: _Stride) -> bool:
        s, z = self.after(stride)
        return self.cones.is_near_path(s, z, _NEIGHBOURHOOD * (s @ z) / max(self.cones.degree, 1))

    def plain_sigma(self, sigma: float, predicted: _Stride, corrected: _Stride, taken: _Stride) -> float | None:
        is_as_long = min(corrected.shortest, 1.0) >= _WORSE * min(predicted.shortest, 1.0)
        return None if is_as_long and predicted.shortest >= _JAM else sigma


class Centring:
    def __init__(self, state: LoopState) -> None:
        self._state = state
        self._assembly = Assembly(state.program, state.pool, *state.box.limits)
        self.first_cut = self._assembly.first_cut
        self.x = state.program.start
        self.s = self.z = np.zeros(self.first_cut)
        self.cost = state.program.cost
        self._system: NewtonSystem | None = None
        self._is_system_current = False
        self._share = 1.0
        """The share of the infeasibility that a step goes for. It falls when steps jam, to let them recentre."""

    def set_rows(self, normals: Matrix, offsets: Array, shift: float, holds_levels: bool) -> None:
        """All kept cones are relaxed by `shift`, so that a flat set has an interior.

        With `holds_levels`, the objective's levels stay where they are, and the cost is left out.
        """
        program = self._state.program
        assembly = self._assembly
        is_movable = (program.lower < program.upper) & ~(holds_levels & (np.arange(program.size) >= program.n))
        self._movable = np.flatnonzero(is_movable)
        self.cost = program.cost * (not holds_levels)
        cones = assembly.product(len(offsets))
        relaxed = cones.unit()
        relaxed[assembly.first_bound : self.first_cut] = _BOUND_TOLERANCE * bool(assembly.equality_count)
        relaxed[self.first_cut :] = 0.0

        a = assembly.rows(normals)
        b = assembly.offsets(*self._state.box.limits, offsets) + shift * relaxed
        if not is_movable.all():
            b = b - a @ (self.x * ~is_movable)
            a = a[:, self._movable]
        is_void = np.diff(a.indptr[: assembly.equality_count + 1]) == 0
        b[: assembly.equality_count][is_void] = 0.0
        self._problem = ConicProblem(sp.csr_array((a.shape[1], a.shape[1])), self.cost[self._movable], a, b, cones)
        self._is_system_current = False
        self._share = 1.0

    def add_cuts(self, slacks: Array, multipliers: Array) -> None:
        self.s = np.concatenate([self.s, slacks])
        self.z = np.concatenate([self.z, multipliers])

    def keep_cuts(self, kept: Array) -> None:
        rows = np.pad(kept, (self.first_cut, 0), constant_values=True)
        self.s = self.s[rows]
        self.z = self.z[rows]
        problem = self._problem
        cones = self._assembly.product(int(kept.sum()))
        self._problem = ConicProblem(problem.p, problem.q, problem.a[rows], problem.b[rows], cones)
        self._is_system_current = False

    @property
    def degree(self) -> int:
        return max(len(self.s) - self._assembly.first_bound + sum(cone.degree for cone in self._assembly.cones), 1)

    @property
    def gap(self) -> float:
        return float(self.s @ self.z)

    @property
    def mu(self) -> float:
        return self.gap / self.degree

    def _true_slacks(self) -> Array:
        return np.asarray(self._problem.b - self._problem.a @ self.x[self._movable])

    def restart(self, widths: Array, mu: float) -> None:
        """Start afresh, with slacks as large as a move of the variables by these widths makes them."""
        cones = self._problem.cones
        reach = cones.largest(abs(self._problem.a) @ widths[self._movable])
        sizes = np.maximum(np.sqrt(cones.totals(self._true_slacks() ** 2)), or_one(reach))
        self.s = cones.unit() * sizes
        self.z = cones.unit() * mu / sizes

    def inflate(self, primal: float, dual: float) -> None:
        """Back away from the boundary, so that Newton's method does not jam on deep cuts."""
        self.s = primal * self.s
        self.z = np.where(np.arange(len(self.z)) < self._assembly.equality_count, 1.0, dual) * self.z

    def spread(self) -> float:
        """The largest factor between a cone's products of s and z and their mean. It also scales the cones."""
        self._problem.cones.scale(self.s, self.z)
        products = self._problem.cones.products()
        return float(max(products.max() / self.mu, self.mu / products.min())) if len(products) else 1.0

    def _new_system(self) -> NewtonSystem:
        return NewtonSystem(None, self._problem.a, self._problem.cones, 0.0, self._state.deadline)

    def step(self, least_mu: float) -> tuple[float, float]:
        """One Newton step toward a μ of at least this. Returns the shares of primal and dual infeasibility removed.

        Call `spread` first.
        """
        if self._system is None or not self._is_system_current:
            self._system = self._new_system()
            self._factored = self._problem
            self._is_system_current = True
        self._system.factor()
        problem = self._problem
        mu = self.mu
        share = self._share
        residuals = -share * (problem.q + problem.maps.transposed @ self.z), share * (self._true_slacks() - self.s)
        equations = _CentringEquations(self._system, problem.cones, self.s, self.z, mu, residuals)
        stride = mehrotra_step(equations, max(least_mu / mu, float(share < 1)) if mu > 0 else 1.0)
        dx, dz, _ = stride.direction
        if not np.isfinite(dx.sum() + dz.sum()):
            raise np.linalg.LinAlgError("The Newton step is not finite.")
        self.x = self.x + stride.primal * self._on_all_variables(dx)
        self.s, self.z = equations.after(stride)

        shortest = stride.shortest
        change = max(shortest / (2 * _JAM), _LEAST_SLOWDOWN) if shortest < _JAM else shortest / _JAM
        self._share = min(1.0, share * change)
        return share * stride.primal, share * stride.dual

    def _on_all_variables(self, dx: Array) -> Array:
        step = np.zeros(len(self.x))
        step[self._movable] = dx
        return step

    def contradiction(self, widths: Array) -> float:
        """How clearly the multipliers show that no point lies within these widths: above 1 they do."""
        doubt = np.abs(self._problem.maps.transposed @ self.z) @ widths[self._movable] + 1e-9 * self.gap
        return float(-(self.z @ self._true_slacks()) / doubt)

    @property
    def has_hessian(self) -> bool:
        return self._system is not None

    def inverse_hessian_times(self, vectors: Array) -> Array:
        """For each row, with the barrier's Hessian at the last Newton step."""
        assert self._system is not None
        zeros = np.zeros(len(self._factored.b))
        steps = [self._system.solve(vector[self._movable], zeros, zeros, np.inf).dx for vector in vectors]
        return self.mu * np.array([self._on_all_variables(step) for step in steps])

    def sampled_steps(self, count: int, rng: np.random.Generator) -> Array:
        """Random steps, one in each row, whose covariance is the inverse of that Hessian."""
        assert self._system is not None
        cones = self._factored.cones
        none = np.zeros(len(self._movable))
        steps = [self._system.solve(none, cones.noise(rng), np.zeros(cones.size), np.inf).dx for _ in range(count)]
        return np.sqrt(self.mu) * np.array([self._on_all_variables(step) for step in steps])

    def multipliers(self, with_cost: bool) -> Multipliers:
        """The multipliers, moved so that they do without the artificial box."""
        assembly = self._assembly
        box = self._state.box
        of_bounds = np.where(
            assembly.signs > 0, box.artificial_upper[assembly.bounded], box.artificial_lower[assembly.bounded]
        )
        is_artificial = np.pad(of_bounds, (assembly.first_bound, len(self.z) - self.first_cut))
        # Each moves in proportion to its size, which is far better conditioned than the barrier's metric.
        cones = self._problem.cones
        weights = self.z * np.where(is_artificial, _ARTIFICIAL_WEIGHT, 1.0)
        x = self.x[self._movable] if with_cost else None
        z = balanced(self._problem, self._new_system(), x, cones.unit(), weights, is_artificial).z
        cones.scale(self.s, self.z)
        if self._system is not None and assembly.cones:
            self._system.factor()  # it shares the kept cones, whose scaling has changed
        return assembly.multipliers(z, self._state.pool.cuts[: len(z) - self.first_cut])
