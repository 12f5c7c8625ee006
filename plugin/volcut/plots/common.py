"""What all pictures share: colours, and the checks on their arguments."""

from typing import Any

import matplotlib.pyplot as plt
from matplotlib.axes import Axes

from volcut.history import History, Probe, Round, probe_of
from volcut.result import Result

# Okabe and Ito's colours, which stay apart for colour-blind readers. Lines differ in style as well.
BLUE = "#0072B2"
VERMILION = "#D55E00"
GREEN = "#009E73"
ORANGE = "#E69F00"
PURPLE = "#CC79A7"
SKY = "#56B4E9"

Style = dict[str, Any]
_MARK: Style = {"linestyle": "none", "marker": "o", "color": "black"}
BEST_POINT: Style = _MARK | {"marker": "*", "markerfacecolor": "none", "markersize": 14, "label": "best point"}
FEASIBLE_POINT: Style = _MARK | {"label": "feasible lattice point"}
OTHER_POINT: Style = _MARK | {"color": "0.5", "markerfacecolor": "white", "label": "other lattice point"}


def axes_or_new(ax: Axes | None, size: tuple[float, float] = (6.4, 4.2)) -> Axes:
    return plt.subplots(figsize=size, layout="constrained")[1] if ax is None else ax


def as_text(name: str) -> str:
    """A user's name, which Matplotlib must not read as mathematics between dollar signs."""
    return name.replace("$", r"\$")


def history_of(result: Result) -> History:
    if not isinstance(result, Result):
        raise TypeError(
            f"A picture takes a volcut.Result, not a {type(result).__name__}. In CVXPY that is "
            "problem.solver_stats.extra_stats, and in Pyomo results.volcut."
        )
    if result.history is None:
        raise ValueError("This result has no history. Solve again with the option history=True.")
    if not result.history:
        raise ValueError(f"The solve ended ({result.status}) before its first round, so there is nothing to draw.")
    return result.history


def is_search(history: History) -> bool:
    """The integers may be hidden ones, as those of a `FiniteSet` are."""
    return bool(history.integers or history[-1].nodes)


def probe_in(result: Result, variables: int) -> Probe:
    history = history_of(result)
    if len(history.names) != variables:
        raise ValueError(
            f"This picture is for models in {variables} of your variables, and this one has {len(history.names)}"
            f"{' in its first stage' if result.blocks else ''}. plots.bounds and plots.gap take any model."
        )
    if (probe := probe_of(history)) is None:
        if result.blocks:
            raise ValueError(
                "This first stage cannot be drawn. A pickle or a copy of a decomposed solve holds no blocks, so draw "
                "the result of the solve itself; and the first stage must have no hidden variables, such as that of "
                "cp.cvar. plots.bounds and plots.gap take any model."
            )
        if is_search(history):
            raise ValueError(
                "This model needs hidden variables, as a FiniteSet, an SOS or a product does, so it has no picture in "
                "its own. plots.bounds and plots.gap take any model."
            )
        raise ValueError(
            "This model has its data in parts, or an atom that needs hidden variables and is not among the native ones "
            "of docs/atoms.md. plots.bounds and plots.gap take any model."
        )
    return probe


def round_of(history: History, number: int | None, default: int) -> Round:
    """A search with integers may begin at round 0."""
    first, last = history[0].number, history[-1].number
    number = min(max(default, first), last) if number is None else number
    if number not in range(first, last + 1):
        raise ValueError(f"A round must be a number from {first} to {last}, but is {number!r}.")
    return history[int(number) - first]
