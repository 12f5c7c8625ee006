"""A last correction that keeps the answer inside every atom's domain.

A point may miss a domain by a rounding error and still be feasible. The modeling language would then
evaluate the objective to NaN.
"""

import numpy as np
import scipy.sparse.linalg

from volcut_oracles.arrays import EPSILON, Array
from volcut_oracles.cones import Orthant
from volcut_oracles.program import Program

_ATTEMPTS = 6
_LARGEST_MOVE = 1e-9
_MOST_ROWS = 2000


def pull_inside(program: Program, z: Array) -> Array:
    """A point next to z at which each domain holds with a margin of a few roundings, or else z."""
    domains = [b for b in program.blocks if b.is_domain and b.cone == Orthant()]
    x = z[: program.n]
    movable = (x > program.lower[: program.n]) & (x < program.upper[: program.n])
    for attempt in range(_ATTEMPTS):
        tape, moved = program.tape(x), False
        for block in domains:
            values = tape.value(block.linear)
            rows = np.flatnonzero(values < _LARGEST_MOVE)[:_MOST_ROWS]
            if not len(rows):
                continue
            gradients = scipy.sparse.csr_array(
                tape.pullback(block.linear, program.weights(block, rows, np.ones((len(rows), 1))))
            )
            margins = 4 * EPSILON * (abs(gradients) @ np.abs(x))
            if (values[rows] < margins).any():
                wanted = np.maximum(2.0 ** (attempt + 1) * margins - values[rows], 0.0)
                x = x.copy()
                x[movable] += scipy.sparse.linalg.lsqr(gradients[:, movable], wanted)[0]
                x, moved = np.clip(x, program.lower[: program.n], program.upper[: program.n]), True
                break
        if not moved:
            near = np.abs(x - z[: program.n]).max(initial=0.0) <= _LARGEST_MOVE * (
                1 + np.abs(x).max(initial=0.0)
            )
            return x if near else z
    return z
