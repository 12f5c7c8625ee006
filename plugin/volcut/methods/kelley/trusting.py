"""Kelley's method within a trust region, for a first stage, whose every call is a pass over all blocks.

The master may only move the linking variables so far from a centre. The centre goes to a point that proves better, and
the region grows where the cuts foretold the value well, and shrinks where they were far off.

Source: J. Linderoth and S. Wright, "Decomposition algorithms for stochastic programming on a computational grid",
Computational Optimization and Applications 24 (2003).
"""

from dataclasses import replace

import numpy as np

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.methods.kelley.practical import Kelley
from volcut_oracles.linalg.scaling import balancing_scales
from volcut_oracles.oracle.cuts import OBJECTIVE
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array, stack_rows

_FIRST_RADIUS = 0.03  # beside the typical entry of the start
_ORDINARY = 30.0  # a variable's unit within this factor of the others' is taken to be theirs
_ACCEPTED = 1e-4  # the share of the foretold gain with which a point becomes the centre
_GROWTHS = ((0.85, 4.0), (0.5, 2.0))  # and from which the region grows, with the factor
_LOSSES = ((2, 3.0), (3, 1.0))  # after so many points that are worse, one that loses so many foretold gains shrinks it
_SHRINKING = 2.0  # a point that is worse still brings cuts, and more would take many passes to undo
_WIDENING = 5.0  # where the region holds nothing better
_IDLE_ROUNDS = 10  # with a cut for each group in each round, the master would soon cost more than the pass
_MOST_MUTE_ROUNDS = 5  # in a row, in which a block has failed, and so gave neither a value nor a cut
_PRICE = 2.0  # of a violation, beside the largest multiplier that such a row has had
_NOISE = 1e-10  # of a reduced cost, beside its terms


class TrustingKelley(Kelley):
    def __init__(self, state: LoopState, linked: Array, min_radius: float | None = None, master: str = "HIGHS") -> None:
        """`linked` are the variables that the blocks read."""
        super().__init__(state, min_radius, master)
        self._linked = linked
        self._centre: Answer | None = None
        self._radii = np.full(len(linked), np.inf)
        self._foretold = np.inf
        """The master's value at the point that was asked last."""
        self._was_held = False
        self._losses = 0
        self._mute_rounds = 0
        self._price = 0.0
        self._seen: Answer | None = None

    @property
    def _most_idle(self) -> int:
        return max(_IDLE_ROUNDS, super()._most_idle // max(self.state.program.levels, 1) ** 2)

    @property
    def _limits(self) -> tuple[Array, Array]:
        lower, upper = (each.copy() for each in self.state.box.limits)
        if self._centre:
            linked = self._linked
            centre = np.clip(self._centre.point[linked], lower[linked], upper[linked])
            lower[linked] = np.maximum(lower[linked], centre - self._radii)
            upper[linked] = np.minimum(upper[linked], centre + self._radii)
        return lower, upper

    def _merit(self, answer: Answer) -> float:
        """Its value, and a price for its violations."""
        cuts = answer.cuts
        on_rows = np.array([origin.block != OBJECTIVE for origin in cuts.origins], dtype=bool)
        violations = np.maximum(cuts.violations(answer.point), 0.0) * cuts.scales
        return answer.value + self._price * float(violations[on_rows].sum())

    def _first_radii(self, point: Array) -> Array:
        """Alike in the units in which the rows and the first cuts are balanced."""
        pool = self.state.pool
        logs = np.log(balancing_scales(stack_rows([pool.equalities.normals, pool.cuts.normals]))[self._linked])
        logs -= np.median(logs)
        units = np.exp(logs * (np.abs(logs) > np.log(_ORDINARY)))
        sizes = np.abs(point[self._linked]) / units
        return _FIRST_RADIUS * units * np.median(sizes[sizes > 0]) if sizes.any() else np.full(len(units), np.inf)

    def _learn(self, answer: Answer) -> None:
        if self._centre is None:
            self._radii = self._first_radii(answer.point)
        if self._centre is None or (before := self._merit(self._centre)) == np.inf:
            self._centre = answer
            return
        share = (before - self._merit(answer)) / max(before - self._foretold, 1e-300)
        if share >= _ACCEPTED:
            self._centre, self._losses = answer, 0
            self._radii *= next((factor for least, factor in _GROWTHS if share >= least and self._was_held), 1.0)
        elif -np.inf < share < 0:
            self._losses += 1
            if any(self._losses >= count and -share > least for count, least in _LOSSES):
                move = np.abs(answer.point - self._centre.point)[self._linked]
                self._radii = np.where(np.isinf(self._radii), move.max(), self._radii)
                self._radii *= np.fmin((move / self._radii).max(), 1.0) / _SHRINKING
                self._losses = 0

    def _is_held(self, step: Proposal) -> bool:
        """Whether the region, and not the cuts or the box, keeps the master from a lower point, or from any."""
        lower, upper = self._limits
        box = self.state.box
        own_lower, own_upper = lower > box.lower, upper < box.upper
        if self._vertex is None:
            return step.point is None and bool((own_lower | own_upper).any())
        reduced, terms = self._reduced_costs(self._vertex)
        is_pressed = np.where(reduced > 0, own_lower, own_upper) & (np.abs(reduced) > _NOISE * terms)
        return bool(is_pressed.any())

    def _note_prices(self) -> None:
        if (found := self.multipliers()) is not None:
            pool = self.state.pool
            cuts, weights = found.cuts[pool.permanent :], found.weights[pool.permanent :]
            used = np.flatnonzero(weights)
            used = used[[cuts.origins[k].block != OBJECTIVE and cuts.tolerances[k] > 0 for k in used]]
            self._price = max(self._price, _PRICE * float((weights[used] / cuts[used].scales).max(initial=0.0)))

    def propose(self) -> Proposal:
        latest = self.state.pool.latest
        if latest and latest[0] is not self._seen:
            self._seen = latest[0]
            self._learn(min(latest, key=self._merit))
            is_mute = all(answer.value == np.inf and not len(answer.cuts) for answer in latest)
            self._mute_rounds = (self._mute_rounds + 1) * is_mute
        if self._mute_rounds > _MOST_MUTE_ROUNDS:
            return Proposal(None, -np.inf)
        while True:
            step = super().propose()
            self._foretold = step.estimate
            self._was_held = not step.pressed and self._is_held(step)
            self._note_prices()
            if not self._was_held or self.state.is_out_of_time:
                return step if not self._was_held else replace(step, estimate=-np.inf)
            assert self._centre is not None
            if step.point is not None and self._merit(self._centre) - step.estimate > self.state.bracket.goal / 2:
                return replace(step, estimate=-np.inf)
            self._radii = np.where(self._radii > 0, _WIDENING * self._radii, np.inf)
