"""Candidates for a tidier optimum. Each is only a guess: the oracle decides whether it replaces the point."""

from collections.abc import Iterator

import numpy as np
import scipy.sparse.linalg

from volcut import proofs
from volcut.search import Search
from volcut_oracles.arrays import Array, row_sizes, scale_columns

_NEAR = (1e-4, 1e-7, 1e-10)  # distances from a bound, beside the variable's size, from bold to cautious
_MODEST = 30.0  # a point of smaller entries is left as it is
_WORTH_SHRINKING = 0.2  # the share of its size below which a smaller optimum is preferred


def _on_active_rows(proof: proofs.Proof, z: Array, moved: Array, is_free: Array, n: int) -> Array:
    """Correct the free variables so that the constraints of the proof keep the values that they have at z."""
    rows = proof.cuts.normals[np.flatnonzero(row_sizes(proof.cuts.normals[:, n:]) == 0)]
    misses = rows @ (z - moved)
    if not misses.any():
        return moved
    weights = np.abs(z) * is_free
    step = scipy.sparse.linalg.lsqr(scale_columns(rows, weights), misses, atol=1e-12, btol=1e-12, iter_lim=200)[0]
    return moved + weights * step


def on_bounds(search: Search, z: Array, proof: proofs.Proof, n: int) -> Iterator[Array]:
    """The point with those of its first n variables that are next to a bound put on it."""
    program = search.program
    nearest = np.where(z - program.lower <= program.upper - z, program.lower, program.upper)
    distances = np.abs(z - nearest)
    sizes = np.maximum(np.abs(nearest), min(np.abs(z[:n]).max(initial=0.0), 1.0) or 1.0)
    count = 0
    for near in _NEAR:
        is_close = (distances < near * sizes) & (np.arange(len(z)) < n)
        if (moving := int((is_close & (distances > 0)).sum())) not in (0, count):
            count = moving
            yield _on_active_rows(proof, z, np.where(is_close, nearest, z), ~is_close, n)


def more_modest(search: Search, z: Array, value: float, n: int) -> Array | None:
    """The least point, in its first n entries, that the cuts allow at this value; None unless it is far smaller."""
    if np.abs(z[:n]).max(initial=0.0) <= _MODEST:
        return None
    least = proofs.least_point(search, value, n)
    is_smaller = least is not None and np.abs(least[:n]).sum() < _WORTH_SHRINKING * np.abs(z[:n]).sum()
    return least if is_smaller else None
