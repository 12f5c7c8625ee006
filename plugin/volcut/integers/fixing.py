"""The bounds that fixed integers put on the other variables, as a big-M row does.

They are the rows' own ends, not moved outward as propagated bounds are, so that a pair of them can meet exactly.
"""

import numpy as np
import scipy.sparse as sp

from volcut.masters.base import LinearProgram
from volcut_oracles.linalg.intervals import ROW_ERROR
from volcut_oracles.support.arrays import Array


class Fixing:
    """Such bounds give a subproblem its interior, and a variable that is switched off its exact zero."""

    def __init__(self, linear: LinearProgram, integers: Array, n: int) -> None:
        """Only the first n variables get bounds."""
        self._linear = linear
        self._integers = integers
        self._n = n
        is_continuous = np.ones(len(linear.cost))
        is_continuous[integers] = 0.0
        others = sp.csr_array(linear.rows @ sp.diags_array(is_continuous))
        others.eliminate_zeros()
        rows = np.flatnonzero(np.diff(others.indptr) == 1)
        self._rows = rows[others.indices[others.indptr[rows]] < n]
        self._columns = others.indices[others.indptr[self._rows]]
        self._coefficients = others.data[others.indptr[self._rows]]
        self._pure = np.flatnonzero(np.diff(others.indptr) == 0)
        self._of_integers = linear.rows[self._rows][:, integers]

    def allows(self, assignment: Array) -> bool:
        """Whether the rows that hold integers alone do."""
        linear = self._linear
        values = linear.rows[self._pure][:, self._integers] @ assignment
        excess = np.maximum(linear.row_lower[self._pure] - values, values - linear.row_upper[self._pure])
        return bool((excess <= ROW_ERROR * np.maximum(np.abs(values), 1.0)).all())

    def bounds(self, assignment: Array) -> tuple[Array, Array]:
        """Bounds that cross by more than rounding are left to the rows, whose multipliers prove the contradiction."""
        linear = self._linear
        sides = np.array([linear.row_lower[self._rows], linear.row_upper[self._rows]])
        ends = np.sort((sides - self._of_integers @ assignment) / self._coefficients, axis=0) + 0.0
        own_lower = linear.lower[: self._n]
        own_upper = linear.upper[: self._n]
        lower = own_lower.copy()
        upper = own_upper.copy()
        np.maximum.at(lower, self._columns, ends[0])
        np.minimum.at(upper, self._columns, ends[1])
        meet = np.abs(upper - lower) <= ROW_ERROR * np.minimum(np.abs(lower), np.abs(upper))
        meet &= np.isfinite(lower) & np.isfinite(upper)
        lower[meet] = upper[meet] = np.clip(lower, own_lower, own_upper)[meet]
        crossed = lower > upper
        lower[crossed] = own_lower[crossed]
        upper[crossed] = own_upper[crossed]
        lower[self._integers] = upper[self._integers] = assignment
        return lower, upper
