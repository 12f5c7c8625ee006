"""Master problems on any solver that CVXPY has installed. They are rebuilt for each solve."""

import _thread
import sys
import time
from collections.abc import Generator, Iterator
from contextlib import contextmanager
from copy import deepcopy
from functools import partial
from typing import Any, NamedTuple

import cvxpy as cp
import numpy as np
import scipy.sparse as sp
from cvxpy.reductions.solvers.defines import MI_SOLVERS

from volcut.masters.base import Aim, LinearProgram, Report, Sides, Verdict, Vertex, seconds_until
from volcut_oracles.support.arrays import Array, Matrix, stack_rows
from volcut_oracles.support.clock import NativeThread, OutOfTimeError

_VERDICTS = {
    cp.OPTIMAL: Verdict.SOLVED,
    cp.OPTIMAL_INACCURATE: Verdict.SOLVED,
    cp.INFEASIBLE: Verdict.INFEASIBLE,
    cp.UNBOUNDED: Verdict.UNBOUNDED,
}


class _Gap(NamedTuple):
    """The settings that close a solver's gap, and how far its optimum may then still lie above its bound."""

    settings: dict[str, Any]
    absolute: float = 0.0
    relative: float = 0.0


_GAPS = {
    "CBC": _Gap({}, absolute=1e-5),  # its cutoff increment; its allowable gaps are 1e-10 and zero
    "COPT": _Gap({"RelGap": 0.0, "AbsGap": 0.0}),
    "CPLEX": _Gap({"cplex_params": {"mip.tolerances.mipgap": 0.0, "mip.tolerances.absmipgap": 0.0}}),
    "CUOPT": _Gap({"mip_relative_gap": 0.0, "mip_absolute_gap": 0.0}),
    "ECOS_BB": _Gap({"mi_rel_eps": 1e-9, "mi_abs_eps": 1e-9}, absolute=np.inf),  # it misses optima even so
    "GLPK_MI": _Gap({"mip_gap": 0.0}, 1e-7, 1e-7),  # its tol_obj
    "GUROBI": _Gap({"MIPGap": 0.0, "MIPGapAbs": 0.0}),
    "HIGHS": _Gap({"mip_rel_gap": 0.0, "mip_abs_gap": 0.0}),
    "KNITRO": _Gap({"mip_opt_gap_rel": 0.0, "mip_opt_gap_abs": 0.0}),
    "MOSEK": _Gap({"mosek_params": {"MSK_DPAR_MIO_TOL_REL_GAP": 0.0, "MSK_DPAR_MIO_TOL_ABS_GAP": 0.0}}),
    "SCIP": _Gap({"scip_params": {"limits/gap": 0.0, "limits/absgap": 0.0}}),
    "SCIPY": _Gap({"scipy_options": {"mip_rel_gap": 0.0}}, absolute=1e-6),  # SciPy has no option for HiGHS's other gap
    "XPRESS": _Gap({"miprelstop": 0.0, "mipabsstop": 0.0, "miprelcutoff": 0.0, "mipaddcutoff": 0.0}),
}
_UNKNOWN_GAP = _Gap({}, absolute=np.inf)
_OWN_ERRORS = {
    "COPT": ("coptpy", "CoptError"),
    "GUROBI": ("gurobipy", "GurobiError"),
    "CPLEX": ("cplex.exceptions", "CplexError"),
    "MOSEK": ("mosek", "Error"),
    "XPRESS": ("xpress", "SolverError"),
}
"""The module and the name of an exception that CVXPY lets through."""
_MOSEK_LICENCE_CODES = range(1000, 1030)
_LONGEST_LIMIT = 1e9  # seconds; solvers refuse a limit that is far longer


def _time_limit(solver: str, seconds: float) -> dict[str, Any]:
    """In the solver's own words. One that is not listed is left behind at the deadline, and runs to its end."""
    options: dict[str, dict[str, Any]] = {
        "CLARABEL": {"time_limit": seconds},
        "COPT": {"TimeLimit": seconds},
        "CPLEX": {"cplex_params": {"timelimit": seconds}},
        "GLOP": {"time_limit_sec": seconds},
        "GUROBI": {"TimeLimit": seconds},
        "MOSEK": {"mosek_params": {"MSK_DPAR_OPTIMIZER_MAX_TIME": seconds}},
        "OSQP": {"time_limit": seconds},
        "PDLP": {"time_limit_sec": seconds},
        "SCIP": {"scip_params": {"limits/time": seconds}},
        "SCIPY": {"scipy_options": {"method": "highs", "time_limit": seconds}},
        "SCS": {"time_limit_secs": seconds},
        "XPRESS": {"timelimit": seconds},
    }
    return options.get(solver, {}) if seconds < _LONGEST_LIMIT else {}


def _other_solvers() -> list[str]:
    return [solver for solver in cp.installed_solvers() if not solver.startswith("VOLCUT")]


def check_installed(name: str) -> None:
    """Raise `SolverError` unless the solver is there and, for MOSEK, licensed."""
    usable = _other_solvers()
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
                raise cp.SolverError(f"MOSEK cannot start: {error}. Mend that, or leave master out.") from error
            raise cp.SolverError("MOSEK has no valid licence. Install one, or leave the option master out.") from None


def check_master(name: str, has_integers: bool) -> None:
    if name == "HIGHS":
        return
    check_installed(name)
    if has_integers and name not in (usable := [each for each in _other_solvers() if each in MI_SOLVERS]):
        raise cp.SolverError(f"The option master is {name!r}, which takes no integers. These do: {', '.join(usable)}.")


def _failures(solver: str) -> tuple[type[Exception], ...]:
    module, name = _OWN_ERRORS.get(solver, ("", ""))
    own = getattr(sys.modules.get(module), name, cp.SolverError)
    # CVXPY reads MOSEK's answer to an unbounded integer program as that to a continuous one, and trips over it.
    return (OutOfTimeError, cp.SolverError, own, *((TypeError, KeyError) if solver == "MOSEK" else ()))


def _called(problem: cp.Problem, solver: str, deadline: float, settings: dict[str, Any]) -> tuple[Any, Any, Any]:
    data, chain, inverse = problem.get_problem_data(solver, solver_opts={})
    limit = _time_limit(solver, seconds_until(deadline))
    options = limit | {key: limit[key] | value if key in limit else value for key, value in deepcopy(settings).items()}
    return chain.solve_via_data(problem, data, solver_opts=options), chain, inverse


@contextmanager
def _solved(problem: cp.Problem, solver: str, deadline: float, settings: dict[str, Any]) -> Iterator[Verdict]:
    """SCIP takes Ctrl-C for itself. The program gets it back at the end of the block, once SCIP's point is used."""
    took_ctrl_c = False
    try:
        raw, chain, inverse = NativeThread().run(partial(_called, problem, solver, deadline, settings), deadline)
        took_ctrl_c = solver == "SCIP" and raw["scip_status"] == "userinterrupt"
        if took_ctrl_c and "primal" in raw:
            raw["status"] = cp.OPTIMAL_INACCURATE
        solution = chain.invert(raw, inverse)
    except _failures(solver):
        solution = None
    if solution is not None and solution.status in (*cp.settings.SOLUTION_PRESENT, *cp.settings.INF_OR_UNB):
        problem.unpack(solution)
    yield _VERDICTS.get(problem.status, Verdict.FAILED)
    if took_ctrl_c:
        _thread.interrupt_main()


def _within(values: cp.Expression, lower: Array, upper: Array) -> list[cp.Constraint]:
    fixed = np.flatnonzero(lower == upper)
    low = np.flatnonzero(np.isfinite(lower) & (lower < upper))
    high = np.flatnonzero(np.isfinite(upper) & (lower < upper))
    sides = [values[fixed] == lower[fixed], values[low] >= lower[low], values[high] <= upper[high]]
    return [side for side in sides if side.size]


def solve_mixed(solver: str, program: LinearProgram, aim: Aim) -> Generator[Report, None, None]:
    """CVXPY passes on no bound, so the solver's optimum counts as one, less the gap that it may have left."""
    z = cp.Variable(len(program.cost), integer=(aim.integers,))
    rows = _within(program.rows @ z, program.row_lower, program.row_upper) if len(program.row_upper) else []
    problem = cp.Problem(
        cp.Minimize(program.cost @ z + aim.constant), [*rows, *_within(z, program.lower, program.upper)]
    )
    gap = _GAPS.get(solver, _UNKNOWN_GAP)
    with _solved(problem, solver, aim.deadline, gap.settings) as verdict:
        points = [] if z.value is None else [z.value]
        if problem.status == cp.settings.INFEASIBLE_OR_UNBOUNDED:
            verdict = Verdict.UNBOUNDED
        elif verdict is Verdict.INFEASIBLE and gap.absolute == np.inf:  # that would be the highest bound of all
            verdict = Verdict.FAILED
        elif problem.status not in (cp.OPTIMAL, cp.INFEASIBLE, cp.UNBOUNDED):
            verdict = Verdict.LIMIT if time.perf_counter() >= aim.deadline else Verdict.FAILED
        bound = -np.inf
        if verdict is Verdict.SOLVED:  # the solver does not see the constant
            bound = problem.value - gap.absolute - gap.relative * abs(problem.value - aim.constant)
        yield Report(points, bound, 1, verdict)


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
        with _solved(problem, self._solver, deadline, {}) as verdict:
            if verdict is not Verdict.SOLVED:
                return Vertex.without_point(verdict)
        if any(row.size and row.dual_value is None for row in rows):  # it stopped at its limit, with a point alone
            return Vertex.without_point(Verdict.FAILED)
        weights, equality_weights = (unit * row.dual_value if row.size else np.zeros(0) for row in rows)
        return Vertex(verdict, z.value, np.maximum(weights, 0.0), equality_weights)
