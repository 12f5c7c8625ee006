"""From the duals of the small SDP to cuts of the oracle's own making, and multipliers on them.

The cuts are valid whatever the duals are: they come from factors F, and FᵀF is positive semidefinite.
"""

from collections.abc import Sequence
from functools import partial

import numpy as np

from volcut.loop.state import LoopState
from volcut.methods.spectral.bases import Basis
from volcut.proofs.multipliers import BALANCED, Multipliers
from volcut_oracles.cones import Separation
from volcut_oracles.graph.atom import Tangent
from volcut_oracles.linalg.scaling import unit_diagonal
from volcut_oracles.oracle.cuts import join
from volcut_oracles.structure.pencils import Pencils
from volcut_oracles.support.arrays import Array, dense

_MOST_CORRECTIONS = 8


def balanced(bases: Sequence[Basis], factors: Sequence[Array], axes: Array, cost: Array) -> list[Array]:
    """Factors nearby whose duals balance the cost along these axes, with no help from a curvature term.

    These are Gauss-Newton steps, least in the norm of the slack matrices, which is what a change costs the bound.
    """
    factors = list(factors)
    for _ in range(_MOST_CORRECTIONS):
        images = [factor @ basis.pencils.terms[1:] for basis, factor in zip(bases, factors, strict=True)]
        rows = axes @ _side_by_side(images)
        flat = np.concatenate([factor.ravel() for factor in factors])
        residual = cost - rows @ flat
        if (np.abs(residual) <= BALANCED * (np.abs(rows) @ np.abs(flat))).all():
            break
        turns = [basis.whitened(image, twice=True) for basis, image in zip(bases, images, strict=True)]
        gram, sizes = unit_diagonal(2 * rows @ (axes @ _side_by_side(turns)).T)
        weights = np.linalg.lstsq(gram, residual / sizes)[0] / sizes
        factors = [factor + np.tensordot(weights @ axes, turn, 1) for factor, turn in zip(factors, turns, strict=True)]
    return factors


def _side_by_side(stacks: Sequence[Array]) -> Array:
    return np.concatenate([stack.reshape(len(stack), -1) for stack in stacks], axis=1)


def _average_eigenvalue(duals: Array, args: Sequence[Array]) -> Tangent:
    """<Y, A> / trace Y, which lies below the largest eigenvalue of A."""
    slopes = (duals / np.trace(duals, axis1=1, axis2=2)[:, None, None]).reshape(len(duals), -1)
    return Tangent(np.einsum("ij,ij->i", slopes, args[0]), lambda rows: [slopes[rows]])


def _separation(factors: Array) -> tuple[Separation, Array]:
    """A cut for each row of each factor, and the weights with which these add up to the duals."""
    count, rank, order = factors.shape
    vectors = factors.reshape(-1, order)
    weights = (vectors**2).sum(axis=1)
    normals = vectors / np.sqrt(weights)[:, None] if order > 1 else np.ones((count, 1))
    return Separation(np.repeat(np.arange(count), rank), normals), weights


def certificate(state: LoopState, pencils: Sequence[Pencils], factors: Sequence[Array], point: Array) -> Multipliers:
    program = state.program
    n = program.n
    choices = {}
    on_bounds = np.zeros(program.size)
    for each, factor in zip(pencils, factors, strict=True):
        duals = factor.swapaxes(1, 2) @ factor
        slopes = each.terms[1 : 1 + n].reshape(n, -1)
        if each.source is not None:
            choices[each.source] = partial(_average_eigenvalue, duals)
        elif each.block is None:
            on_bounds[:n] += slopes @ duals.ravel()

    tape = program.tape(point, choices=choices)
    batches = [program.objective_tangent(point, tape) if program.levels else program.no_cuts()]
    weights = [batches[0].scales]
    for each, factor in zip(pencils, factors, strict=True):
        if each.block is not None:
            found, sizes = _separation(factor)
            tape.value(program.blocks[each.block].linear)
            batches.append(program.cuts_from(each.block, point, tape, found)[0])
            weights.append(sizes[batches[-1].positions] * batches[-1].scales)
    cuts = join(batches).chosen_by(choices)
    joined = np.concatenate(weights)

    is_free = program.lower < program.upper
    unbalanced = (program.cost + joined @ cuts.normals - on_bounds)[is_free]
    of_equalities = np.linalg.lstsq(dense(state.pool.equalities.normals)[:, is_free].T, -unbalanced)[0]
    return Multipliers(cuts, joined, of_equalities)
