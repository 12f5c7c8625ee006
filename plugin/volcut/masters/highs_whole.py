"""A linear program that is a user's whole model, on HiGHS. It ends at a vertex, whichever way it gets there."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from volcut.masters.base import LinearProgram, Verdict
from volcut.masters.session import COLD_PIVOTS, LEAST_PIVOTS, Session, is_safe_to_presolve
from volcut_oracles.support.arrays import Array, Matrix

_FEW_ROWS = 500  # on fewer, pivots are quick whatever the shape
_TALL = 10  # rows for each column
_LONG_ROW = {False: 6, True: 15}  # nonzeros on average from which pivots lose: without dense columns, and with
_DENSE_COLUMN = 0.1  # of the rows
_MOST_KEPT = 100_000  # entries, rows and columns; beyond, passing them again is little beside the solve
_FINEST = 1e-10  # the least tolerance that HiGHS takes


def _pivots_are_slow(rows: Matrix) -> bool:
    """Beside interior points and a crossover. The basis of a network is a tree, and never fills in."""
    height, width = rows.shape
    longest = np.bincount(rows.indices).max(initial=0)
    if height < _FEW_ROWS or longest <= 2:
        return False
    return bool(height >= _TALL * width or rows.nnz >= _LONG_ROW[bool(longest > _DENSE_COLUMN * height)] * height)


def _differ(old: object, new: object, *arrays: str) -> bool:
    return not all(np.array_equal(getattr(old, name), getattr(new, name)) for name in arrays)


@dataclass
class LastBasis:
    """What one solve leaves to the next. Any basis of the right shape is a valid start."""

    shape: tuple[int, int] = (-1, -1)
    basis: Any = None
    held: tuple[LinearProgram, Session] | None = None
    """A small program, and the session that has it and its factors."""

    def session_for(self, program: LinearProgram) -> Session | None:
        """The held one with this program's costs and limits, if the rows are the same. Only one caller gets it."""
        held, self.held = self.held, None
        if held is None:
            return None
        old, session = held
        if old.rows.shape != program.rows.shape or _differ(old.rows, program.rows, "indptr", "indices", "data"):
            return None
        if _differ(old, program, "lower", "upper"):
            session.set_bounds(program.lower, program.upper)
        if _differ(old, program, "row_lower", "row_upper"):
            session.set_sides(program.row_lower, program.row_upper)
        if _differ(old, program, "cost"):
            session.set_cost(program.cost)
        return None if session.has_refused else session


class WholeProgram:
    def __init__(self, program: LinearProgram, last: LastBasis) -> None:
        self._last = last
        self._shape = program.rows.shape
        is_warm = last.shape == self._shape
        self.crosses_over = not is_warm and _pivots_are_slow(program.rows)
        is_safe = is_safe_to_presolve(program.lower, program.upper, program.row_upper)
        program.rows.sum_duplicates()
        self._kept = program if program.rows.nnz + sum(self._shape) <= _MOST_KEPT else None
        if (session := last.session_for(program)) is None:
            session = Session(program.lower, program.upper)
            session.set_cost(program.cost)
            session.add_rows(program.rows, program.row_lower, program.row_upper)
            if is_warm:
                session.highs.setBasis(last.basis)
        session.set(presolve="on" if is_safe else "off", solver="ipx" if self.crosses_over else "simplex")
        self._session = session

    def solve(self, deadline: float) -> Verdict:
        """After LIMIT this object is of no further use."""
        session = self._session
        if session.has_refused:
            return Verdict.FAILED
        session.limit_pivots(LEAST_PIVOTS, COLD_PIVOTS)
        verdict = session.run(deadline)
        if verdict is Verdict.SOLVED and (basis := session.highs.getBasis()).valid:
            self._last.shape, self._last.basis = self._shape, basis
            if self._kept is not None:
                self._last.held = self._kept, session
                session.rest()
        return verdict

    def by_pivots(self, is_fine: bool = False) -> None:
        """For the next solves: from the basis at hand, and with no presolve, which gives no rays."""
        self._last.held = self._kept = None  # with other settings, and perhaps no basis, it serves no later solve
        self._session.set(solver="simplex", presolve="off")
        if is_fine:
            self._session.set(primal_feasibility_tolerance=_FINEST, dual_feasibility_tolerance=_FINEST)

    def drop_cost(self) -> None:
        self._session.set_cost(np.zeros(self._shape[1]))

    def solution(self) -> tuple[Array, Array]:
        return self._session.solution()

    def contradiction(self) -> Array | None:
        return self._session.contradiction()

    def ray(self) -> Array | None:
        return self._session.ray()
