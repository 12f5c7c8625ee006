"""A row A•X = 0, with A and the variable X semidefinite, becomes the equalities X u = 0 for the vectors u of A.

`sum(X) == 0`, which balances a cut or centres a kernel, is the common case. It leaves X no interior, and the row no
multiplier: a violation ε buys a move of √ε. The equalities are exact, and have multipliers. Beside them
X + c u uᵀ is semidefinite just where X is, for any c > 0, and that has an interior.
"""

from collections import defaultdict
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
from volcut_oracles.support.arrays import ROUNDING, Array, Matrix

_LEAST_ORDER = 12  # on a smaller matrix the interior-point method keeps enough digits
_MOST_VECTORS = 8  # each brings as many rows as the matrix has


class _Matrix(NamedTuple):
    """A semidefinite X, each of whose entries is a multiple of a variable."""

    slots: Array
    factors: Array
    duals: Array


class _Face(NamedTuple):
    row: int
    """The position of the row's dual."""
    sign: float
    """The row is `sign` times A•X."""
    form: Matrix
    """A."""
    vectors: Array
    """As rows, with A = Σ u uᵀ up to rounding."""
    new_duals: Array


@dataclass(frozen=True, kw_only=True)
class OpenedFaces(Reduction):
    faces: list[tuple[Array, list[_Face]]]
    """For each matrix, the positions of its duals, and its faces."""
    feas_tol: float

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        """The rows get a multiplier with which that of X is semidefinite, within `feas_tol` of its size.

        The model may have no exact one. Then this one is huge.
        """
        for places, faces in self.faces:
            z = duals[places]
            directions = np.concatenate([face.vectors for face in faces])
            of_rows = duals[np.concatenate([face.new_duals for face in faces])].reshape(directions.shape)
            moved = directions.T @ of_rows / 2
            if not (size := max(np.abs(z).max(), np.abs(moved).max())):
                continue
            inverse = np.linalg.pinv(directions)
            along = inverse.T @ moved @ inverse
            across = 2 * (inverse.T @ moved - along @ directions)
            values, vectors = np.linalg.eigh((z + z.T) / 2)
            scaled = across @ vectors / np.sqrt(np.maximum(values, 0.0) + self.feas_tol * size)
            price = max(np.linalg.eigvalsh(scaled @ scaled.T / 4 - along - along.T)[-1], 0.0)
            duals[places] = z + moved + moved.T + price * sum(face.form for face in faces)
            for face in faces:
                duals[face.row] -= face.sign * price


def _matrix_variables(model: Model) -> Iterator[_Matrix]:
    for constraint in model.constraints:
        cone, entries = constraint.cone, constraint.expression
        if not (isinstance(cone, Semidefinite) and cone.order >= _LEAST_ORDER) or constraint.is_domain:
            continue
        if not (entries.plain_rows().all() and entries.coefficients.all() and model.is_affine(entries)):
            continue
        if len(entries.support) == entries.size // cone.order * (cone.order + 1) // 2:
            by_rows = np.argsort(entries.rows, kind="stable")
            parts = entries.slots[by_rows], entries.coefficients[by_rows], constraint.duals
            for matrix in map(_Matrix, *(part.reshape(-1, cone.order, cone.order) for part in parts)):
                if (matrix.slots == matrix.slots.T).all() and (matrix.factors == matrix.factors.T).all():
                    yield matrix


def _vectors(form: Array) -> Array | None:
    """None if the form is not semidefinite up to rounding, or needs too many."""
    if not (form.diagonal() > 0).all():
        return None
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
    def __init__(self, model: Model, matrices: list[_Matrix]) -> None:
        self.model = model.draft("a matrix that is zero along a direction")
        self.faces: dict[int, list[_Face]] = defaultdict(list)
        """By the number of the matrix."""
        self._matrices = matrices
        self._owners = np.full(model.slot_count, -1)
        for number, matrix in enumerate(matrices):
            self._owners[matrix.slots] = number

    def add(self, constraint: Constraint) -> None:
        """Less the rows that it opens."""
        expression = constraint.expression
        opened = []
        if isinstance(constraint.cone, Orthant | Zero) and not constraint.is_domain:
            owners = self._owners[expression.slots]
            is_void = (expression.offset == 0) & ~expression.product_rows() & (expression.counts(owners < 0) == 0)
            for number in np.unique(owners[is_void[expression.rows]]).tolist():
                rows = np.flatnonzero(is_void & (expression.counts(owners == number) > 0))
                opened += [rows[row] for row in self._open(constraint.rows(rows), number)]
        self.model.constraints += constraint.without(np.array(opened)) if opened else [constraint]

    def _open(self, constraint: Constraint, number: int) -> Iterator[int]:
        slots, factors, _ = self._matrices[number]
        order = len(slots)
        rows = constraint.expression.merged()
        if not len(rows.slots):
            return
        places = self.model.places(slots.ravel())
        rows = replace(rows, coefficients=rows.coefficients / factors.ravel()[places[rows.slots]])
        for row, sign in _candidates(rows, places, order, may_be_positive=constraint.cone == Zero()):
            own = rows.take(np.array([row]))
            half = sp.csr_array((sign * own.coefficients / 2, np.divmod(places[own.slots], order)), slots.shape)
            form = half + half.T
            touched = np.flatnonzero(np.diff(form.indptr))
            if (found := _vectors(form[touched][:, touched].toarray())) is not None:
                entries = Affine.of(slots[touched].ravel()) * factors[touched].ravel()
                new_duals = self.model.constrain(entries.premultiplied(sp.csr_array(found), order), Zero())
                vectors = np.zeros((len(found), order))
                vectors[:, touched] = found
                self.faces[number].append(_Face(int(constraint.duals[row]), sign, form, vectors, new_duals))
                yield row


def _typical_entry(model: Model, matrix: _Matrix) -> float:
    """The median of the sizes that linear rows give to its entries; 1 if none does."""
    shares = np.zeros(model.slot_count)
    shares[matrix.slots] = 1 / np.abs(matrix.factors)
    sizes = [np.zeros(0)]
    for rows in (each.expression for each in model.constraints if isinstance(each.cone, Orthant | Zero)):
        totals = np.bincount(rows.rows, np.abs(rows.coefficients) * shares[rows.slots], rows.size)
        says = (totals > 0) & (rows.offset != 0)
        sizes.append(np.abs(rows.offset[says]) / totals[says])
    found = np.concatenate(sizes)
    return float(np.median(found)) if len(found) else 1.0


def _filling(model: Model, matrix: _Matrix, faces: list[_Face]) -> Array:
    """The sum of c u uᵀ."""
    vectors = np.concatenate([face.vectors for face in faces])
    vectors /= np.linalg.norm(vectors, axis=1, keepdims=True)
    return np.asarray(_typical_entry(model, matrix) * vectors.T @ vectors)


def _multiple(matrix: _Matrix, of: _Matrix) -> float:
    """Zero if it is no positive one."""
    if not np.array_equal(matrix.slots, of.slots):
        return 0.0
    ratios = matrix.factors / of.factors
    return max(float(ratios[0, 0]), 0.0) if (ratios == ratios[0, 0]).all() else 0.0


def open_faces(model: Model, aims: Aims) -> Reduction | None:
    if aims.keeps_coordinates or not (matrices := list(_matrix_variables(model))):
        return None
    opener = _Opener(model, matrices)
    for constraint in model.clock.watched(model.constraints):
        opener.add(constraint)
    if not opener.faces:
        return None
    added = np.zeros(max(each.duals.max(initial=0) for each in opener.model.constraints) + 1)
    for number, faces in model.clock.watched(opener.faces.items()):
        filling = _filling(model, matrices[number], faces)
        for matrix in matrices:  # a model may say twice that X is semidefinite
            if multiple := _multiple(matrix, matrices[number]):
                added[matrix.duals] = multiple * filling
    opener.model.constraints = [
        replace(each, expression=each.expression + added[each.duals]) if added[each.duals].any() else each
        for each in opener.model.constraints
    ]
    count = sum(map(len, opener.faces.values()))
    note = f"rows that leave a matrix no interior became equalities on its columns ({count})"
    opened = [(matrices[number].duals, faces) for number, faces in opener.faces.items()]
    return OpenedFaces(opener.model, note, faces=opened, feas_tol=aims.feas_tol)
