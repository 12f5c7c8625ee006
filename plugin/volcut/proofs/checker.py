"""Lower bounds and infeasibility, proved by multipliers on valid cuts.

For multipliers y >= 0 on `A z <= b` and ν on `E z = e`, let r = cost + Aᵀy + Eᵀν. Then every feasible z
has `cost @ z >= r @ z - y @ b - ν @ e`. Each entry of r must press on a true bound or vanish, where
"vanish" means that it is rounding error beside the terms that it is the sum of, or that rounding
in the multipliers explains it. Even then it is charged to the bound, over a distance that grows with its
share of those terms. The artificial box plays no part, and neither does the solver
that found the multipliers.
"""

from dataclasses import dataclass, replace

import numpy as np

from volcut_oracles.arrays import Array, column_sizes, scale_columns
from volcut_oracles.cuts import Cuts, join
from volcut_oracles.fixed_cuts import floor_cuts
from volcut_oracles.program import Program

_ROUNDING = 1e-13  # a residual this small beside its terms is charged over the variable's own size
_CANCELLATION = 1e-8  # one above this share is no rounding error, and must press on a bound
_SLIGHT = 1e-6  # a slope that is worth more of the rows is a true one, as that of log x is, whatever the blur
_OUTWEIGHS = 10.0  # a move that changes the rows by this many times all their terms is beyond a variable's size
_FAR = 1e6  # the distance over which the jitter of the multipliers is charged, in the same unit
_ROUNDING_ALLOWED = 0.1  # the share of a cut's worst rounding error by which a contradiction must exceed it


@dataclass(frozen=True)
class Multipliers:
    cuts: Cuts
    weights: Array
    equality_weights: Array
    magnitudes: Array | float = 0.0
    """Further size, for each variable, of terms that the cuts have summed up already."""
    blur: Array | float = 0.0
    """The same for what the cuts were rounded beside. It excuses a residual, and is no part of the bound."""


@dataclass(frozen=True, eq=False)
class Proof:
    """The rows that carry weight (equalities too), and what is left for the bounds to carry."""

    bound: float
    cuts: Cuts
    weights: Array
    reduced_costs: Array
    terms: float = 0.0
    """The size of what cancels in the bound, by which its rounding error goes."""
    is_plain: bool = True
    """Whether each residual presses on a bound or cancels among the rows, so that none needed another excuse."""


@dataclass(frozen=True)
class Checker:
    """In both checks, `near` is any point close to the answer. It only guards against cancellation."""

    program: Program
    equalities: Cuts

    def lower_bound(self, multipliers: Multipliers, near: Array, best: Array | float = 0.0) -> Proof:
        """The bound that these multipliers prove; -inf if none. A variable is at least as large as at `best`."""
        proof = self._check(self.program.cost, multipliers, near, np.maximum(np.abs(near), np.abs(best)))
        return replace(proof, bound=proof.bound + self.program.constant)

    def infeasibility(self, multipliers: Multipliers, near: Array, tolerance: float) -> Proof | None:
        """A proof that no point is feasible even within the tolerance, scaled to a contradiction of 0 >= 1."""
        proof = self._check(np.zeros(self.program.size), multipliers, near, np.abs(near))
        slack = tolerance * proof.cuts.tolerances + _ROUNDING_ALLOWED * proof.cuts.rounding(near)
        if not proof.bound > np.abs(proof.weights) @ slack:
            return None
        return Proof(np.inf, proof.cuts, proof.weights / proof.bound, proof.reduced_costs / proof.bound)

    def _jitter(self, multipliers: Multipliers, rows: Cuts, weights: Array, reduced: Array) -> Array:
        """How much of each residual a change of the multipliers by their rounding error could take away.

        A cut's multiplier cannot fall below zero. So a slope that no cut opposes is a true one, however small.
        """
        error = _ROUNDING * np.abs(weights).max(initial=0.0)
        opposing = scale_columns(multipliers.cuts.normals, -np.sign(reduced))
        sizes = np.maximum(column_sizes(opposing + abs(opposing)) / 2, column_sizes(self.equalities.normals))
        return np.asarray(error * sizes + np.minimum(np.abs(weights), error) @ abs(rows.normals))

    def _check(self, cost: Array, multipliers: Multipliers, near: Array, extents: Array) -> Proof:
        used = multipliers.weights > 0
        rows = join([multipliers.cuts[used], self.equalities])
        weights = np.concatenate([multipliers.weights[used], multipliers.equality_weights])
        reduced = cost + weights @ rows.normals
        visible = np.abs(cost) + np.abs(weights) @ abs(rows.normals)
        terms = visible + multipliers.magnitudes

        total = float(terms @ np.abs(near) + np.abs(weights) @ np.abs(rows.offsets))
        is_slight = np.abs(reduced) * extents <= _SLIGHT * total
        share = np.abs(reduced) / (terms + is_slight * multipliers.blur)
        horizon = np.where(share <= _CANCELLATION, np.maximum(1.0, share / _ROUNDING), np.inf)
        is_jitter = np.abs(reduced) <= self._jitter(multipliers, rows, weights, reduced)
        horizon = np.where(is_jitter, np.minimum(horizon, _FAR), horizon)

        # A variable's size is at least 1, unless a far smaller move already outweighs all that is in the rows.
        units = np.fmin(1.0, _OUTWEIGHS * total / terms) if total else 1.0
        reach = np.where(reduced > 0, near - self.program.lower, self.program.upper - near)
        is_plain = bool((np.isfinite(reach) | (np.abs(reduced) <= _CANCELLATION * visible)).all())
        reach = np.minimum(reach, horizon * np.maximum(units, extents))
        losses = np.abs(reduced) * np.where(reduced == 0, 0.0, reach)
        bound = cost @ near + weights @ rows.violations(near) - losses.sum()
        bound = float(np.nan_to_num(bound, nan=-np.inf, neginf=-np.inf))
        return Proof(bound, rows, weights, reduced, float(terms @ np.abs(near)), is_plain)


def floor_proof(unlifted: Program, program: Program) -> Proof:
    """The bound that needs no call: each atom of the objective at its least, and the rest left to the bounds.

    It holds for any `program` that reformulates the unlifted one.
    """
    floor = floor_cuts(unlifted)
    weights = floor.scales
    proof = Checker(unlifted, unlifted.no_cuts()).lower_bound(Multipliers(floor, weights, np.zeros(0)), unlifted.start)
    reduced_costs = np.pad(proof.reduced_costs[: unlifted.n], (0, program.size - unlifted.n))
    return Proof(proof.bound, program.no_cuts(), np.zeros(0), reduced_costs, proof.terms)
