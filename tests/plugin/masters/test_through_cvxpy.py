"""A named master's gap does not enter its bound, and its failure is no answer."""

import itertools
import signal
import sys
import time
from dataclasses import replace
from types import SimpleNamespace
from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pytest
from cvxpy.reductions.solution import Solution
from cvxpy.reductions.solvers.defines import MI_SOLVERS, SOLVER_MAP_CONIC

from support.models import minimise
from volcut.masters import through_cvxpy
from volcut.masters.base import Aim, LinearProgram, Sides, Verdict

CHOICES = np.array(list(itertools.product([0, 1], repeat=8)))


def knapsack(seed):
    """Its best choices differ by 1e-5 of their value, which is less than the usual default gaps."""
    rng = np.random.default_rng(seed)
    weights = rng.integers(10, 20, 8).astype(float)
    cost, room = -weights - rng.uniform(0, 0.005, 8), np.array([weights.sum() // 2])
    program = LinearProgram(cost, weights[None], np.array([-np.inf]), room, np.zeros(8), np.ones(8))
    return program, (CHOICES @ cost)[CHOICES @ weights <= room].min()


def report_of(solver, program):
    (report,) = through_cvxpy.solve_mixed(solver, program, Aim(np.arange(8)))
    return report


@pytest.mark.parametrize("solver", ["HIGHS", "SCIP", "SCIPY"])
def test_the_bound_is_true_and_tight(solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    for program, optimum in map(knapsack, range(8)):
        assert optimum - 1e-5 <= report_of(solver, program).bound <= optimum + 1e-12


@pytest.mark.parametrize("solver", ["ECOS_BB", "SCIP", "SCIPY"])
def test_a_solve_with_a_named_master_proves_the_true_optimum(solver):
    if solver not in cp.installed_solvers():
        pytest.skip(f"{solver} is not installed")
    for program, optimum in map(knapsack, range(8)):
        z = cp.Variable(8, boolean=True)
        problem = minimise(program.cost @ z, program.rows @ z <= program.row_upper)
        problem.solve(solver="VOLCUT", master=solver, tol=1e-7)
        assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(optimum, abs=1e-5)
        assert problem.solver_stats.extra_stats.lower_bound <= optimum + 1e-9


def test_each_mixed_integer_solver_has_a_rule_for_its_gap():
    assert {name for name in MI_SOLVERS if not name.startswith("VOLCUT")} == set(through_cvxpy._GAPS)


def test_an_unknown_solver_gives_a_point_and_no_bound(monkeypatch):
    monkeypatch.delitem(through_cvxpy._GAPS, "SCIPY")
    report = report_of("SCIPY", knapsack(0)[0])
    assert (report.verdict, report.bound, len(report.points)) == (Verdict.SOLVED, -np.inf, 1)
    assert report_of("SCIPY", replace(knapsack(0)[0], row_upper=-np.ones(1))).verdict is Verdict.FAILED


class MosekError(Exception):
    errno = 1051


@pytest.mark.parametrize(
    "behaviour",
    [
        {"solve_via_data.side_effect": MosekError},
        {"invert.side_effect": MosekError},
        {"invert.side_effect": TypeError("'NoneType' object is not subscriptable")},
        {"invert.return_value": Solution(cp.SOLVER_ERROR, None, {}, {}, {})},
        {"invert.return_value": Solution("UNKNOWN", None, {}, {}, {})},
    ],
)
def test_a_failure_of_mosek_is_no_answer(behaviour, monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", SimpleNamespace(Error=MosekError))
    monkeypatch.setattr(cp.Problem, "get_problem_data", Mock(return_value=({}, Mock(**behaviour), [])))
    report = report_of("MOSEK", knapsack(0)[0])
    assert (report.verdict, report.bound, report.points) == (Verdict.FAILED, -np.inf, [])


def test_a_mosek_that_cannot_start_is_named(monkeypatch):
    monkeypatch.setitem(sys.modules, "mosek", SimpleNamespace(Error=MosekError, Env=Mock(side_effect=MosekError)))
    monkeypatch.setattr(cp, "installed_solvers", lambda: ["MOSEK"])
    with pytest.raises(cp.SolverError, match="MOSEK cannot start"):
        through_cvxpy.check_installed("MOSEK")


def stopped_solver(monkeypatch, status):
    """A chain whose solver ends with this status, at zero and with no duals."""
    chain = Mock()

    def data_of(problem, solver, solver_opts):
        values = {variable.id: np.zeros(variable.shape) for variable in problem.variables()}
        chain.invert.return_value = Solution(status, 0.0, values, {}, {})
        return {}, chain, []

    monkeypatch.setattr(cp.Problem, "get_problem_data", data_of)
    monkeypatch.setattr(time, "perf_counter", lambda: 7.0 * chain.solve_via_data.called)
    return chain


@pytest.mark.parametrize("status", [cp.OPTIMAL_INACCURATE, cp.USER_LIMIT, cp.INFEASIBLE_INACCURATE])
@pytest.mark.parametrize(
    ("solver", "wanted"),
    [
        ("GUROBI", {"TimeLimit": 7.0, "MIPGap": 0.0}),
        ("COPT", {"TimeLimit": 7.0, "RelGap": 0.0}),
        ("CPLEX", {"timelimit": 7.0, "mip.tolerances.mipgap": 0.0}),
        ("XPRESS", {"timelimit": 7.0, "miprelstop": 0.0}),
    ],
)
def test_a_master_gets_the_time_limit_and_proves_nothing_at_it(solver, wanted, status, monkeypatch):
    chain = stopped_solver(monkeypatch, status)
    (report,) = through_cvxpy.solve_mixed(solver, knapsack(0)[0], Aim(np.arange(8), deadline=7.0))
    options = chain.solve_via_data.call_args.kwargs["solver_opts"]
    assert wanted.items() <= (options["cplex_params"] if solver == "CPLEX" else options).items()
    assert (report.verdict, report.bound) == (Verdict.LIMIT, -np.inf)


def test_a_linear_master_that_stops_without_duals_has_failed(monkeypatch):
    stopped_solver(monkeypatch, cp.OPTIMAL_INACCURATE)
    master = through_cvxpy.CvxpyMaster("XPRESS", np.ones((1, 2)))
    sides = Sides(np.zeros(0), np.zeros(1), -np.ones(2), np.ones(2))
    assert master.solve(np.ones(2), sides, 7.0).verdict is Verdict.FAILED


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_ctrl_c_that_scip_took_ends_the_solve_with_its_point(monkeypatch, request):
    pyscipopt = pytest.importorskip("pyscipopt")

    class Interrupter(pyscipopt.Eventhdlr):
        def eventinit(self):
            self.model.catchEvent(pyscipopt.SCIP_EVENTTYPE.NODEBRANCHED, self)

        def eventexec(self, event):
            if self.model.getNSols():
                self.model.interruptSolve()

    def watched(solver, model, *args):
        model.includeEventhdlr(Interrupter(), "interrupter", "")
        return solve(solver, model, *args)

    kind = type(SOLVER_MAP_CONIC["SCIP"])
    solve = kind._solve
    monkeypatch.setattr(kind, "_solve", watched)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)
    request.addfinalizer(lambda: signal.signal(signal.SIGINT, handler))
    weights = np.random.default_rng(0).integers(0, 100, (4, 30))
    problem = minimise(cp.norm1(weights @ cp.Variable(30, boolean=True) - weights.sum(axis=1) // 2))
    problem.solve(solver="VOLCUT", master="SCIP", time_limit=60)
    result = problem.solver_stats.extra_stats
    assert result.status == "interrupted" and result.lower_bound <= 0 < result.fun < np.inf
