"""The incumbent above the optimum, the proved bound below it, and whether they are close enough."""

from collections.abc import Callable, Iterable
from functools import lru_cache

import numpy as np

from volcut.loop.state.accuracy import Accuracy
from volcut.proofs.multipliers import Proof
from volcut.verify.gap import Gap
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array

_STRICT_FEASIBILITY = 1e-11

Price = Callable[[Answer, Proof], float]
"""How much a point gains by its violations, at the proof's multipliers."""


class LoopBracket:
    """With one proof, and two standards of feasibility."""

    def __init__(self, accuracy: Accuracy, feas_tol: float, price: Price, will_refine: bool, cutoff: float) -> None:
        self.accuracy = accuracy
        self.feas_tol = feas_tol
        self.strict_tol = min(feas_tol, _STRICT_FEASIBILITY)
        self.will_refine = will_refine
        self.is_refining = False
        """Whether the answer is proved already, and the loop only goes on for more digits."""
        self.cutoff = cutoff
        """No value above this is of interest."""
        self.proof: Proof | None = None
        self.modest: Answer | None = None
        """The feasible point with the smallest entries, which is the best start for a ray."""
        self._is_exhausted = False
        self._price = lru_cache(4)(price)
        self._strict: Answer | None = None
        """The lowest point that is feasible within `strict_tol`."""
        self._loose: Answer | None = None
        """The point within `feas_tol` that is nearest to the bound, or else the least infeasible one."""
        self._update()

    def _update(self) -> None:
        self.point: Array | None = self._strict.point if self._strict else None
        """The best strictly feasible point. The methods aim below its value, `upper`."""
        self.upper = self._strict.value if self._strict else np.inf
        self.incumbent = self._choose_incumbent()
        """The point to report. It is infeasible if no other is known."""
        self.value = self.incumbent.value if self.incumbent and self.is_feasible(self.incumbent) else np.inf
        value = self.value if self.value < np.inf else None
        self.goal = self._gap_wanted(value, self.is_refining)
        """The gap at which the loop would stop."""
        self.final_goal = self._gap_wanted(value, self.will_refine)
        """The same, after any refinement."""

    def _choose_incumbent(self) -> Answer | None:
        strict = self._strict
        loose = self._loose
        if strict is None or loose is None or strict is loose or self.closes(strict, fine=True):
            return strict or loose
        return min(strict, loose, key=lambda answer: (not self.closes(answer), self._rank(answer)))

    def _rank(self, answer: Answer) -> tuple[bool, float]:
        if not self.is_feasible(answer):
            return True, answer.violation
        return False, abs(answer.value - self.bound) if np.isfinite(self.bound) else answer.value

    def _gap_wanted(self, value: float | None, fine: bool) -> float:
        return self.accuracy.fine_gap(value) if fine else self.accuracy.required_gap(value)

    def offer(self, answers: Iterable[Answer]) -> None:
        for answer in answers:
            self.accuracy.gap.scale.note_start(answer)
            if self.is_feasible(answer):
                self.accuracy.note_feasible(answer.value)
                self.modest = min(self.modest or answer, answer, key=lambda each: np.abs(each.point).max(initial=0.0))
            if self._loose is None or self._rank(answer) <= self._rank(self._loose):
                self._loose = answer
            if answer.violation <= self.strict_tol and answer.value < (self._strict.value if self._strict else np.inf):
                self._strict = answer
        self._update()

    def offer_proof(self, proof: Proof) -> None:
        if proof.bound > self.bound:
            self.proof = proof
            if self._strict and self._loose:
                self._loose = min(self._loose, self._strict, key=self._rank)
            self._update()

    def adopt(self, answer: Answer) -> None:
        """Report this point, whatever its rank."""
        self._strict = self._loose = answer
        self._update()

    def loosen(self) -> None:
        """Give up the strict standard of feasibility."""
        self.strict_tol = self.feas_tol
        self.offer([self._loose] if self._loose else [])

    def refine(self) -> None:
        self.is_refining = True
        self._update()

    def note_exhaustion(self) -> None:
        """Rounding has ended the progress, so any gap that the judge allows will have to do."""
        self._is_exhausted = True
        self._update()

    @property
    def bound(self) -> float:
        return self.proof.bound if self.proof else -np.inf

    @property
    def best(self) -> Array | None:
        return self.incumbent.point if self.incumbent and self.has_feasible_point else None

    @property
    def rule(self) -> Gap:
        return self.accuracy.gap

    @property
    def has_feasible_point(self) -> bool:
        return self.value < np.inf

    @property
    def least_violation(self) -> float:
        return self._loose.violation if self._loose else np.inf

    @property
    def is_proved(self) -> bool:
        return self.closes(self._strict) or self.closes(self._loose)

    @property
    def is_cut_off(self) -> bool:
        """Within the cutoff's own gap. That of a poor incumbent may be far wider."""
        return self.cutoff < np.inf and self.bound >= self.cutoff - self.accuracy.required_gap(self.cutoff)

    @property
    def is_fine(self) -> bool:
        return self.closes(self._strict, fine=True)

    def is_feasible(self, answer: Answer) -> bool:
        return answer.violation <= self.feas_tol and answer.value < np.inf

    def gap_to(self, bound: float) -> float:
        """From the best point, or the cutoff, to a bound. While refining, only a strictly feasible point counts."""
        gap = min(self.upper, self.cutoff) - bound if min(self.upper, self.cutoff) < np.inf else np.inf
        if not self.is_refining and self._loose and self.is_feasible(self._loose):
            return min(gap, abs(self._loose.value - bound))
        return gap

    def closes(self, answer: Answer | None, fine: bool = False) -> bool:
        """Whether the bound proves this point optimal."""
        if answer is None or self.proof is None or not self.is_feasible(answer):
            return False
        if fine and answer.value - self.bound > self.accuracy.fine_gap(answer.value):
            return False
        if not self._is_small(abs(answer.value - self.bound), answer):
            return False
        return not answer.violation or self._is_small(self._price(answer, self.proof), answer)

    def _is_small(self, difference: float, answer: Answer) -> bool:
        if self._is_exhausted:
            return self.accuracy.gap.admits(difference, answer)
        return difference <= self.accuracy.required_gap(answer.value)
