"""An eigenvalue model, read as linear matrix inequalities with dense coefficients.

The unknowns are the variables, and then a level t for each largest eigenvalue, which becomes `t I - A(x) ⪰ 0`.
A linear row is a matrix of order 1.
"""

import math
from dataclasses import dataclass

import numpy as np

from volcut_oracles.cones import Orthant, Semidefinite, Zero
from volcut_oracles.graph.kernels import Linear, ProductKernel
from volcut_oracles.graph.spectral import LargestEigenvalues
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array

_MOST_ROWS = 1000  # more linear rows are better cut than kept
_MOST_MATRICES = 20  # each largest eigenvalue adds an unknown
_FREE_NUMBERS = 8_000_000  # dense coefficients may take so many numbers,
_MOST_FILL = 3  # or this many times those of the model


@dataclass(frozen=True)
class Pencils:
    """Symmetric matrices of one order that must be positive semidefinite.

    `terms[0, j]` is the constant of matrix j, and `terms[1 + i, j]` the coefficient of unknown i.
    """

    terms: Array
    block: int | None = None
    """The block of the program that they are, if any."""
    source: int | None = None
    """The node whose largest eigenvalues they bound, if any."""

    @property
    def order(self) -> int:
        return int(self.terms.shape[-1])

    def at(self, unknowns: Array) -> Array:
        return np.tensordot(np.r_[1.0, unknowns], self.terms, 1)


@dataclass(frozen=True)
class PencilForm:
    """Minimise `constant + cost @ unknowns` over the pencils, and the program's own bounds and equalities."""

    constant: float
    cost: Array
    pencils: list[Pencils]


def has_pencil_form(program: Program) -> bool:
    """Whether the program is made of largest eigenvalues, matrix inequalities and some rows, and is not too sparse."""
    nodes = program.graph.nodes
    if not program.is_disciplined or program.levels > 1:
        return False
    if any(node.atom != LargestEigenvalues() or node.sources - {0} for node in nodes):
        return False
    numbers = sum(len(node.args[0].offset) for node in nodes)
    rows = 0
    for block in program.blocks:
        if isinstance(block.cone, Semidefinite) and block.is_affine:
            numbers += len(block.duals)
        elif block.cone == Orthant() or (block.cone == Zero() and block.is_affine):
            rows += block.count
        else:
            return False
    levels = sum(len(node.slots) for node in nodes)
    fits = numbers * (1 + program.n + levels) <= max(_FREE_NUMBERS, _MOST_FILL * program.entries)
    return fits and rows + program.objective.offset.size <= _MOST_ROWS and levels <= _MOST_MATRICES


def _rows(linear: Linear, starts: Array) -> Array:
    """For each entry a column: its constant, and its coefficients. Each source's unknowns begin at its start."""
    terms = np.zeros((1 + starts[-1], len(linear.offset)))
    terms[0] = linear.offset
    for source, weights in linear.on_sources(np.eye(len(linear.offset))).items():
        terms[1 + starts[source] : 1 + starts[source + 1]] = weights.T
    return terms


def _slopes(program: Program, linear: Linear) -> Array:
    """The coefficients of an affine expression, a row for each variable. Dense data is read once."""
    kernel = linear.kernels[0] if len(linear.kernels) == 1 else None
    if isinstance(kernel, ProductKernel) and kernel.core.columns == 1 and isinstance(kernel.left, float):
        return (kernel.left * _slopes(program, kernel.core.inner)) @ kernel.core.matrix.T
    slope = linear.without_offset()
    return np.array([program.tape(unit).value(slope) for unit in np.eye(program.n)])


def _matrices(program: Program, linear: Linear, count: int, unknowns: int, sign: float) -> Array:
    order = math.isqrt(len(linear.offset) // count)
    terms = np.zeros((1 + unknowns, count, order, order))
    for term, flat in zip(terms, [linear.offset, *_slopes(program, linear)], strict=False):
        matrices = flat.reshape(term.shape)
        np.add(matrices, matrices.swapaxes(1, 2), out=term)
        term *= sign / 2
    return terms


def pencil_form(program: Program) -> PencilForm:
    nodes = program.graph.nodes
    starts = np.cumsum([0, program.n, *(len(node.slots) for node in nodes)])
    pencils = []
    for source, node in enumerate(nodes, 1):
        count = len(node.slots)
        terms = _matrices(program, node.args[0], count, starts[-1], -1.0)
        terms[1 + starts[source] + np.arange(count), np.arange(count)] = np.eye(terms.shape[-1])
        pencils.append(Pencils(terms, source=source))
    for index, block in enumerate(program.blocks):
        if isinstance(block.cone, Semidefinite):
            pencils.append(Pencils(_matrices(program, block.linear, block.count, starts[-1], 1.0), index))
        elif block.cone == Orthant():
            pencils.append(Pencils(_rows(block.linear, starts)[:, :, None, None], index))
    objective = _rows(program.objective, starts).sum(axis=1)
    return PencilForm(float(objective[0]), objective[1:], pencils)
