"""Where to ask, given the centre. A cut is valid wherever it was taken, so any choice is safe.

The centre promises a fixed share of the volume, whatever the function. Two other points often do better:

- A point part of the way from the best point to the centre. Its cut lies nearer to the optimum. The
  share grows when the point turns out better than the best one, and shrinks when it does not. If the
  centre survives the cut, it is asked next.
- A quasi-Newton step from the best point, while the objective looks nearly quadratic between the points
  asked. It lowers the level cut quickly. Each time that it fails to, the wait for the next one grows.
"""

from enum import Enum, auto

import numpy as np

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.methods.frame import Frame
from volcut.methods.volumetric.barrier import Ellipsoid
from volcut.methods.volumetric.descent import Descent
from volcut.methods.volumetric.quasi_newton import SUFFICIENT_GAIN, QuasiNewton
from volcut_oracles.linalg.secants import Secants
from volcut_oracles.support.arrays import Array

_LEAST_SHARE = 0.2  # of the way to the centre; nearer to the best point, a cut removes too little
_LEAST_ROUGH_SHARE = 0.5  # the same among kinks, where the best point says less about the optimum
_MOST_SHARE = 0.8  # farther out, the centre itself would do as well
_LONGEST_WAIT = 4  # rounds between quasi-Newton steps, so that a turn to smoothness is soon noticed
_WORTHWHILE = 0.004  # the least gain, as a share of the gap, for which a quasi-Newton step is tried
_BOLDER = 1.2  # the factors on the share after a better point and after a worse one,
_MORE_TIMID = 0.85  # which balance when about half the points are better
_WORTHWHILE_AT_GOAL = 0.1  # the same as a share of the gap to prove, below which only the bound matters
_SMOOTH_SHARES = (0.2, 0.5)  # the range for a batch: near the best point if the objective is smooth,
_ROUGH_SHARES = (0.6, 1.0)  # and near the centre if not


class _Kind(Enum):
    CENTRE = auto()
    BETWEEN = auto()
    NEWTON = auto()


class Probes:
    def __init__(self, state: LoopState, frame: Frame, secants: Secants, may_descend: bool) -> None:
        self._state = state
        self._subspace = frame.subspace
        self._newton = QuasiNewton(state, frame, secants)
        self._descent = Descent(state, self._newton) if may_descend else None
        self._centre: Array | None = None
        self._kind = _Kind.CENTRE
        self._share = 0.5
        self._upper = np.inf
        self._promised = 0.0
        self._wait = self._waited = 0

    @property
    def has_descended(self) -> bool:
        return self._descent is not None and self._descent.has_stepped

    def descend(self) -> Proposal | None:
        """Take in the last answers. Returns a step that needs no recentring, if there is one."""
        if self._state.bracket.point is not None:
            self._learn()
        if step := self._descent.step() if self._descent else None:
            self._kind = _Kind.CENTRE
            self._centre = None
        return step

    def choose(self, centre: Array, estimate: float) -> Array:
        best = self._state.bracket.point
        last = self._centre
        self._centre = centre
        if best is None or last is None or (self._kind is not _Kind.NEWTON and not self._was_cut_off(last)):
            self._kind = _Kind.CENTRE
            return centre
        self._waited += 1
        if (
            self._newton.is_smooth
            and self._waited > self._wait
            and (point := self._worthwhile_step(best, estimate)) is not None
        ):
            self._kind = _Kind.NEWTON
            return point
        self._kind = _Kind.BETWEEN
        share = self._share if self._newton.is_smooth else max(self._share, _LEAST_ROUGH_SHARE)
        return best + share * (centre - best)

    def _learn(self) -> None:
        bracket = self._state.bracket
        gained = self._upper - bracket.upper
        self._upper = bracket.upper
        if self._kind is _Kind.NEWTON:
            self._wait = 0 if gained > SUFFICIENT_GAIN * self._promised else min(2 * self._wait + 1, _LONGEST_WAIT)
            self._waited = 0
        elif self._kind is _Kind.BETWEEN:
            self._share = min(max(self._share * (_BOLDER if gained > 0 else _MORE_TIMID), _LEAST_SHARE), _MOST_SHARE)
        for answer in self._state.pool.latest:
            self._newton.learn(answer)

    def _worthwhile_step(self, best: Array, estimate: float) -> Array | None:
        bracket = self._state.bracket
        point, self._promised = self._newton.step(best) or (None, 0.0)
        least = max(_WORTHWHILE_AT_GOAL * bracket.goal, _WORTHWHILE * (bracket.upper - estimate))
        return point if self._promised > least else None

    def _was_cut_off(self, centre: Array) -> bool:
        program = self._state.program
        if program.cost @ centre + program.constant >= self._state.bracket.upper:
            return True
        return any((answer.cuts.violations(centre) > 0).any() for answer in self._state.pool.latest)

    def spread(self, ellipsoid: Ellipsoid, count: int, rng: np.random.Generator) -> Array:
        """Points one or two ellipsoids from the centre, drawn toward the best point as a single probe is."""
        assert self._centre is not None
        best = self._state.bracket.point
        directions = rng.standard_normal((count, len(ellipsoid.r)))
        directions *= rng.uniform(1, 2, (count, 1)) / np.linalg.norm(directions, axis=1, keepdims=True)
        steps = np.array([self._subspace.direction(ellipsoid.direction(direction)) for direction in directions])
        if best is None:
            return self._centre + steps
        shares = np.linspace(*(_SMOOTH_SHARES if self._newton.is_smooth else _ROUGH_SHARES), count)[:, None]
        return best + shares * (self._centre - best) + np.sqrt(shares) * steps
