"""Predictor-corrector steps on the homogeneous self-dual embedding of a conic problem.

With τ, κ >= 0, the embedding asks that these residuals vanish:

    r_x = P x + Aᵀz + q τ,      r_z = A x + s - b τ,      r_τ = κ + qᵀx + bᵀz + xᵀPx / τ.

If τ stays positive, (x, s, z) / τ is optimal. If κ does, z proves the problem infeasible or x is a ray of it. So
no artificial box is needed, and no interior. The change of τ is found from the residuals alone, never from q and
b, whose large terms would cancel.
"""

from typing import NamedTuple

import numpy as np

from volcut.methods.barrier.conic_problem import ConicProblem
from volcut.methods.barrier.iterate import Iterate
from volcut.methods.barrier.newton_system import NewtonSystem
from volcut.methods.barrier.reduction import Direction
from volcut.methods.mehrotra import NewtonEquations, Stride, longest_step, mehrotra_step, step_length
from volcut_oracles.support.arrays import EPSILON, Array

_TO_BOUNDARY = 0.99  # at a curved boundary, bolder steps cost a warm path a fifth more of them, or worse
_BOLD = (0.9, 0.9999)
_SOLVE_ACCURACY = 1e-4  # the error of a Newton solve, beside μ
_LEAST_SIGMA = 1e-6
_SHORT_STEP = 0.1  # after a corrected step this short, the plain one is tried too,
_PLAIN_SIGMA = 0.5  # with at least this much centring
_NEIGHBOURHOOD = 2e-2  # the share of μ that each nonsymmetric cone must keep
_SPOILT = 10.0  # a step that raises the residuals and the merit by this factor came from poor factors
_BLOWN_UP = 1e2  # a first solution this large, on equilibrated data, hints at a singular system
_LEAST_START = 1e-2  # of the first slacks and multipliers, on equilibrated data


class _EmbeddedDirection(NamedTuple):
    dx: Array
    dz: Array
    ds: Array
    dtau: float
    dkappa: float


_Stride = Stride[_EmbeddedDirection]


def singular_iterate(problem: ConicProblem, system: NewtonSystem) -> Iterate:
    """Factors the system for a first point, and looks for what would make it singular.

    Equalities that contradict each other, and a line along which the cost falls, are blown up by the
    regularised factors. The z and x that come back are then a Farkas vector and a ray.
    """
    cones = problem.cones
    unit = cones.unit()
    cones.scale(unit, unit)
    system.factor()
    is_equality = np.arange(cones.size) < cones.equality_count
    zeros = np.zeros(cones.size)
    x, z, _ = system.solve(-problem.q, problem.b, zeros, np.inf)
    if (size := max(np.abs(x).max(initial=0.0), np.abs(z).max(initial=0.0))) > _BLOWN_UP:
        x, z, _ = system.solve(x / size, -z * is_equality / size, zeros, np.inf)
    return Iterate(problem, x, unit, np.where(is_equality, z, unit), 0.0, 1.0)


def first_iterate(problem: ConicProblem, system: NewtonSystem) -> Iterate:
    """A centred point, with slacks and multipliers as large as those of a least-squares solution.

    Call `singular_iterate` first.
    """
    cones = problem.cones
    unit = cones.unit()
    zeros = np.zeros(cones.size)
    primal = system.solve(np.zeros(len(problem.q)), problem.b, zeros, _SOLVE_ACCURACY * bool(cones.degree))
    dual = system.solve(-problem.q, zeros, zeros, _SOLVE_ACCURACY * bool(cones.degree))
    if not cones.degree:  # with equalities alone, that is the optimum if there is one
        return Iterate(problem, primal.dx + dual.dx, zeros, primal.dz + dual.dz, 1.0, _LEAST_START)
    s_size = max(np.abs(primal.ds).max(initial=0.0), _LEAST_START)
    z_size = max(np.abs(dual.dz[cones.equality_count :]).max(initial=0.0), _LEAST_START)
    return Iterate(problem, primal.dx, s_size * unit, z_size * unit, 1.0, s_size * z_size)


class _EmbeddedEquations(NewtonEquations[_EmbeddedDirection]):
    """The system has eliminated all but τ and κ, which take one more solve."""

    to_boundary = (_TO_BOUNDARY, _TO_BOUNDARY)

    def __init__(self, at: Iterate, system: NewtonSystem) -> None:
        self._at = at
        self._system = system
        self._accuracy = _SOLVE_ACCURACY * min(at.mu / max(at.tau, at.kappa), 1.0)
        self._r_tau = at.kappa + (at.x @ at.r_x - at.z @ at.r_z + at.complementarity) / at.tau
        u = system.solve(-at.r_x, -at.r_z, -2 * at.s, self._accuracy)
        self._along_tau = Direction(at.x + u.dx, at.z + u.dz, at.s + u.ds)
        """The direction that goes with dτ = τ."""
        self._tau_weight = at.kappa + max(at.complementarity - at.r_x @ u.dx + at.r_z @ u.dz, 0.0) / at.tau

    def toward(self, sigma: float, predicted: _EmbeddedDirection | None) -> _Stride:
        """It removes the share 1 - σ of the residuals."""
        at = self._at
        cones = at.problem.cones
        mu = sigma * at.mu
        share = 1 - sigma
        target = cones.target(mu, predicted and (predicted.ds, predicted.dz)) if sigma else -at.s
        f = -share * at.r_x
        g = -share * at.r_z
        v = self._system.solve(f, g, target, self._accuracy)

        of_kappa = mu - at.tau * at.kappa - (predicted.dtau * predicted.dkappa if predicted else 0.0)
        change = at.r_x @ v.dx - at.r_z @ v.dz + at.x @ f - at.z @ (g - target)
        theta = (share * self._r_tau + (of_kappa + change) / at.tau) / self._tau_weight
        dx, dz, ds = v.plus(theta, self._along_tau)
        dkappa = of_kappa / at.tau - at.kappa * theta
        if not np.isfinite(theta):
            raise np.linalg.LinAlgError("The Newton step is not finite.")
        limit = min(*cones.step_limits(ds, dz), longest_step(np.array([theta, dkappa / at.kappa])))
        return Stride(_EmbeddedDirection(dx, dz, ds, theta * at.tau, dkappa), limit, limit)

    def gap_left(self, predicted: _Stride) -> float:
        return 1 - min(predicted.shortest, 1.0)

    def is_near_path(self, stride: _Stride) -> bool:
        cones = self._at.problem.cones
        if cones.is_symmetric:
            return True
        new = _moved(self._at, stride)
        return cones.is_near_path(new.s, new.z, _NEIGHBOURHOOD * new.mu)

    def plain_sigma(self, sigma: float, predicted: _Stride, corrected: _Stride, taken: _Stride) -> float | None:
        return max(sigma, _PLAIN_SIGMA) if taken.shortest < _SHORT_STEP else None


class _WarmEquations(_EmbeddedEquations):
    """Near an optimum τ can stay as it is, which saves one solve of three. A cold start follows if there is none.

    The predictor is refined too, or a frontier would take three times the steps.
    """

    def __init__(self, at: Iterate, system: NewtonSystem) -> None:
        self._at = at
        self._system = system
        self._accuracy = _SOLVE_ACCURACY * min(at.mu, 1.0)

    def toward(self, sigma: float, predicted: _EmbeddedDirection | None) -> _Stride:
        at = self._at
        cones = at.problem.cones
        target = cones.target(sigma * at.mu, predicted and (predicted.ds, predicted.dz)) if sigma else -at.s
        dx, dz, ds = self._system.solve((sigma - 1) * at.r_x, (sigma - 1) * at.r_z, target, self._accuracy)
        limit = min(cones.step_limits(ds, dz))
        return Stride(_EmbeddedDirection(dx, dz, ds, 0.0, 0.0), limit, limit)


class _BoldEquations(_WarmEquations):
    """With no curved cone full steps are then the rule, and so their share of the way is what limits the progress."""

    to_boundary = _BOLD


def _moved(at: Iterate, stride: _Stride) -> Iterate:
    (dx, dz, ds, dtau, dkappa), length, _ = stride
    x, s, z = at.x + length * dx, at.s + length * ds, at.z + length * dz
    return Iterate(at.problem, x, s, z, at.tau + length * dtau, at.kappa + length * dkappa)


def advanced(at: Iterate, system: NewtonSystem) -> tuple[Iterate, float]:
    """The next iterate, and the length of the step. A warm start has κ = 0, which says that there is an optimum."""
    system.note_sizes(at.x / max(at.tau, at.kappa), at.s / max(at.tau, at.kappa))
    at.problem.cones.scale(at.s, at.z)
    system.factor()
    equations = _EmbeddedEquations if at.kappa else _BoldEquations if at.problem.cones.is_polyhedral else _WarmEquations
    stride = mehrotra_step(equations(at, system), _LEAST_SIGMA)
    new = _moved(at, stride)
    is_spoilt = new.residual * new.tau > _SPOILT * at.residual * at.tau and new.merit > _SPOILT * at.merit
    return advanced(at, system) if is_spoilt and system.start_pivoting() else (new, stride.shortest)


def nearest_feasible(at: Iterate, system: NewtonSystem) -> Array:
    """x / τ, moved in the barrier's metric to remove r_z, as far as the cones allow."""
    cones = at.problem.cones
    zeros = np.zeros(cones.size)
    system.factor_at(at.s / at.tau, at.z / at.tau)
    step, _ = system.refined(np.zeros(len(at.x)), -at.r_z / at.tau, zeros, 0.0 if at.kappa else EPSILON)
    return at.x / at.tau + step_length(cones.step_limits(step.ds, zeros)[0], _TO_BOUNDARY) * step.dx
