"""The sizes at which a barrier's algebra takes threads, and those that are refused before anything is allocated."""

from collections.abc import Iterable

from volcut.loop.method import MANY_VARIABLES
from volcut_oracles.cones import Semidefinite
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import distinct
from volcut_oracles.support.errors import TooLargeError

MAX_DENSE_VARIABLES = 6000
_THREADED_ENTRIES = 3_000_000
_THREADED_ORDER = 60


def has_large_algebra(program: Program) -> bool:
    orders = [block.cone.order for block in program.blocks if isinstance(block.cone, Semidefinite)]
    return program.entries >= _THREADED_ENTRIES or (
        max(orders, default=0) >= _THREADED_ORDER and program.n >= MANY_VARIABLES
    )


def check_matrix_sizes(program: Program, kept: Iterable[int]) -> None:
    for index in kept:
        block = program.blocks[index]
        if isinstance(block.cone, Semidefinite) and min(block.entries // block.count, program.n) > MAX_DENSE_VARIABLES:
            variables = len(distinct(program.jacobian(index)[: block.cone.width].indices))
            if variables > MAX_DENSE_VARIABLES:
                raise TooLargeError(
                    f"The analytic method takes at most {MAX_DENSE_VARIABLES} variables in one matrix "
                    f"inequality, and this model has {variables}. Use a first-order solver such as SCS.",
                    variables - MAX_DENSE_VARIABLES,
                )
