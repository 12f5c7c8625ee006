"""A last correction that keeps the answer inside every atom's domain.

A point may miss a domain by a rounding error and still be feasible. The modeling language would then
evaluate the objective to NaN, or invert a singular matrix. Variables on a bound stay there; `open_domains`
moves those that must leave it.
"""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from volcut_oracles.cones import Orthant, Semidefinite
from volcut_oracles.graph.tape import Tape
from volcut_oracles.oracle.program import Program
from volcut_oracles.oracle.stages import Block
from volcut_oracles.support.arrays import EPSILON, Array, Matrix

ATTEMPTS = 6  # each doubles the margin, in case rounding undid the last
_LARGEST_MOVE = 1e-9  # beside the point's size: far below the tolerances, so the proof still holds
LEAST_EIGENVALUE = 1e-11  # beside a matrix's entries, so that a factorisation of it succeeds
_MOST_ROWS = 2000  # that one attempt corrects,
MOST_NUMBERS = 20_000_000  # and the numbers in their normals, to bound its memory
ROUNDINGS = 4 * EPSILON  # beside its terms, a margin that survives another order of summation


def is_near(x: Array, start: Array) -> bool:
    return bool(np.abs(x - start).max(initial=0.0) <= _LARGEST_MOVE * (1 + np.abs(x).max(initial=0.0)))


def _shortfalls(block: Block, tape: Tape, x: Array) -> tuple[Matrix, Array, Array] | None:
    """Where the domain is nearly tight: the gradients, the slacks, and the least slacks that are safe."""
    cone = block.cone
    points = tape.value(block.linear).reshape(block.count, -1)
    is_matrix = isinstance(cone, Semidefinite)
    inward = np.eye(round(cone.width**0.5)).ravel()
    size = np.abs(points).max() if is_matrix else 1.0
    found = cone.separate(points - _LARGEST_MOVE * size * inward, min(_MOST_ROWS, 1 + MOST_NUMBERS // cone.width))
    if found is None:
        return None
    gradients = sp.csr_array(tape.pullback(block.linear, block.weights(found)))
    slacks = cone.values(found, points)
    margins = ROUNDINGS * (abs(gradients) @ np.abs(x)) + is_matrix * LEAST_EIGENVALUE * size
    return (gradients, slacks, margins) if (slacks < margins).any() else None


def pull_inside(program: Program, z: Array) -> Array:
    """A point next to z at which each domain holds with a margin of a few roundings, or else z."""
    domains = [b for b in program.blocks if b.is_domain and isinstance(b.cone, Orthant | Semidefinite)]
    lower = program.lower[: program.n]
    upper = program.upper[: program.n]
    x = z[: program.n]
    movable = (x > lower) & (x < upper)
    for attempt in range(ATTEMPTS):
        tape = program.tape(x)
        short = next(filter(None, (_shortfalls(block, tape, x) for block in domains if not block.is_opaque)), None)
        if short is None:
            return x if is_near(x, z[: program.n]) else z
        gradients, slacks, margins = short
        step = np.zeros(len(x))
        step[movable] = scipy.sparse.linalg.lsqr(
            gradients[:, movable], np.maximum(2.0 ** (attempt + 1) * margins - slacks, 0.0)
        )[0]
        x = np.clip(x + step, lower, upper)
    return z
