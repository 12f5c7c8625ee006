"""Cuts of matrix inequalities, turned a little so that they balance the cost.

Where the multiplier of a matrix must be singular, as on a model whose optimum is not attained, no weights on given
vectors reach it. So these are Gauss-Newton steps on the vectors themselves. A cut vᵀXv >= 0 is valid for any v.
"""

from dataclasses import dataclass, replace

import numpy as np

from volcut.proofs.corrections import is_tied
from volcut.verify.bounds import Bound
from volcut.verify.certificate import Combination
from volcut_oracles.cones import Semidefinite, Separation
from volcut_oracles.linalg.least_moves import least_norm
from volcut_oracles.oracle.cuts import OBJECTIVE, join
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, dense

_MOST_NUMBERS = 3_000_000  # in the derivatives of one step


@dataclass(frozen=True)
class _Factor:
    """The cuts on one block, each as a vector whose outer square is its share of the multiplier."""

    block: int
    rows: Array
    vectors: Array

    def derivatives(self, program: Program, columns: Array) -> Array:
        """Of these reduced costs, by each entry of each vector, in units of that vector's length."""
        order = self.vectors.shape[1]
        terms = dense(program.jacobian(self.block)[:, columns]).reshape(-1, order, order, len(columns))
        found = np.empty((*self.vectors.shape, len(columns)))
        for row in np.unique(self.rows):
            symmetric = terms[row] + terms[row].swapaxes(0, 1)
            found[self.rows == row] = -np.tensordot(self.vectors[self.rows == row], symmetric, 1)
        return (found * np.linalg.norm(self.vectors, axis=1)[:, None, None]).reshape(-1, len(columns))


def _factors(combination: Combination) -> tuple[list[_Factor], Array]:
    """And which cuts are not among them."""
    program, cuts = combination.program, combination.cuts
    found: dict[int, list[tuple[Array, Array]]] = {}
    is_other = np.ones(len(cuts), dtype=bool)
    for origin, members in cuts.by_origin().items():
        if origin.block != OBJECTIVE and isinstance(cone := program.blocks[origin.block].cone, Semidefinite):
            own = origin.separation[cuts.positions[members]]
            lengths = np.sqrt(combination.weights[members] / origin.scales[cuts.positions[members]])
            vectors = cone.vectors(own.data * lengths[:, None])
            rows, which = np.nonzero(vectors.any(axis=2))
            found.setdefault(origin.block, []).append((own.index[rows], vectors[rows, which]))
            is_other[members] = False
    return [
        _Factor(block, *map(np.concatenate, zip(*pieces, strict=True))) for block, pieces in found.items()
    ], is_other


def turned(combination: Combination, cost: Array, found: Bound) -> Combination | None:
    """After one step, in which the other cuts' weights move too. None if there is no matrix, or it is too large."""
    program = combination.program
    factors, is_other = _factors(combination)
    reduced = cost + combination.weights @ combination.cuts.normals
    columns = np.flatnonzero(is_tied(reduced, found.terms, (program.lower, program.upper), combination.near))
    entries = sum(max(each.vectors.size, len(program.blocks[each.block].duals)) for each in factors)
    if not 0 < (entries + is_other.sum()) * len(columns) * bool(factors) <= _MOST_NUMBERS:
        return None
    others, weights = combination.cuts[is_other], combination.weights[is_other]
    derivatives = [dense(others.normals[:, columns]) * weights[:, None]]
    derivatives += [factor.derivatives(program, columns) for factor in factors]
    step = least_norm(np.concatenate(derivatives) / found.terms[columns], -(reduced / found.terms)[columns])
    of_weights, *of_factors = np.split(step, np.cumsum([len(each) for each in derivatives[:-1]]))

    batches, all_weights = [others], [weights * np.maximum(1 + of_weights, 0.0)]
    tape = program.tape(program.start)
    for factor, change in zip(factors, of_factors, strict=True):
        vectors = (
            factor.vectors + change.reshape(factor.vectors.shape) * np.linalg.norm(factor.vectors, axis=1)[:, None]
        )
        lengths = np.linalg.norm(vectors, axis=1)
        separation = Separation(factor.rows, vectors / lengths[:, None])
        batches.append(program.cuts_from(factor.block, program.start, tape, separation)[0])
        all_weights.append(lengths[batches[-1].positions] ** 2 * batches[-1].scales)
    return replace(combination, cuts=join(batches), weights=np.concatenate(all_weights))
