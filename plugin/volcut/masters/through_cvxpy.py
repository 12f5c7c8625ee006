"""The linear master problem on any LP solver that CVXPY has installed. It is rebuilt for each solve."""

import time
import warnings
from typing import Any

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

from volcut.masters.background import run_in_background
from volcut.masters.base import LEAST_SECONDS, Sides, Verdict, Vertex
from volcut_oracles.arrays import Array, Matrix, stack_rows

_VERDICTS = {
    cp.OPTIMAL: Verdict.SOLVED,
    cp.OPTIMAL_INACCURATE: Verdict.SOLVED,
    cp.INFEASIBLE: Verdict.INFEASIBLE,
    cp.UNBOUNDED: Verdict.UNBOUNDED,
}
_MOSEK_LICENCE_CODES = range(1000, 1030)


def _time_limit(solver: str, seconds: float) -> dict[str, Any]:
    """In the solver's own words. One that is not listed is left behind at the deadline, and runs to its end."""
    options: dict[str, dict[str, Any]] = {
        "CLARABEL": {"time_limit": seconds},
        "OSQP": {"time_limit": seconds},
        "SCS": {"time_limit_secs": seconds},
        "SCIPY": {"scipy_options": {"method": "highs", "time_limit": seconds}},
        "SCIP": {"scip_params": {"limits/time": seconds}},
        "MOSEK": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}},
    }
    return options.get(solver, {}) if np.isfinite(seconds) else {}


def check_installed(name: str) -> None:
    """Raise `SolverError` unless the solver is there and, for MOSEK, licensed."""
    usable = [solver for solver in cp.installed_solvers() if not solver.startswith("VOLCUT")]
    if name == "MOSEK" and name not in usable:
        raise cp.SolverError("MOSEK is not installed. In VOLCUT's folder, run: pip install '.[mosek]'")
    if name not in usable:
        raise cp.SolverError(f"The option master is {name!r}, but CVXPY has only these: {', '.join(usable)}.")
    if name == "MOSEK":
        import mosek

        try:
            with mosek.Env() as environment:
                environment.checkoutlicense(mosek.feature.pts)
        except mosek.Error as error:
            if int(error.errno) not in _MOSEK_LICENCE_CODES:
                raise
            raise cp.SolverError("MOSEK has no valid licence. Install one, or leave the option master out.") from None


class CvxpyMaster:
    def __init__(self, solver: str, equalities: Matrix) -> None:
        self._solver = solver
        self._equalities = sp.csr_array(equalities)
        self._normals = sp.csr_array((0, equalities.shape[1]))

    def add(self, normals: Matrix) -> None:
        self._normals = stack_rows([self._normals, normals])

    def keep(self, kept: Array) -> None:
        self._normals = self._normals[kept]

    def solve(self, cost: Array, sides: Sides, deadline: float = np.inf) -> Vertex:
        unit = np.abs(cost).max(initial=0.0) or 1.0
        z = cp.Variable(len(cost))
        rows = [self._normals @ z <= sides.offsets, self._equalities @ z == sides.targets]
        low = np.flatnonzero(np.isfinite(sides.lower))
        high = np.flatnonzero(np.isfinite(sides.upper))
        constraints = [*rows, z[low] >= sides.lower[low], z[high] <= sides.upper[high]]
        problem = cp.Problem(cp.Minimize(cost / unit @ z), [c for c in constraints if c.size])
        limit = _time_limit(self._solver, max(deadline - time.perf_counter(), LEAST_SECONDS))
        try:
            data, chain, inverse = problem.get_problem_data(self._solver, solver_opts={})
            raw = run_in_background(lambda: chain.solve_via_data(problem, data, solver_opts=limit), deadline)
            if raw is None:
                return Vertex.without_point(Verdict.FAILED)
            with warnings.catch_warnings():
                warnings.simplefilter("ignore", UserWarning)  # of inaccuracy; the proofs check for themselves
                problem.unpack_results(raw, chain, inverse)
        except cp.SolverError:
            return Vertex.without_point(Verdict.FAILED)
        if (verdict := _VERDICTS.get(problem.status, Verdict.FAILED)) is not Verdict.SOLVED:
            return Vertex.without_point(verdict)
        weights, equality_weights = (unit * row.dual_value if row.size else np.zeros(0) for row in rows)
        return Vertex(verdict, z.value, np.maximum(weights, 0.0), equality_weights)
