"""A check, for models not proved convex, that no value ever lies below one of its function's tangents."""

from collections import defaultdict, deque
from dataclasses import dataclass

import numpy as np

from volcut_oracles.model import Model
from volcut_oracles.oracle.cuts import OBJECTIVE
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.support.arrays import Array, dense
from volcut_oracles.support.errors import NonconvexError, show_point

_REMEMBERED = 300


@dataclass(frozen=True)
class _Tangents:
    """Lower bounds `slopes @ x - offsets` on some rows of one block, taken at `point`."""

    point: Array
    rows: Array
    slopes: Array
    offsets: Array


class ConvexityWatch:
    def __init__(self, model: Model, program: Program) -> None:
        self._model = model
        self._program = program
        self._tangents: dict[int, deque[_Tangents]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))
        self._values: dict[int, deque[tuple[Array, Array]]] = defaultdict(lambda: deque(maxlen=_REMEMBERED))

    def check(self, answer: Answer) -> None:
        x = answer.point[: self._program.n]
        cuts = answer.cuts
        for block, values in answer.curved.items():
            self._compare(block, list(self._tangents[block]), [(x, values)])
        for origin, members in cuts.by_origin().items():
            if origin.block in answer.curved:
                scales = origin.scales[cuts.positions[members]]
                rows = origin.separation.index[cuts.positions[members]]
                slopes = dense(cuts.normals[members])[:, : len(x)] * scales[:, None]
                tangents = _Tangents(x, rows, slopes, cuts.offsets[members] * scales)
                self._compare(origin.block, [tangents], list(self._values[origin.block]))
                self._tangents[origin.block].append(tangents)
        for block, values in answer.curved.items():
            self._values[block].append((x, values))

    def _compare(self, block: int, tangents: list[_Tangents], samples: list[tuple[Array, Array]]) -> None:
        if not tangents or not samples:
            return
        rows, slopes, offsets = (
            np.concatenate([getattr(t, part) for t in tangents]) for part in ("rows", "slopes", "offsets")
        )
        points = np.array([x for x, _ in samples])
        values = np.array([values[rows] for _, values in samples])
        shortfalls = points @ slopes.T - offsets - values
        below = shortfalls > 1e-9 * (1 + np.abs(points) @ np.abs(slopes.T) + np.abs(offsets) + np.abs(values))
        if below.any():
            sample, cut = np.argwhere(below)[0]
            taken_at = tangents[np.searchsorted(np.cumsum([len(t.rows) for t in tangents]), cut, side="right")].point
            name = (
                self._model.objective_name()
                if block == OBJECTIVE
                else self._model.name(int(self._program.blocks[block].duals[rows[cut]]))
            )
            raise NonconvexError(
                f"{name} is not convex: at {show_point(points[sample])} it is {shortfalls[sample, cut]:.3g} on the "
                f"wrong side of its tangent from {show_point(taken_at)}. Use a solver for nonconvex models."
            )
