"""One linear program on HiGHS for all nodes of a tree. Each solve starts from the basis of the last."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from volcut.masters.base import LinearProgram, Verdict
from volcut.masters.session import INTERRUPTIBLE_FROM, Session
from volcut_oracles.support.arrays import Array

_KEYS = (
    "simplex_scale_strategy",
    "simplex_dual_edge_weight_strategy",
    "primal_feasibility_tolerance",
    "dual_feasibility_tolerance",
)
_WAYS = [dict(zip(_KEYS, way, strict=True)) for way in [(0, 1, 1e-9, 1e-9), (2, -1, 1e-9, 1e-9), (0, -1, 1e-7, 1e-8)]]
"""The usual one, and those to try from a cold start if it fails.

The program comes scaled, and the tiny entries of tangents mislead HiGHS's own scaling. Devex weights are the cheaper
where rows come and go.
"""
_LEAST_PIVOTS = 2000  # a run is taken to cycle after this many,
_PIVOTS = 20  # and this many more for each row and column
_LONG_RUN = 20 * INTERRUPTIBLE_FROM  # in a tree, most solves take only a few pivots


@dataclass(frozen=True)
class Corner:
    verdict: Verdict
    value: float
    point: Array
    weights: Array
    """The multipliers of the rows' upper sides; with INFEASIBLE, those of a contradiction. They may be missing."""


class TreeMaster:
    def __init__(self, program: LinearProgram) -> None:
        self.session = Session.of(program, presolve="off", **_WAYS[0])
        """The tree changes its rows, bounds and cost there."""

    def solve(self, cutoff: float, deadline: float) -> Corner:
        """After LIMIT this object is of no further use."""
        session = self.session
        session.set(objective_bound=cutoff)
        session.limit_pivots(_LEAST_PIVOTS, _PIVOTS)
        verdict = session.run(deadline, _LONG_RUN)
        for way in _WAYS[1:]:
            if verdict not in (Verdict.FAILED, Verdict.UNBOUNDED):  # either may come of a basis with far vertices
                break
            verdict = self._run_cold(way, deadline)
        if verdict not in (Verdict.SOLVED, Verdict.CUT_OFF):
            _, has_ray, ray = session.highs.getDualRay() if verdict is Verdict.INFEASIBLE else (None, False, None)
            return Corner(verdict, np.nan, np.zeros(0), -np.array(ray) if has_ray else np.zeros(0))
        return Corner(verdict, session.highs.getObjectiveValue(), *session.solution())

    def _run_cold(self, way: dict[str, Any], deadline: float) -> Verdict:
        self.session.forget_basis()
        self.session.set(**way)
        if (verdict := self.session.run(deadline, _LONG_RUN)) is not Verdict.LIMIT:
            self.session.set(**_WAYS[0])
        return verdict
