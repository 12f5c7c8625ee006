"""A linear program whose sides are all new in each solve, as that of Kelley's method or of a proof.

HiGHS works to absolute tolerances. So callers move the origin to a point near the answer and
magnify the distances from there, which keeps the basis and gains the digits of the magnification.
"""

import time

import numpy as np

from volcut.masters.base import Sides, Verdict, Vertex
from volcut.masters.session import COLD_PIVOTS, LEAST_PIVOTS, Session, is_safe_to_presolve
from volcut_oracles.support.arrays import Array, Matrix

_HIGHS_INFINITY = 1e20
_PRIMAL_TOLERANCE = 1e-9  # a hundredth of the default `feas_tol`, so that a vertex keeps the cuts that it was given
_DUAL_TOLERANCE = 1e-10  # the least that HiGHS takes: what the multipliers miss is charged to the bound
_WARM_PIVOTS = 3  # for each row and column, after which a basis is given up


class HighsMaster:
    """Rows must have entries of size at most 1."""

    def __init__(self, equalities: Matrix, presolve: bool = False) -> None:
        """`presolve` pays only on a program that is a user's whole model."""
        self._may_presolve = presolve
        self._equality_count, size = equalities.shape
        self._session = Session(
            np.zeros(size),
            np.zeros(size),
            primal_feasibility_tolerance=_PRIMAL_TOLERANCE,
            dual_feasibility_tolerance=_DUAL_TOLERANCE,
        )
        self.add(equalities)

    def add(self, normals: Matrix) -> None:
        self._session.add_cuts(normals, np.zeros(normals.shape[0]))

    def keep(self, kept: Array) -> None:
        self._session.drop_rows(np.flatnonzero(~kept) + self._equality_count)

    def solve(self, cost: Array, sides: Sides, deadline: float = np.inf) -> Vertex:
        """Minimise `cost @ z`. A side that HiGHS would take for infinite fails the solve if it binds."""
        session = self._session
        unit = np.abs(cost).max(initial=0.0) or 1.0
        lower = np.concatenate([sides.targets, np.full(len(sides.offsets), -np.inf)])
        upper = np.concatenate([sides.targets, sides.offsets])
        if max(-upper.min(initial=0.0), lower.max(initial=0.0)) >= _HIGHS_INFINITY:
            return Vertex.without_point(Verdict.FAILED)
        if not len(cost):
            if (lower <= _PRIMAL_TOLERANCE).all() and (upper >= -_PRIMAL_TOLERANCE).all():
                return Vertex(Verdict.SOLVED, cost, 0 * sides.offsets, 0 * sides.targets)
            return Vertex.without_point(Verdict.INFEASIBLE)
        if session.has_refused:
            return Vertex.without_point(Verdict.FAILED)
        presolves = self._may_presolve and is_safe_to_presolve(sides.lower, sides.upper, upper)
        session.set(presolve="on" if presolves else "off")
        session.set_cost(cost / unit)
        session.set_bounds(sides.lower, sides.upper)
        session.set_sides(lower, upper)
        verdict = self._run(deadline)
        if verdict is Verdict.FAILED and not session.has_refused and time.perf_counter() < deadline:
            session.forget_basis()
            verdict = self._run(deadline)
        if verdict is not Verdict.SOLVED:
            return Vertex.without_point(verdict)
        point, duals = session.solution()
        split = self._equality_count
        return Vertex(verdict, point, np.maximum(unit * duals[split:], 0.0), unit * duals[:split])

    def _run(self, deadline: float) -> Verdict:
        session = self._session
        session.limit_pivots(LEAST_PIVOTS, _WARM_PIVOTS if session.highs.getBasis().valid else COLD_PIVOTS)
        verdict = Verdict.FAILED if session.has_refused else session.run(deadline)
        return Verdict.FAILED if verdict is Verdict.LIMIT else verdict
