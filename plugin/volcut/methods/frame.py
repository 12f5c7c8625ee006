"""The coordinates of the dense methods: the equalities are solved, and the box is a set of rows."""

from collections.abc import Callable

import numpy as np

from volcut.loop.state import LoopState
from volcut_oracles.linalg.equalities import MAX_VARIABLES, estimated_rank, solve_equalities
from volcut_oracles.oracle.fixed_cuts import all_rows
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, dense
from volcut_oracles.support.errors import TooLargeError
from volcut_oracles.support.memo import Memo
from volcut_oracles.support.tall import MOST_FREE

MAX_DIMENSION = MOST_FREE
NEAR_FACE = 0.03  # a centre within this share of the radius from an artificial face presses on the box
_CONSISTENT = 1e-7  # equalities that miss by no more than the default `feas_tol` have a solution

_ranks: Memo[int] = Memo()


def dimension(program: Program) -> int:
    """The number of variables that neither bounds nor equalities fix. On a large model it may be too low."""
    movable = np.flatnonzero((program.lower < program.upper)[: program.n])
    count = sum(program.blocks[index].count for index in program.equality_blocks())
    if count > 1 and len(movable) - count <= MAX_DIMENSION:
        blocks = program.equality_blocks()
        inputs = [program.blocks[index].linear.kernels for index in blocks], movable, program.size
        count = _ranks.get(inputs, lambda: estimated_rank(all_rows(program, blocks).normals[:, movable]))
    return max(len(movable) - count, 0)


def check_dense_size(program: Program, method: str, free: int | None = None) -> None:
    free = dimension(program) if free is None else free
    if free > MAX_DIMENSION or program.n > MAX_VARIABLES:
        raise TooLargeError(
            f"The {method} takes at most {MAX_DIMENSION} free variables, and {MAX_VARIABLES} with those that "
            f"equalities fix. This model has {free} and {program.n}. Use algorithm='auto', which lifts such a model.",
            program.n - MAX_VARIABLES if free <= MAX_DIMENSION else np.inf,
        )


class Frame:
    """u = 0 is the point of the equalities nearest to the start. The objective's levels come last in u."""

    def __init__(self, state: LoopState, check_size: Callable[[Program, int], None]) -> None:
        program = state.program
        equalities = state.pool.equalities
        self._state = state
        fixed = program.lower == program.upper
        self.subspace = solve_equalities(equalities.normals, equalities.offsets, fixed, program.start)
        check_size(program, self.subspace.dimension - program.levels)
        origin = self.subspace.origin
        allowed = _CONSISTENT * equalities.tolerances + equalities.rounding(origin)
        self.is_consistent = bool((np.abs(equalities.violations(origin)) <= allowed).all())
        if len(equalities) and self.is_consistent:
            state.box.move_to(origin)
        self._boxed = np.flatnonzero(~fixed[: program.n])
        axes = self.subspace.axes(self._boxed)
        self.box_normals = np.concatenate([axes, -axes])
        self.cost = self.subspace.restricted(program.cost[None])[0]

    def normals(self, first: int) -> Array:
        """The normals of the cuts from this one on."""
        return self.subspace.restricted(dense(self._state.pool.cuts.normals[first:]))

    def box_slacks(self, z: Array) -> Array:
        box = self._state.box
        boxed = self._boxed
        return np.concatenate([box.upper[boxed] - z[boxed], z[boxed] - box.lower[boxed]])

    def box_tolerances(self) -> Array:
        """How far a bound may be relaxed, so that clipping to it again leaves the equalities intact."""
        tolerances = self._state.pool.equalities.tolerances
        count = len(self._boxed)
        return np.full(2 * count, tolerances.min() / count if len(tolerances) and count else 0.0)
