"""The best point and the best bound, and whether they are good enough.

There are two standards. The *required* one is the user's tolerances, and decides the status. The *fine*
one is far tighter. When the user gave no `tol`, the loop goes on toward it for as long as that is cheap,
because a gap of 1e-6 leaves only three digits of a smooth optimum and of its duals.
"""

from collections.abc import Callable
from functools import lru_cache

import numpy as np

from volcut.options import DEFAULT_TOL, Options
from volcut.proofs import Proof
from volcut.search import Search
from volcut_oracles.program import Answer

_FINE_GAP = 1e-11
_FINE_FEASIBILITY = 1e-11
_ZERO = 1e-9  # beside the objective's scale, a value this small counts as zero
_CANCELLATION = 1e-8  # the least scale, beside the terms that cancel in the objective


class Scores:
    def __init__(self, options: Options, absolute_gap: float, price: Callable[[Answer, Proof], float]) -> None:
        """`price` says how much a point gains by its violations, at the proof's multipliers."""
        self._tol, self._absolute_gap = options.tol, absolute_gap
        self._price = lru_cache(4)(price)
        self.feas_tol = options.feas_tol
        self.strict_tol = min(options.feas_tol, _FINE_FEASIBILITY)
        self.strict: Answer | None = None
        """The lowest point that is feasible within `strict_tol`. The methods aim below it."""
        self.loose: Answer | None = None
        """The point within `feas_tol` that is nearest to the bound, or else the least infeasible one."""
        self.proof: Proof | None = None
        self._first_value = np.nan
        self._lowest, self._highest = np.inf, -np.inf
        self._terms = 0.0
        self.is_exhausted = False
        """Whether rounding has ended the progress, so that the objective's scale must do as the gap's measure."""
        self.refines = False
        """Whether the loop will go on toward the fine standard."""

    @property
    def scale(self) -> float:
        """How much the objective varies, up to 1; more only where far larger terms cancel in it."""
        spread = self._highest - self._lowest
        return max(min(spread, 1.0) if spread > 0 else 0.0, _CANCELLATION * self._terms)

    def observe(self, low: float, high: float) -> None:
        """Values that the objective takes."""
        self._lowest, self._highest = min(self._lowest, low), max(self._highest, high)

    @property
    def lower(self) -> float:
        return self.proof.bound if self.proof else -np.inf

    @property
    def value(self) -> float:
        """The objective at the best point, if that is feasible."""
        return self.best.value if self.best and self.is_feasible(self.best) else np.inf

    def is_feasible(self, answer: Answer | None) -> bool:
        return answer is not None and answer.violation <= self.feas_tol and answer.value < np.inf

    def _rank(self, answer: Answer) -> tuple[bool, float]:
        if not self.is_feasible(answer):
            return True, answer.violation
        return False, abs(answer.value - self.lower) if np.isfinite(self.lower) else answer.value

    def offer(self, answer: Answer) -> None:
        if answer.value < np.inf:
            self.observe(answer.value, answer.value)
        if self.loose is None or self._rank(answer) <= self._rank(self.loose):
            self.loose = answer
        if answer.violation <= self.strict_tol and answer.value < (self.strict.value if self.strict else np.inf):
            self.strict = answer
        if np.isnan(self._first_value) and self.is_feasible(answer):
            self._first_value = answer.value

    def offer_proof(self, proof: Proof) -> None:
        if proof.bound > self.lower:
            self.proof = proof
            self._terms = proof.terms

    def loosen(self) -> None:
        """Give up the fine standard of feasibility."""
        self.strict_tol = self.feas_tol
        if self.loose:
            self.offer(self.loose)

    def publish(self, search: Search, fine: bool) -> None:
        if self.strict:
            search.best, search.upper = self.strict.point, self.strict.value
        value = self.value if self.value < np.inf else 0.0
        search.goal, search.is_refining = self.goal(value, fine), fine
        search.last_goal = self.goal(value, self.refines)

    def goal(self, value: float, fine: bool) -> float:
        """The gap to reach. The fine one shrinks with an objective of small scale."""
        size, scale = abs(value), self.scale
        if self._tol is not None:
            required = self._tol * max(1.0, size)
        elif self.is_exhausted:
            required = DEFAULT_TOL * max(size, scale)
        else:
            required = DEFAULT_TOL * size if size > _ZERO * scale else _ZERO * scale
        if fine:
            return min(required, _FINE_GAP * max(size, min(max(1e-8, abs(self._first_value - value)), 1.0)))
        return max(required, self._absolute_gap)

    def closes(self, answer: Answer | None, fine: bool = False) -> bool:
        if answer is None or self.proof is None or not self.is_feasible(answer):
            return False
        gap, goal = answer.value - self.lower, self.goal(answer.value, fine)
        if not answer.violation:
            return gap <= goal
        # A point that uses up the tolerance can lie below the optimum. That is an error like any other.
        required = self.goal(answer.value, False)
        return -required <= gap <= goal and self._price(answer, self.proof) <= required

    @property
    def is_proved(self) -> bool:
        return self.closes(self.strict, False) or self.closes(self.loose, False)

    @property
    def is_fine(self) -> bool:
        return self.closes(self.strict, True)

    @property
    def best(self) -> Answer | None:
        """The point to report."""
        if self.strict is None or self.loose is None or self.strict is self.loose or self.closes(self.strict, True):
            return self.strict or self.loose
        return min(self.strict, self.loose, key=lambda answer: (not self.closes(answer), self._rank(answer)))
