"""A small dense semidefinite program: minimise cᵀu + ½ uᵀHu subject to S = C + Σ uᵢAᵢ ⪰ 0, for stacks of matrices.

It is a primal-dual path from an infeasible start, with Nesterov-Todd scaling and Mehrotra's corrector. The scaling W
makes the slack and the dual Y one diagonal matrix: W S Wᵀ = Λ and Y = Wᵀ Λ W. With Bᵢ = W Aᵢ Wᵀ, a step solves

    dS = B du + P,    dS + dY = D,    Bᵀ(Λ + dY) = c + H(u + du),

where P is the primal residual and D aims at the path. It proves nothing: the caller checks what it finds.

It has its own update of the scaling: the barrier's serves sparse systems, and is several times slower on these stacks.
"""

from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from volcut.methods.barrier.cones.semidefinite import relative_changes, scaled_target
from volcut.methods.mehrotra import NewtonEquations, Stride, longest_step, mehrotra_step
from volcut_oracles.linalg.gram import shifted_solver
from volcut_oracles.linalg.scaling import or_one, unit_diagonal
from volcut_oracles.support.arrays import Array, transposed

_MOST_STEPS = 40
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


def _first_slacks(terms: Array) -> Array:
    sizes = np.linalg.norm(terms, axis=(2, 3)) / np.sqrt(terms.shape[-1])
    slopes = sizes[1:].max(axis=0)
    return _FIRST_SLACK * np.where(sizes[0] > 0, sizes[0], or_one(slopes))


class _Stack:
    """Matrices of one order. They stay in scaled form, where a new scaling costs less than a barrier's cone pays."""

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
        return (self.w @ self._terms @ transposed(self.w)).reshape(len(self._terms), -1)

    def advance(self, moves: Array) -> None:
        slack, dual = self.diagonal + moves
        if len(self.eye) == 1:
            self.values = np.sqrt(slack * dual)[:, 0]
            self.w = self.w * (dual / slack) ** 0.25
            return
        root = np.linalg.cholesky(dual)
        squares, vectors = np.linalg.eigh(transposed(root) @ slack @ root)
        self.values = np.sqrt(squares)
        self.w = (transposed(root @ vectors) / np.sqrt(self.values)[:, :, None]) @ self.w


class _NormalEquations:
    def __init__(self, rows: Array, cost: Array, curvature: Array) -> None:
        self._rows = rows
        self._curvature = curvature
        self._cost = cost
        gram, self._sizes = unit_diagonal(rows @ rows.T + curvature)
        if (solver := shifted_solver(gram, _RIDGE)) is None:
            raise np.linalg.LinAlgError("The normal equations are singular.")
        self._solver = solver

    def solve(self, target: Array) -> tuple[Array, Array]:
        """du, and Λ + dY = target - B du. A second pass leaves the dual residual at rounding error."""
        du = np.zeros(len(self._cost))
        for _ in range(2):
            residual = self._rows @ target - self._cost - self._curvature @ du
            more = self._solver(residual / self._sizes) / self._sizes
            du += more
            target = target - more @ self._rows
        return du, target


class _ScaledDirection(NamedTuple):
    du: Array
    moves: list[Array]
    """For each stack, dS and dY."""


class _ScaledEquations(NewtonEquations[_ScaledDirection]):
    to_boundary = (0.97, 0.97)

    def __init__(self, stacks: Sequence[_Stack], cost: Array, curvature: Array, u: Array, is_feasible: bool) -> None:
        self._stacks = stacks
        self._ends = np.cumsum([stack.w.size for stack in stacks])[:-1]
        scaled = np.concatenate([stack.scaled_terms() for stack in stacks], axis=1)
        self._diagonal = np.concatenate([stack.diagonal.ravel() for stack in stacks])
        self._degree = sum(stack.values.size for stack in stacks)
        self._gap = float(self._diagonal @ self._diagonal)
        self._residual = (scaled[0] + u @ scaled[1:] - self._diagonal) * (not is_feasible)
        self._normal = _NormalEquations(scaled[1:], cost + curvature @ u, curvature)

    def toward(self, sigma: float, predicted: _ScaledDirection | None) -> Stride[_ScaledDirection]:
        stacks = self._stacks
        mu = sigma * self._gap / self._degree
        if predicted is None:
            target = mu * (self._diagonal > 0) / or_one(self._diagonal)
        else:
            pairs = zip(stacks, predicted.moves, strict=True)
            target = np.concatenate([scaled_target(stack.values, mu, *move).ravel() for stack, move in pairs])
        du, dual = self._normal.solve(target - self._residual)
        flat = np.split(np.array([target - dual, dual - self._diagonal]), self._ends, axis=1)
        moves = [move.reshape(2, *stack.w.shape) for stack, move in zip(stacks, flat, strict=True)]
        limit = min(
            longest_step(relative_changes(stack.values, move)) for stack, move in zip(stacks, moves, strict=True)
        )
        return Stride(_ScaledDirection(du, moves), limit, limit)

    def gap_left(self, predicted: Stride[_ScaledDirection]) -> float:
        """dS + dY = -Λ, so only their product is not linear in the length."""
        length = min(predicted.shortest, 1.0)
        product = sum(float(np.vdot(ds, dy)) for ds, dy in predicted.direction.moves)
        return min(1 - length + length**2 * product / self._gap, 1.0)


def _first_stacks(cost: Array, curvature: Array, terms: Sequence[Array]) -> list[_Stack]:
    """The slacks are as large as the constants, and the duals as the least ones that balance the cost."""
    slacks = [_first_slacks(each) for each in terms]
    rows = [(each[1:] / s[:, None, None]).reshape(len(cost), -1) for each, s in zip(terms, slacks, strict=True)]
    joined = np.concatenate(rows, axis=1)
    mu = float(np.linalg.norm(_NormalEquations(joined, cost, curvature).solve(np.zeros(joined.shape[1]))[1])) or 1.0
    return [_Stack(each, s, mu) for each, s in zip(terms, slacks, strict=True)]


def _steps(cost: Array, curvature: Array, terms: Sequence[Array]) -> Iterator[SdpIterate]:
    stacks = _first_stacks(cost, curvature, terms)
    first_gap = sum(float(np.sum(stack.values**2)) for stack in stacks)
    u = np.zeros(len(cost))
    left = 1.0
    short_steps = 0
    for _ in range(_MOST_STEPS):
        (du, moves), length, _ = mehrotra_step(_ScaledEquations(stacks, cost, curvature, u, left == 0))
        for stack, move in zip(stacks, moves, strict=True):
            stack.advance(length * move)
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
