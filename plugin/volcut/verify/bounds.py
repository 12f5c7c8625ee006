"""Lower bounds and contradictions from multipliers, with every error counted against the claim.

For multipliers y >= 0 on `A z <= b`, let r = cost + Aᵀy. Every feasible z has `cost @ z >= r @ z - y @ b`, however
poor y is. So each entry of r must press on a true bound of its variable, or else be no more than the rounding error of
the terms that it was summed from. Such an entry, and that error, are charged over the variable's range. No artificial
box plays a part, and neither does the solver that found y.

Source: A. Neumaier and O. Shcherbina, "Safe bounds in linear and mixed-integer linear programming", Math. Prog. 99
(2004).
"""

from typing import NamedTuple

import numpy as np

from volcut.verify.certificate import Combination
from volcut_oracles.cones import Zero
from volcut_oracles.oracle.cuts import ERROR, FLAT, OBJECTIVE
from volcut_oracles.oracle.duals import constraint_duals, price_of_violations
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, Matrix, weighted_sums

_OUTWEIGHS = 10.0  # a move that changes the rows by this many times all their terms is beyond a variable's size
_WIDEST = 1e3  # units; no more of a range is charged, or a loose bound would be worse than none
_HARMLESS = 0.25  # the share of `feas_tol` within which a contradiction must still hold
_OF_DATA = 0.1  # and the share of a violation that rounding may explain


class Bound(NamedTuple):
    value: float
    """-inf if the multipliers prove nothing."""
    reduced_costs: Array
    """Zero where they are rounding error."""
    terms: Array
    """For each reduced cost, the sizes of the terms that it is the sum of."""


def reach(near: Array, sizes: Array, lower: Array, upper: Array) -> Array:
    """The distance from `near` over which an error in a slope is charged: the range, or without one the size."""
    units = np.where(sizes > 0, np.minimum(sizes, 1.0), 1.0)
    ranges = np.maximum(upper - near, near - lower)
    return np.where(ranges < np.inf, np.minimum(ranges, np.maximum(sizes, _WIDEST * units)), sizes)


def safe_bound(
    cost: Array,
    normals: Matrix,
    offsets: Array,
    weights: Array,
    limits: tuple[Array, Array],
    near: Array,
    cancelled: Array | float = 0.0,
) -> Bound:
    """On `cost @ z`, within the limits and `normals @ z <= offsets`. A negative weight takes its row's other side.

    `cancelled` is what the oracle says of its own sums in the normals, added up with the same weights.
    """
    lower, upper = limits
    sums, sizes = weighted_sums(weights, normals)
    reduced = cost + sums
    terms = np.abs(cost) + sizes + cancelled
    is_pressed = np.abs(reduced) > FLAT * terms
    z = np.where(is_pressed, np.where(reduced > 0, lower, upper), np.minimum(np.maximum(near, lower), upper))
    if not np.isfinite(total := float(terms @ np.abs(z) + np.abs(weights) @ np.abs(offsets))):
        return Bound(-np.inf, reduced * is_pressed, terms)

    # A variable's size is at least 1, unless a far smaller move already outweighs all that is in the rows.
    sizes = np.maximum(np.abs(z), np.minimum(1.0, _OUTWEIGHS * total / np.maximum(terms, 1e-300)))
    doubts = np.where(is_pressed, 0.0, np.abs(reduced) + ERROR * terms)
    value = float(cost @ z + weights @ (normals @ z - offsets) - ERROR * total - doubts @ reach(z, sizes, lower, upper))
    return Bound(value if np.isfinite(value) else -np.inf, reduced * is_pressed, terms)


def safe_bounds(
    cost: Array,
    normals: Matrix,
    offsets: Array,
    weights: Array,
    limits: tuple[Array, Array],
    near: Array,
    starts: tuple[Array, Array],
) -> Array:
    """`safe_bound` for each block of a block diagonal problem, given the first row and the first column of each."""
    lower, upper = limits
    sums, sizes = weighted_sums(weights, normals)
    reduced = cost + sums
    terms = np.abs(cost) + sizes
    is_pressed = np.abs(reduced) > FLAT * terms
    z = np.where(is_pressed, np.where(reduced > 0, lower, upper), np.clip(near, lower, upper))
    is_open = ~np.isfinite(z)
    z[is_open] = 0.0
    doubts = np.where(is_pressed, 0.0, np.abs(reduced) + ERROR * terms)
    of_columns = cost * z - ERROR * terms * np.abs(z) - doubts * reach(z, np.maximum(np.abs(z), 1.0), lower, upper)
    of_rows = weights * (normals @ z - offsets) - ERROR * np.abs(weights * offsets)
    values = np.add.reduceat(of_rows, starts[0]) + np.add.reduceat(np.where(is_open, -np.inf, of_columns), starts[1])
    return np.where(np.isfinite(values), values, -np.inf)


def _is_two_sided(combination: Combination) -> bool:
    """Whether all rows with a negative multiplier are equalities."""
    blocks = {origin.block for origin in set(combination.cuts.origins[combination.weights < 0])}
    return all(block != OBJECTIVE and combination.program.blocks[block].cone == Zero() for block in blocks)


def _bound_on(cost: Array, combination: Combination) -> Bound:
    program, cuts, weights = combination.program, combination.cuts, combination.weights
    cancelled = np.zeros(program.size)
    for members, terms, scales in cuts.cancelled():
        cancelled[: program.n] += (np.abs(weights[members]) / scales) @ terms
    limits = program.lower, program.upper
    found = safe_bound(cost, cuts.normals, cuts.offsets, weights, limits, combination.near, cancelled)
    return found if _is_two_sided(combination) else found._replace(value=-np.inf)


def lower_bound(combination: Combination) -> Bound:
    program = combination.program
    found = _bound_on(program.cost, combination)
    return found._replace(value=found.value + program.constant)


def contradiction(combination: Combination, feas_tol: float) -> Bound:
    """A positive value c says that the constraints add up to 0 >= c, and that the tolerance cannot mend that."""
    cuts = combination.cuts
    found = _bound_on(np.zeros(combination.program.size), combination)
    slack = _HARMLESS * feas_tol * cuts.tolerances + _OF_DATA * cuts.rounding(combination.near)
    return found if found.value > np.abs(combination.weights) @ slack else found._replace(value=-np.inf)


def price(unlifted: Program, z: Array, combination: Combination) -> float:
    """About how much the objective gains at z by breaking constraints, at these multipliers."""
    program, cuts, weights = combination.program, combination.cuts, combination.weights
    duals = constraint_duals(program, cuts, weights, program.cost + weighted_sums(weights, cuts.normals)[0])
    return price_of_violations(unlifted, z, duals)
