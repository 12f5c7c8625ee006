"""From a method's multipliers to a proof: the judge is asked, and asked again once they are corrected."""

from collections.abc import Callable
from dataclasses import dataclass, replace

import numpy as np

from volcut.proofs.corrections import Balance, corrected
from volcut.proofs.turning import trimmed, turned
from volcut.verify import bounds
from volcut.verify.certificate import Combination
from volcut_oracles.oracle.cuts import Cuts, join
from volcut_oracles.oracle.fixed_cuts import floor_cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, padded

BALANCED = 2e-15
"""Beside its terms, a dual residual that a method need not correct: it is well within what the judge calls flat."""

_WORTH_TURNING = 1e-7  # an imbalance that is larger is no error of the solver's
_MOST_TURNS = 12  # toward a singular multiplier, each takes away three quarters of the imbalance


@dataclass(frozen=True)
class Multipliers:
    cuts: Cuts
    weights: Array
    equality_weights: Array


@dataclass(frozen=True, eq=False)
class Proof:
    """The rows that carry weight (equalities too), and what is left for the bounds to carry."""

    bound: float
    cuts: Cuts
    weights: Array
    reduced_costs: Array
    evidence: Combination
    """For the judge."""


@dataclass(frozen=True)
class Bounder:
    """In both proofs, `near` is any point close to the answer."""

    program: Program
    equalities: Cuts
    deadline: float | None = np.inf
    """For the linear programs that correct multipliers; None if they are not worth their time."""

    def lower_bound(self, multipliers: Multipliers, near: Array) -> Proof:
        """The bound is -inf if they prove none."""
        return self._proof(self.program.cost, multipliers, near, bounds.lower_bound)

    def infeasibility(self, multipliers: Multipliers, near: Array, feas_tol: float) -> Proof | None:
        """Scaled to a contradiction of 0 >= 1."""
        no_cost = np.zeros(self.program.size)
        proof = self._proof(no_cost, multipliers, near, lambda each: bounds.contradiction(each, feas_tol))
        if not (size := proof.bound) > 0:
            return None
        return replace(proof, bound=np.inf, weights=proof.weights / size, reduced_costs=proof.reduced_costs / size)

    def _proof(
        self, cost: Array, multipliers: Multipliers, near: Array, judge: Callable[[Combination], bounds.Bound]
    ) -> Proof:
        """If the multipliers prove nothing, the same once more with their matrices trimmed."""
        proof = self._corrected(cost, multipliers, near, judge)
        if proof.bound > -np.inf:
            return proof
        given = Combination(self.program, multipliers.cuts, np.maximum(multipliers.weights, 0.0), near)
        if (rest := trimmed(given)) is None:
            return proof
        return self._corrected(cost, replace(multipliers, cuts=rest.cuts, weights=rest.weights), near, judge)

    def _corrected(
        self, cost: Array, multipliers: Multipliers, near: Array, judge: Callable[[Combination], bounds.Bound]
    ) -> Proof:
        count = len(multipliers.cuts)

        def judged(weights: Array) -> tuple[Combination, bounds.Bound]:
            is_used = weights[:count] > 0
            rows = join([multipliers.cuts if is_used.all() else multipliers.cuts[is_used], self.equalities])
            combination = Combination(self.program, rows, np.append(weights[:count][is_used], weights[count:]), near)
            return combination, judge(combination)

        weights = np.append(np.maximum(multipliers.weights, 0.0), multipliers.equality_weights)
        evidence, found = judged(weights)
        limits = self.program.lower, self.program.upper
        if Balance.imbalance(found, limits, near):
            rows = join([multipliers.cuts, self.equalities])
            is_equality = np.arange(len(rows)) >= count
            cancelled = found.terms - np.abs(cost) - np.abs(evidence.weights) @ abs(evidence.cuts.normals)
            balance = Balance(cost, rows.normals, rows.offsets, is_equality, limits, near, np.maximum(cancelled, 0.0))
            if (better := corrected(balance, weights, self.deadline)) is not None:
                evidence, found = max((evidence, found), judged(better), key=lambda each: each[1].value)
        latest, seen = evidence, found
        for _ in range(_MOST_TURNS):
            if not 0 < Balance.imbalance(seen, limits, near) <= _WORTH_TURNING:
                break
            if (moved := turned(latest, cost, seen)) is None:
                break
            latest, seen = moved, judge(moved)
        evidence, found = (latest, seen) if seen.value > found.value else (evidence, found)
        return Proof(found.value, evidence.cuts, evidence.weights, found.reduced_costs, evidence)


def floor_proof(unlifted: Program, program: Program) -> Proof:
    """The bound that needs no call: each atom of the objective at its least, and the rest left to the bounds.

    It holds for any `program` that reformulates the unlifted one.
    """
    floor = floor_cuts(unlifted)
    evidence = Combination(unlifted, floor, floor.scales, np.zeros(unlifted.size))
    found = bounds.lower_bound(evidence)
    reduced_costs = padded(found.reduced_costs[: unlifted.n], program.size)
    return Proof(found.value, program.no_cuts(), np.zeros(0), reduced_costs, evidence)
