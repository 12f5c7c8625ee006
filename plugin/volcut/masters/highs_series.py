"""Many small linear programs, one after the other on one HiGHS. Each starts from a basis that its caller has kept."""

from typing import Any, NamedTuple

import highspy
import numpy as np

from volcut.masters.base import LinearProgram, Verdict
from volcut.masters.session import COLD_PIVOTS, LEAST_PIVOTS, Session
from volcut_oracles.support.arrays import Array

_SETTINGS = {
    "presolve": "off",  # it would forget the basis, and give no rays
    "simplex_dual_edge_weight_strategy": 0,  # Dantzig's rule: a few pivots do not pay for any weights
    "dual_feasibility_tolerance": 1e-9,
}
_PLACES = {highspy.HighsBasisStatus.kBasic: 0, highspy.HighsBasisStatus.kLower: -1, highspy.HighsBasisStatus.kUpper: 1}
BASIC, FREE = 0, 2


class Solved(NamedTuple):
    verdict: Verdict
    point: Array | float = 0.0
    """Or a ray."""
    duals: Array | float = 0.0
    """Of the rows' upper sides; or Farkas multipliers."""
    basis: Any = None


def places(basis: Any) -> Array:
    """For each column and then each row: BASIC, -1 at its lower end, 1 at its upper one, or FREE at zero."""
    return np.array([_PLACES.get(status, FREE) for status in (*basis.col_status, *basis.row_status)], dtype=np.int8)


class Series:
    """Use it on one thread that is not the user's: HiGHS leaves its scheduler on the thread that runs it."""

    def __init__(self, tolerance: float) -> None:
        self._settings = _SETTINGS | {"primal_feasibility_tolerance": tolerance}
        self._held: tuple[LinearProgram, Session] | None = None

    def _session(self, program: LinearProgram) -> Session:
        """Only what has changed is passed. A matrix is the same only if it is the same object."""
        old, session = self._held or (None, None)
        if old is None or session is None or old.rows is not program.rows or session.has_refused:
            session = Session(program.lower, program.upper, **self._settings)
            session.set_cost(program.cost)
            session.add_rows(program.rows, program.row_lower, program.row_upper)
            session.limit_pivots(LEAST_PIVOTS, COLD_PIVOTS)
        else:
            session.set_sides(program.row_lower, program.row_upper)
            if not (np.array_equal(old.lower, program.lower) and np.array_equal(old.upper, program.upper)):
                session.set_bounds(program.lower, program.upper)
            if not np.array_equal(old.cost, program.cost):
                session.set_cost(program.cost)
        self._held = program, session
        return session

    def solve(self, program: LinearProgram, basis: Any, deadline: float) -> Solved:
        """Without a basis it starts from the last program's, if that had the same matrix."""
        session = self._session(program)
        if basis is not None:
            session.highs.setBasis(basis)
        if (solved := self._run(session, deadline)).verdict is Verdict.FAILED:
            session.forget_basis()
            solved = self._run(session, deadline)
        return solved

    @staticmethod
    def _run(session: Session, deadline: float) -> Solved:
        highs = session.highs
        verdict = Verdict.FAILED if session.has_refused else session.run_here(deadline)
        if verdict is Verdict.SOLVED:
            return Solved(verdict, *session.solution(), highs.getBasis())
        if verdict is Verdict.INFEASIBLE and (farkas := session.contradiction()) is not None:
            return Solved(verdict, duals=farkas, basis=highs.getBasis())
        if verdict is Verdict.UNBOUNDED and (ray := session.ray()) is not None:
            return Solved(verdict, ray)
        return Solved(verdict if verdict is Verdict.LIMIT else Verdict.FAILED)
