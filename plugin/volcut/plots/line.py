"""Kelley's piecewise linear model under a function of one variable."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from volcut.history import History, Probe, Round, TracedCut
from volcut.plots import nodes
from volcut.plots.common import (
    BEST_POINT,
    BLUE,
    FEASIBLE_POINT,
    OTHER_POINT,
    PURPLE,
    SKY,
    VERMILION,
    Style,
    as_text,
    axes_or_new,
    history_of,
    probe_in,
    round_of,
)
from volcut.plots.lattice import Lines, whole_values
from volcut.result import Result
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.user_code import reraises

_POINTS = 301
_LATTICE_MARGIN = 1.5  # so that the whole values next to the points show


def _frame(probe: Probe, so_far: Sequence[Round], following: Array) -> tuple[float, float]:
    points = np.concatenate([following, *(each.points.ravel() for each in so_far)])
    if probe.integers:
        points = np.r_[points, [each.centre.item() for each in so_far if nodes.has_point(each)]]
    points = points if len(points) else probe.program.start[:1]
    margin = max(0.1 * np.ptp(points), _LATTICE_MARGIN * len(probe.integers)) or 1.0
    beyond = 0.3 * len(probe.integers)  # or a whole value on a bound would be half hidden
    low, high = probe.program.lower[0] - beyond, probe.program.upper[0] + beyond
    return max(points.min() - margin, low), min(points.max() + margin, high)


def _draw_integers(ax: Axes, history: History, last: Round, probe: Probe, x: Array, model: Array) -> None:
    """The whole values on the objective's curve, the node, the master's point and the incumbent."""
    sign = -1 if history.maximises else 1
    if (whole := whole_values(x[0], x[-1])) is not None:
        whole = whole[(whole >= probe.program.lower[0]) & (whole <= probe.program.upper[0])]
        heights = sign * np.array([probe.ask(np.array([point]))[0] for point in whole])
        low, high = Lines(probe, 0, x[[0, -1]], is_whole=True).feasible_part(np.zeros(1))
        is_feasible = (whole >= low) & (whole <= high)
        ax.plot(whole[~is_feasible], heights[~is_feasible], markersize=5, **OTHER_POINT)
        ax.plot(whole[is_feasible], heights[is_feasible], markersize=5, **FEASIBLE_POINT)
    if nodes.branches(history, last):
        ax.axvspan(*np.clip(nodes.node_bounds(last)[0], x[0], x[-1]), color=SKY, alpha=0.3, label="node")
    if nodes.has_point(last):
        centre = last.centre.item()
        height = last.estimate if np.isfinite(last.estimate) else np.interp(centre, x, model)
        ax.plot(centre, sign * height, "D", color=VERMILION, label=nodes.point_label(last))
    if last.x is not None:
        ax.plot(last.x.item(), sign * last.fun, **BEST_POINT)
    ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.set_title(as_text("\n".join(filter(None, [*nodes.heading(history, last), nodes.outcome(history, last)]))))


def _draw_walls(ax: Axes, walls: Sequence[TracedCut], refused: Array, x: Array) -> None:
    """The cuts on the feasible set, what they exclude, and on the axis the points that have no value."""
    rows = np.array([(cut.normal.item(), cut.offset) for cut in walls if cut.normal is not None and cut.normal.any()])
    along = ax.get_xaxis_transform()
    if len(rows):
        edges = rows[:, 1] / rows[:, 0]
        ax.vlines(edges, 0, 1, PURPLE, transform=along, label="feasibility cuts")
        low, high = edges[rows[:, 0] < 0].max(initial=x[0]), edges[rows[:, 0] > 0].min(initial=x[-1])
        for span in ((x[0], low), (high, x[-1])):
            ax.axvspan(*span, color=PURPLE, alpha=0.15, linewidth=0)
    if len(refused := refused[(refused >= x[0]) & (refused <= x[-1])]):
        style: Style = {"color": "black", "markersize": 8, "clip_on": False, "label": "infeasible points"}
        ax.plot(refused, np.zeros(len(refused)), "X", transform=along, zorder=3, **style)


@reraises
def kelley_model(result: Result, round: int | None = None, ax: Axes | None = None, limits: Any = None) -> Axes:
    """The objective, its tangents after a round (by default the fourth), their envelope, and the feasibility cuts.

    `limits` is (low, high); by default the range of the points asked so far and the next one. An integer gets its
    lattice and its node.
    """
    history = history_of(result)
    probe = probe_in(result, 1)
    last = round_of(history, round, 4)
    so_far = history[: last.number - history[0].number + 1]
    dropped = set() if history.integers else {cut for each in so_far for cut in each.dropped}  # a tree recalls its cuts
    cuts = [cut for each in so_far for cut in each.added if cut not in dropped]
    tangents = [cut for cut in cuts if cut.on_objective]
    if not (tangents or history.integers or (cuts and probe.program.levels)):
        raise ValueError(f"By round {last.number} the objective has no cut. Only a nonlinear one has any.")
    asked = np.concatenate([each.points.ravel() for each in so_far])
    has_next = last.number < len(history) and not history.integers
    following = history[last.number].points.ravel()[:1] if has_next else np.zeros(0)
    limits = _frame(probe, so_far, following) if limits is None else limits
    if np.shape(limits) != (2,) or not limits[0] < limits[1]:
        raise ValueError(f"limits must be (low, high), but is {limits!r}.")
    ax = axes_or_new(ax)
    sign = -1 if history.maximises else 1
    x = np.linspace(limits[0], limits[1], _POINTS)
    inside = x[(x >= probe.program.lower[0]) & (x <= probe.program.upper[0])]
    values = np.array([probe.ask(np.array([point]))[0] for point in inside])
    lines = np.array([cut.normal.item() * x - cut.offset for cut in tangents]).reshape(-1, len(x))
    model = lines.max(axis=0, initial=-np.inf)
    heights = np.concatenate([each.values for each in so_far])
    ax.plot(inside, sign * values, color=BLUE, linewidth=2, label="objective")
    if tangents:
        ax.plot(x, sign * model, "--", color=VERMILION, linewidth=2, label="Kelley's model")
        ax.plot(x, sign * lines.T, color="0.7", linewidth=0.7, zorder=1)[0].set_label("cuts")
    marker = "x" if history.integers else "o"
    ax.plot(asked, sign * heights, marker, color="black", markersize=7 if history.integers else 5, label="query points")
    ax.set_title(f"round {last.number}")
    if history.integers:
        _draw_integers(ax, history, last, probe, x, model)
    else:
        _draw_walls(ax, [cut for cut in cuts if not cut.on_objective], asked[heights == np.inf], x)
    if len(following):
        height = np.interp(following, x, model) if tangents else probe.ask(following)[0]
        ax.plot(following, sign * height, "D", color=VERMILION, label="next query")
    # Beside a domain's edge the model can tower over the objective, so that alone sets the top.
    finite = values[np.isfinite(values)]
    low = model.min() if tangents else min(finite, default=0.0)
    high = finite.max(initial=low)
    margin = 0.08 * (high - low) or 1.0
    ax.set(
        xlim=limits,
        ylim=sorted([sign * (low - margin), sign * (high + margin)]),
        xlabel=as_text(history.names[0]),
        ylabel="objective",
    )
    ax.legend()
    return ax
