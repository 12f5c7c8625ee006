"""Pictures of a search in two variables: one round, several side by side, or a film."""

import re
from collections.abc import Iterable, Sequence
from typing import Any

import matplotlib.pyplot as plt
import numpy as np
from matplotlib.animation import FuncAnimation
from matplotlib.axes import Axes

from volcut.history import History, Round
from volcut.plots.common import axes_or_new, history_of, round_of
from volcut.plots.lattice_scene import LatticeScene
from volcut.plots.nodes import turning_points
from volcut.plots.scene import Scene
from volcut.result import Result
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.user_code import reraises

_PER_ROW = 3
_FRAMES = 20


def _scene(result: Result, shown: Sequence[Round], limits: Any, contours: bool) -> Scene:
    return (LatticeScene if history_of(result).integers else Scene)(result, shown, limits, contours)


def _chosen(history: History, rounds: Iterable[int] | None, count: int) -> list[Round]:
    if rounds is None:
        return turning_points(history, count) if history.integers else list(history[:count])
    numbers = list(rounds)
    if not numbers:
        raise ValueError("rounds is empty. Give the numbers of the rounds to draw, such as [1, 2, 5].")
    return [round_of(history, number, 1) for number in numbers]


def _legend(axes: Iterable[Axes]) -> tuple[list[Any], list[str]]:
    entries = {label: handle for ax in axes for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    return list(entries.values()), list(entries)


def _draw_with_legend(scene: Scene, ax: Axes, each: Round) -> None:
    scene.draw(ax, each)
    ax.legend(*_legend([ax]), loc="center left", bbox_to_anchor=(1.02, 0.5), fontsize="small", frameon=False)


@reraises
def still(
    result: Result, round: int | None = None, ax: Axes | None = None, limits: Any = None, contours: bool = True
) -> Axes:
    """One round, by default the fifth, or with integers the first.

    `contours=False` saves about 1,000 calls of the objective.
    """
    history = history_of(result)
    each = round_of(history, round, 0 if history.integers else 5)
    scene = _scene(result, [each], limits, contours)
    _draw_with_legend(scene, ax := axes_or_new(ax, (6.8, 4.8)), each)
    return ax


@reraises
def strip(
    result: Result, rounds: Iterable[int] | None = None, axes: Any = None, limits: Any = None, contours: bool = True
) -> Array:
    """Some rounds side by side in one frame, by default the first six. Returns an array of axes.

    With integers, the six are spread over the search.
    """
    history = history_of(result)
    shown = _chosen(history, rounds, 6 if axes is None else np.size(axes))
    scene = _scene(result, shown, limits, contours)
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


_SIGNS = {
    "minus": "−",
    "fast-backward": "|◀",
    "step-backward": "‹",
    "play fa-flip-horizontal": "◀",
    "pause": "‖",
    "play": "▶",
    "step-forward": "›",
    "fast-forward": "▶|",
    "plus": "+",
}


class _Film(FuncAnimation):
    def _repr_html_(self) -> str:
        """JavaScript plays the frames, so no video encoder is needed. Signs replace the icons from the web."""
        page = re.sub(r"<link [^>]*>", "", self.to_jshtml())
        return re.sub(r'<i class="fa fa-([^"]*)"></i>', lambda icon: _SIGNS.get(icon[1], icon[1]), page)


@reraises
def animate(
    result: Result,
    rounds: Iterable[int] | None = None,
    ax: Axes | None = None,
    limits: Any = None,
    contours: bool = True,
) -> FuncAnimation:
    """Rounds as frames, by default the first twenty. As a cell's last value it plays in Jupyter.

    With integers, the twenty are spread over the search.
    """
    history = history_of(result)
    shown = _chosen(history, rounds, _FRAMES)
    scene = _scene(result, shown, limits, contours)
    if ax is None:
        figure, ax = plt.subplots(figsize=(6.8, 4.8), dpi=80)
        figure.subplots_adjust(left=0.11, right=0.69, top=0.82)
        plt.close(figure)  # or a notebook would show an empty still beside the film
    stage = ax

    @reraises
    def frame(each: Round) -> list[Any]:
        stage.clear()
        _draw_with_legend(scene, stage, each)
        return []

    return _Film(stage.figure.figure, frame, shown, interval=700)
