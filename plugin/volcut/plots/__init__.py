"""Pictures of a solve that was run with `history=True`. Each takes and returns Matplotlib axes."""

try:
    import matplotlib  # noqa: F401
except ModuleNotFoundError as error:
    raise ModuleNotFoundError(
        'volcut.plots needs Matplotlib. In VOLCUT\'s source folder, run: pip install ".[plot]"', name=error.name
    ) from error

from volcut.plots.line import kelley_model
from volcut.plots.plane import animate, still, strip
from volcut.plots.progress import bounds, compare, gap

__all__ = ["animate", "bounds", "compare", "gap", "kelley_model", "still", "strip"]
