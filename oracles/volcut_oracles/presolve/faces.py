"""A row A•X = 0, with A and the variable X semidefinite, becomes the equalities X u = 0 for the vectors u of A.

`sum(X) == 0`, which balances a cut or centres a kernel, is the common case. It leaves X no interior, and the row no
multiplier: a violation ε buys a move of √ε. The equalities are exact, and have multipliers. Beside them
X + c u uᵀ is semidefinite just where X is, for any c > 0, and that has an interior.
"""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.linalg import lapack

from volcut_oracles.cones import Orthant, Semidefinite, Zero
from volcut_oracles.graph.affine import Affine
from volcut_oracles.model import Constraint, Model
from volcut_oracles.presolve.step import Aims, Pressure, Reduction
from volcut_oracles.support.arrays import ROUNDING, Array

_LEAST_ORDER = 12  # on a smaller matrix the interior-point method keeps enough digits
_MOST_VECTORS = 8  # each brings as many rows as the matrix has


class _Face(NamedTuple):
    matrix: Array
    """The positions of X's duals."""
    row: int
    """That of the row's."""
    sign: float
    """The row is `sign` times A•X."""
    form: Array
    """A, in the rows and columns that it touches."""
    touched: Array
    vectors: Array
    """As rows, with A = Σ u uᵀ or less."""
    new_duals: Array


@dataclass(frozen=True, kw_only=True)
class OpenedFaces(Reduction):
    faces: list[_Face]
    feas_tol: float

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        """The row gets the least multiplier with which that of X is semidefinite within `feas_tol` of its size."""
        for face in self.faces:
            order = len(face.matrix)
            z = duals[face.matrix]
            of_rows = duals[face.new_duals].reshape(-1, order)
            moved = np.zeros((order, order))
            moved[face.touched] = face.vectors.T @ of_rows / 2
            if not (size := max(np.abs(z).max(), np.abs(moved).max())):
                continue
            values, vectors = np.linalg.eigh((z + z.T) / 2)
            scaled = of_rows @ vectors / np.sqrt(np.maximum(values, 0.0) + self.feas_tol * size)
            price = np.linalg.norm(scaled, 2) ** 2 / 4
            z += moved + moved.T
            z[np.ix_(face.touched, face.touched)] += price * face.form
            duals[face.matrix] = z
            duals[face.row] -= face.sign * price


def _matrix_variables(model: Model) -> Iterator[tuple[Array, Array]]:
    """The slots and the duals of each large semidefinite matrix whose entries are variables of their own."""
    for constraint in model.constraints:
        cone, entries = constraint.cone, constraint.expression
        if not (isinstance(cone, Semidefinite) and cone.order >= _LEAST_ORDER and entries.plain_rows().all()):
            continue
        if not ((entries.coefficients == 1).all() and model.is_affine(entries)):
            continue
        slots = np.empty(entries.size, dtype=np.intp)
        slots[entries.rows] = entries.slots
        shape = -1, cone.order, cone.order
        if len(entries.support) == entries.size // cone.order * (cone.order + 1) // 2:
            pairs = zip(slots.reshape(shape), constraint.duals.reshape(shape), strict=True)
            yield from (pair for pair in pairs if (pair[0] == pair[0].T).all())


def _vectors(form: Array) -> Array | None:
    """None if the form is not semidefinite up to rounding, or needs too many."""
    roots = np.sqrt(form.diagonal())
    unit = form / roots / roots[:, None]
    triangle, pivots, rank, _ = lapack.dpstrf(unit, tol=ROUNDING)
    factor = np.zeros((rank, len(form)))
    factor[:, pivots - 1] = np.triu(triangle)[:rank]
    if np.abs(factor.T @ factor - unit).max() > ROUNDING or (rank > _MOST_VECTORS and np.count_nonzero(factor) > rank):
        return None
    return np.asarray(factor * roots)


def _candidates(rows: Affine, places: Array, order: int, may_be_positive: bool) -> Iterator[tuple[int, float]]:
    """Rows of one matrix's entries alone, whose diagonal has one sign and outweighs the rest; and that sign."""
    first, second = np.divmod(places[rows.slots], order)
    is_diagonal = first == second
    signs = np.sign(np.bincount(rows.rows, rows.coefficients * is_diagonal, rows.size))
    diagonals = sp.csr_array((rows.coefficients * is_diagonal, (rows.rows, second)), (rows.size, order))
    is_odd = (first < 0) | (is_diagonal & (rows.coefficients * signs[rows.rows] < 0))
    is_odd |= diagonals[rows.rows, np.maximum(first, 0)] * diagonals[rows.rows, second] < rows.coefficients**2 / 5
    suits = (rows.counts(is_odd) == 0) & ((signs < 0) | ((signs > 0) & may_be_positive))
    return ((row, signs[row]) for row in np.flatnonzero(suits).tolist())


class _Opener:
    def __init__(self, model: Model, matrices: list[tuple[Array, Array]]) -> None:
        self.model = model.draft("a matrix that is zero along a direction")
        self.faces: list[_Face] = []
        self._matrices = matrices
        self._owners = np.full(model.slot_count, -1)
        for number, (slots, _) in enumerate(matrices):
            self._owners[slots] = number

    def add(self, constraint: Constraint) -> None:
        """Less the rows that it opens."""
        expression = constraint.expression
        opened = []
        if isinstance(constraint.cone, Orthant | Zero) and not constraint.is_domain:
            owners = self._owners[expression.slots]
            is_void = (expression.offset == 0) & ~expression.product_rows() & (expression.counts(owners < 0) == 0)
            for number in np.unique(owners[is_void[expression.rows]]).tolist():
                rows = np.flatnonzero(is_void & (expression.counts(owners == number) > 0))
                opened += [rows[row] for row in self._open(constraint.rows(rows), *self._matrices[number])]
        self.model.constraints += constraint.without(np.array(opened)) if opened else [constraint]

    def _open(self, constraint: Constraint, slots: Array, duals: Array) -> Iterator[int]:
        order = len(slots)
        rows = constraint.expression.merged()
        if not len(rows.slots):
            return
        places = self.model.places(slots.ravel())
        for row, sign in _candidates(rows, places, order, may_be_positive=constraint.cone == Zero()):
            own = rows.take(np.array([row]))
            touched, ends = np.unique(np.divmod(places[own.slots], order), return_inverse=True)
            form = sp.coo_array(
                (sign * own.coefficients / 2, tuple(ends.reshape(2, -1))), (len(touched),) * 2
            ).toarray()
            if (vectors := _vectors(form := form + form.T)) is not None:
                images = Affine.of(slots[touched].ravel()).premultiplied(sp.csr_array(vectors), order)
                new_duals = self.model.constrain(images, Zero())
                self.faces.append(_Face(duals, int(constraint.duals[row]), sign, form, touched, vectors, new_duals))
                yield row


def _typical_entry(model: Model, slots: Array) -> float:
    """The median of the sizes that linear rows give to these variables; 1 if none does."""
    is_own = model.places(slots) >= 0
    sizes = [np.zeros(0)]
    for rows in (each.expression for each in model.constraints if isinstance(each.cone, Orthant | Zero)):
        totals = np.bincount(rows.rows, np.abs(rows.coefficients) * is_own[rows.slots], rows.size)
        says = (totals > 0) & (rows.offset != 0)
        sizes.append(np.abs(rows.offset[says]) / totals[says])
    found = np.concatenate(sizes)
    return float(np.median(found)) if len(found) else 1.0


def _fill(model: Model, face: _Face, size: float) -> None:
    """Add c u uᵀ for each vector."""
    units = face.vectors / np.linalg.norm(face.vectors, axis=1, keepdims=True)
    added = np.zeros(face.matrix.shape)
    added[np.ix_(face.touched, face.touched)] = size * units.T @ units
    for number, each in enumerate(model.constraints):
        if isinstance(each.cone, Semidefinite) and len(first := np.flatnonzero(each.duals == face.matrix[0, 0])):
            offset = np.pad(added.ravel(), (first[0], len(each.duals) - first[0] - added.size))
            model.constraints[number] = replace(each, expression=each.expression + offset)


def open_faces(model: Model, aims: Aims) -> Reduction | None:
    if aims.keeps_coordinates or not (matrices := list(_matrix_variables(model))):
        return None
    opener = _Opener(model, matrices)
    for constraint in model.clock.watched(model.constraints):
        opener.add(constraint)
    if not opener.faces:
        return None
    size = _typical_entry(model, np.concatenate([slots.ravel() for slots, _ in matrices]))
    for face in opener.faces:
        _fill(opener.model, face, size)
    note = f"rows that leave a matrix no interior became equalities on its columns ({len(opener.faces)})"
    return OpenedFaces(opener.model, note, faces=opener.faces, feas_tol=aims.feas_tol)
