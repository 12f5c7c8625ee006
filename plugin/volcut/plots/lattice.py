"""The points of a picture whose integers are whole, and which of them are feasible."""

import numpy as np
from matplotlib.axes import Axes

from volcut.history import Probe
from volcut.plots.common import FEASIBLE_POINT, OTHER_POINT
from volcut.plots.polygons import PRECISION
from volcut_oracles.support.arrays import Array

_MOST_VALUES = 60  # along an axis; more marks would merge into a shade
_ROOMY = 15  # up to this many values along an axis, the marks have their full size
_MOST_CALLS = 60  # for each end of a line
_TOLERANCE = 1e-8  # beside the terms of a cut, the violation that a whole point may have
_WHOLE_BLUR = 1e-4  # far above that violation, and far below a step of the lattice


def whole_values(low: float, high: float) -> Array | None:
    """None if they are too many to draw."""
    return np.arange(np.ceil(low), np.floor(high) + 1) + 0.0 if high - low <= _MOST_VALUES else None


class Lines:
    """Finds the feasible part of lines along one axis. The set is convex, so only the ends need to be asked."""

    def __init__(self, probe: Probe, axis: int, limits: Array, is_whole: bool) -> None:
        program = probe.program
        self._probe = probe
        self._axis = axis
        self._is_whole = is_whole
        self._ends = max(limits[0], program.lower[axis]), min(limits[1], program.upper[axis])
        self._blur = np.eye(program.n)[axis] * (0.0 if is_whole else PRECISION * (limits[1] - limits[0]))
        self.normals = np.zeros((0, program.n))
        self.offsets = np.zeros(0)
        """Of the cuts that were met. They hold on every line."""

    def feasible_part(self, point: Array) -> tuple[float, float]:
        """The ends on the line through the point, or NaN. On a whole axis, its first and last whole point."""
        for side in (0, 1):
            for _ in range(_MOST_CALLS):
                ends = self._uncut(point)
                if not ends[0] <= ends[1]:
                    return np.nan, np.nan
                if self._accepts(np.where(np.arange(len(point)) == self._axis, ends[side], point)):
                    break
        low, high = self._uncut(point)
        return (low, high) if low <= high else (np.nan, np.nan)

    def _uncut(self, point: Array) -> tuple[float, float]:
        foot = np.where(np.arange(len(point)) == self._axis, 0.0, point)
        rates = self.normals[:, self._axis]
        rooms = self.offsets - self.normals @ foot + self._allowed(self.normals, self.offsets, foot)
        if (rooms[rates == 0] < 0).any():
            return np.nan, np.nan
        low = (rooms[rates < 0] / rates[rates < 0]).max(initial=self._ends[0])
        high = (rooms[rates > 0] / rates[rates > 0]).min(initial=self._ends[1])
        return (np.ceil(low) + 0.0, np.floor(high)) if self._is_whole else (low, high)

    @staticmethod
    def _allowed(normals: Array, offsets: Array, point: Array) -> Array:
        return np.asarray(_TOLERANCE * (np.abs(normals) @ (1 + np.abs(point)) + np.abs(offsets)))

    def _accepts(self, point: Array) -> bool:
        normals, offsets = self._probe.cuts_at(point, _WHOLE_BLUR + self._blur)
        allowed = self._allowed(normals, offsets, point) + np.abs(normals) @ self._blur
        self.normals = np.concatenate([self.normals, normals])
        self.offsets = np.concatenate([self.offsets, offsets])
        return bool((normals @ point - offsets <= allowed).all())


class Lattice:
    """Dots for two integers, and lines for one. An integer with too many values is drawn as if it were continuous."""

    def __init__(self, probe: Probe, limits: Array) -> None:
        found = {axis: whole_values(*limits[axis]) for axis in probe.integers}
        self._values = {axis: values for axis, values in found.items() if values is not None}
        self.is_too_fine = len(self._values) < len(found)
        self._limits = limits
        self._across = across = min(self._values, default=0)
        self._places = self._values.get(across, np.zeros(0))
        self.lines = Lines(probe, 1 - across, limits[1 - across], is_whole=len(self._values) == 2)
        self._parts = np.full((len(self._places), 2), np.nan)
        is_inside = (self._places >= probe.program.lower[across]) & (self._places <= probe.program.upper[across])
        for k in np.flatnonzero(is_inside):
            self._parts[k] = self.lines.feasible_part(np.full(2, self._places[k]))

    def draw(self, ax: Axes) -> None:
        if len(self._values) == 2:
            self._draw_dots(ax)
        elif self._values:
            self._draw_lines(ax, np.tile(self._limits[1 - self._across], (len(self._parts), 1)), "lattice", "0.45", 0.5)
            self._draw_lines(ax, self._parts, "feasible lattice lines", "black", 2.0)
        if self.is_too_fine:
            note = "The lattice is too fine to draw. Pass narrower limits."
            ax.text(0.5, 0.02, note, transform=ax.transAxes, horizontalalignment="center", fontsize="x-small")

    def _draw_dots(self, ax: Axes) -> None:
        x, y = np.meshgrid(self._values[0], self._values[1], indexing="ij")
        is_feasible = (y >= self._parts[:, :1]) & (y <= self._parts[:, 1:])
        size = 4.5 * np.sqrt(_ROOMY / max(_ROOMY, *x.shape))
        ax.plot(x[~is_feasible], y[~is_feasible], markersize=0.6 * size, **OTHER_POINT)
        ax.plot(x[is_feasible], y[is_feasible], markersize=size, **FEASIBLE_POINT)

    def _draw_lines(self, ax: Axes, ends: Array, label: str, colour: str, width: float) -> None:
        """As one line with gaps. Round caps show a part that is a single point."""
        coordinates = [np.repeat(self._places, 3), np.pad(ends, ((0, 0), (0, 1)), constant_values=np.nan).ravel()]
        x, y = coordinates[::-1] if self._across else coordinates
        ax.plot(x, y, color=colour, linewidth=width, solid_capstyle="round", label=label)
