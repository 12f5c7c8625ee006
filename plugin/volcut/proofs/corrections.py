"""Multipliers that nearly balance the cost, corrected until they do so up to rounding.

A solver leaves reduced costs of the size of its tolerances. On a variable with no bound nearby, the judge takes those
for true slopes. Least squares first moves each multiplier in proportion to its size, under which one that should be
zero collapses. If that is not enough, rows without weight must join, and a linear program on the magnified residual
finds them: a step of iterative refinement.
"""

from dataclasses import dataclass

import numpy as np

from volcut.masters.base import Sides, Verdict
from volcut.masters.highs import HighsMaster
from volcut.verify.bounds import Bound
from volcut_oracles.linalg.least_moves import least_norm
from volcut_oracles.linalg.scaling import normalised
from volcut_oracles.oracle.cuts import FLAT
from volcut_oracles.support.arrays import Array, Matrix, column_sizes, row_sizes, scale_columns, scale_rows

Limits = tuple[Array, Array]
"""Lower and upper bounds."""

_FAR = 1e3  # times a variable's size: a bound this far away is as bad as none
_SLIGHT = 1e-6  # beside the largest multiplier's share of a column; a larger residual is a true slope
_BALANCED = FLAT / 2
_TIED = 1e-9  # beside its terms, a reduced cost that a correction could push onto its open side
_NEGLIGIBLE = 1e-13  # beside the largest, a multiplier that a solver meant to be zero
_COLLAPSED = 1e-3  # the share of itself below which a multiplier is taken to be on its way to zero
_GENTLE = 1e-6  # beside the largest multiplier; a larger change may cost much of the bound
_PASSES = 4
_REFINEMENTS = 3
_MOST_REFINED = 2_000_000  # entries of a linear program
_VISIBLE = 1e6  # a multiplier or a reduced cost this many times the residual cannot be used up by its correction


def _is_far(reduced: Array, limits: Limits, near: Array) -> Array:
    """Whether the bound that each reduced cost presses on is."""
    return np.asarray(np.abs(np.where(reduced > 0, *limits) - near) > _FAR * (1 + np.abs(near)))


def is_tied(reduced: Array, terms: Array, limits: Limits, near: Array) -> Array:
    """Which reduced costs a correction must leave at zero."""
    is_open = _is_far(reduced, limits, near) | (np.abs(reduced) <= _TIED * terms)
    return np.asarray(is_open & (limits[0] < limits[1]) & (terms > 0))


@dataclass(frozen=True)
class Balance:
    """The equations `cost + weights @ normals = 0`, but for what bounds carry. A row is `normals @ z <= offsets`."""

    cost: Array
    normals: Matrix
    offsets: Array
    is_equality: Array
    limits: Limits
    near: Array
    cancelled: Array | float = 0.0

    @staticmethod
    def imbalance(found: Bound, limits: Limits, near: Array) -> float:
        """The largest reduced cost with no bound nearby to press on, beside its terms; 0 if the judge sees none."""
        reduced = found.reduced_costs
        is_off = (reduced != 0) & _is_far(reduced, limits, near)
        return float((np.abs(reduced[is_off]) / found.terms[is_off]).max(initial=0.0))

    def residual(self, weights: Array) -> tuple[Array, Array, Array]:
        """The reduced costs, their terms, and which of them are off."""
        reduced = self.cost + weights @ self.normals
        terms = np.abs(self.cost) + np.abs(weights) @ abs(self.normals) + self.cancelled
        return reduced, terms, (np.abs(reduced) > _BALANCED * terms) & _is_far(reduced, self.limits, self.near)


def _in_proportion(balance: Balance, weights: Array) -> Array | None:
    for _ in range(_PASSES):
        reduced, terms, is_off = balance.residual(weights)
        if not is_off.any():
            return weights
        columns = np.flatnonzero(is_tied(reduced, terms, balance.limits, balance.near))
        used = np.flatnonzero(weights)
        shares = scale_columns(scale_rows(balance.normals[used][:, columns], np.abs(weights[used])), 1 / terms[columns])
        changes = least_norm(shares, -(reduced / terms)[columns]) * np.sign(weights[used])
        factors = 1 + changes
        is_kept = np.where(balance.is_equality[used], np.abs(factors), factors) > _COLLAPSED
        weights = weights.copy()
        weights[used] = np.where(is_kept, weights[used] + weights[used] * changes, 0.0)
    return None if balance.residual(weights)[2].any() else weights


def _refined(balance: Balance, weights: Array, deadline: float) -> Array | None:
    """The rows that keep their weight become equations, so that their multipliers may move either way."""
    lower, upper = balance.limits
    near = balance.near
    for _ in range(_REFINEMENTS):
        reduced, terms, is_off = balance.residual(weights)
        if not is_off.any():
            return weights
        columns = 1 / np.maximum(column_sizes(balance.normals), 1e-100)
        size = np.abs(reduced * columns)[is_off].max()
        is_carried = (np.abs(reduced * columns) > _VISIBLE * size) & (np.abs(reduced) > _BALANCED * terms)
        rows, factors = normalised(balance.normals, columns * ~(is_carried | (lower == upper)))
        is_held = balance.is_equality | (weights > _VISIBLE * size * factors)
        held = weights * is_held
        rest = np.where(is_off, reduced, 0.0) - (weights - held) @ balance.normals
        slacks = np.maximum(balance.offsets - balance.normals @ near, 0.0) * factors
        unit = slacks[~is_held].max(initial=0.0) or 1.0
        is_open = [_is_far(np.full(len(near), sign), balance.limits, near) & ~is_carried for sign in (1.0, -1.0)]
        sides = Sides(
            slacks[~is_held] / unit,
            np.zeros(is_held.sum()),
            np.where(is_open[0], -np.inf, 0.0),
            np.where(is_open[1], np.inf, 0.0),
        )
        master = HighsMaster(rows[is_held])
        master.add(rows[~is_held])
        vertex = master.solve(rest * columns * (is_open[0] | is_open[1]), sides, deadline)
        if vertex.verdict is not Verdict.SOLVED:
            return None
        weights = held
        weights[is_held] += vertex.equality_weights * factors[is_held]
        weights[~is_held] = vertex.weights * factors[~is_held]
        weights = np.where(balance.is_equality, weights, np.maximum(weights, 0.0))
        if (polished := _in_proportion(balance, weights)) is not None:
            return polished
    return None


def corrected(balance: Balance, weights: Array, deadline: float | None) -> Array | None:
    """None if they cannot be. With no deadline, no linear program is solved."""
    reduced, terms, is_off = balance.residual(weights)
    sizes = np.abs(weights) * row_sizes(balance.normals)
    if not np.isfinite(terms).all():
        return None
    reach = np.maximum(terms, sizes.max(initial=0.0) * column_sizes(balance.normals))
    if (np.abs(reduced) > _SLIGHT * reach)[is_off].any():
        return None
    cleaned = np.where(sizes > _NEGLIGIBLE * sizes.max(initial=0.0), weights, 0.0)
    if not balance.residual(cleaned)[2].any():
        return cleaned
    found = _in_proportion(balance, weights)
    is_gentle = (
        found is not None and (np.abs(found - weights) * row_sizes(balance.normals) <= _GENTLE * sizes.max()).all()
    )
    if is_gentle or deadline is None or balance.normals.size > _MOST_REFINED:
        return found
    refined = _refined(balance, weights, deadline)
    return found if refined is None else refined
