"""Kelley's method, its masters, and the choice among the methods."""

import importlib.util

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import ordinary_shapes
import volcut
from support.checks import assert_matches_clarabel, plans_in
from support.functions import sphere
from support.models import ORDINARY, maximise, minimise
from volcut.loop.method import Proposal
from volcut.masters.through_cvxpy import check_installed
from volcut.methods.kelley.practical import Kelley
from volcut.methods.simplex.method import Simplex

HAS_MOSEK = importlib.util.find_spec("mosek") is not None


def model(name):
    return ORDINARY[name](np.random.default_rng(0))


def test_the_textbook_form_asks_at_the_minimum_of_the_cuts():
    points = []
    volcut.minimize(lambda x: points.append(x[0]) or sphere(x), [2.0], (-1, 2), algorithm="kelley", textbook=True)
    assert points[:4] == pytest.approx([2, -1, 0.5, -0.25])


@pytest.mark.parametrize("name", ["linear_program", "transport"])
def test_a_linear_program_takes_one_round(name):
    problem = model(name)
    problem.solve(solver="VOLCUT")
    result = problem.solver_stats.extra_stats
    assert (result.algorithm, result.rounds, result.status) == ("kelley", 1, "optimal")


def test_a_tall_linear_program_gets_few_of_its_rows():
    problem = model("tall_linear_program")
    assert_matches_clarabel(problem, algorithm="kelley")
    assert problem.solver_stats.extra_stats.max_cuts_held < 300


def test_nothing_is_dense_in_the_number_of_variables():
    n = 60_000
    x = cp.Variable(n)
    problem = minimise(cp.norm1(x - np.arange(n) % 2), sp.eye_array(n, format="csr")[::2] @ x >= 2)
    assert problem.solve(solver="VOLCUT") == pytest.approx(n)


def test_large_and_tiny_coefficients():
    x = cp.Variable(2, nonneg=True)
    problem = maximise(1e-11 * x[0] + x[1], 1e-11 * x[0] + 2 * x[1] <= 1, 1e5 * x[0] + 1e16 * x[1] <= 1e17)
    assert problem.solve(solver="VOLCUT_KELLEY") == pytest.approx(1)


@pytest.mark.parametrize("master", ["clarabel", "SCIPY"])
@pytest.mark.parametrize("name", ["linear_program", "markowitz", "risk_limit"])
def test_another_master(name, master):
    problem = model(name)
    assert_matches_clarabel(problem, duals=False, master=master, tol=1e-6)
    assert problem.solver_stats.extra_stats.algorithm == "kelley"


def test_masters_that_cannot_serve():
    with pytest.raises(cp.SolverError, match="CVXPY has only these"):
        model("markowitz").solve(solver="VOLCUT", master="NOSUCH")
    with pytest.raises(ValueError, match="master is for algorithm='kelley'"):
        model("markowitz").solve(solver="VOLCUT_ANALYTIC", master="SCIPY")


def test_mosek_as_the_master():
    try:
        check_installed("MOSEK")
    except cp.SolverError as error:
        assert ("no valid licence" if HAS_MOSEK else "not installed") in str(error)
        pytest.skip(str(error))
    value = model("markowitz").solve(solver="VOLCUT", master="MOSEK")
    assert value == pytest.approx(model("markowitz").solve(solver="MOSEK"), abs=1e-6)


@pytest.mark.parametrize(
    ("build", "method"),
    [
        (lambda rng: ordinary_shapes.factor_portfolio(rng, 200), "analytic"),
        (lambda rng: ordinary_shapes.lasso(rng, 60, 100), "analytic"),
        (lambda rng: ordinary_shapes.control(rng, 100, 2), "analytic"),
        (lambda rng: ordinary_shapes.nearest_correlation(rng, 10), "analytic"),
        (lambda rng: ordinary_shapes.sparse_lp(rng, 2000, 500), "kelley"),
        (lambda rng: ordinary_shapes.sparse_lp(rng, 400, 100), "kelley"),
        (ORDINARY["enclosing_ball"], "volumetric"),
    ],
)
def test_auto_on_ordinary_shapes(build, method):
    problem = build(np.random.default_rng(0))
    assert_matches_clarabel(problem, duals=False)
    assert problem.solver_stats.extra_stats.algorithm == method


def test_auto_goes_on_with_another_method_after_a_stall(monkeypatch, capsys):
    for method in (Simplex, Kelley):
        monkeypatch.setattr(method, "propose", lambda self: Proposal(None))
    assert_matches_clarabel(ordinary_shapes.sparse_lp(np.random.default_rng(0), 400, 100), solver_verbose=True)
    log = capsys.readouterr().out
    assert [plan.method for plan in plans_in(log)] == ["kelley", "kelley", "analytic"]
    assert "(for analytic), in conic form, because the last method ended without a proof" in log
