"""A quasi-Newton descent: steps with no recentring between them, which end with points around the optimum.

Centres gain a digit every few rounds; on a smooth objective these steps gain several. The cuts from around
the optimum then prove the bound. If the steps stop paying, the centres go on, with the cuts that were added.
"""

import numpy as np

from volcut.methods.base import Step
from volcut.methods.volumetric.quasi_newton import QuasiNewton
from volcut.search.state import Search
from volcut_oracles.arrays import Array

_LEAST_RUNS = 3  # more with many variables, where a centre costs far more than a step
_LONGEST_REST = 10
_MOST_MISSES = 3
_NOISE = 1e-15
_PROOF_SHARE = 0.25  # of the gap to prove


class Descent:
    def __init__(self, search: Search, newton: QuasiNewton) -> None:
        self._search = search
        self._newton = newton
        self._runs = self._steps_left = self._misses = self._rest = 0
        self._upper = np.inf
        self._promised = 0.0
        self._trust = 1.0
        self._surrounded: Array | None = None
        self.has_stepped = False

    def step(self) -> Step | None:
        """The next step, or the points that prove the bound, or nothing if it is the centre's turn."""
        search = self._search
        n = self._search.program.n
        self._rest -= 1
        surrounded = self._surrounded
        self._surrounded = None
        if surrounded is not None and not search.bracket.is_refining:
            # Nothing is proved. A second set of points knows the curvature from the first, and need not be as fine.
            return Step(
                surrounded, proof_points=self._newton.points_around(surrounded, _PROOF_SHARE * search.bracket.goal)
            )
        if search.bracket.point is None or not self._newton.is_smooth or search.pool.relaxation:
            return self._end()
        if self._steps_left:
            has_paid = self._upper - search.bracket.upper > 0.1 * self._promised
            self._misses, self._trust = (
                (0, min(2 * self._trust, 1.0)) if has_paid else (self._misses + 1, self._trust / 4)
            )
        elif self._runs < _LEAST_RUNS + n // 10 and self._rest < 0:
            self._steps_left = 5 * n + 20
            self._misses = 0
            self._trust = 1.0
        else:
            return None
        if self._misses >= _MOST_MISSES + n // 50 or (step := self._newton.step(search.bracket.point)) is None:
            return self._end()
        self.has_stepped = True
        return self._toward(search.bracket.point, *step)

    def _toward(self, best: Array, target: Array, promised: float) -> Step | None:
        search = self._search
        box = self._search.box
        point = target if self._trust == 1 else best + self._trust * (target - best)
        self._upper = search.bracket.upper
        self._promised = self._trust * promised
        if box.is_near_face(point, 0.03):
            if not (box.is_forecast and box.gives_way) or box.has_grown:
                return self._end()
            self._promised = -np.inf
            return Step(point, pressed=True)
        if promised <= max(
            search.bracket.final_goal / (20 * (search.program.n + 1) ** 2), _NOISE * abs(search.bracket.upper)
        ):
            self._end()
            self._surrounded = target
            return Step(
                target, proof_points=self._newton.points_around(target, _PROOF_SHARE * search.bracket.final_goal)
            )
        self._steps_left -= 1
        self._runs += not self._steps_left
        return Step(point)

    def _end(self) -> Step | None:
        if self._steps_left:
            self._steps_left = 0
            self._runs = self._runs + 1
            self._rest = min(self._search.program.n, _LONGEST_REST)
        return None
