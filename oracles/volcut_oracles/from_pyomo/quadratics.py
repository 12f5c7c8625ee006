"""Quadratics whose curvature is not plain from how they are written: their eigenvalues decide.

Multiplying out squares the condition of the data, which ruins a fit on dates. So a quadratic is first a
form in its own distinct factors. Only if that form is indefinite does it move to a basis with no redundancy.
"""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from itertools import chain

import numpy as np
import scipy.linalg
import scipy.sparse as sp
import scipy.sparse.linalg
from numpy.typing import ArrayLike

from volcut_oracles.from_pyomo.terms import Factors, Sum
from volcut_oracles.linalg.square_roots import negativity, square_root
from volcut_oracles.support.arrays import EPSILON, Array, Matrix, dense
from volcut_oracles.support.clock import Clock

Pair = tuple[float, Sum, Sum]

_NOISE = 1e-14  # what is left, beside the sizes of its terms, of a sum that cancels
_DEPENDENT = 1e-13  # a pivot so small is the rounding error of columns that depend on each other
_WELL_SCALED = 1e3  # multiplying out loses the square of the condition: six digits at most
_SMALL = 2500  # entries
_CENTRING_STEPS = 200  # any centre is exact, and a rough one removes most of an offset
_MOST_QR_WORK = 1e9  # rows times columns squared: under a second, as it cannot be interrupted


class NotFiniteError(ArithmeticError):
    """A quadratic holds NaN or an infinite number."""


def as_pair(coefficient: float, factors: Factors) -> Pair | None:
    """A product of two affine sums, if it is one."""
    if all(base.is_affine for base, _ in factors) and [p for _, p in factors] in ([2], [1, 1]):
        return coefficient, factors[0][0], factors[-1][0]
    return None


def _cleaned(values: Matrix, sizes: Matrix) -> Matrix:
    return values * (abs(values) > _NOISE * sizes)


def _matrix(rows: ArrayLike, columns: ArrayLike, values: ArrayLike, shape: tuple[int, int]) -> Matrix:
    """Dense if it is small: a model may hold thousands of small forms, and a sparse operation is slow to start."""
    if shape[0] * shape[1] > _SMALL:
        return sp.csr_array((values, (rows, columns)), shape)
    matrix = np.zeros(shape)
    np.add.at(matrix, (np.asarray(rows, dtype=int), np.asarray(columns, dtype=int)), values)
    return matrix


def _coefficients(sums: Sequence[Sum]) -> tuple[Matrix, Array, list[int]]:
    """Affine sums as A x + c, and the slots of x."""
    slots = sorted({slot for total in sums for slot in total.linear})
    column = {slot: index for index, slot in enumerate(slots)}
    rows = np.repeat(np.arange(len(sums)), [len(total.linear) for total in sums])
    columns = [column[slot] for total in sums for slot in total.linear]
    values = [value for total in sums for value in total.linear.values()]
    return _matrix(rows, columns, values, (len(sums), len(slots))), np.array([total.constant for total in sums]), slots


def _sums(A: Matrix, c: Array, slots: Sequence[int]) -> list[Sum]:
    """The inverse of `_coefficients`."""
    sums = [Sum(constant) for constant in c.tolist()]
    rows, columns = A.nonzero()
    values = A[rows, columns].tolist() if len(rows) else []
    for row, column, value in zip(rows.tolist(), columns.tolist(), values, strict=True):
        sums[row].linear[slots[column]] = value
    return sums


def combinations(weights: Matrix, sums: Sequence[Sum]) -> list[Sum]:
    """`weights @ sums`, for affine sums."""
    A, c, slots = _coefficients(sums)
    if sp.issparse(A):
        weights = sp.csr_array(weights)
    return _sums(_cleaned(weights @ A, abs(weights) @ abs(A)), weights @ c, slots)


def _cholesky(matrix: Matrix) -> Array | None:
    if sp.issparse(matrix) or not len(matrix):
        return None
    factor, failure = scipy.linalg.lapack.dpotrf(matrix)
    is_safe = not failure and (factor.diagonal() ** 2 * _WELL_SCALED**2 > matrix.diagonal()).all()
    return factor if is_safe else None


def indefiniteness(matrix: Matrix) -> float:
    """`negativity`, with the plain cases of a small matrix decided at once."""
    if (matrix.diagonal() < 0).any():
        return math.inf
    return 0.0 if _cholesky(matrix) is not None else negativity(sp.csr_array(matrix))


def faithful_root(matrix: Matrix) -> Matrix | None:
    """F with FᵀF = matrix up to rounding. None if the factorisation has dropped a pivot that is more than that."""
    if (root := _cholesky(matrix)) is not None:
        return root
    root = square_root(matrix)
    sizes = np.sqrt(matrix.diagonal())
    error = sp.coo_array(root.T @ root - sp.csr_array(matrix))
    return root if (np.abs(error.data) <= _NOISE * sizes[error.row] * sizes[error.col]).all() else None


class _Directions:
    """Writes affine sums as scale · (direction + offset). Sums that are parallel share a direction."""

    def __init__(self) -> None:
        self.found: list[dict[int, float]] = []
        self._index: dict[object, int] = {}

    def split(self, side: Sum) -> tuple[int, float, float]:
        """The direction's index, the scale and the offset. A constant has the direction -1."""
        weight, side = side.multiple_of or (1.0, side)
        if not side.linear:
            return -1, weight * side.constant, 0.0
        first = min(side.linear)
        key = frozenset((slot, value / side.linear[first]) for slot, value in side.linear.items())
        index = self._index.setdefault(key, len(self.found))
        if index == len(self.found):
            self.found.append(side.linear if len(side.linear) > 1 else {first: 1.0})
        scale = side.linear[first] / self.found[index][first]
        return index, weight * scale, side.constant / scale


def _centres(index: Array, offsets: Array, weights: Array, count: int) -> Array:
    """For each direction the weighted mean of its offsets, which is exact if they are all equal."""
    first = np.zeros(count)
    heaviest_last = np.argsort(weights)
    first[index[heaviest_last]] = offsets[heaviest_last]
    totals = np.bincount(index, weights, count)
    return first + np.bincount(index, weights * (offsets - first[index]), count) / np.where(totals > 0, totals, 1.0)


@dataclass(frozen=True)
class Quadratic:
    """[v, 1]ᵀ matrix [v, 1], where v holds the affine sums of the `basis`."""

    matrix: Matrix
    basis: list[Sum]

    @staticmethod
    def of(pairs: Sequence[Pair], clock: Clock) -> "Quadratic":
        """The form in the distinct factors."""
        directions = _Directions()
        table = np.array([(w, *directions.split(u), *directions.split(v)) for w, u, v in clock.watched(pairs)])
        if not all(map(math.isfinite, chain(table.flat, *(linear.values() for linear in directions.found)))):
            raise NotFiniteError("a number that is NaN or infinite")
        count = len(directions.found)
        index = table[:, [1, 4]].astype(int) % (count + 1)
        weights = table[:, 0] * table[:, 2] * table[:, 5]
        offsets = table[:, [3, 6]]
        curvatures = np.abs(weights) * (index < count).all(axis=1)
        centres = _centres(index.ravel(), offsets.ravel(), np.repeat(curvatures, 2), count + 1)

        def rows(side: int, scales: Array) -> Matrix:
            values = np.stack([scales, scales * (offsets[:, side] - centres[index[:, side]])], axis=1)
            columns = np.stack([index[:, side], np.full(len(pairs), count)], axis=1)
            return _matrix(
                np.repeat(np.arange(len(pairs)), 2), columns.ravel(), values.ravel(), (len(pairs), count + 1)
            )

        right = rows(1, weights)
        basis = [Sum(centre, linear) for centre, linear in zip(centres[:-1].tolist(), directions.found, strict=True)]
        return Quadratic(_product(rows(0, np.ones(len(pairs))), right, abs(right)), basis)

    @property
    def curved(self) -> Matrix:
        return self.matrix[:-1, :-1]

    @property
    def slots(self) -> set[int]:
        return {slot for entry in self.basis for slot in entry.linear}

    def affine_part(self) -> Sum:
        last = dense(self.matrix[[-1]])
        return combinations(np.c_[2 * last[:, :-1], last[:, -1]], [*self.basis, Sum(1.0)])[0]

    def forms(self) -> Iterator["Quadratic"]:
        """Itself, and then, if its factors may depend on each other, the same function in bases that do not."""
        yield self
        if all(len(entry.linear) == 1 for entry in self.basis):
            return
        A, c, slots = _coefficients(self.basis)
        if len(self.basis) * len(slots) ** 2 <= _MOST_QR_WORK and abs(self.curved).sum():
            axes, condition = self._on_principal_axes(dense(A), c, slots)
            if condition > _WELL_SCALED:
                yield axes
                return
            if not axes.curved.diagonal().all():
                yield axes  # multiplied out, a flat direction would get a slope from rounding
        yield self._multiplied_out(A, c, slots)

    def _multiplied_out(self, A: Matrix, c: Array, slots: list[int]) -> "Quadratic":
        """In the variables themselves, which keeps it sparse. They are measured from where the factors are least."""
        units = np.sqrt((A * A).sum(axis=0))
        centre = scipy.sparse.linalg.lsqr(A / units, -c, atol=_NOISE, btol=_NOISE, iter_lim=_CENTRING_STEPS)[0] / units
        residual = (c + A @ centre)[:, None]
        matrix = self.matrix
        if sp.issparse(A) or sp.issparse(matrix):
            matrix = sp.csr_array(matrix)
            whole = sp.block_array([[sp.csr_array(A), residual], [None, sp.eye_array(1)]], format="csr")
        else:
            whole = np.block([[A, residual], [np.zeros((1, len(slots))), 1.0]])
        basis = [Sum(-origin, {slot: 1.0}) for slot, origin in zip(slots, centre.tolist(), strict=True)]
        return Quadratic(_product(whole, matrix @ whole, abs(matrix) @ abs(whole)), basis)

    def _on_principal_axes(self, A: Array, c: Array, slots: list[int]) -> tuple["Quadratic", float]:
        """A diagonal form, by a QR factorisation of the factors, and the condition of these.

        With the factors scaled to f = A x + c and A = Q R, the axes are the eigenvectors of Qᵀ W Q.
        """
        lengths = np.abs(A).max(axis=1)
        weights = abs(self.curved) @ lengths / lengths
        scales = np.sqrt(np.where(weights > 0, weights, EPSILON * weights.max()))
        units = np.linalg.norm(scales[:, None] * A, axis=0)
        Q, R, order = scipy.linalg.qr(scales[:, None] * A / units, mode="economic", pivoting=True)
        pivots = np.abs(R.diagonal())
        rank = int((pivots > _DEPENDENT).sum())
        Q = Q[:, :rank]
        R = R[:rank]
        c = scales * c
        shift = Q.T @ c
        residual = np.append((c - Q @ shift) / scales, 1.0)
        frame = np.vstack([Q / scales[:, None], np.zeros(rank)])
        curvatures, axes = np.linalg.eigh(frame.T @ (self.matrix @ frame))
        frame = frame @ axes
        slopes = frame.T @ (self.matrix @ residual)
        # A unit step along an axis moves the variables this far, and the data's rounding errors grow with that.
        noise = _NOISE * (1 + np.abs(scipy.linalg.solve_triangular(R[:, :rank], axes)).sum(axis=0))
        curvatures[np.abs(curvatures) <= noise] = 0.0
        pull = abs(self.matrix) @ np.abs(residual)
        # Complete each square, unless its centre is far: a separate linear term would be parallel only up to rounding.
        is_near = slopes**2 < _WELL_SCALED * np.abs(curvatures) * (np.abs(residual) @ pull)
        centres = np.divide(slopes, curvatures, out=np.zeros(rank), where=is_near)
        offsets = axes.T @ shift
        drift = noise * (np.abs(frame).T @ pull) + noise @ np.abs(offsets) + _NOISE * np.linalg.norm(c)
        drift += (noise + noise.max()) @ np.abs(centres)
        slopes[(curvatures == 0) & (np.abs(slopes) <= drift)] = 0.0
        matrix = np.diag(np.append(curvatures, residual @ (self.matrix @ residual) - slopes @ centres))
        matrix[-1, :-1] = matrix[:-1, -1] = slopes * ~is_near
        linear = _cleaned(axes.T @ R, np.abs(R).max(axis=0))[:, np.argsort(order)] * units
        basis = _sums(linear, offsets + centres, slots)
        return Quadratic(sp.csr_array(matrix) if matrix.size > _SMALL else matrix, basis), 1 / pivots[rank - 1]


def _product(left: Matrix, right: Matrix, right_sizes: Matrix) -> Matrix:
    """The symmetric part of leftᵀ right. The entries of `right` are sums of terms of these sizes."""
    half = left.T @ right / 2
    sizes = abs(left.T) @ right_sizes / 2
    product = _cleaned(half + half.T, sizes + sizes.T)
    return sp.csr_array(product) if sp.issparse(product) else product
