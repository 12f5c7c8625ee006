"""The multiple-cut analytic centre method for feasibility, to the letter of the paper.

The working set is a first set, 0 ⪯ Y ⪯ I or a cube, less cuts `aᵢ · y <= cᵢ` of unit norm with slacks s.
Its potential is φ = -Σ ln s + the first set's barrier, with Hessian H.

1. Call the oracle at the centre. It gives p cuts B through that point.
2. Select: with M = BᵀH⁻¹B, keep cuts so that λmax(M) <= τ tr(M) / p.
3. Restore an interior point: minimise p ωᵀMω - Σ ln ω, and step by -H⁻¹Bω. The new slacks are Mω.
4. Take dual Newton steps, damped by 1 / (1 + δ) while the decrement δ is large, until δ <= η.

Source: K.-C. Toh, G. Zhao and J. Sun, "A multiple-cut analytic center cutting plane method for
semidefinite feasibility problems", SIAM J. Optim. 12 (2002).
"""

from collections.abc import Callable

import numpy as np
import scipy.linalg

from volcut.loop.state import LoopState
from volcut.methods.analytic.selection import select_cuts
from volcut.methods.central import CentralCuts
from volcut_oracles.linalg.qr import qr_triangle
from volcut_oracles.support.arrays import Array, smat, svec

ETA = 0.1  # below 1 - √3 / 2
TAU = 5.0  # cuts may overlap this many times as much as orthogonal ones do
_FULL_STEP_BELOW = 0.25  # the decrement below which Newton's method converges quadratically
_MOST_STEPS = 500  # far more than the theory needs, so only rounding uses them up

Barrier = Callable[[Array], tuple[Array, Array]]
"""The gradient at a point, and a matrix R whose RᵀR is the Hessian."""

_RESTORED = 1e-7  # the decrement at which ω is exact enough for the new slacks to be positive
_DIVERGED = 1e7  # ω grows without end if the cuts leave no interior, and beyond this size is taken to


def cube_barrier(y: Array) -> tuple[Array, Array]:
    """Of -Σ ln(1 - y) - Σ ln(1 + y)."""
    return 1 / (1 - y) - 1 / (1 + y), np.diag(np.hypot(1 / (1 - y), 1 / (1 + y)))


def matrix_barrier(y: Array) -> tuple[Array, Array]:
    """Of -ln det Y - ln det(I - Y) for y = svec Y. Both Y⁻¹ ⊛ Y⁻¹ and its twin are diagonal in Y's eigenbasis."""
    values, vectors = np.linalg.eigh(smat(y))
    below = 1 / values
    above = 1 / (1 - values)
    rotation = svec(vectors @ smat(np.eye(len(y))) @ vectors.T)
    curvatures = (np.outer(below, below) + np.outer(above, above))[np.triu_indices(len(values))]
    return svec((vectors * (above - below)) @ vectors.T), np.sqrt(curvatures)[:, None] * rotation


def restoring_weights(gram: Array) -> Array | None:
    """The ω with 2p Mω = 1 / ω; None if there is none, because the cuts leave no interior."""
    p = len(gram)
    omega = 1 / (p * np.sqrt(2 * gram.diagonal()))
    for _ in range(_MOST_STEPS):
        gradient = omega * (2 * p * gram @ omega) - 1
        step = np.linalg.solve(2 * p * gram * np.outer(omega, omega) + np.eye(p), gradient)
        decrement = np.sqrt(abs(gradient @ step))
        if decrement < _RESTORED:
            return omega
        if not omega @ np.sqrt(gram.diagonal()) < _DIVERGED:
            break
        omega = omega * (1 - step / (1 + decrement * (decrement > _FULL_STEP_BELOW)))
    return None


class WorkingSet:
    def __init__(self, centre: Array, barrier: Barrier, degree: int) -> None:
        self.y = centre
        self._barrier = barrier
        self._degree = degree
        self.normals = np.zeros((0, len(centre)))
        self.slacks = np.zeros(0)
        self.steps = 0
        self._linearise()

    def _linearise(self) -> None:
        """The gradient of φ, and the triangle R with RᵀR = H."""
        gradient, root = self._barrier(self.y)
        scaled = self.normals / self.slacks[:, None]
        self.gradient = gradient + scaled.sum(axis=0)
        self.root = qr_triangle(np.concatenate([root, scaled]))

    def _whitened(self, vectors: Array) -> Array:
        return scipy.linalg.solve_triangular(self.root, vectors, trans="T", check_finite=False)

    def _move(self, whitened: Array) -> None:
        step = scipy.linalg.solve_triangular(self.root, whitened, check_finite=False)
        self.y = self.y + step
        self.slacks = self.slacks - self.normals @ step
        self._linearise()

    @property
    def decrement(self) -> float:
        return float(np.linalg.norm(self._whitened(self.gradient)))

    @property
    def thickness(self) -> float:
        """No ball of a larger radius fits: the set lies in a multiple of the Dikin ellipsoid."""
        degree = self._degree + len(self.slacks)
        return float((degree + 2 * np.sqrt(degree) + 1) / (1 - ETA) ** 2 * self.slacks.min(initial=1.0))

    def restore(self, normals: Array, tau: float) -> Array:
        """Steps 2 and 3. Returns the indices of the cuts that were kept."""
        normals = normals / np.linalg.norm(normals, axis=1, keepdims=True)
        whitened = self._whitened(normals.T)
        gram = whitened.T @ whitened
        chosen = select_cuts(gram, tau)
        while (omega := restoring_weights(gram[np.ix_(chosen, chosen)])) is None:
            chosen = chosen[: len(chosen) // 2]
        self.normals = np.concatenate([self.normals, normals[chosen]])
        self.slacks = np.pad(self.slacks, (0, len(chosen)))
        self._move(-whitened[:, chosen] @ omega)
        return chosen

    def recentre(self) -> bool:
        """Step 4."""
        for _ in range(_MOST_STEPS):
            if not (delta := self.decrement) > ETA:
                return bool(np.isfinite(delta))
            self._move(-self._whitened(self.gradient) / (1 + delta * (delta > _FULL_STEP_BELOW)))
            self.steps += 1
        return False


class TextbookAnalytic(CentralCuts):
    """For vectors, in the cube."""

    name = "analytic"

    def __init__(self, state: LoopState, min_radius: float | None = None, tau: float | None = None) -> None:
        super().__init__(state, min_radius)
        self._tau = tau or TAU

    @property
    def cut_limit(self) -> int:
        return max(self._n, 1)

    def _restart(self, n: int) -> None:
        self._set = WorkingSet(np.zeros(n), cube_barrier, 2 * n)

    def _cut(self, normals: Array, serials: Array) -> bool:
        before = self._set.steps
        self._set.restore(normals[: self.cut_limit], self._tau)
        centred = self._set.recentre()
        self.newton_steps += self._set.steps - before
        self.rows_held = len(self._set.slacks)
        return centred

    def _is_too_small(self) -> bool:
        return self._set.thickness < self._least_radius

    def _position(self) -> Array:
        return self._set.y

    def _geometry(self) -> tuple[Array, Array, Array]:
        working = self._set
        axes = np.eye(self._n)
        slacks = np.r_[1 - working.y, 1 + working.y, working.slacks]
        return np.concatenate([axes, -axes, working.normals]), slacks, working.root


class TextbookMatrixAnalytic(TextbookAnalytic):
    """For a model whose variables are svec Y, within 0 ⪯ Y ⪯ I."""

    @classmethod
    def check_size(cls, program: object, free: int | None = None) -> None:
        """`find_matrix` has checked the order."""

    def _cube(self) -> tuple[Array, Array]:
        return np.zeros(self._n), np.ones(self._n)

    def _restart(self, n: int) -> None:
        order = len(smat(np.zeros(n)))
        self._set = WorkingSet(svec(np.eye(order) / 2), matrix_barrier, 2 * order)
