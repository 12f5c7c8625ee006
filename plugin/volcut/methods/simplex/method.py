"""Kelley's method on a linear program: the master is the model, and its vertex is the answer.

HiGHS first works to its own tolerances, and then to its finest if the judge is not content. What it says without an
optimum counts only through its rays, which are checked like any others.
"""

from collections.abc import Iterator

import numpy as np
import scipy.sparse as sp

from volcut.loop.method import Proposal
from volcut.loop.state import LoopState
from volcut.masters.base import LinearProgram, Verdict
from volcut.masters.highs_whole import LastBasis, WholeProgram
from volcut.methods.boxless import Boxless
from volcut.proofs.multipliers import Multipliers
from volcut.proofs.rays import checked_ray
from volcut_oracles.oracle.cuts import join
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, scale_rows
from volcut_oracles.support.clock import OutOfTimeError

_LARGEST_ENTRY = 2.0**20
_COSTS = (1.0, 2.0**20)  # the range of the largest, beside which HiGHS's absolute tolerances are fine


class Simplex(Boxless):
    name = "kelley"
    is_interior = False

    def __init__(self, state: LoopState, unlifted: Program, last: LastBasis) -> None:
        super().__init__(state)
        self._unlifted = unlifted
        program = state.program
        pool = state.pool
        rows = join([pool.cuts, pool.equalities])
        self.rows_held = len(rows)
        # Rows as they were written, where `feas_tol` is absolute. HiGHS also finds more structure in those.
        self._factors = np.clip(rows.scales, 1.0, _LARGEST_ENTRY)
        largest = np.abs(program.cost).max(initial=0.0) or 1.0
        self._unit = largest / np.clip(largest, *_COSTS)
        upper = rows.offsets * self._factors
        lower = np.where(np.arange(len(rows)) < len(pool.cuts), -np.inf, upper)
        normals = sp.csr_array(scale_rows(rows.normals, self._factors))
        linear = LinearProgram(program.cost / self._unit, normals, lower, upper, program.lower, program.upper)
        self._whole = WholeProgram(linear, last)

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        return [index for index in range(len(program.blocks)) if index not in program.equality_blocks()]

    @property
    def route(self) -> str:
        return "crossover" if self._whole.crosses_over else "simplex"

    @property
    def first_point(self) -> None:
        return None

    def _solve(self) -> Verdict:
        if (verdict := self._whole.solve(self.state.deadline)) is Verdict.LIMIT:
            raise OutOfTimeError
        return verdict

    def _multipliers(self, duals: Array) -> Multipliers:
        cuts = self.state.pool.cuts
        return Multipliers(cuts, *np.split(duals * self._factors, [len(cuts)]))

    def _vertex(self) -> Proposal:
        program = self.state.program
        point, duals = self._whole.solution()
        value = float(program.cost @ point) + program.constant
        return Proposal(point, value, certificate=lambda: self._multipliers(self._unit * duals))

    def _all_steps(self) -> Iterator[Proposal]:
        whole = self._whole
        if self._solve() is Verdict.SOLVED:
            yield self._vertex()
            whole.by_pivots(is_fine=True)
        else:
            whole.by_pivots()
        verdict = self._solve()
        if verdict is Verdict.SOLVED:
            yield self._vertex()
        if verdict is Verdict.UNBOUNDED and (guess := whole.ray()) is not None:
            if (ray := checked_ray(self._unlifted, self.state.program.start, [guess])) is None:
                return
            yield Proposal(None, ray=ray)
            whole.drop_cost()
            if (verdict := self._solve()) is Verdict.SOLVED:
                yield Proposal(whole.solution()[0])
        if verdict is Verdict.INFEASIBLE and (farkas := whole.contradiction()) is not None:
            yield Proposal(None, np.inf, certificate=lambda: self._multipliers(farkas))
