"""Kelley's method within a trust region, for a first stage, whose every call is a pass over all blocks.

The master may only move the linking variables so far from a centre. The centre goes to a point that proves better, and
the region grows where the cuts foretold the value well, and shrinks where they were far off.

Source: J. Linderoth and S. Wright, "Decomposition algorithms for stochastic programming on a computational grid",
Computational Optimization and Applications 24 (2003).
"""

import os
from dataclasses import replace

import numpy as np

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.methods.kelley.practical import Kelley
from volcut_oracles.linalg.scaling import balancing_scales
from volcut_oracles.oracle.cuts import OBJECTIVE
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array, stack_rows

_FIRST_RADIUS = float(os.environ.get("R0", 0.05))  # beside the typical entry of the start
_ACCEPTED = 1e-4  # the share of the foretold gain with which a point becomes the centre,
_FORETOLD = 0.5  # and with which the region grows
_GROWTH = 2.0
_FAR_OFF = 3.0  # a loss of so many times the foretold gain shrinks the region, and so do this many smaller ones
_MOST_SHRINKING = 4.0
_WIDENING = 5.0  # where the region holds nothing better
_IDLE_ROUNDS = int(os.environ.get("ID", 10))
_PRICE = 2.0  # of a violation, beside the largest multiplier that such a row has had
_ON_FACE = 1e-9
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
        units = balancing_scales(stack_rows([pool.equalities.normals, pool.cuts.normals]))[self._linked]
        sizes = np.abs(point[self._linked]) / units
        return _FIRST_RADIUS * units * np.median(sizes[sizes > 0]) if sizes.any() else np.full(len(units), np.inf)

    def _learn(self, answer: Answer) -> None:
        if self._centre is None:
            self._centre, self._radii = answer, self._first_radii(answer.point)
            return
        before = self._merit(self._centre)
        if before == np.inf:
            self._centre = answer
            return
        share = (before - self._merit(answer)) / max(before - self._foretold, 1e-300)
        move = np.abs(answer.point - self._centre.point)[self._linked]
        if share >= _ACCEPTED:
            self._centre, self._losses = answer, 0
            self._radii *= _GROWTH if share >= _FORETOLD and self._was_held else 1.0
        elif np.isfinite(share):
            self._losses += share < 0
            if share < -_FAR_OFF or (self._losses >= _FAR_OFF and share < -1):
                if np.isinf(self._radii).any():
                    self._radii[:] = move.max()
                self._radii *= min((move / self._radii).max(), 1.0) / min(-share, _MOST_SHRINKING)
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
