"""Which of several cuts through one point are worth keeping."""

import numpy as np

from volcut_oracles.support.arrays import Array


def select_cuts(gram: Array, tau: float) -> Array:
    """Indices of cuts whose block M of `gram` has λmax(M) <= τ tr(M) / p, where p counts them.

    `gram` is BᵀH⁻¹B for cuts B of unit norm, best first. A cut that mostly repeats those before it fails.
    """
    chosen = [0]
    for candidate in range(1, len(gram)):
        block = gram[np.ix_([*chosen, candidate], [*chosen, candidate])]
        if len(block) <= tau or np.linalg.eigvalsh(block)[-1] <= tau * np.trace(block) / len(block):
            chosen.append(candidate)
    return np.array(chosen)
