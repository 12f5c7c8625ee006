"""The model of a Newton step, and a dense primal-dual method for it.

With u = A d + b, and the *soft* rows of A first:

    minimise    ½ dᵀHd + f₀(d),      where   fₖ(d) = G[k] @ d + h[k] + W[k] @ max(u[soft], 0),
    subject to  fₖ(d) <= 0 for k > 0,   u[hard] <= 0,   E d = e.

Each u is split as p - m. Its multiplier y lies between 0 and the row's weight in the Lagrangian, and z is what
y leaves of that. A hard row has neither p nor z. All rows are eliminated, so a step costs one Gram matrix.
"""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from volcut.methods.mehrotra import NewtonEquations, Stride, longest_step, mehrotra_step
from volcut.proofs.multipliers import BALANCED
from volcut_oracles.linalg.gram import weighted_gram
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.support.arrays import ROUNDING, Array, row_norms
from volcut_oracles.support.clock import OutOfTimeError

_MOST_STEPS = 80
_TO_BOUNDARY = 0.995
_REGULARISATION = 1e-14
_LEFT_OF_RESIDUALS = 1e-7  # the share of the first ones at which corrections can remove the rest
_DIVERGED = 1e6  # a gap that has grown by this factor
_BOLDNESS = (1.0, 1e5)  # of each start, as a factor on μ: one too near the boundary may never get away from it
_CORRECTIONS = 2
_SOFTENING = 1e6  # the factor by which the stiffest row gives way while that residual is removed
_JAMMED = 1e-10  # the length of a step that ends the method


@dataclass(frozen=True)
class KinkedQP:
    hessian: Array
    gradients: Array
    values: Array
    rows: Array
    offsets: Array
    weights: Array
    equalities: Array
    targets: Array

    @property
    def soft(self) -> int:
        return int(self.weights.shape[1])

    def moved(self, step: Array) -> "KinkedQP":
        """The same problem, with the end of this step as its origin."""
        bend = self.hessian @ step
        gradients, values = self.gradients.copy(), self.values + self.gradients @ step
        gradients[0] += bend
        values[0] += step @ bend / 2
        offsets, targets = self.offsets + self.rows @ step, self.targets - self.equalities @ step
        return replace(self, gradients=gradients, values=values, offsets=offsets, targets=targets)


@dataclass(frozen=True)
class Goal:
    gap: Callable[[float], float]
    """The gap wanted at a value."""
    deadline: float

    def at_least(self, gap: float) -> "Goal":
        return Goal(lambda value: max(self.gap(value), gap), self.deadline)


class Optimum(NamedTuple):
    step: Array
    multipliers: Array
    """Of the functions; 1 for the objective."""
    of_rows: Array
    """For a soft row, the share of its weight; for a hard one, its multiplier."""
    of_equalities: Array


class _Point(NamedTuple):
    """The first four are primal. s and `lam` are the functions' slacks and multipliers."""

    d: Array
    m: Array
    p: Array
    s: Array
    y: Array
    z: Array
    lam: Array
    nu: Array

    @property
    def gap(self) -> float:
        return float(self.m @ self.y + self.p @ self.z + self.s @ self.lam)

    def moved(self, step: "_Point", primal: float, dual: float) -> "_Point":
        return _Point(*(a + (primal if k < 4 else dual) * b for k, (a, b) in enumerate(zip(self, step, strict=True))))


def _column_sizes(qp: KinkedQP, caps: Array) -> tuple[Array, bool]:
    """In which the objective's curvature is about 1, and whether it has any. Rows must do where it has none."""
    soft = qp.rows[: qp.soft]
    spread = float(caps @ np.abs(qp.offsets[: qp.soft]) / caps.sum()) if qp.soft else 0.0
    curved = np.sqrt(np.abs(qp.hessian.diagonal()) + caps @ np.square(soft) / (spread or 1.0))
    if curved.all():
        return curved, True
    plain = row_norms(np.concatenate([qp.rows[qp.soft :], qp.gradients[1:], qp.equalities]).T)
    both = (curved > 0) & (plain > 0)
    ratio = np.exp(np.log(curved[both] / plain[both]).mean()) if both.any() else 1.0
    return or_one(np.where(curved > 0, curved, ratio * plain)), bool(curved.any())


def _first_point(qp: KinkedQP, guess: Array, is_curved: bool, boldness: float) -> _Point:
    """Centred, at about the scale of the gain to come."""
    u = qp.offsets[: qp.soft]
    norms = or_one(row_norms(qp.rows[qp.soft :]))
    hard = qp.offsets[qp.soft :] / norms
    slopes = qp.gradients + (qp.weights * (u > 0)) @ qp.rows[: qp.soft]
    values = qp.values + qp.weights @ np.maximum(u, 0.0)
    force = float(np.linalg.norm(slopes[0]))
    distance = max(hard.max(initial=0.0), np.abs(qp.targets / or_one(row_norms(qp.equalities))).max(initial=0.0))
    length = max(distance, force if is_curved else float(np.abs(hard).mean()) if len(hard) else 0.0) or 1.0
    lam = guess[1:]
    caps = guess @ qp.weights
    count = len(qp.offsets) + len(lam)
    mu = max(length * max(force, is_curved * length) / count, np.median(caps * np.abs(u)) if len(u) else 0) or 1.0
    mu *= boldness

    larger = (caps * np.abs(u) + 2 * mu + np.hypot(caps * u, 2 * mu)) / (2 * caps)
    smaller = mu / (caps - mu / larger)
    p = np.where(u > 0, larger, smaller)
    of_hard = (np.maximum(-hard, 0.0) + length) * norms
    m = np.concatenate([np.where(u > 0, smaller, larger), of_hard])
    s = np.maximum(np.abs(values[1:]), (mu + caps @ smaller) / lam)
    return _Point(np.zeros(len(qp.hessian)), m, p, s, mu / m, mu / p, lam, np.zeros(len(qp.targets)))


def _dual_residual(qp: KinkedQP, at: _Point) -> Array:
    return qp.hessian @ at.d + np.append(1.0, at.lam) @ qp.gradients + at.y @ qp.rows + at.nu @ qp.equalities


class _KinkedEquations(NewtonEquations[_Point]):
    to_boundary = (_TO_BOUNDARY, _TO_BOUNDARY)

    def __init__(self, qp: KinkedQP, at: _Point, is_linear: bool = False) -> None:
        self._is_linear = is_linear
        """Then the primal and the dual variables may go different lengths."""
        self._qp = qp
        self._at = at
        self.gap = at.gap
        soft = qp.soft
        self._e = at.m / at.y
        self._q = at.p / at.z
        spread = self._e.copy()
        spread[:soft] += self._q
        self._inverse = 1 / spread
        self._share = self._q * self._inverse[:soft]
        weights = qp.weights[1:]
        border = np.concatenate([qp.gradients[1:] + (weights * self._share) @ qp.rows[:soft], qp.equalities])

        n = len(at.d)
        functions = slice(n, n + len(weights))
        matrix = np.zeros((n + len(border),) * 2)
        matrix[:n, :n] = qp.hessian + weighted_gram(qp.rows, self._inverse)
        matrix[n:, :n] = border
        matrix[:n, n:] = border.T
        matrix[functions, functions] = -(weights * (self._share * self._e[:soft])) @ weights.T - np.diag(at.s / at.lam)
        sizes = np.abs(matrix.diagonal())
        sizes[:n] = or_one(sizes[:n])
        sizes[n:] += np.square(border) @ (1 / sizes[:n])
        self._scales = 1 / np.sqrt(or_one(sizes))
        matrix *= np.outer(self._scales, self._scales)
        matrix[np.diag_indices(len(matrix))] += np.where(np.arange(len(matrix)) < n, _REGULARISATION, -_REGULARISATION)
        self._lu, self._pivots, _ = lapack.dgetrf(matrix, overwrite_a=True)
        self.note(at)

    def note(self, at: _Point) -> float:
        """Take the residuals from this point. Returns the size of the dual one, which a proof must do without."""
        qp = self._qp
        self._r_u = qp.rows @ at.d + qp.offsets + at.m
        self._r_u[: qp.soft] -= at.p
        self._r_d = _dual_residual(qp, at)
        self._r_f = qp.gradients[1:] @ at.d + qp.values[1:] + qp.weights[1:] @ at.p + at.s
        self._r_e = qp.equalities @ at.d - qp.targets
        return float(np.abs(self._r_d).max())

    def note_dual(self, at: _Point) -> None:
        """The same for the dual residual alone."""
        self._r_d = _dual_residual(self._qp, at)
        self._r_u, self._r_f, self._r_e = 0 * self._r_u, 0 * self._r_f, 0 * self._r_e

    def step(self, of_m: Array, of_p: Array, of_s: Array) -> _Point:
        """The arguments are the changes of m, p and s that would reach the target with no change of a multiplier."""
        qp = self._qp
        at = self._at
        soft = qp.soft
        n = len(at.d)
        rho = self._r_u + of_m
        rho[:soft] -= of_p
        first = self._r_d + (rho * self._inverse) @ qp.rows
        second = self._r_f + of_s + qp.weights[1:] @ (of_p + self._share * rho[:soft])
        right = -self._scales * np.concatenate([first, second, self._r_e])
        solution = self._scales * lapack.dgetrs(self._lu, self._pivots, right)[0]
        dd, dlam, dnu = solution[:n], solution[n : n + len(at.lam)], solution[n + len(at.lam) :]
        dy = qp.rows @ dd + rho
        if len(dlam):
            dcaps = dlam @ qp.weights[1:]
            dy[:soft] += self._q * dcaps
        dy *= self._inverse
        dz = dcaps - dy[:soft] if len(dlam) else -dy[:soft]
        return _Point(dd, of_m - self._e * dy, of_p - self._q * dz, of_s - at.s / at.lam * dlam, dy, dz, dlam, dnu)

    def longest(self, at: _Point, step: _Point) -> Stride[_Point]:
        limits = [longest_step(change / value) for value, change in zip(at[1:7], step[1:7], strict=True)]
        primal, dual = (min(limits[:3]), min(limits[3:])) if self._is_linear else (min(limits),) * 2
        return Stride(step, primal, dual)

    def toward(self, sigma: float, predicted: _Point | None) -> Stride[_Point]:
        at = self._at
        mu = sigma * self.gap / (len(at.m) + len(at.p) + len(at.s))
        aims = [mu if predicted is None else mu - predicted[k] * predicted[k + 3] for k in (1, 2, 3)]
        pairs = zip(aims, at[1:4], at[4:7], strict=True)
        return self.longest(at, self.step(*(aim / dual - primal for aim, primal, dual in pairs)))

    def gap_left(self, predicted: Stride[_Point]) -> float:
        return self._at.moved(*predicted.shortened(_TO_BOUNDARY)).gap / self.gap


def _solved(qp: KinkedQP, at: _Point, goal: Goal) -> _Point | None:
    """Mehrotra's steps, and then some that only remove the residuals."""
    is_linear = not qp.hessian.any()
    left = 1.0
    first_gap = at.gap
    for _ in range(_MOST_STEPS):
        if time.perf_counter() > goal.deadline:
            raise OutOfTimeError
        equations = _KinkedEquations(qp, at, is_linear)
        value = at.d @ (qp.hessian @ at.d / 2 + qp.gradients[0]) + qp.values[0] + qp.weights[0] @ at.p
        if not (np.isfinite(value) and equations.gap < _DIVERGED * first_gap):
            return None
        if equations.gap <= goal.gap(float(value)) and left <= _LEFT_OF_RESIDUALS:
            break
        stride = mehrotra_step(equations)
        if not (stride.shortest and max(stride.primal, stride.dual) > _JAMMED):
            break
        at = at.moved(*stride)
        left *= 1 - stride.shortest
    if left > _LEFT_OF_RESIDUALS**0.5:
        return None
    residual = equations.note(at)
    for _ in range(_CORRECTIONS):
        step = equations.step(0 * at.m, 0 * at.p, 0 * at.s)
        corrected = at.moved(*equations.longest(at, step).shortened(_TO_BOUNDARY))
        if not (left_over := equations.note(corrected)) <= max(residual, ROUNDING * np.abs(qp.gradients[0]).max()):
            break
        at, residual = corrected, left_over
    return _balanced(qp, at) if np.isfinite(at.d.sum() + at.gap) else None


def _balanced(qp: KinkedQP, at: _Point) -> _Point:
    """With no dual residual beyond rounding, which a proof needs.

    At the end of the path the rows on their kinks are so stiff that the rest of the system is lost beside them. Here
    they give way, and the primal residuals are left alone.
    """
    lam = np.append(1.0, at.lam)
    sizes = np.abs(qp.rows)
    terms = lam @ np.abs(qp.gradients) + np.abs(at.nu) @ np.abs(qp.equalities) + at.y @ sizes

    def excess(point: _Point) -> float:
        return float((np.abs(_dual_residual(qp, point)) / or_one(terms)).max())

    if excess(at) <= BALANCED or not len(at.m):
        return at
    spread = at.m / at.y + np.pad(at.p / at.z, (0, len(at.m) - qp.soft))
    lengths = np.square(sizes).sum(axis=1)
    give = _SOFTENING * lengths / ((lengths / spread).max() or 1.0)
    equations = _KinkedEquations(qp, at._replace(m=at.m + give * at.y, p=at.p + give[: qp.soft] * at.z))
    for _ in range(_CORRECTIONS):
        equations.note_dual(at)
        step = equations.step(0 * at.m, 0 * at.p, 0 * at.s)._replace(m=0 * at.m, p=0 * at.p, s=0 * at.s)
        at = min(at, at.moved(*equations.longest(at, step).shortened(_TO_BOUNDARY)), key=excess)
    return at


def _without_inequalities(qp: KinkedQP) -> Optimum | None:
    none = np.zeros(0)
    at = _Point(np.zeros(len(qp.hessian)), none, none, none, none, none, none, np.zeros(len(qp.targets)))
    equations = _KinkedEquations(qp, at)
    at = equations.step(none, none, none)
    equations.note(at)
    at = at.moved(equations.step(none, none, none), 1.0, 1.0)
    return Optimum(at.d, np.ones(1), none, at.nu) if np.isfinite(at.d.sum()) else None


def solve(qp: KinkedQP, guess: Array, goal: Goal) -> Optimum | None:
    """`guess` has positive multipliers of the functions."""
    if not len(qp.offsets) and len(guess) == 1:
        return _without_inequalities(qp)
    sizes, is_curved = _column_sizes(qp, guess @ qp.weights)
    scaled = replace(
        qp,
        hessian=qp.hessian / np.outer(sizes, sizes),
        gradients=qp.gradients / sizes,
        rows=np.asfortranarray(qp.rows) / sizes,
        equalities=qp.equalities / sizes,
    )
    attempts = (_solved(scaled, _first_point(scaled, guess, is_curved, boldness), goal) for boldness in _BOLDNESS)
    at = next(filter(None, attempts), None)
    if at is None:
        return None
    shares = at.y[: qp.soft] / (at.y[: qp.soft] + at.z)
    return Optimum(at.d / sizes, np.append(1.0, at.lam), np.concatenate([shares, at.y[qp.soft :]]), at.nu)
