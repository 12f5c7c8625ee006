"""The best point and the best bound, and whether they are good enough.

There are two standards. The *required* one is the user's tolerances, and decides the status. The *fine*
one is far tighter. When the user gave no `tol`, the loop goes on toward it for as long as that is cheap,
because a gap of 1e-6 leaves only three digits of a smooth optimum and of its duals.
"""

import numpy as np

from volcut.options import DEFAULT_TOL, Options
from volcut.proofs import Proof
from volcut.search import Search
from volcut_oracles.program import Answer

_FINE_GAP = 1e-11
_FINE_FEASIBILITY = 1e-11


class Scores:
    def __init__(self, options: Options) -> None:
        self._tol = options.tol or DEFAULT_TOL
        self.feas_tol = options.feas_tol
        self.strict_tol = min(options.feas_tol, _FINE_FEASIBILITY)
        self.strict: Answer | None = None
        """The lowest point that is feasible within `strict_tol`. The methods aim below it."""
        self.loose: Answer | None = None
        """The point within `feas_tol` that is nearest to the bound, or else the least infeasible one."""
        self.proof: Proof | None = None
        self._first_value = np.nan
        self.refines = False
        """Whether the loop will go on toward the fine standard."""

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
        if self.loose is None or self._rank(answer) <= self._rank(self.loose):
            self.loose = answer
        if answer.violation <= self.strict_tol and answer.value < (self.strict.value if self.strict else np.inf):
            self.strict = answer
        if np.isnan(self._first_value) and self.is_feasible(answer):
            self._first_value = answer.value

    def offer_proof(self, proof: Proof) -> None:
        if proof.bound > self.lower:
            self.proof = proof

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
        if not fine:
            return self._tol * max(1.0, abs(value))
        return _FINE_GAP * max(abs(value), min(max(1e-8, abs(self._first_value - value)), 1.0))

    def _closes(self, answer: Answer | None, fine: bool) -> bool:
        if answer is None or not self.is_feasible(answer):
            return False
        gap = answer.value - self.lower
        # A point that uses up the tolerance can lie below the optimum. That is an error like any other.
        return (gap if answer is self.strict else abs(gap)) <= self.goal(answer.value, fine)

    @property
    def is_proved(self) -> bool:
        return self._closes(self.strict, False) or self._closes(self.loose, False)

    @property
    def is_fine(self) -> bool:
        return self._closes(self.strict, True)

    @property
    def best(self) -> Answer | None:
        """The point to report."""
        if self.strict is None or self.loose is None or self.strict is self.loose or self._closes(self.strict, True):
            return self.strict or self.loose
        return min(self.strict, self.loose, key=self._rank)
