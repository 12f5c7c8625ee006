"""For each matrix inequality, the smaller side to which the Newton system is reduced.

On the *entries' side* its multiplier is eliminated, which leaves a dense matrix on the variables in it.

On the *constraints' side* each entry that has a variable of its own is eliminated with that variable. The variable's
equation gives the entry's multiplier from those of the other rows that the variable is in. That leaves a dense matrix
on those rows, and on the entries that have no such variable. It is what suits a matrix variable.

The choice reads only the pattern of nonzeros, so it does not depend on how the model was written.
"""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.cones.semidefinite import SemidefiniteCones
from volcut_oracles.support.arrays import Array, Matrix, distinct, ranges

LEAST_ORDER = 12
"""From here on a matrix always has a side. Smaller ones may keep their rows, and are then handled as one stack."""

_SMALL_ORDER = 4  # a matrix of up to this order always keeps its rows
_SPARSE_PENALTY = 40  # how much slower a block is factored in the sparse part than in the border
_CLEARLY_SMALLER = 0.7  # the entries' side keeps more digits


class Side(NamedTuple):
    cone: SemidefiniteCones
    layer: int
    rows: slice
    """Of the problem."""
    is_by_entries: bool
    size: int
    """The order of the dense matrix."""
    lengths: Array
    """For each of its unknowns, about how many of the matrix's entries it goes with."""
    own_rows: Array = np.zeros(0, dtype=np.intp)
    own_variables: Array = np.zeros(0, dtype=np.intp)


def _is_condensed(cone: SemidefiniteCones, rows: Matrix, span: slice) -> bool:
    if cone.order <= _SMALL_ORDER:
        return False
    variables = len(distinct(rows.indices[rows.indptr[span.start] : rows.indptr[span.stop]]))
    return cone.order >= LEAST_ORDER or variables**3 < _SPARSE_PENALTY * cone.count * cone.width**3


def _layers(rows: Matrix, cones: ConeProduct) -> Iterator[tuple[SemidefiniteCones, int, slice]]:
    """Those that need a side, from the largest down."""
    matrices = [(cone, span) for cone, span in cones if isinstance(cone, SemidefiniteCones)]
    for cone, span in sorted(matrices, key=lambda each: -each[0].order):
        if _is_condensed(cone, rows, span):
            for layer, start in enumerate(range(span.start, span.stop, cone.width)):
                yield cone, layer, slice(start, start + cone.width)


class _Chooser:
    """A variable can be the own of only one entry, and then every other row that it is in must stay."""

    def __init__(self, rows: Matrix, curvature: Matrix | None, layers: list[slice]) -> None:
        self._rows = rows
        self._by_columns: Matrix | None = None
        self._is_barred = np.zeros(rows.shape[1], dtype=bool)
        if curvature is not None:
            self._is_barred[curvature.indices] = True
        self._is_taken = np.zeros(rows.shape[1], dtype=bool)
        self._layers = np.array(sorted([span.start, span.stop] for span in layers))

    def _others(self, variables: Array, span: slice) -> tuple[Array, Array]:
        """The rows outside the matrix that these variables are in, and for each the variable's place among them."""
        if self._by_columns is None:
            self._by_columns = sp.csc_array(self._rows)
        starts = self._by_columns.indptr[variables]
        lengths = self._by_columns.indptr[variables + 1] - starts
        rows = self._by_columns.indices[ranges(starts, lengths)]
        is_outside = (rows < span.start) | (rows >= span.stop)
        return rows[is_outside], np.repeat(np.arange(len(variables)), lengths)[is_outside]

    def _rest_of_matrices(self, rows: Array) -> int:
        """How many further rows the matrices have that these rows are in, all of which may have to stay."""
        counts = np.diff(np.searchsorted(rows, self._layers), axis=1)
        return int((np.diff(self._layers, axis=1) - counts)[counts > 0].sum())

    def side(self, cone: SemidefiniteCones, layer: int, span: slice) -> Side:
        starts = self._rows.indptr[span.start : span.stop + 1]
        variables = self._rows.indices[starts[0] : starts[-1]]
        _, places, uses = np.unique(variables, return_inverse=True, return_counts=True)
        side = Side(cone, layer, span, True, len(uses), uses)
        has_taken = self._is_taken[variables]
        if has_taken.any() or (cone.order >= LEAST_ORDER and len(uses) > cone.width / 2):
            rows = np.repeat(np.arange(span.start, span.stop), np.diff(starts))
            may_own = (uses[places] == 1) & ~self._is_barred[variables] & ~np.isin(rows, rows[has_taken])
            may_own &= self._rows.data[starts[0] : starts[-1]] != 0
            other = self._by_constraints(side, rows[may_own], variables[may_own])
            if has_taken.any() or other.size < _CLEARLY_SMALLER * side.size:
                side = other
        self._is_barred[variables] = True
        self._is_taken[side.own_variables] = True
        return side

    def _by_constraints(self, side: Side, rows: Array, variables: Array) -> Side:
        """An entry takes its last candidate, unless that alone brings in more rows than the entry itself would."""
        is_last = np.append(rows[1:] != rows[:-1], True)[: len(rows)]
        rows, variables = rows[is_last], variables[is_last]
        others, owners = self._others(variables, side.rows)
        _, places, uses = np.unique(others, return_inverse=True, return_counts=True)
        is_kept = np.bincount(owners[uses[places] == 1], minlength=len(variables)) <= 1
        others, uses = np.unique(others[is_kept[owners]], return_counts=True)
        lengths = np.append(uses, np.ones(side.cone.width - is_kept.sum(), dtype=np.intp))
        size = len(lengths) + self._rest_of_matrices(others)
        return Side(*side[:3], False, size, lengths, rows[is_kept], variables[is_kept])


def choose_sides(curvature: Matrix | None, rows: Matrix, cones: ConeProduct) -> list[Side]:
    layers = list(_layers(rows, cones))
    if not layers:
        return []
    chooser = _Chooser(rows, curvature, [span for _, _, span in layers])
    return [chooser.side(*layer) for layer in layers]
