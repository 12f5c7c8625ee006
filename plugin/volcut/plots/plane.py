"""A search in two variables: the feasible set, the polytope, its centre and ellipsoid, and the new cuts."""

import textwrap
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from volcut.history import History, Round
from volcut.plots.common import BLUE, GREEN, SKY, VERMILION, as_text, axes_or_new, history_of, probe_in, round_of
from volcut.plots.polygons import clipped, feasible_set, rectangle
from volcut.result import Result
from volcut_oracles.arrays import Array

_GRID = 31
_PER_ROW = 3
_FRAMES = 20


def _limits(shown: Sequence[Round], last: Round, limits: Any) -> Array:
    """The user's, or else a frame around the points and the ellipsoids of these rounds, and the optimum."""
    if limits is not None:
        given = np.asarray(limits, dtype=float)
        if given.shape != (2, 2) or not (np.isfinite(given).all() and (given[:, 0] < given[:, 1]).all()):
            raise ValueError(f"limits must be ((x_low, x_high), (y_low, y_high)), but is {limits!r}.")
        return given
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


class _Scene:
    """What stays the same from round to round."""

    def __init__(self, history: History, shown: Sequence[Round], limits: Any, contours: bool) -> None:
        probe = probe_in(history, 2)
        self._names = [as_text(name) for name in history.names]
        self._limits = _limits(shown, history[-1], limits)
        self._program = probe.program
        self._feasible = feasible_set(probe, self._limits)
        self._grid = np.meshgrid(*(np.linspace(low, high, _GRID) for low, high in self._limits))
        self._heights = np.full((_GRID, _GRID), np.nan)
        if contours and probe.program.cost.any():
            points = np.stack(self._grid, axis=-1)
            inside = ((points >= probe.program.lower[:2]) & (points <= probe.program.upper[:2])).all(axis=-1)
            self._heights[inside] = [probe.ask(point)[0] for point in points[inside]]

    def draw(self, ax: Axes, each: Round) -> None:
        if len(finite := self._heights[np.isfinite(self._heights)]) > 3 and np.ptp(finite) > 0:
            levels = np.unique(np.quantile(finite, np.linspace(0.03, 0.9, 7)))
            ax.contour(*self._grid, self._heights, levels, colors="0.75", linewidths=0.6, linestyles="solid")
            ax.plot([], [], color="0.75", linewidth=0.6, label="objective's contours")
        ax.fill(*self._feasible.T, facecolor="0.9", edgecolor="0.3", label="feasible set")
        if each.polytope is not None:
            around = self._limits + np.diff(self._limits) * [-0.1, 0.1]
            corners = clipped(rectangle(around), *each.polytope)
            ax.fill(*corners.T, facecolor=(SKY, 0.3), edgecolor=BLUE, linewidth=1.5, label="polytope")
        if each.ellipsoid is not None:
            values, vectors = np.linalg.eigh(each.ellipsoid)
            angles = np.linspace(0, 2 * np.pi, 100)
            rim = (vectors * np.sqrt(np.abs(values))) @ [np.cos(angles), np.sin(angles)]
            ax.plot(*(each.centre.reshape(2, 1) + rim), "-.", color=GREEN, label="ellipsoid")
        ax.plot([], [], "--", color=VERMILION, label="new cut")
        for _, normal, offset in (cuts := self._new_cuts(each)):
            self._draw_line(ax, normal, offset)
        ax.plot(*each.centre.ravel(), "+", color="black", markersize=11, label="centre or vertex")
        ax.plot(*each.points.reshape(-1, 2).T, "o", color=VERMILION, markersize=5, label="query point")
        best = np.zeros((2, 0)) if each.x is None else each.x.ravel()
        ax.plot(*best, "*", markerfacecolor="none", color="black", markersize=12, label="best point")
        sources = textwrap.shorten(", ".join(dict.fromkeys(name for name, _, _ in cuts)), 76, placeholder=" ...")
        caption = textwrap.fill(f"cut by {sources}" if cuts else "no new cut", 44)
        ax.set_title(f"round {each.number}\n{as_text(caption)}", fontsize="medium")
        ax.set(xlim=self._limits[0], ylim=self._limits[1], xlabel=self._names[0], ylabel=self._names[1])

    def _new_cuts(self, each: Round) -> list[tuple[str, Array, float]]:
        """Names and lines. A cut on the objective shows where its tangent plane reaches the best value."""
        points = each.points.reshape(-1, 2)
        program = self._program
        lines = []
        for cut in each.added:
            normal = np.zeros(2) if cut.normal is None else cut.normal.ravel()
            separates = (points[each.violations > 0] @ normal >= cut.offset - 1e-12 * abs(cut.offset)).any()
            if cut.on_objective or separates:
                lines.append((cut.name, normal, cut.offset + (each.fun if cut.on_objective else 0.0)))
        if not program.levels and program.cost.any() and np.isfinite(each.fun) and each.fun in each.values:
            lines.append(("the new best value", program.cost, each.fun - program.constant))
        return lines

    def _draw_line(self, ax: Axes, normal: Array, offset: float) -> None:
        if normal.any() and np.isfinite(offset):
            middle = self._limits.mean(axis=1)
            widths = np.ptp(self._limits, axis=1)
            scaled = normal * widths
            foot = middle + widths * scaled * (offset - normal @ middle) / (scaled @ scaled)
            along = widths * np.array([-scaled[1], scaled[0]]) / np.hypot(*scaled)
            ax.plot(*np.c_[foot - along, foot + along], "--", color=VERMILION)


def _chosen(history: History, rounds: Iterable[int] | None, count: int) -> list[Round]:
    numbers = list(range(1, min(count, len(history)) + 1) if rounds is None else rounds)
    if not numbers:
        raise ValueError("rounds is empty. Give the numbers of the rounds to draw, such as [1, 2, 5].")
    return [round_of(history, number, 1) for number in numbers]


def _legend(axes: Iterable[Axes]) -> tuple[list[Any], list[str]]:
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    return list(entries.values()), list(entries)


def _draw_with_legend(scene: _Scene, ax: Axes, each: Round) -> None:
    scene.draw(ax, each)
    ax.legend(loc="center left", bbox_to_anchor=(1.02, 0.5), fontsize="small", frameon=False)


def still(
    result: Result, round: int | None = None, ax: Axes | None = None, limits: Any = None, contours: bool = True
) -> Axes:
    """One round, by default the fifth. `contours=False` saves about 1,000 calls of the objective."""
    history = history_of(result)
    each = round_of(history, round, 5)
    scene = _Scene(history, [each], limits, contours)
    _draw_with_legend(scene, ax := axes_or_new(ax, (6.8, 4.8)), each)
    return ax


def strip(
    result: Result, rounds: Iterable[int] | None = None, axes: Any = None, limits: Any = None, contours: bool = True
) -> Array:
    """Some rounds side by side in one frame, by default the first six. Returns an array of axes."""
    history = history_of(result)
    shown = _chosen(history, rounds, 6 if axes is None else np.size(axes))
    scene = _Scene(history, shown, limits, contours)
    if axes is not None and np.size(axes) < len(shown):
        raise ValueError(f"{len(shown)} rounds need as many axes, but only {np.size(axes)} were given.")
    figure = None
    if axes is None:
        columns = len(shown) if len(shown) <= _PER_ROW + 1 else _PER_ROW
        rows = -(-len(shown) // columns)
        figure = plt.figure(figsize=(max(3.6 * columns, 7), 3.6 * rows + 0.6), layout="constrained")
        axes = [figure.add_subplot(rows, columns, k + 1) for k in range(len(shown))]
    used = np.ravel(axes)[: len(shown)]
    for ax, each in zip(used, shown, strict=True):
        scene.draw(ax, each)
    if figure:
        figure.legend(*_legend(used), loc="outside lower center", ncols=4, frameon=False)
    else:
        used[-1].legend(*_legend(used), loc="center left", bbox_to_anchor=(1.02, 0.5), fontsize="small", frameon=False)
    return used


class _Film(FuncAnimation):
    def _repr_html_(self) -> str:
        """JavaScript plays the frames, so no video encoder is needed."""
        return self.to_jshtml()


def animate(
    result: Result,
    rounds: Iterable[int] | None = None,
    ax: Axes | None = None,
    limits: Any = None,
    contours: bool = True,
) -> FuncAnimation:
    """Rounds as frames, by default the first twenty. As a cell's last value it plays in Jupyter."""
    history = history_of(result)
    shown = _chosen(history, rounds, _FRAMES)
    scene = _Scene(history, shown, limits, contours)
    if ax is None:
        figure, ax = plt.subplots(figsize=(6.8, 4.8), dpi=80)
        figure.subplots_adjust(left=0.11, right=0.72, top=0.85)
        plt.close(figure)  # or a notebook would show an empty still beside the film
    stage = ax

    def frame(each: Round) -> list[Any]:
        stage.clear()
        _draw_with_legend(scene, stage, each)
        return []

    return _Film(stage.figure.figure, frame, shown, interval=700)
