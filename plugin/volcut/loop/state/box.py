"""The artificial box that keeps the search bounded. It starts modest and grows; no status rests on it."""

from enum import Enum, auto
from functools import cached_property

import numpy as np

from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array

_LARGEST_RADIUS = 1e13  # beyond it, steps of ordinary size are lost in rounding
_WORTH_KEEPING = 30.0  # true bounds this many radii apart replace the artificial ones at once
_LIFTED_LEVEL = 10.0  # the least radius of a variable that lifting added, and the factor on its square
_NARROW = 0.1  # a forecast radius this small beside the widest is widened first
_PRESSED = 0.1  # a variable within this share of its radius from a face needs more room


class RadiusSource(Enum):
    """Where the first radii come from."""

    DATA = auto()
    USER = auto()
    FORECAST = auto()


class Box:
    """The true bounds, closed off by artificial ones. The objective's levels are left open.

    Each of the user's variables may move by `level` times its unit. The variables that lifting adds get a
    far wider range, since they stand for terms such as the square of one of these.
    """

    def __init__(self, program: Program, units: Array, level: float, source: RadiusSource) -> None:
        """A radius that is no mere guess from the data holds even against nearby bounds."""
        is_given = source is not RadiusSource.DATA
        self._true = program.lower, program.upper
        self._units = units
        self._level = level
        self._added = slice(len(units), program.n)
        self._is_given = is_given
        self._reach = 1.0 if is_given else _WORTH_KEEPING
        self._resists_pressure = False
        self.is_forecast = source is RadiusSource.FORECAST
        self.centre = program.start.copy()
        self.version = 0
        self.has_grown = False
        self._place()

    @cached_property
    def _typical_unit(self) -> float:
        units = self._units
        return float(units.min(initial=1.0) if self._is_given else np.median(units if len(units) else 1))

    def _place(self) -> None:
        low, high = self._true
        level = max(self._level, _LIFTED_LEVEL)
        self.sizes = level + np.abs(self.centre)
        """About how far each variable may have to move."""
        self.sizes[: len(self._units)] = self._level * self._units
        self.radius = np.full(len(low), np.inf)
        self.radius[: len(self._units)] = self._level * self._units
        self.radius[self._added] = level * (_LIFTED_LEVEL * level + np.abs(self.centre[self._added]).max(initial=0.0))

        two_sided = np.isfinite(low) & np.isfinite(high) & (high - low <= 2 * self._reach * self.radius)
        self.lower = np.where(two_sided, low, np.maximum(low, self.centre - self.radius))
        self.upper = np.where(two_sided, high, np.minimum(high, self.centre + self.radius))
        self.artificial_lower = self.lower > low
        self.artificial_upper = self.upper < high
        self.is_artificial = bool(self.artificial_lower.any() or self.artificial_upper.any())
        self.version += 1

    @property
    def limits(self) -> tuple[Array, Array]:
        return self.lower, self.upper

    @property
    def can_grow(self) -> bool:
        return self.is_artificial and self._level * self._typical_unit < _LARGEST_RADIUS

    @property
    def gives_way(self) -> bool:
        """Whether the box grows as soon as the search presses on it."""
        return not self._resists_pressure and self.can_grow

    @property
    def width(self) -> float:
        """The largest distance from the centre to a face, in the user's variables."""
        return float(self._level * self._units.max(initial=0.0))

    def hold(self) -> None:
        """Stop giving way to pressure."""
        self._resists_pressure = True

    def move_to(self, centre: Array) -> None:
        self.centre = np.clip(centre, *self._true)
        self._units = np.maximum(self._units, 2 * np.abs(self.centre - centre)[: len(self._units)] / self._level)
        self._place()

    def grow(self, factor: float) -> None:
        self._level *= factor
        self.has_grown = True
        self._place()

    def widen_at(self, z: Array) -> bool:
        """Widen the variables that z presses on to the widest range of a forecast. False if they have it already."""
        widest = self._units.max(initial=0.0)
        narrow = self.near_faces(z, _PRESSED)[: len(self._units)] & (self._units < _NARROW * widest)
        if not (self.is_forecast and narrow.any()):
            return False
        self._units = np.where(narrow, widest, self._units)
        self._place()
        return True

    def near_faces(self, z: Array, share: float) -> Array:
        """Which entries of z are within this share of the radius from an artificial face, or beyond one."""
        margin = share * self.radius
        return ((z - self.lower < margin) & self.artificial_lower) | ((self.upper - z < margin) & self.artificial_upper)

    def is_near_face(self, z: Array, share: float) -> bool:
        return self.is_artificial and bool(self.near_faces(z, share).any())

    def depth(self, cuts: Cuts, z: Array) -> float:
        """The worst violation at z, as a share of how much its cut varies across the box."""
        return float(np.nan_to_num(cuts.violations(z) / (abs(cuts.normals) @ self.sizes)).max(initial=0.0))
