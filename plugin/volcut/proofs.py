"""Lower bounds and infeasibility, proved by multipliers on valid cuts.

For multipliers y >= 0 on `A z <= b` and ν on `E z = e`, let r = cost + Aᵀy + Eᵀν. Then every feasible z
has `cost @ z >= r @ z - y @ b - ν @ e`. Each entry of r must press on a true bound or vanish, where
"vanish" means that it is rounding error beside the terms that it is the sum of, or beside the largest
multiplier. Even then it is charged to the bound, over a distance that grows with its share of those
terms. The artificial box plays no part, and neither does the solver that found the multipliers.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from volcut.highs_master import HighsMaster
from volcut.linear_programs import Sides, Verdict, Vertex
from volcut.search import Search
from volcut_oracles.arrays import Array, Matrix, column_sizes, normalised, row_norms, row_sizes, scale_rows, stack_rows
from volcut_oracles.cuts import Cuts, join

_ROUNDING = 1e-13
_CANCELLATION = 1e-8
_FAR = 1e6


@dataclass(frozen=True)
class Multipliers:
    cuts: Cuts
    weights: Array
    equality_weights: Array
    magnitudes: Array | float = 0.0
    """Further size, for each variable, of terms that the cuts have summed up already."""


@dataclass(frozen=True, eq=False)
class Proof:
    """The rows that carry weight (equalities too), and what is left for the bounds to carry."""

    bound: float
    cuts: Cuts
    weights: Array
    reduced_costs: Array
    terms: float = 0.0
    """The size of what cancels in the bound, by which its rounding error goes."""


def _check(search: Search, cost: Array, multipliers: Multipliers, near: Array) -> Proof:
    program, used = search.program, multipliers.weights > 0
    rows = join([multipliers.cuts[used], search.equalities])
    weights = np.concatenate([multipliers.weights[used], multipliers.equality_weights])
    reduced = cost + weights @ rows.normals
    terms = np.abs(cost) + np.abs(weights) @ abs(rows.normals) + multipliers.magnitudes
    share = np.abs(reduced) / terms
    horizon = np.where(share <= _CANCELLATION, np.maximum(1.0, share / _ROUNDING), np.inf)
    jitter = (
        _ROUNDING
        * np.abs(weights).max(initial=0.0)
        * np.maximum(column_sizes(multipliers.cuts.normals), column_sizes(search.equalities.normals))
    )
    horizon = np.where(np.abs(reduced) <= jitter, np.minimum(horizon, _FAR), horizon)
    reach = np.where(reduced > 0, near - program.lower, program.upper - near)
    reach = np.minimum(reach, horizon * np.maximum(1.0, np.abs(near)))
    losses = np.abs(reduced) * np.where(reduced == 0, 0.0, reach)
    bound = cost @ near + weights @ rows.violations(near) - losses.sum()
    return Proof(
        float(np.nan_to_num(bound, nan=-np.inf, neginf=-np.inf)), rows, weights, reduced, float(terms @ np.abs(near))
    )


def lower_bound(search: Search, multipliers: Multipliers, near: Array) -> Proof:
    """The bound that these multipliers prove; -inf if none. `near` only guards against cancellation."""
    proof = _check(search, search.program.cost, multipliers, near)
    return replace(proof, bound=proof.bound + search.program.constant)


def first_multipliers(search: Search) -> Multipliers:
    """Those that need no call: the objective's floor, which leaves the rest to the bounds."""
    weights = np.array([origin.scales[0] for origin in search.floor.origins])
    return Multipliers(search.floor, weights, np.zeros(len(search.equalities)))


def infeasibility(search: Search, multipliers: Multipliers, near: Array, tolerance: float) -> Proof | None:
    """A proof that no point is feasible even within the tolerance, scaled to a contradiction of 0 >= 1."""
    proof = _check(search, np.zeros(search.program.size), multipliers, near)
    allowed = np.abs(proof.weights) @ (tolerance * proof.cuts.give + 0.1 * proof.cuts.rounding(near))
    if not proof.bound > allowed:
        return None
    return Proof(np.inf, proof.cuts, proof.weights / proof.bound, proof.reduced_costs / proof.bound)


def _solve(cost: Array, normals: Matrix, equalities: Matrix, sides: Sides, columns: Array, deadline: float) -> Vertex:
    """A linear program, solved in the variables z / columns."""
    visible = np.where((sides.lower == 0) & (sides.upper == 0), 0.0, columns)  # a fixed variable may be steep
    (rows, factors), (equality_rows, equality_factors) = (normalised(normals, visible), normalised(equalities, visible))
    master = HighsMaster(equality_rows)
    master.add(rows)
    scaled = Sides(
        sides.offsets * factors, sides.targets * equality_factors, sides.lower / columns, sides.upper / columns
    )
    return master.solve(cost * visible, scaled, deadline).unscaled(0 * cost, columns, factors, equality_factors)


def _local_units(cuts: Cuts, slacks: Array, near: Array) -> Array:
    """For each variable, about how far it can move before it meets one of the nearest cuts."""
    sizes = np.sort(np.abs(slacks[slacks != 0]))
    if not len(sizes):
        return np.ones(len(near))
    floor = max(sizes[min(len(near), len(sizes) // 2)], 1e-15 * np.abs(near).max(initial=0.0))
    steepness = column_sizes(scale_rows(cuts.normals, 1 / np.maximum(np.abs(slacks), floor)))
    return np.clip(1 / np.where(steepness > 0, steepness, 1 / floor), 1e-14, 1e14)


def lowest_vertex(search: Search, cuts: Cuts, near: Array, boxed: bool = False, local: bool = True) -> Vertex:
    """Minimise the cost over the cuts, in the true bounds or in the box."""
    limits = search.box if boxed else search.program
    sides = Sides(-cuts.violations(near), -search.equalities.violations(near), limits.lower - near, limits.upper - near)
    columns = _local_units(cuts, sides.offsets, near) if local else np.ones(len(near))
    vertex = _solve(search.program.cost, cuts.normals, search.equalities.normals, sides, columns, search.deadline)
    if vertex.verdict is not Verdict.SOLVED:
        return vertex
    return Vertex(vertex.verdict, near + vertex.point, vertex.weights, vertex.equality_weights)


def boxed_bound(search: Search, near: Array) -> float:
    """The least cost over the cuts within the box. It proves nothing, but tells when to try a proof."""
    vertex = lowest_vertex(search, search.cuts, near, boxed=True)
    if vertex.verdict is Verdict.SOLVED:
        return float(search.program.cost @ vertex.point) + search.program.constant
    return np.inf if vertex.verdict is Verdict.INFEASIBLE else -np.inf


def least_point(search: Search, level: float, n: int) -> Array | None:
    """The point of the cuts with a cost of at most `level` whose first n entries have the least absolute sum."""
    program, cuts, equalities = search.program, search.cuts, search.equalities
    axes, sizes = sp.eye_array(n, program.size), -sp.eye_array(n)
    rows = sp.csr_array(stack_rows([cuts.normals, program.cost[None]]))
    normals = sp.block_array([[rows, None], [axes, sizes], [-axes, sizes]], format="csr")
    tied = sp.hstack([sp.csr_array(equalities.normals), sp.csr_array((len(equalities), n))], format="csr")
    offsets = np.r_[cuts.offsets, level - program.constant, np.zeros(2 * n)]
    sides = Sides(
        offsets, equalities.offsets, np.r_[program.lower, np.zeros(n)], np.r_[program.upper, np.full(n, np.inf)]
    )
    cost = np.r_[np.zeros(program.size), np.ones(n)]
    vertex = _solve(cost, normals, tied, sides, np.ones(len(cost)), search.deadline)
    return vertex.point[: program.size] if vertex.verdict is Verdict.SOLVED else None


def deepest_point(
    search: Search, cuts: Cuts, near: Array, give: Array, unit: float, inside_box: bool = False
) -> tuple[float, Vertex]:
    """The least σ >= -unit for which `A z <= b + σ give` has a solution in the true bounds.

    Equalities give way too, at a high price. The multipliers of a positive σ are Farkas multipliers.
    With `inside_box`, the faces of the box count as cuts.
    """
    program, equalities, box = search.program, search.equalities, search.box
    faces = np.flatnonzero(inside_box & np.isfinite(box.radius) & (box.lower < box.upper))
    axes, elastic = sp.eye_array(program.size, format="csr")[faces], np.ones((len(equalities), 1))
    inward = -np.ones((len(faces), 1))
    normals = sp.block_array(
        [
            [sp.csr_array(cuts.normals), -give[:, None], np.zeros((len(cuts), 1))],
            [sp.csr_array(equalities.normals), 0 * elastic, -elastic],
            [-sp.csr_array(equalities.normals), 0 * elastic, -elastic],
            [axes, inward, 0 * inward],
            [-axes, inward, 0 * inward],
        ],
        format="csr",
    )
    misses = equalities.violations(near)
    offsets = np.r_[-cuts.violations(near), -misses, misses, (box.upper - near)[faces], (near - box.lower)[faces]]
    lower, upper = np.r_[program.lower - near, -unit, 0.0], np.r_[program.upper - near, np.inf, np.inf]
    cost, none = np.r_[np.zeros(program.size), 1.0, 1e3], sp.csr_array((0, program.size + 2))
    sides = Sides(offsets, np.zeros(0), lower, upper)
    vertex = _solve(
        cost, normals, none, sides, np.full(len(cost), min(unit, 1e-2 if inside_box else 1.0)), search.deadline
    )
    if vertex.verdict is not Verdict.SOLVED:
        return np.nan, vertex
    weights, above, below, _ = np.split(vertex.weights, len(cuts) + len(equalities) * np.arange(3))
    depth = vertex.point[-2] if vertex.point[-1] <= 1e-9 * min(unit, 1.0) else max(vertex.point[-2:])
    return float(depth), Vertex(vertex.verdict, near + vertex.point[:-2], weights, above - below)


def farkas(search: Search, cuts: Cuts, near: Array, tolerance: float) -> tuple[Proof | None, Array | None]:
    """A proof of infeasibility from the cuts, or else a point that they allow, or neither."""
    cuts = cuts[row_sizes(cuts.normals[:, search.program.n :]) == 0]
    for unit in (1.0, 1e-5):
        depth, vertex = deepest_point(search, cuts, near, np.ones(len(cuts)), unit)
        if vertex.verdict is Verdict.SOLVED:
            near = np.clip(vertex.point, search.program.lower, search.program.upper)
            if depth < -1e-8 * unit or (depth <= 0 and unit < 1):
                return None, near
            multipliers = Multipliers(cuts, vertex.weights, vertex.equality_weights)
            if proof := infeasibility(search, multipliers, near, tolerance):
                return proof, None
    return None, None


def holds_no_ball(search: Search, near: Array) -> bool:
    """Whether the cuts leave no room for a ball of radius `search.min_radius`."""
    assert search.min_radius is not None
    depth, _ = deepest_point(search, search.cuts, near, row_norms(search.cuts.normals), 2 * search.min_radius)
    return bool(-depth < search.min_radius)


def descending_ray(search: Search, cuts: Cuts, n: int, margins: Array | None = None) -> Array | None:
    """A direction of falling cost that no cut or bound opposes, with its first n entries at most 1.

    It is the steepest one, or else the one that leaves the most room to the cost and the `margins` cuts.
    """
    program = search.program
    reach = np.where(np.arange(program.size) < n, 1.0, 1e9)
    lower = np.append(np.where(np.isfinite(program.lower), 0.0, -reach), 0.0)
    upper = np.append(np.where(np.isfinite(program.upper), 0.0, reach), np.inf)
    slope = program.cost[None] / (np.abs(program.cost).max(initial=0.0) or 1.0)
    room = np.append(np.zeros(len(cuts)) if margins is None else margins, 1.0)
    normals = sp.hstack([sp.csr_array(stack_rows([cuts.normals, slope])), room[:, None]], format="csr")
    equalities = sp.hstack(
        [sp.csr_array(search.equalities.normals), np.zeros((len(search.equalities), 1))], format="csr"
    )
    sides = Sides(np.zeros(len(room)), np.zeros(len(search.equalities)), lower, upper)
    vertex = _solve(
        -np.eye(1, len(lower), program.size)[0], normals, equalities, sides, np.ones(len(lower)), search.deadline
    )
    return vertex.point[:-1] if vertex.verdict is Verdict.SOLVED and vertex.point[-1] > 1e-12 else None
