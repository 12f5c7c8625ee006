"""A quasi-Newton step from the best point, as a place to ask.

The objective is read as a smooth part plus `Σ κ |x|`, where κ is nonzero for the variables under an L1
penalty. BFGS learns the smooth part. The step minimises the quadratic model within the bounds, the linear
rows and one orthant of the penalised variables, so it can land on a face or a kink.
"""

import numpy as np
from scipy.linalg import lapack, null_space

from volcut.loop.state import LoopState
from volcut.methods.frame import Frame
from volcut_oracles.linalg.least_moves import nearest_within
from volcut_oracles.linalg.secants import Sample, Secants
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array, dense

SUFFICIENT_GAIN = 0.1
"""A step has paid if it gains this share of what it promised, as in Armijo's rule."""

_SMOOTH = 0.15  # the `Secants.roughness` below which a quadratic model is worth a step
_TOUCH = 1e-11  # a distance this small beside the point's largest entry counts as none
_ON_KINK = 1e-3  # of that distance: an entry this small is a zero that rounding has missed
_TO_EDGE = 0.7  # the share of the way to a domain's edge that a step may go, since slopes blow up there


class QuasiNewton:
    def __init__(self, state: LoopState, frame: Frame, secants: Secants) -> None:
        self._state = state
        self._frame = frame
        self._secants = secants
        self._free = frame.subspace.dimension - state.program.levels
        self._kinked = np.flatnonzero(state.program.kinks)
        self._kinks = state.program.kinks[self._kinked]
        self._axes = frame.subspace.axes(self._kinked)[:, : self._free]
        self._best: Sample | None = None

    @property
    def is_smooth(self) -> bool:
        return self._secants.roughness < _SMOOTH

    def learn(self, answer: Answer) -> None:
        if answer.gradient is None:
            return
        subspace = self._frame.subspace
        x = answer.point[self._kinked]
        u = subspace.coordinates(answer.point)
        slope = subspace.restricted(answer.gradient[None])[0]
        sample = Sample(u[: self._free], slope[: self._free], answer.value)
        if len(x):
            penalty_slope = (self._kinks * np.sign(x)) @ self._axes
            sample = Sample(sample.u, sample.slope - penalty_slope, sample.value - self._kinks @ np.abs(x))
        if self._best is not None:
            self._secants.learn(self._best, sample)
        if answer.point is self._state.bracket.point:
            self._best = sample

    def _walls(self, z: Array) -> tuple[Array, Array, Array]:
        """The normals of the box and the linear rows, their distances from z, and which cuts are among them."""
        pool = self._state.pool
        frame = self._frame
        cuts = pool.cuts
        is_wall = (np.arange(len(cuts)) < pool.permanent) & (cuts.tolerances > 0)
        normals = np.concatenate([frame.box_normals, frame.subspace.restricted(dense(cuts.normals[is_wall]))])
        return normals[:, : self._free], np.concatenate([frame.box_slacks(z), -cuts.violations(z)[is_wall]]), is_wall

    def _touch(self, z: Array) -> float:
        """A distance that counts as none."""
        return _TOUCH * float(np.abs(z[: self._state.program.n]).max())

    def step(self, best: Array) -> tuple[Array, float] | None:
        """The point and the gain that it promises. None if it meets a curved constraint, where it would jam."""
        cuts = self._state.pool.cuts
        inverse = self._secants.inverse
        x = best[self._kinked]
        if self._best is None or inverse is None or len(inverse) != self._free:
            return None
        signs = np.where(np.where(np.abs(x) <= self._touch(best), -self._axes @ self._best.slope, x) < 0, -1.0, 1.0)
        slope = self._best.slope + (self._kinks * signs) @ self._axes
        walls, distances, is_wall = self._walls(best)
        walls = np.concatenate([walls, -signs[:, None] * self._axes])
        distances = np.concatenate([distances, signs * x])
        if (step := nearest_within(walls, np.maximum(distances, 0.0), -inverse @ slope, inverse)) is None:
            return None
        move = self._frame.subspace.direction(step)
        room = -cuts.violations(best)
        needed = (cuts.normals @ move) * ~is_wall
        if ((needed > np.maximum(room, 0.0)) & (cuts.tolerances > 0)).any():
            return None
        length = min(1.0, _TO_EDGE * (room / needed)[needed > 0].min(initial=np.inf))
        point = best + length * move
        point[self._kinked[np.abs(point[self._kinked]) <= _ON_KINK * self._touch(point)]] = 0.0
        return point, -0.5 * length * (slope @ step)

    def points_around(self, z: Array, gap: float) -> list[Array]:
        """Points around the optimum z whose cuts leave about this gap.

        They are a simplex in z's face, and for k kinks, k + 1 patterns of signs whose hull holds the subgradient.
        """
        assert self._best is not None
        root, failed = lapack.dpotrf(self._secants.inverse, lower=True)
        if failed:
            return []
        walls, distances, _ = self._walls(z)
        touch = self._touch(z)
        x = z[self._kinked]
        at_kink = np.abs(x) <= touch
        active = np.concatenate([self._axes[at_kink], walls[distances <= touch]])
        axes = (root @ null_space(active @ root) if len(active) else root).T * np.sqrt(2 * gap)
        corners = [*axes, -axes.sum(axis=0) / np.sqrt(len(axes))] if len(axes) else []
        points = [z + self._frame.subspace.direction(corner) for corner in corners]
        if count := int(at_kink.sum()):
            slope = self._best.slope + (self._kinks * np.sign(x) * ~at_kink) @ self._axes
            shares = np.linalg.lstsq(active.T, -slope)[0][:count] / self._kinks[at_kink]
            ranks = np.argsort(np.argsort(shares))
            stairs = np.tile(z, (count + 1, 1))
            stairs[:, self._kinked[at_kink]] = np.where(ranks < np.arange(count + 1)[:, None], -1e-100, 1e-100)
            points += list(stairs)
        return points
