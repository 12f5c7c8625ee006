"""A quasi-Newton descent: steps with no recentring between them, which end with points around the optimum.

Centres gain a digit every few rounds; on a smooth objective these steps gain several. The cuts from around
the optimum then prove the bound. If the steps stop paying, the centres go on, with the cuts that were added.
"""

import numpy as np

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.methods.frame import NEAR_FACE
from volcut.methods.volumetric.quasi_newton import SUFFICIENT_GAIN, QuasiNewton
from volcut_oracles.support.arrays import Array

_LEAST_RUNS = 3  # more with many variables, where a centre costs far more than a step
_LONGEST_REST = 10  # rounds at the centres between two runs, in which the curvature is learnt anew
_MOST_MISSES = 3  # steps in a row that do not pay, after which a run ends
_NOISE = 1e-15  # a gain this small beside the value is rounding error
_PROOF_SHARE = 0.25  # of the gap to prove
_VARIABLES_A_RUN = 10  # so many variables earn one more run,
_VARIABLES_A_MISS = 50  # and so many one more miss
_STEPS_A_VARIABLE = 5  # BFGS needs a few steps for each direction that it must learn,
_LEAST_STEPS = 20  # and some to come near enough for a quadratic model
_BACKTRACK = 4  # the factor by which a step shrinks after a miss; it doubles after a success
_CONVERGED = 20  # the promised gain must be this many times (n + 1)² below the gap, for the simplex to surround it


class Descent:
    def __init__(self, state: LoopState, newton: QuasiNewton) -> None:
        self._state = state
        self._newton = newton
        self._runs = self._steps_left = self._misses = self._rest = 0
        self._upper = np.inf
        self._promised = 0.0
        self._trust = 1.0
        self._surrounded: Array | None = None
        self.has_stepped = False

    def step(self) -> Proposal | None:
        """The next step, or the points that prove the bound, or nothing if it is the centre's turn."""
        bracket = self._state.bracket
        n = self._state.program.n
        self._rest -= 1
        surrounded = self._surrounded
        self._surrounded = None
        if surrounded is not None and not bracket.is_refining:
            # Nothing is proved. A second set of points knows the curvature from the first, and need not be as fine.
            return Proposal(
                surrounded, proof_points=self._newton.points_around(surrounded, _PROOF_SHARE * bracket.goal)
            )
        if bracket.point is None or not self._newton.is_smooth or self._state.pool.relaxation:
            return self._end()
        if self._steps_left:
            has_paid = self._upper - bracket.upper > SUFFICIENT_GAIN * self._promised
            self._misses = 0 if has_paid else self._misses + 1
            self._trust = min(2 * self._trust, 1.0) if has_paid else self._trust / _BACKTRACK
        elif self._runs < _LEAST_RUNS + n // _VARIABLES_A_RUN and self._rest < 0:
            self._steps_left = _STEPS_A_VARIABLE * n + _LEAST_STEPS
            self._misses = 0
            self._trust = 1.0
        else:
            return None
        if self._misses >= _MOST_MISSES + n // _VARIABLES_A_MISS or (step := self._newton.step(bracket.point)) is None:
            return self._end()
        self.has_stepped = True
        return self._toward(bracket.point, *step)

    def _toward(self, best: Array, target: Array, promised: float) -> Proposal | None:
        box = self._state.box
        bracket = self._state.bracket
        point = target if self._trust == 1 else best + self._trust * (target - best)
        self._upper = bracket.upper
        self._promised = self._trust * promised
        if box.is_near_face(point, NEAR_FACE):
            if not (box.is_forecast and box.gives_way) or box.has_grown:
                return self._end()
            self._promised = -np.inf
            return Proposal(point, pressed=True)
        negligible = bracket.final_goal / (_CONVERGED * (self._state.program.n + 1) ** 2)
        if promised <= max(negligible, _NOISE * abs(bracket.upper)):
            self._end()
            self._surrounded = target
            return Proposal(target, proof_points=self._newton.points_around(target, _PROOF_SHARE * bracket.final_goal))
        self._steps_left -= 1
        self._runs += not self._steps_left
        return Proposal(point)

    def _end(self) -> Proposal | None:
        if self._steps_left:
            self._steps_left = 0
            self._runs += 1
            self._rest = min(self._state.program.n, _LONGEST_REST)
        return None
