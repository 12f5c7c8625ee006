"""What a barrier's algebra costs in time and memory, known before anything large is allocated."""

from collections.abc import Iterable
from typing import NamedTuple

import numpy as np

from volcut.loop.method import MANY_VARIABLES
from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.congruence import cheapest_split
from volcut.methods.barrier.partition import DENSE_OPERATION, dense_cost
from volcut.methods.barrier.sides import choose_sides
from volcut_oracles.cones import Semidefinite
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Matrix, distinct
from volcut_oracles.support.memory import check_memory

MAX_DENSE_VARIABLES = 6000
_THREADED_ENTRIES = 3_000_000
_THREADED_ORDER = 600  # on two cores, a second thread doubles the time at order 250, and gains a tenth at 800
_BYTES_AN_ENTRY = 32  # of a Schur complement: itself, its factors, and what it is summed from
_OF_PROJECTION = 6  # operations, beside the cube of a matrix's order
_SPLITTING_STEPS = 7  # that cost as much as a Newton step without its Schur complement
_ON_VECTORS = 2e-7  # seconds that a step of splitting spends on each row
_ON_NONZEROS = 6e-9
_STEP_OVERHEAD = 3e-4


class MatrixCost(NamedTuple):
    size: int
    """The order of the largest dense matrix in the Newton system."""
    is_by_entries: bool
    """Whether it is on the entries' side."""
    bytes: float
    newton_seconds: float
    splitting_seconds: float
    """Both are for one step."""


def splitting_seconds(rows: Matrix, cubes: float) -> float:
    """For one step, with this sum of the cubes of the matrices' orders."""
    on_vectors = _STEP_OVERHEAD + _ON_VECTORS * rows.shape[0] + _ON_NONZEROS * rows.nnz
    return float(on_vectors + DENSE_OPERATION * _OF_PROJECTION * cubes)


def matrix_cost(curved: Matrix | None, rows: Matrix, cones: ConeProduct) -> MatrixCost | None:
    """None if no matrix needs a side."""
    if not (sides := choose_sides(curved, rows, cones)):
        return None
    largest = max(sides, key=lambda side: side.size)
    sizes = np.array([side.size for side in sides], dtype=float)
    cubes = sum(float(side.cone.order) ** 3 for side in sides)
    schur = sum(cheapest_split(side.cone.order, side.lengths).operations for side in sides)
    splitting = splitting_seconds(rows, cubes)
    newton = _SPLITTING_STEPS * splitting + DENSE_OPERATION / 2 * schur + float(dense_cost(sizes).sum())
    return MatrixCost(largest.size, largest.is_by_entries, _BYTES_AN_ENTRY * float(sizes @ sizes), newton, splitting)


def has_large_algebra(program: Program) -> bool:
    orders = [block.cone.order for block in program.blocks if isinstance(block.cone, Semidefinite)]
    return program.entries >= _THREADED_ENTRIES or (
        max(orders, default=0) >= _THREADED_ORDER and program.n >= MANY_VARIABLES
    )


def check_matrix_sizes(program: Program, kept: Iterable[int]) -> None:
    """For a method whose box leaves it only the entries' side."""
    for index in kept:
        block = program.blocks[index]
        if isinstance(block.cone, Semidefinite) and min(block.entries // block.count, program.n) > MAX_DENSE_VARIABLES:
            variables = len(distinct(program.jacobian(index)[: block.cone.width].indices))
            check_memory(
                _BYTES_AN_ENTRY * variables**2,
                f"With cuts beside it, a matrix inequality in {variables:,} variables",
                "Write the black boxes and the data in parts as plain expressions, and leave textbook off.",
            )
