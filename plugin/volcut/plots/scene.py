"""A round in two variables: the feasible set, the polytope, its centre and ellipsoid, and the new cuts."""

import textwrap
from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes

from volcut.history import Round, TracedCut
from volcut.plots.common import BEST_POINT, BLUE, GREEN, SKY, VERMILION, as_text, history_of, probe_in
from volcut.plots.polygons import clipped, feasible_set, rectangle
from volcut.result import Result
from volcut_oracles.support.arrays import Array

_GRID = 31

Line = tuple[str, Array, float]
"""A name, a normal and an offset."""


def _checked(limits: Any) -> Array:
    given = np.asarray(limits, dtype=float)
    if given.shape != (2, 2) or not (np.isfinite(given).all() and (given[:, 0] < given[:, 1]).all()):
        raise ValueError(f"limits must be ((x_low, x_high), (y_low, y_high)), but is {limits!r}.")
    return given


class Scene:
    """Keeps what stays the same from round to round."""

    _set_label = "feasible set"

    def __init__(self, result: Result, shown: Sequence[Round], limits: Any, contours: bool) -> None:
        self._history = history_of(result)
        self._probe = probe = probe_in(result, 2)
        self._limits = self._frame(shown) if limits is None else _checked(limits)
        self._feasible = feasible_set(probe, self._limits)
        self._grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in self._limits))
        self._heights = np.full((_GRID, _GRID), np.nan)
        if contours and probe.program.cost.any():
            points = np.stack(self._grid, axis=-1)
            inside = ((points >= probe.program.lower[:2]) & (points <= probe.program.upper[:2])).all(axis=-1)
            self._heights[inside] = [probe.ask(point)[0] for point in points[inside]]

    def _frame(self, shown: Sequence[Round]) -> Array:
        """Around the points and the ellipsoids of these rounds, and the optimum."""
        last = self._history[-1]
        points = [last.centre if last.x is None else last.x]
        for each in shown:
            reach = 0.0 if each.ellipsoid is None else 1.6 * np.sqrt(np.abs(each.ellipsoid.diagonal()))
            points += [*each.points, each.centre.ravel() + reach, each.centre.ravel() - reach]
            points += [] if each.x is None else [each.x]
        flat = np.array([point.ravel() for point in points])
        low = flat.min(axis=0)
        high = flat.max(axis=0)
        has_span = high - low > 1e-9 * np.abs(flat).max(axis=0)
        spans = np.where(has_span, high - low, (high - low)[has_span].max() if has_span.any() else 2.0)
        if shown[0].polytope is not None:  # each side of it joins the frame if it is not far away
            corners = clipped(rectangle(np.c_[low - 3 * spans, high + 3 * spans]), *shown[0].polytope)
            if len(corners):
                least = corners.min(axis=0)
                most = corners.max(axis=0)
                low = np.where(least > low - 2.9 * spans, np.minimum(low, least), low)
                high = np.where(most < high + 2.9 * spans, np.maximum(high, most), high)
        margins = 0.15 * np.maximum(high - low, spans)
        return np.c_[low - margins, high + margins]

    def draw(self, ax: Axes, each: Round) -> None:
        if len(finite := self._heights[np.isfinite(self._heights)]) > 3 and np.ptp(finite) > 0:
            levels = np.unique(np.quantile(finite, np.linspace(0.03, 0.9, 7)))
            ax.contour(*self._grid, self._heights, levels, colors="0.75", linewidths=0.6, linestyles="solid")
            ax.plot([], [], color="0.75", linewidth=0.6, label="objective's contours")
        ax.fill(*self._feasible.T, facecolor="0.9", edgecolor="0.3", label=self._set_label)
        if each.polytope is not None:
            around = self._limits + np.diff(self._limits) * [-0.1, 0.1]
            corners = clipped(rectangle(around), *each.polytope)
            ax.fill(*corners.T, facecolor=(SKY, 0.3), edgecolor=BLUE, linewidth=1.5, label="polytope")
        self._draw_guides(ax, each)
        ax.plot([], [], "--", color=VERMILION, label="new cut")
        for _, normal, offset in (cuts := self._new_cuts(each)):
            self._draw_line(ax, normal, offset, linestyle="--", color=VERMILION)
        self._draw_centre(ax, each)
        ax.plot(*each.points.reshape(-1, 2).T, "o", color=VERMILION, markersize=5, label="query point")
        ax.plot(*(np.zeros((2, 0)) if each.x is None else each.x.ravel()), **BEST_POINT)
        sources = textwrap.shorten(", ".join(dict.fromkeys(name for name, _, _ in cuts)), 76, placeholder=" ...")
        lines = self._title(each, sources and f"cut by {sources}")
        ax.set_title(as_text("\n".join(textwrap.fill(line, 44) for line in lines if line)), fontsize="medium")
        names = [as_text(name) for name in self._history.names]
        ax.set(xlim=self._limits[0], ylim=self._limits[1], xlabel=names[0], ylabel=names[1])

    def _draw_guides(self, ax: Axes, each: Round) -> None:
        if each.ellipsoid is not None:
            values, vectors = np.linalg.eigh(each.ellipsoid)
            angles = np.linspace(0, 2 * np.pi, 100)
            rim = (vectors * np.sqrt(np.abs(values))) @ [np.cos(angles), np.sin(angles)]
            ax.plot(*(each.centre.reshape(2, 1) + rim), "-.", color=GREEN, label="ellipsoid")

    def _draw_centre(self, ax: Axes, each: Round) -> None:
        ax.plot(*each.centre.ravel(), "+", color="black", markersize=11, label="centre or vertex")

    def _title(self, each: Round, cuts: str) -> list[str]:
        return [f"round {each.number}", cuts or "no new cut"]

    @staticmethod
    def _line_of(cut: TracedCut, each: Round) -> Line:
        """A cut on the objective shows where its tangent plane reaches the best value."""
        normal = np.zeros(2) if cut.normal is None else cut.normal.ravel()
        return cut.name, normal, cut.offset + (each.fun if cut.on_objective else 0.0)

    def _new_cuts(self, each: Round) -> list[Line]:
        refused = each.points.reshape(-1, 2)[each.violations > 0]
        program = self._probe.program
        lines = []
        for cut in each.added:
            _, normal, offset = line = self._line_of(cut, each)
            if cut.on_objective or (refused @ normal >= offset - 1e-12 * abs(offset)).any():
                lines.append(line)
        if not program.levels and program.cost.any() and np.isfinite(each.fun) and each.fun in each.values:
            lines.append(("the new best value", program.cost, each.fun - program.constant))
        return lines

    def _draw_line(self, ax: Axes, normal: Array, offset: float, **style: Any) -> None:
        if normal.any() and np.isfinite(offset):
            middle = self._limits.mean(axis=1)
            widths = np.ptp(self._limits, axis=1)
            scaled = normal * widths
            foot = middle + widths * scaled * (offset - normal @ middle) / (scaled @ scaled)
            along = widths * np.array([-scaled[1], scaled[0]]) / np.hypot(*scaled)
            ax.plot(*np.c_[foot - along, foot + along], **style)
