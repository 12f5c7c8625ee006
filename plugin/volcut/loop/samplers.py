"""The points of a round of p, given the method's last point x₀ and its new one x₁, in d dimensions.

    regular, extended-regular   x₀ + C (i / p)(x₁ - x₀) for i = 1…p, with C = 1 and 1.5
    gaussian                    x₁, and normal draws around it with deviation ‖x₁ - x₀‖ / √d
    special-gaussian            the same around (x₀ + x₁) / 2, with half that deviation
    billiard                    x₁, and a billiard walk where the optimum can still lie
    special-billiard            the same, with the last point replaced by the mean of the others drawn
    dikin                       x₁, and points on the ellipsoid that a centre method has at hand

Random steps keep the equalities. A point outside the bounds or the linear rows is pulled back.

Source of all but the last: J. Decock, D. Saint-Pierre and O. Teytaud, "Evolutionary cutting planes",
Artificial Evolution (2015).
"""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from volcut.loop.billiard import billiard_walk
from volcut.loop.method import Method
from volcut.options import Options
from volcut_oracles.linalg.equalities import MAX_VARIABLES, solve_equalities
from volcut_oracles.linalg.qr import dense_cost
from volcut_oracles.support.arrays import Array, dense
from volcut_oracles.support.clock import stoppable
from volcut_oracles.support.errors import TooLargeError

_EXTENDED_REACH = 1.5  # the paper's C
_HARMLESS_OVERSHOOT = 1e-12  # beside a step, an overshoot of a row that does not shorten it


class Sampler:
    def __init__(self, method: Method, options: Options) -> None:
        self._method = method
        self._state = method.state
        self._count = options.batch
        self._last: Array | None = None
        if self._count == 1:
            return
        self._rng = np.random.default_rng(options.seed)
        name = options.sampler or method.sampler
        if name not in method.samplers:
            usable = ", ".join(map(repr, method.samplers)) or "only batch=1"
            form = "textbook " * options.textbook
            raise ValueError(
                f"The sampler {name!r} does not suit the {form}{method.name} method, which takes {usable}."
            )
        self._draw: Callable[[Array, Array], Array] = {
            "regular": lambda last, new: self._along(last, new, 1.0),
            "extended-regular": lambda last, new: self._along(last, new, _EXTENDED_REACH),
            "gaussian": lambda last, new: self._around(new, new - last),
            "special-gaussian": lambda last, new: self._around((last + new) / 2, (new - last) / 2),
            "billiard": lambda last, new: self._walk(last, new, self._count - 1),
            "special-billiard": self._walk_and_mean,
            "dikin": lambda last, new: method.spread(self._count - 1, self._rng),
        }[name]
        if ("gaussian" in name or "billiard" in name) and self._state.program.size > MAX_VARIABLES:
            message = f"The sampler {name!r} takes at most {MAX_VARIABLES} variables. Use 'regular'."
            raise TooLargeError(message, self._state.program.size - MAX_VARIABLES)

    @cached_property
    def _basis(self) -> Array:
        """Orthonormal directions in the variables that keep the equalities. They wait until a limit has a point."""
        program = self._state.program
        equalities = self._state.pool.equalities
        fixed = program.lower == program.upper
        subspace = solve_equalities(equalities.normals, np.zeros(len(equalities)), fixed, np.zeros(program.size))
        count = subspace.dimension - program.levels
        if (steps := subspace.basis) is None:
            return np.eye(program.size)[:, subspace.free[:count]]
        return stoppable(lambda: np.linalg.qr(steps[:, :count])[0], dense_cost(steps))

    def points(self, new: Array) -> list[Array]:
        """The method's own point comes first. The first round has no other."""
        last = self._last
        self._last = new
        n = self._state.program.n
        if self._count == 1 or last is None:
            return [new]
        points = {new[:n].tobytes(): new}
        for point in map(self._pulled_in, self._draw(last, new)):
            if self._state.is_out_of_time:
                break
            if np.isfinite(point).all():
                points.setdefault(point[:n].tobytes(), point)
        return list(points.values())[: self._count]

    def _pulled_in(self, point: Array) -> Array:
        pool = self._state.pool
        box = self._state.box
        bracket = self._state.bracket
        if not len(pool.equalities):
            point = np.clip(point, box.lower, box.upper)
        anchor = self._last if bracket.point is None else bracket.point
        assert anchor is not None
        rows = pool.cuts[: pool.permanent]
        step = point - anchor
        is_row = rows.tolerances > 0
        room = np.concatenate([-rows.violations(anchor)[is_row], box.upper - anchor, anchor - box.lower])
        needed = np.concatenate([(rows.normals @ step)[is_row], step, -step])
        blocked = needed > np.maximum(room, 0.0) + _HARMLESS_OVERSHOOT * np.abs(step).max()
        return anchor + step * max((room[blocked] / needed[blocked]).min(), 0.0) if blocked.any() else point

    def _along(self, last: Array, new: Array, reach: float) -> Array:
        """The point nearest to x₁ is replaced by x₁ itself, without which the method could not go on."""
        shares = reach * np.arange(1, self._count + 1) / self._count
        return last + np.delete(shares, np.abs(shares - 1).argmin())[:, None] * (new - last)

    def _around(self, mean: Array, step: Array) -> Array:
        dimension = self._basis.shape[1]
        deviation = np.linalg.norm(step[: self._state.program.n]) / np.sqrt(max(dimension, 1))
        return mean + deviation * self._rng.standard_normal((self._count - 1, dimension)) @ self._basis.T

    def _walk(self, last: Array, new: Array, count: int) -> Array:
        """The cuts are read at levels that add up to the best value."""
        program = self._state.program
        pool = self._state.pool
        box = self._state.box
        bracket = self._state.bracket
        other = last if bracket.point is None else bracket.point
        start = new if self._method.is_interior else (new + other) / 2
        n = program.n
        if not self._basis.shape[1]:
            return np.zeros((0, program.size))
        normals = dense(pool.cuts.normals)
        offsets = pool.cuts.offsets
        if bracket.point is None:
            offsets, usable = pool.feasibility_offsets(offsets)
            normals = normals[usable]
            offsets = offsets[usable]
        elif program.levels:
            start = np.concatenate([start[:n], start[n:] + (bracket.upper - start[n:].sum()) / program.levels])
        else:
            normals = np.vstack([normals, program.cost])
            offsets = np.append(offsets, bracket.upper - program.constant)
        walls = np.concatenate([normals @ self._basis, self._basis[:n], -self._basis[:n]])
        slacks = np.concatenate([offsets - normals @ start, (box.upper - start)[:n], (start - box.lower)[:n]])
        reach = 2 * float(np.linalg.norm((new - other)[:n]) or np.linalg.norm((new - last)[:n]))
        return start + billiard_walk(walls, slacks, reach, count, self._rng, self._state.deadline) @ self._basis.T

    def _walk_and_mean(self, last: Array, new: Array) -> Array:
        drawn = self._walk(last, new, max(self._count - 2, 1))
        return np.vstack([drawn, drawn.mean(axis=0)]) if len(drawn) > 1 else drawn
