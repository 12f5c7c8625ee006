"""A tidier optimum: an exact vertex, a modest point among equally good ones, and variables exactly on their bounds.

Each candidate is only a guess. The oracle decides whether it replaces the incumbent.
"""

from collections.abc import Iterator

import numpy as np

from volcut.loop.loop import Loop
from volcut.loop.method import MANY_VARIABLES, SMALL_DATA
from volcut.proofs.multipliers import Proof
from volcut_oracles.linalg.least_moves import least_move
from volcut_oracles.oracle.program import Answer, Program
from volcut_oracles.support.arrays import Array, row_sizes

_VERTEX_STEPS = 30
_EXACT = 1e-13  # the relative gap of a vertex
_DIGITS = 1e-3  # the share of the required gap that a tidier point may always cost,
_VIOLATION_SHARE = 1e-2  # and the share of the feasibility tolerance
_HARMLESS = 1e-10  # a change of a row that needs no correction
_CORRECTION_STEPS = 60
_SHRINKING_STEPS = 10
_MODEST = 30.0  # a point of smaller entries is left as it is
_WORTH_SHRINKING = 0.2  # the share of its size below which a smaller optimum is preferred
_NEAR = (1e-4, 1e-7, 1e-10)  # distances from a bound, beside the variable's size, from bold to cautious


def polish(loop: Loop) -> None:
    state = loop.state
    if not (loop.method.uses_box or loop.method.is_interior):
        return  # it is at a vertex of the model itself
    cuts_say_all = loop.method.uses_box or not (state.program.levels or state.pool.kept_cones)
    if state.program.size < MANY_VARIABLES and cuts_say_all:
        _finish_at_vertex(loop)
        _shrink(loop)
    _move_onto_bounds(loop)


def _ask(loop: Loop, point: Array) -> Answer:
    (answer,) = loop.ask([point])
    return answer


def _incumbent(loop: Loop) -> Answer:
    assert loop.state.bracket.incumbent is not None
    return loop.state.bracket.incumbent


def _adopts(loop: Loop, point: Array) -> bool:
    """Take the point in the place of the incumbent, if it is as good."""
    bracket = loop.state.bracket
    before = _incumbent(loop)
    answer = _ask(loop, point)
    slack = max(abs(before.value - bracket.bound), _DIGITS * bracket.accuracy.required_gap(before.value))
    is_as_feasible = answer.violation <= max(before.violation, _VIOLATION_SHARE * bracket.feas_tol)
    is_as_good = answer.value - before.value <= slack and is_as_feasible and bracket.closes(answer)
    bracket.adopt(answer if is_as_good else before)
    return is_as_good


def _finish_at_vertex(loop: Loop) -> None:
    """On a piecewise linear model, a few steps of Kelley's method land on the exact vertex."""
    state = loop.state
    bracket = state.bracket
    unlifted = loop.oracle.unlifted
    is_cheap = not unlifted.graph.nodes or unlifted.entries < SMALL_DATA
    if not (loop.method.is_interior and unlifted.is_piecewise_linear and is_cheap and state.program.cost.any()):
        return
    for _ in range(_VERTEX_STEPS):
        if (vertex := loop.prover.prove_by_lp(state.pool.cuts)) is None:
            return
        answer = _ask(loop, vertex)
        is_exact = answer.value - bracket.bound <= _EXACT * (1 + abs(answer.value))
        if is_exact and answer.violation <= bracket.strict_tol and bracket.closes(answer):
            bracket.adopt(answer)
            return


def _shrink(loop: Loop) -> None:
    """Try the least point that the cuts allow at the incumbent's value, for as long as that is far smaller."""
    state = loop.state
    n = loop.oracle.unlifted.n
    for _ in range(_SHRINKING_STEPS):
        incumbent = _incumbent(loop)
        sizes = np.abs(incumbent.point[:n])
        if sizes.max(initial=0.0) <= _MODEST:
            return
        least = state.lps.least_point(state.pool.cuts, incumbent.value, n)
        if least is None or np.abs(least[:n]).sum() >= _WORTH_SHRINKING * sizes.sum() or _adopts(loop, least):
            return


def _move_onto_bounds(loop: Loop) -> None:
    state = loop.state
    assert state.bracket.proof is not None
    for point in _on_bounds(state.program, _incumbent(loop).point, state.bracket.proof, loop.oracle.unlifted.n):
        if _adopts(loop, point):
            return


def _on_bounds(program: Program, z: Array, proof: Proof, n: int) -> Iterator[Array]:
    """The point with those of its first n variables that are next to a bound put on it."""
    nearest = np.where(z - program.lower <= program.upper - z, program.lower, program.upper)
    distances = np.abs(z - nearest)
    sizes = np.maximum(np.abs(nearest), min(np.abs(z[:n]).max(initial=0.0), 1.0) or 1.0)
    count = 0
    for near in _NEAR:
        is_close = (distances < near * sizes) & (np.arange(len(z)) < n)
        moving = int((is_close & (distances > 0)).sum())
        if moving not in (0, count):
            count = moving
            yield _on_active_rows(proof, z, np.where(is_close, nearest, z), ~is_close, n)


def _on_active_rows(proof: Proof, z: Array, moved: Array, is_free: Array, n: int) -> Array:
    """Correct the free variables so that the constraints of the proof keep the values that they have at z."""
    rows = proof.cuts.normals[np.flatnonzero(row_sizes(proof.cuts.normals[:, n:]) == 0)]
    misses = rows @ (z - moved)
    if np.abs(misses).max(initial=0.0) <= _HARMLESS:
        return moved
    error = _HARMLESS / float(np.linalg.norm(misses))
    return moved + least_move(rows, misses, np.abs(z) * is_free, error, _CORRECTION_STEPS)
