"""A run of quasi-Newton steps with no recentring between them, which ends with a fence around the optimum.

Centres gain a digit every few rounds; on a smooth objective these steps gain several. The fence's cuts then
prove the bound. If the steps stop paying, the centres go on, with the cuts that the run has added.
"""

import numpy as np

from volcut.methods.base import Step
from volcut.methods.quasi_newton import QuasiNewton
from volcut.search import Search
from volcut_oracles.arrays import Array

_MOST_RUNS = 3
_MOST_MISSES = 3
_NOISE = 1e-15


class Sprint:
    def __init__(self, search: Search, newton: QuasiNewton) -> None:
        self._search, self._newton = search, newton
        self._runs = self._steps_left = self._misses = self._rest = 0
        self._upper, self._promised = np.inf, 0.0
        self._fenced: Array | None = None

    def step(self) -> Step | None:
        """The next step, or the fence, or nothing if it is the centre's turn."""
        search, n = self._search, self._search.program.n
        self._rest -= 1
        fenced, self._fenced = self._fenced, None
        if fenced is not None and not search.is_refining and search.last_goal < search.goal:
            # The fence proved nothing. A wider one is better conditioned.
            return Step(fenced, fence=self._newton.fence(fenced, 0.5 * search.goal))
        if search.best is None or not self._newton.is_smooth or search.relaxation:
            return self._end()
        if self._steps_left:
            self._misses = 0 if self._upper - search.upper > 0.1 * self._promised else self._misses + 1
        elif self._runs < _MOST_RUNS and self._rest < 0:
            self._steps_left, self._misses = 5 * n + 20, 0
        else:
            return None
        if self._misses >= _MOST_MISSES or (step := self._newton.step(search.best)) is None:
            return self._end()
        (point, self._promised), self._upper, search.has_hurried = step, search.upper, True
        if search.box.is_near_face(point, 0.03):
            if not (search.box.is_forecast and search.box.gives_way) or search.box.has_grown:
                return self._end()
            self._promised = -np.inf
            return Step(point, pressed=True)
        if self._promised <= max(search.last_goal / (10 * (n + 1) ** 2), _NOISE * abs(search.upper)):
            self._end()
            self._fenced = point
            return Step(point, fence=self._newton.fence(point, 0.5 * search.last_goal))
        self._steps_left -= 1
        self._runs += not self._steps_left
        return Step(point)

    def _end(self) -> Step | None:
        if self._steps_left:
            self._steps_left, self._runs, self._rest = 0, self._runs + 1, self._search.program.n
        return None
