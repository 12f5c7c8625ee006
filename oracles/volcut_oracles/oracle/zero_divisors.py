"""Points at which a perspective, such as u² / v, has v = 0. It has a value there only if u is exactly 0.

An interior-point method only comes near to that, and a switched-off variable in a search is just such a u.
"""

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.elementwise import PowerOver, RelativeEntropy
from volcut_oracles.graph.reductions import QuadOverLin
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array

_PERSPECTIVES = (QuadOverLin, PowerOver, RelativeEntropy)


def with_zero_numerators(program: Program, z: Array) -> Array:
    """The point, with each such u set to zero that depends on one variable, as far as the bounds allow."""
    nodes = [node for node in program.graph.nodes if isinstance(node.atom, _PERSPECTIVES)]
    if not nodes:
        return z
    z = np.clip(z, program.lower, program.upper)
    tape = program.tape(z, exact=True)
    moved = z.copy()
    for node in nodes:
        numerator, divisor = node.args[:2]
        if program.graph.needs(numerator) or program.graph.needs(divisor):
            continue
        rows = np.flatnonzero(np.repeat(tape.value(divisor) <= 0, len(numerator.offset) // len(node.slots)))
        if len(rows):
            matrix = sp.csr_array(program.coefficients(numerator)[rows])
            matrix.eliminate_zeros()
            single = np.flatnonzero(np.diff(matrix.indptr) == 1)
            first = matrix.indptr[single]
            moved[matrix.indices[first]] = 0.0 - numerator.offset[rows[single]] / matrix.data[first]
    return np.clip(moved, program.lower, program.upper)
