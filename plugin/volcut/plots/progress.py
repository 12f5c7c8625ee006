"""Bounds and gaps, for models of any size."""

from collections.abc import Mapping, Sequence

import numpy as np
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator

from volcut.history import History
from volcut.options import one_of, require
from volcut.plots.common import BLUE, GREEN, ORANGE, PURPLE, SKY, VERMILION, as_text, axes_or_new, history_of, is_search
from volcut.result import Result
from volcut_oracles.support.arrays import Array

_CLOCKS = {
    "calls": ("oracle_calls", "oracle calls"),
    "rounds": ("number", "rounds"),
    "seconds": ("seconds", "seconds"),
    "nodes": ("nodes", "nodes"),
}
_STYLES = [(BLUE, "-"), (VERMILION, "--"), (GREEN, "-."), (PURPLE, ":"), (ORANGE, "-"), (SKY, "--"), ("black", "-.")]
_GAP = "volcut-gap"  # marks the lines that `gap` drew
_LEAST_GAP = 1e-12  # or an exact end would take up the axis


def _history(result: Result, against: str) -> History:
    history = history_of(result)
    require("against", against, one_of(tuple(_CLOCKS)))
    if against == "nodes" and not is_search(history):
        raise ValueError("Only a model with integers has nodes. Draw this one against 'calls', 'rounds' or 'seconds'.")
    return history


def _clock(ax: Axes, history: History, against: str) -> Array:
    field, label = _CLOCKS[against]
    ax.set_xlabel(label)
    if against != "seconds":
        ax.xaxis.set_major_locator(MaxNLocator("auto", integer=True, min_n_ticks=1))
    ax.grid(visible=True, color="0.9")
    return np.array([getattr(each, field) for each in history])


def _series(history: History) -> tuple[Array, Array]:
    """The best value, and the best bound so far.

    An estimate counts unless a wider box later refuted it. With integers none does, since it is about one node.
    """
    best = np.array([each.fun for each in history])
    estimates = np.array([each.estimate for each in history])
    estimates[(estimates > best.min()) | is_search(history)] = -np.inf
    proved = [each.lower_bound for each in history]
    bound = np.maximum.accumulate(np.maximum(estimates, proved))
    return best, np.where(bound < np.inf, bound, np.nan)


def bounds(result: Result, ax: Axes | None = None, against: str = "calls") -> Axes:
    """The best value and the bound, in the sense of the user's objective, against calls, rounds, seconds or nodes."""
    history = _history(result, against)
    ax = axes_or_new(ax)
    sign = -1 if history.maximises else 1
    clock = _clock(ax, history, against)
    (best, bound) = _series(history)
    proved = np.array([each.lower_bound for each in history])
    (line,) = ax.plot(clock, sign * best, color=BLUE, drawstyle="steps-post", label="best value")
    if is_search(history):  # incumbents are few, and the last may come in the last round
        line.set(marker="o", markersize=7, markevery=np.flatnonzero(best < np.r_[np.inf, best[:-1]]).tolist())
    ax.plot(clock, sign * bound, "--", color=VERMILION, drawstyle="steps-post", label="bound from the cuts")
    risen = proved > np.r_[-np.inf, proved[:-1]]
    ax.plot(clock[risen], sign * proved[risen], "^", color="black", markersize=4, label="proved bound")
    if len(shown := np.flatnonzero(np.isfinite(best - bound))):
        # The first bounds are often far off, and would flatten the rest.
        first = shown[0 if is_search(history) else min(len(shown) // 10, 10)]
        low, high = sorted(sign * np.array([bound[first], best[first]]))
        if high > low:
            ax.set_ylim(low - 0.25 * (high - low), high + 0.25 * (high - low))
    if not np.isfinite([best, bound]).any():
        ax.text(0.5, 0.3, "no feasible point and no bound", transform=ax.transAxes, horizontalalignment="center")
    ax.set(ylabel="objective", title=f"{result.algorithm}: {result.status}")
    ax.legend()
    return ax


def _gap_legend(ax: Axes) -> None:
    """Matplotlib leaves out a label that starts with an underscore, so the texts are set afterwards."""
    gaps = [line for line in ax.lines if line.get_gid() == _GAP]
    handles = [*gaps, *(other for other in ax.get_legend_handles_labels()[0] if other not in gaps)]
    legend = ax.legend(handles, ["gap"] * len(handles), loc="upper right", fontsize="small")
    for text, handle in zip(legend.get_texts(), handles, strict=True):
        text.set_text(handle.get_label())


def gap(result: Result, ax: Axes | None = None, against: str = "calls", label: str | None = None) -> Axes:
    """The distance between the best value and the bound, on a log scale. Further calls add lines."""
    history = _history(result, against)
    ax = axes_or_new(ax)
    (best, bound) = _series(history)
    colour, style = _STYLES[len(ax.lines) % len(_STYLES)]
    gaps = np.maximum(best - bound, _LEAST_GAP)
    clock = _clock(ax, history, against)
    name = as_text(str(label or result.algorithm))
    ax.plot(clock, gaps, color=colour, linestyle=style, marker="o", markevery=[-1], markersize=4, label=name, gid=_GAP)
    if np.isfinite(gaps).any():
        ax.set_yscale("log")
    ax.set_ylabel("gap between best value and bound")
    _gap_legend(ax)
    return ax


def compare(results: Mapping[str, Result] | Sequence[Result], ax: Axes | None = None, against: str = "calls") -> Axes:
    """The gaps of several solves of one model, labelled by their keys or else by their methods."""
    labelled = list(results.items()) if isinstance(results, Mapping) else [(None, result) for result in results]
    for _, result in labelled:
        _history(result, against)
    ax = axes_or_new(ax)
    for label, result in labelled:
        gap(result, ax, against, None if label is None else str(label))
    return ax
