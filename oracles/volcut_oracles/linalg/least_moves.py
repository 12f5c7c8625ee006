"""The least move that changes some rows by given amounts, or comes as near to that as it can.

A variable's `mobility` is the unit of its move, and 0 keeps it still. Rows count alike, whatever their scale.
"""

import numpy as np
import scipy.sparse as sp
import scipy.sparse.linalg

from volcut_oracles.support.arrays import Array, Matrix, normalised

_ROUGH = 1e-6  # the relative error of a move that is checked, and made again if it falls short
_DAMPING = 1e-14  # lets the rows depend on each other


def least_move(rows: Matrix, changes: Array, mobility: Array, error: float = _ROUGH, steps: int | None = None) -> Array:
    """By an iteration, which suits many or dense rows. It ends at this relative `error`, or after so many `steps`."""
    scaled, factors = normalised(rows, mobility)
    stationary = _ROUGH if steps is None else 0.0  # without a limit, rows that contradict each other must end it
    wanted = factors * changes
    size = 2.0 ** np.frexp(np.abs(wanted).max(initial=0.0))[1]  # LSQR takes a residual below 1e-16 for zero
    move = scipy.sparse.linalg.lsqr(scaled, wanted / size, atol=stationary, btol=error, iter_lim=steps)[0]
    return np.asarray(mobility * size * move)


def factored_least_move(rows: Matrix, changes: Array, mobility: Array) -> Array:
    """To full precision, for sparse rows. Along a chain of them, the iteration would take a step for each link."""
    rows = rows @ sp.diags_array(mobility)
    lengths = scipy.sparse.linalg.norm(rows, axis=1)
    factors = np.divide(1.0, lengths, out=np.zeros(len(lengths)), where=lengths > 0)
    scaled = sp.diags_array(factors) @ rows
    m, n = rows.shape
    system = sp.block_array([[sp.eye_array(n), scaled.T], [scaled, -_DAMPING * sp.eye_array(m)]], format="csc")
    return np.asarray(mobility * scipy.sparse.linalg.splu(system).solve(np.append(np.zeros(n), factors * changes))[:n])
