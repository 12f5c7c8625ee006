"""A round in two variables with integers: the lattice, the relaxation, the node, and the master's point."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from volcut.history import Round
from volcut.plots import nodes
from volcut.plots.common import PURPLE, Style
from volcut.plots.lattice import Lattice
from volcut.plots.polygons import clipped, feasible_set
from volcut.plots.scene import Line, Scene
from volcut.result import Result
from volcut_oracles.support.arrays import Array

_REACH = 12.0  # in steps of the lattice: a side of the relaxation this near joins the frame
_OPEN_SIDE = 1.5  # and the frame shows this much toward a side that does not
_MARGIN = 0.6  # so that no dot lies on the frame


class LatticeScene(Scene):
    _set_label = "relaxation"

    def __init__(self, result: Result, shown: Sequence[Round], limits: Any, contours: bool) -> None:
        super().__init__(result, shown, limits, contours)
        self._lattice = Lattice(self._probe, self._limits)
        lines = self._lattice.lines
        self._feasible = clipped(self._feasible, lines.normals, lines.offsets)  # lazy code may cut only at whole points

    def _frame(self, shown: Sequence[Round]) -> Array:
        """Around the points of these rounds and the optimum, with the sides of the relaxation that are near."""
        points = [point for each in shown for point in (each.centre, each.x, *each.points)] + [self._history[-1].x]
        flat = np.reshape([point for point in points if point is not None and np.isfinite(point).all()], (-1, 2))
        flat = flat if len(flat) else self._probe.program.start[None, :2]
        core = np.c_[flat.min(axis=0), flat.max(axis=0)]
        is_integer = np.isin([0, 1], self._history.integers)[:, None]
        core = np.where(is_integer, np.c_[np.floor(core[:, 0].round(6)), np.ceil(core[:, 1].round(6))], core)
        sizes = np.maximum(np.diff(core), np.abs(core).max(axis=1, keepdims=True) / 4)
        steps = np.where(is_integer | (sizes == 0), 1.0, sizes) * [-1, 1]
        frame = core + _OPEN_SIDE * steps
        if len(corners := feasible_set(self._probe, core + _REACH * steps)):
            sides = np.c_[corners.min(axis=0), corners.max(axis=0)]
            distances = (sides - core) / steps
            frame = np.where(distances < 0.99 * _REACH, core + np.maximum(distances, 0.0) * steps, frame)
        widths = np.where(np.diff(frame) > 0, np.diff(frame), np.abs(steps))
        return np.asarray(frame + np.maximum(0.08 * widths, _MARGIN * is_integer) * [-1, 1])

    def draw(self, ax: Axes, each: Round) -> None:
        super().draw(ax, each)
        for axis in self._history.integers:
            (ax.xaxis, ax.yaxis)[axis].set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))

    def _draw_guides(self, ax: Axes, each: Round) -> None:
        self._lattice.draw(ax)
        for axis, _, end in nodes.branches(self._history, each):
            self._draw_line(ax, np.eye(2)[axis], end, color=PURPLE, linewidth=2, zorder=1.5, label="node's bound")
        program = self._probe.program
        if not program.levels:
            style = {"linestyle": ":", "color": "black", "linewidth": 1, "label": "as good as the best point"}
            self._draw_line(ax, program.cost, each.fun - program.constant, **style)

    def _draw_centre(self, ax: Axes, each: Round) -> None:
        marker, colour = ("D", "black") if each.number else ("s", PURPLE)
        style: Style = {"color": colour, "markerfacecolor": "none", "markersize": 8, "markeredgewidth": 1.4}
        ax.plot(*each.centre.ravel(), marker, label=nodes.point_label(each), **style)

    def _new_cuts(self, each: Round) -> list[Line]:
        return [self._line_of(cut, each) for cut in each.added]

    def _title(self, each: Round, cuts: str) -> list[str]:
        caption = "; ".join(filter(None, [nodes.outcome(self._history, each), cuts]))
        return [*nodes.heading(self._history, each), caption]
