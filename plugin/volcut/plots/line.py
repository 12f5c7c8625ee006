"""Kelley's piecewise linear model under a function of one variable."""

from typing import Any

import numpy as np
from matplotlib.axes import Axes

from volcut.plots.common import BLUE, VERMILION, as_text, axes_or_new, history_of, probe_in, round_of
from volcut.result import Result

_POINTS = 301


def kelley_model(result: Result, round: int | None = None, ax: Axes | None = None, limits: Any = None) -> Axes:
    """The objective, its tangents after a round (by default the fourth), and their envelope.

    `limits` is (low, high); by default the range of the points asked so far.
    """
    history = history_of(result)
    probe = probe_in(history, 1)
    last = round_of(history, round, 4)
    so_far = history[: last.number]
    dropped = {cut for each in so_far for cut in each.dropped}
    tangents = [cut for each in so_far for cut in each.added if cut.on_objective and cut not in dropped]
    if not tangents:
        raise ValueError(f"By round {last.number} the objective has no cut. Only a nonlinear one has any.")
    asked = np.concatenate([each.points.ravel() for each in so_far])
    if limits is None:
        margin = 0.1 * np.ptp(asked) or 1.0
        limits = max(asked.min() - margin, probe.program.lower[0]), min(asked.max() + margin, probe.program.upper[0])
    if np.shape(limits) != (2,) or not limits[0] < limits[1]:
        raise ValueError(f"limits must be (low, high), but is {limits!r}.")
    ax = axes_or_new(ax)
    sign = -1 if history.maximises else 1
    x = np.linspace(limits[0], limits[1], _POINTS)
    inside = x[(x >= probe.program.lower[0]) & (x <= probe.program.upper[0])]
    values = np.array([probe.ask(np.array([point]))[0] for point in inside])
    lines = np.array([cut.normal.item() * x - cut.offset for cut in tangents])
    model = lines.max(axis=0)
    heights = np.concatenate([each.values for each in so_far])
    ax.plot(inside, sign * values, color=BLUE, linewidth=2, label="objective")
    ax.plot(x, sign * model, "--", color=VERMILION, linewidth=2, label="Kelley's model")
    ax.plot(asked, sign * heights, "o", color="black", markersize=5, label="query points")
    if last.number < len(history):
        following = history[last.number].points.ravel()[0]
        ax.plot(following, sign * np.interp(following, x, model), "D", color=VERMILION, label="next query")
    # Beside a domain's edge the model can tower over the objective, so that alone sets the top.
    low = model.min()
    high = values[np.isfinite(values)].max(initial=model.min())
    margin = 0.08 * (high - low) or 1.0
    ax.set(
        xlim=limits,
        ylim=sorted([sign * (low - margin), sign * (high + margin)]),
        xlabel=as_text(history.names[0]),
        ylabel="objective",
        title=f"round {last.number}",
    )
    ax.plot(x, sign * lines.T, color="0.7", linewidth=0.7, zorder=1)[0].set_label("cuts")
    ax.legend()
    return ax
