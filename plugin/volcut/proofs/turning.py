"""Cuts of matrix inequalities, turned a little so that they balance the cost.

Where the multiplier of a matrix must be singular, as on a model whose optimum is not attained, no weights on given
vectors reach it. So these are Gauss-Newton steps on the vectors themselves. A cut vᵀXv >= 0 is valid for any v.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy.sparse as sp

from volcut.proofs.corrections import is_tied
from volcut.verify.bounds import Bound
from volcut.verify.certificate import Combination
from volcut_oracles.cones import Semidefinite
from volcut_oracles.cones.semidefinite import SMALL_ORDER
from volcut_oracles.linalg.least_moves import least_norm
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.oracle.cuts import OBJECTIVE, join
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, Matrix, dense, scale_columns, scale_rows, squared, stack_rows

_MOST_NUMBERS = 10_000_000  # in the derivatives of one step
_NEGLIGIBLE = 1e-6  # a diagonal entry of a multiplier, beside the largest
_MOST_COLUMNS = 1200
_MOST_DENSE = 300_000
_DENSE_ONE_IN = 10


@dataclass(frozen=True)
class _Factor:
    """The cuts on one block, each as a vector whose outer square is its share of the multiplier."""

    block: int
    cone: Semidefinite
    rows: Array
    vectors: Array

    def derivatives(self, program: Program, columns: Array) -> Matrix | None:
        """Of these reduced costs, by each entry of each vector, in units of that vector's length. None if too many."""
        order = self.vectors.shape[1]
        terms = sp.coo_array(program.jacobian(self.block)[:, columns])
        layers, first, second = (
            np.tile(each, 2) for each in np.unravel_index(terms.row, (terms.shape[0], order, order))
        )
        first[terms.nnz :], second[terms.nnz :] = second[: terms.nnz], first[: terms.nnz]
        touched = np.tile(terms.col, 2).astype(np.intp) * order + first
        entries = [(np.zeros(0), np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp))]
        left = _MOST_NUMBERS
        for layer in np.unique(self.rows):
            mine, is_own = np.flatnonzero(self.rows == layer), layers == layer
            keys, places = np.unique(touched[is_own], return_inverse=True)
            if (left := left - len(keys) * len(mine)) < 0:
                return None
            rows = sp.csr_array((np.tile(terms.data, 2)[is_own], (places, second[is_own])), (len(keys), order))
            slopes = rows @ (self.vectors[mine].T * -np.linalg.norm(self.vectors[mine], axis=1))
            entries.append(
                (slopes.ravel(), (keys[:, None] % order + order * mine).ravel(), np.repeat(keys // order, len(mine)))
            )
        slopes, *where = map(np.concatenate, zip(*entries, strict=True))
        return sp.csr_array((slopes, where), (self.vectors.size, len(columns)))


def _least_step(derivatives: Matrix, residuals: Array) -> Array:
    """A large system goes by its Gram matrix. With columns of one length, that keeps enough digits for a step."""
    if derivatives.shape[0] * derivatives.shape[1] <= _MOST_DENSE:
        return least_norm(dense(derivatives), -residuals)
    factors = 1 / or_one(np.sqrt(squared(derivatives).sum(axis=0)))
    scaled = scale_columns(derivatives, factors)
    scaled = dense(scaled) if _DENSE_ONE_IN * scaled.nnz > scaled.shape[0] * scaled.shape[1] else scaled
    return np.asarray(scaled @ least_norm(dense(scaled.T @ scaled), -residuals * factors))


def _factors(combination: Combination) -> tuple[list[_Factor], Array]:
    """And which cuts are not among them."""
    program, cuts = combination.program, combination.cuts
    found: dict[tuple[int, Semidefinite], list[tuple[Array, Array]]] = {}
    is_other = np.ones(len(cuts), dtype=bool)
    for origin, members in cuts.by_origin().items():
        if origin.block != OBJECTIVE and isinstance(cone := program.blocks[origin.block].cone, Semidefinite):
            own = origin.separation[cuts.positions[members]]
            lengths = np.sqrt(combination.weights[members] / origin.scales[cuts.positions[members]])
            vectors = cone.vectors(own.data * lengths[:, None])
            rows, which = np.nonzero(vectors.any(axis=2))
            found.setdefault((origin.block, cone), []).append((own.index[rows], vectors[rows, which]))
            is_other[members] = False
    return [
        _Factor(block, cone, *map(np.concatenate, zip(*pieces, strict=True))) for (block, cone), pieces in found.items()
    ], is_other


def turned(combination: Combination, cost: Array, found: Bound) -> Combination | None:
    """After one step, in which the other cuts' weights move too. None if there is no matrix, or it is too large."""
    program = combination.program
    factors, is_other = _factors(combination)
    reduced = cost + combination.weights @ combination.cuts.normals
    columns = np.flatnonzero(is_tied(reduced, found.terms, (program.lower, program.upper), combination.near))
    if not factors or not 0 < len(columns) <= _MOST_COLUMNS:
        return None
    others, weights = combination.cuts[is_other], combination.weights[is_other]
    derivatives = [sp.csr_array(scale_rows(others.normals[:, columns], weights))]
    for factor in factors:
        if (own := factor.derivatives(program, columns)) is None:
            return None
        derivatives.append(own)
    step = _least_step(
        scale_columns(stack_rows(derivatives), 1 / found.terms[columns]), (reduced / found.terms)[columns]
    )
    of_weights, *of_factors = np.split(step, np.cumsum([each.shape[0] for each in derivatives[:-1]]))

    moved = [
        each.vectors + change.reshape(each.vectors.shape) * np.linalg.norm(each.vectors, axis=1)[:, None]
        for each, change in zip(factors, of_factors, strict=True)
    ]
    others_moved = replace(combination, cuts=others, weights=weights * np.maximum(1 + of_weights, 0.0))
    return _with_vectors(others_moved, factors, moved)


def trimmed(combination: Combination) -> Combination | None:
    """With zeros in the rows of a multiplier whose diagonal is negligible. None if there are no such rows.

    A variable that only such a row holds makes it exactly zero, and no step that is small beside it gets there.
    """
    cones = (block.cone for block in combination.program.blocks)
    if not any(isinstance(cone, Semidefinite) and cone.order > SMALL_ORDER for cone in cones):
        return None  # the vectors of a small one are cuts of their own, which a correction can drop
    factors, is_other = _factors(combination)
    rest = []
    for factor in factors:
        layers, places = np.unique(factor.rows, return_inverse=True)
        diagonals = np.zeros((len(layers), factor.cone.order))
        np.add.at(diagonals, places, factor.vectors**2)
        rest.append(factor.vectors * (diagonals > _NEGLIGIBLE * diagonals.max(axis=1, keepdims=True))[places])
    if all(np.array_equal(factor.vectors, vectors) for factor, vectors in zip(factors, rest, strict=True)):
        return None
    others = replace(combination, cuts=combination.cuts[is_other], weights=combination.weights[is_other])
    return _with_vectors(others, factors, rest)


def _with_vectors(others: Combination, factors: list[_Factor], all_vectors: list[Array]) -> Combination:
    """The cuts of these vectors come first."""
    program = others.program
    batches, weights = [], []
    tape = program.tape(program.start)
    for factor, vectors in zip(factors, all_vectors, strict=True):
        if not (is_left := vectors.any(axis=1)).any():
            continue
        separation, squares = factor.cone.cuts_of(factor.rows[is_left], vectors[is_left])
        batches.append(program.cuts_from(factor.block, program.start, tape, separation)[0])
        weights.append(squares[batches[-1].positions] * batches[-1].scales)
    return replace(others, cuts=join([*batches, others.cuts]), weights=np.concatenate([*weights, others.weights]))
