"""A small dense semidefinite program: minimise cᵀu + ½ uᵀHu subject to S = C + Σ uᵢAᵢ ⪰ 0, for stacks of matrices.

It is a primal-dual path from an infeasible start, with Nesterov-Todd scaling and Mehrotra's corrector. The scaling W
makes the slack and the dual Y one diagonal matrix: W S Wᵀ = Λ and Y = Wᵀ Λ W. With Bᵢ = W Aᵢ Wᵀ, a step solves

    dS = B du + P,    dS + dY = D,    Bᵀ(Λ + dY) = c + H(u + du),

where P is the primal residual and D aims at the path. It proves nothing: the caller checks what it finds.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import lapack

from volcut_oracles.support.arrays import Array

_MOST_STEPS = 40
_TO_BOUNDARY = 0.97
_RIDGE = 1e-14  # on the normal equations, whose diagonal is 1
_FIRST_SLACK = 2.0  # times the typical eigenvalue of C
_FAR = 1e7  # beside the first gap: if the gap rises or the cost falls by so much, there seems to be no optimum,
_SHORT = 0.02  # and so it does after steps this short,
_MOST_SHORT_STEPS = 4  # this many in a row


@dataclass(frozen=True)
class SdpIterate:
    point: Array
    factors: list[Array]
    """For each stack, the matrices F for which the duals are FᵀF."""
    gap: float
    infeasibility: float
    """The share of the first residuals that is left."""


def _transposed(matrices: Array) -> Array:
    return matrices.swapaxes(-1, -2)


def _first_slacks(terms: Array) -> Array:
    sizes = np.linalg.norm(terms, axis=(2, 3)) / np.sqrt(terms.shape[-1])
    slopes = sizes[1:].max(axis=0)
    return _FIRST_SLACK * np.where(sizes[0] > 0, sizes[0], np.where(slopes > 0, slopes, 1.0))


class _Stack:
    """Matrices of one order, in scaled form."""

    def __init__(self, terms: Array, slacks: Array, mu: float) -> None:
        self._terms = terms
        self.eye = np.eye(terms.shape[-1])
        self.w = np.sqrt(np.sqrt(mu) / slacks)[:, None, None] * self.eye
        self.values = np.full(terms.shape[1:3], np.sqrt(mu))

    @property
    def diagonal(self) -> Array:
        return self.values[:, :, None] * self.eye

    def scaled_terms(self) -> Array:
        if len(self.eye) == 1:
            return (self._terms * self.w**2).reshape(len(self._terms), -1)
        return (self.w @ self._terms @ _transposed(self.w)).reshape(len(self._terms), -1)

    def least_change(self, moves: Array) -> float:
        """The least eigenvalue of dS and dY, beside Λ."""
        roots = self.values**-0.5
        relative = moves.reshape(2, *self.w.shape) * (roots[:, :, None] * roots[:, None, :])
        return float((relative if len(self.eye) == 1 else np.linalg.eigvalsh(relative)).min())

    def target(self, mu: float, moves: Array) -> Array:
        """Λ + D, with the second-order term of these moves."""
        ds, dy = moves.reshape(2, *self.w.shape)
        product = ds @ dy
        sums = self.values[:, :, None] + self.values[:, None, :]
        return ((2 * mu * self.eye - product - _transposed(product)) / sums).ravel()

    def advance(self, moves: Array) -> None:
        slack, dual = self.diagonal + moves.reshape(2, *self.w.shape)
        if len(self.eye) == 1:
            self.values = np.sqrt(slack * dual)[:, 0]
            self.w = self.w * (dual / slack) ** 0.25
            return
        root = np.linalg.cholesky(dual)
        squares, vectors = np.linalg.eigh(_transposed(root) @ slack @ root)
        self.values = np.sqrt(squares)
        self.w = (_transposed(root @ vectors) / np.sqrt(self.values)[:, :, None]) @ self.w


class _Newton:
    def __init__(self, rows: Array, cost: Array, curvature: Array) -> None:
        self._rows = rows
        self._curvature = curvature
        self._cost = cost
        gram = rows @ rows.T + curvature
        self._sizes = np.sqrt(np.where(np.diag(gram) > 0, np.diag(gram), 1.0))
        self._root = np.linalg.cholesky(gram / np.outer(self._sizes, self._sizes) + _RIDGE * np.eye(len(gram)))

    def solve(self, target: Array) -> tuple[Array, Array]:
        """du, and Λ + dY = target - B du. A second pass leaves the dual residual at rounding error."""
        du = np.zeros(len(self._cost))
        for _ in range(2):
            residual = self._rows @ target - self._cost - self._curvature @ du
            more = lapack.dpotrs(self._root, residual / self._sizes, lower=True)[0] / self._sizes
            du += more
            target = target - more @ self._rows
        return du, target


def _length(stacks: Sequence[_Stack], moves: Sequence[Array], share: float) -> float:
    least = min(stack.least_change(move) for stack, move in zip(stacks, moves, strict=True))
    return share / max(-least, share)


def _first_stacks(cost: Array, curvature: Array, terms: Sequence[Array]) -> list[_Stack]:
    """The slacks are as large as the constants, and the duals as the least ones that balance the cost."""
    slacks = [_first_slacks(each) for each in terms]
    rows = [(each[1:] / s[:, None, None]).reshape(len(cost), -1) for each, s in zip(terms, slacks, strict=True)]
    joined = np.concatenate(rows, axis=1)
    mu = float(np.linalg.norm(_Newton(joined, cost, curvature).solve(np.zeros(joined.shape[1]))[1])) or 1.0
    return [_Stack(each, s, mu) for each, s in zip(terms, slacks, strict=True)]


def _steps(cost: Array, curvature: Array, terms: Sequence[Array]) -> Iterator[SdpIterate]:
    stacks = _first_stacks(cost, curvature, terms)
    ends = np.cumsum([stack.w.size for stack in stacks])[:-1]
    degree = sum(stack.values.size for stack in stacks)
    gap = first_gap = sum(float(np.sum(stack.values**2)) for stack in stacks)
    u = np.zeros(len(cost))
    left = 1.0
    short_steps = 0
    for _ in range(_MOST_STEPS):
        scaled = np.concatenate([stack.scaled_terms() for stack in stacks], axis=1)
        diagonal = np.concatenate([stack.diagonal.ravel() for stack in stacks])
        residual = (scaled[0] + u @ scaled[1:] - diagonal) * (left > 0)
        newton = _Newton(scaled[1:], cost + curvature @ u, curvature)

        du, dual = newton.solve(-residual)
        moves = np.array([-dual, dual - diagonal])
        parts = np.split(moves, ends, axis=1)
        reached = diagonal + _length(stacks, parts, 1.0) * moves
        mu = gap / degree * min(max(reached[0] @ reached[1] / gap, 0.0), 1.0) ** 3

        target = np.concatenate([stack.target(mu, part) for stack, part in zip(stacks, parts, strict=True)])
        du, dual = newton.solve(target - residual)
        moves = np.array([target - dual, dual - diagonal])
        length = _length(stacks, np.split(moves, ends, axis=1), _TO_BOUNDARY)
        for stack, part in zip(stacks, np.split(length * moves, ends, axis=1), strict=True):
            stack.advance(part)
        u = u + length * du
        left *= 1 - length
        gap = sum(float(np.sum(stack.values**2)) for stack in stacks)
        if not np.isfinite(gap + u.sum()):
            return
        yield SdpIterate(u, [np.sqrt(stack.values)[:, :, None] * stack.w for stack in stacks], gap, left)
        short_steps = short_steps + 1 if length < _SHORT else 0
        if short_steps == _MOST_SHORT_STEPS or max(gap, -cost @ u) > _FAR * first_gap:
            return


def path(cost: Array, curvature: Array, terms: Sequence[Array]) -> Iterator[SdpIterate]:
    """The iterates, until rounding ends them. Each of the `terms` holds C and then the Aᵢ, for one stack."""
    try:
        yield from _steps(cost, curvature, terms)
    except np.linalg.LinAlgError:
        return
