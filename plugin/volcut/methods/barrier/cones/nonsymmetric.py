"""What the exponential and the power cones share: three entries, and a primal-dual scaling.

Both dual cones have a barrier f(z) = -ln ψ(z) - Σ cᵢ ln |zᵢ|. The shadow points are s̃ = -∇f(z), and the z̃
with s = -∇f(z̃). H is the update of μ ∇²f with H z = s and H z̃ = s̃, and the correction of the target uses
the third derivative of f. Arrays have the shape (3, count), or (3, 3, count).

Source: J. Dahl and E. D. Andersen, "A primal-dual interior-point algorithm for nonsymmetric exponential-cone
optimization", Mathematical Programming (2022).
"""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.base import KeptCone
from volcut_oracles.support.arrays import Array, Matrix

_ON_PATH = 1e-7  # with μ μ̃ this near to 1, the two secant equations are one
_THREE_ONES = np.ones(3)
_IDENTITY = np.eye(3)[:, :, None]
_NEXT, _LAST = np.array([1, 2, 0]), np.array([2, 0, 1])
_TRIAL_STEPS = np.r_[1.05, 1.0, 0.997, 0.99, 0.97, 0.94, 0.9, 0.85, 0.8 ** np.arange(1, 50)]
_TRIALS_AT_ONCE = 600  # pairs of a cone and a step, which cost about as much as the call
_LIKELY_TRIALS = 12  # most steps are among the first so many
_LIKELY_STEPS = _TRIAL_STEPS[:_LIKELY_TRIALS, None]


def dots(a: Array, b: Array) -> Array:
    return _THREE_ONES.dot(a * b)  # in half the time of `einsum`


def _applied(matrices: Array, vectors: Array) -> Array:
    return np.einsum("ijk,jk->ik", matrices, vectors)


def _outer(a: Array) -> Array:
    return a[:, None] * a


def _cross(a: Array, b: Array) -> Array:
    return a.take(_NEXT, 0) * b.take(_LAST, 0) - a.take(_LAST, 0) * b.take(_NEXT, 0)


def _longest_trial(point: Array, step: Array, holds: Callable[[Array, Array | slice], Array]) -> float:
    """Only the cones that a step has left are tried again, and when they are few, with many steps at once."""
    which: Array | slice = slice(None)
    trials = _TRIAL_STEPS
    while len(trials):
        count = min(max(_TRIALS_AT_ONCE // step.shape[1], 1), _LIKELY_TRIALS)
        lengths, trials = trials[:count], trials[count:]
        inside = holds(point[:, None] + lengths[:, None] * step[:, None], which)
        fits = np.asarray(inside.all(axis=1))
        if fits[first := fits.argmax()]:
            return float(lengths[first])
        outside = np.flatnonzero(~inside[-1])
        point, step = point[:, outside], step[:, outside]
        which = outside if isinstance(which, slice) else which[outside]
    return 0.0


class NonsymmetricCones(KeptCone):
    is_symmetric = False

    def __init__(self, count: int, stride: int, logarithms: Array) -> None:
        """A cone takes `stride` entries of the model's constraint. `logarithms` are the barrier's c."""
        self.size = self.degree = 3 * count
        self.owners = np.tile(np.arange(count), 3)
        self._stride = stride
        self._c = logarithms
        self._has_logarithm = logarithms > 0
        self._shadowed: tuple[bytes, Array] | None = None
        self._derived: tuple[bytes, tuple[Array, Array, Array]] | None = None

    def _psi(self, z: Array) -> tuple[Array, Array, Array]:
        """ψ, its gradient and its Hessian."""
        raise NotImplementedError

    def _psi_third(self, z: Array, a: Array, b: Array) -> Array:
        """The third derivative of ψ, applied to a and b."""
        raise NotImplementedError

    def _shadow(self, s: Array) -> Array:
        raise NotImplementedError

    def _holds(self, s: Array, which: Array | slice) -> Array:
        """Whether these points are inside the cones with these numbers, which go with the last axis."""
        raise NotImplementedError

    def _as_primal(self, z: Array) -> Array:
        """The linear map that takes the dual cones onto the cones."""
        raise NotImplementedError

    def selection(self) -> Matrix:
        count = self.size // 3
        columns = (np.arange(3)[:, None] + self._stride * np.arange(count)).ravel()
        return sp.csr_array((np.ones(self.size), columns, np.arange(self.size + 1)), (self.size, self._stride * count))

    def _shadow_of(self, s: Array) -> Array:
        """The check of a step has often found it already."""
        if self._shadowed is None or self._shadowed[0] != s.tobytes():
            self._shadowed = s.tobytes(), self._shadow(s)
        return self._shadowed[1]

    def _psi_of(self, z: Array) -> tuple[Array, Array, Array]:
        """So has this."""
        if self._derived is None or self._derived[0] != z.tobytes():
            self._derived = z.tobytes(), self._psi(z)
        return self._derived[1]

    def _differentiate(self, z: Array) -> None:
        """s̃, and ∇²f as g gᵀ + B for g = ∇ψ / ψ. Near the boundary g is huge, so the two are kept apart."""
        psi, gradient, hessian = self._psi_of(z)
        if not (psi > 0).all():
            raise np.linalg.LinAlgError("A multiplier has reached the boundary of its cone.")
        self._psi_value = psi
        self._g = gradient / psi
        self._bend = hessian / psi
        self._inverse_z = 1 / np.where(self._has_logarithm, z, 1.0)
        self._s_shadow = self._g + self._c * self._inverse_z
        self._b = _IDENTITY * (self._c * self._inverse_z**2) - self._bend

    def _solve(self, right: Array) -> Array:
        """(∇²f)⁻¹ times a vector."""
        raise NotImplementedError

    def scale(self, s: Array, z: Array) -> None:
        self._s = s = s.reshape(3, -1)
        self._z = z = z.reshape(3, -1)
        self._sides = np.array([s, self._as_primal(z)])
        self._differentiate(z)
        z_shadow = self._shadow_of(s)
        self._mu = mu = dots(s, z) / 3
        self._shadow_mu = dots(self._s_shadow, z_shadow) / 3
        if not np.isfinite(self._shadow_mu).all():
            raise np.linalg.LinAlgError("A point has reached the boundary of its cone.")

        s_off = s - mu * self._s_shadow
        z_off = z - mu * z_shadow
        off = dots(s_off, z_off)
        axis = _cross(z, z_off)
        across = dots(axis, self._solve(axis))
        self._roots = np.array([s / np.sqrt(3 * mu), s_off / np.sqrt(off), axis * np.sqrt(mu / across)])
        """H is the sum of the squares of these three vectors."""
        near = np.flatnonzero(~((off > 3 * _ON_PATH * mu) & (across > 0)))
        if len(near):
            self._roots[1:, :, near] = np.sqrt(mu[near]) * self._roots_across(near)

    def _roots_across(self, which: Array) -> Array:
        """Two vectors whose squares add up to ∇²f - s̃ s̃ᵀ / 3, which is zero along z.

        With the logarithms' part l = s̃ - g, that is (2/3) (g - l / 2)(g - l / 2)ᵀ + B - l lᵀ / 2.
        """
        g = self._g[:, which]
        logarithms = (self._c * self._inverse_z)[:, which]
        rest = self._b[:, :, which] - _outer(logarithms) / 2
        large = np.sqrt(2 / 3) * (g - logarithms / 2)
        # Along a direction that is orthogonal to `large`, only the rest counts, and nothing cancels.
        z = self._z[:, which]
        directions = _cross(large[:, None], _IDENTITY).swapaxes(0, 1)
        images = np.einsum("ijk,djk->dik", rest, directions)
        curvatures = np.einsum("dik,dik->dk", images, directions)
        best = curvatures.argmax(axis=0)
        second = images[best, :, np.arange(len(best))].T / np.sqrt(curvatures.max(axis=0))
        other = _cross(z, second)
        first = large * dots(large, other) + _applied(rest, other)
        return np.array([first / np.sqrt(dots(first, other)), second])

    def pattern(self) -> tuple[Array, Array]:
        where = np.arange(self.size).reshape(3, -1)
        return np.repeat(where, 3, axis=0).ravel(), np.tile(where, (3, 1)).ravel()

    def entries(self) -> Array:
        return -np.einsum("rik,rjk->ijk", self._roots, self._roots).ravel()

    def times(self, dz: Array) -> Array:
        return np.einsum("rik,rk->ik", self._roots, _applied(self._roots, dz.reshape(3, -1))).ravel()

    def _third(self, a: Array, b: Array) -> Array:
        """The third derivative of f, applied to a and b."""
        g_a = dots(self._g, a)
        g_b = dots(self._g, b)
        bend_a = _applied(self._bend, a)
        of_psi = (dots(bend_a, b) - 2 * g_a * g_b) * self._g + g_b * bend_a + g_a * _applied(self._bend, b)
        return of_psi - self._psi_third(self._z, a, b) / self._psi_value - 2 * self._c * a * b * self._inverse_z**3

    def target(self, mu: float, predicted: tuple[Array, Array] | None) -> Array:
        target = mu * self._s_shadow - self._s
        if predicted is not None:
            ds, dz = (each.reshape(3, -1) for each in predicted)
            target += 0.5 * self._third(dz, self._solve(ds))
        return target.ravel()

    def step_limits(self, ds: Array, dz: Array) -> tuple[float, float]:
        steps = ds.reshape(3, -1), self._as_primal(dz.reshape(3, -1))
        if self._sides.shape[2] * _LIKELY_TRIALS > _TRIALS_AT_ONCE:
            limits = [0.0, 0.0]
        else:  # both sides at once
            trials = self._sides[:, :, None] + _LIKELY_STEPS * np.array(steps)[:, :, None]
            fits = self._holds(trials.swapaxes(0, 1), slice(None)).all(axis=2)
            limits = (fits * _LIKELY_STEPS.T).max(axis=1).tolist()
        primal, dual = (
            limit or _longest_trial(point, step, self._holds)
            for limit, point, step in zip(limits, self._sides, steps, strict=True)
        )
        return primal, dual

    def dual_holds(self, z: Array) -> Array:
        return self._holds(self._as_primal(z.reshape(3, -1)), slice(None))

    def is_near_path(self, s: Array, z: Array, least_mu: float) -> bool:
        z = z.reshape(3, -1)
        psi, gradient, _ = self._psi_of(z)
        s_shadow = gradient / psi + self._c / np.where(self._has_logarithm, z, 1.0)
        return bool((least_mu * dots(s_shadow, self._shadow_of(s.reshape(3, -1))) < 3).all())

    def products(self) -> Array:
        return np.concatenate([self._mu, 1 / self._shadow_mu])

    def noise(self, rng: np.random.Generator) -> Array:
        return np.einsum("rik,rk->ik", self._roots, rng.standard_normal((3, self.size // 3))).ravel()
