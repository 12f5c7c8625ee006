"""Registration, options, limits, the log and bad input."""

import importlib

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
import threadpoolctl

import volcut
from support.functions import distance_to
from support.models import ORDINARY, minimise


def markowitz():
    return ORDINARY["markowitz"](np.random.default_rng(0))


def test_other_solvers_are_as_they_were():
    importlib.reload(volcut)
    problem = ORDINARY["enclosing_ball"](np.random.default_rng(0))
    problem.solve(canon_backend="SCIPY")
    assert problem.solver_stats.solver_name == "CLARABEL"
    assert {"VOLCUT", "VOLCUT_VOLUMETRIC"} <= set(cp.installed_solvers())


def test_statistics_and_silence(capfd, algorithm):
    threads = [pool["num_threads"] for pool in threadpoolctl.threadpool_info()]
    problem = markowitz()
    problem.solve(solver=f"volcut_{algorithm}")
    stats, result = problem.solver_stats, problem.solver_stats.extra_stats
    assert isinstance(result, volcut.Result) and result.algorithm == algorithm
    assert stats.num_iters == result.rounds > 0 and stats.solve_time > 0
    assert result.lower_bound <= result.fun == pytest.approx(-problem.value)
    assert capfd.readouterr() == ("", "")
    assert threads == [pool["num_threads"] for pool in threadpoolctl.threadpool_info()][: len(threads)]


def test_the_log(capsys):
    problem = markowitz()
    problem.solve(solver="VOLCUT", solver_verbose=True, textbook=True)
    text = capsys.readouterr().out
    assert "6 variables" in text and "Method: volumetric" in text and "Status: optimal" in text
    assert len(text.splitlines()) < 30 < problem.solver_stats.num_iters


@pytest.mark.parametrize(
    ("limit", "status"), [({"max_iters": 4}, "iteration_limit"), ({"time_limit": 0}, "time_limit")]
)
def test_a_limit_keeps_the_best_point(limit, status, algorithm):
    rng, x = np.random.default_rng(0), cp.Variable(10)
    problem = minimise(cp.sum(cp.exp(rng.standard_normal((40, 10)) @ (x - 2))) + cp.norm1(x))
    with pytest.warns(UserWarning, match="inaccurate"):
        value = problem.solve(solver="VOLCUT", algorithm=algorithm, **limit)
    result = problem.solver_stats.extra_stats
    assert (problem.status, result.status) == ("user_limit", status)
    assert result.lower_bound <= problem.solve(solver="CLARABEL") < value == pytest.approx(result.fun)


def test_an_interrupt_keeps_the_best_point_and_bound():
    f, values = distance_to(np.array([0.1, 0.2, 0.3])), []

    def impatient(x):
        if len(values) == 6:
            raise KeyboardInterrupt
        values.append(f(x)[0])
        return f(x)

    result = volcut.minimize(impatient, np.ones(3), (-1, 1))
    assert result.status == "interrupted"
    assert -np.inf < result.lower_bound <= 1 < result.fun == min(values)


def test_solver_path_moves_on_from_a_refused_model():
    x = cp.Variable(5000)
    problem = minimise(cp.norm1(x), cp.sum(x) >= 1)
    with pytest.raises(cp.SolverError, match="variables"):
        problem.solve(solver="VOLCUT_VOLUMETRIC")
    assert problem.solve(solver_path=["VOLCUT_VOLUMETRIC", "HIGHS"]) == pytest.approx(1)
    assert markowitz().solve(solver_path=[("VOLCUT", {"tol": 1e-8})]) == pytest.approx(markowitz().solve())


def test_a_model_that_is_not_dcp():
    with pytest.raises(cp.DCPError):
        minimise(cp.sqrt(cp.Variable())).solve(solver="VOLCUT")


@pytest.mark.parametrize(
    ("constraint", "message"),
    [
        (lambda x: x <= [1, np.nan], "constraint 1 .* NaN"),
        (lambda x: np.array([[1, np.nan]]) @ x <= 1, "constraint 1 .* NaN"),
        (lambda x: sp.csr_array([[1, np.inf]]) @ x <= 1, "infinite coefficient"),
        (lambda x: cp.norm(x - np.inf) <= 1, "infinite constant"),
        (lambda x: x == np.inf, "infinite value"),
        (lambda x: x / cp.Parameter(value=0.0) <= 1, "divides by zero"),
        (lambda x: cp.FiniteSet(x, [1, np.nan]), "constraint 1 .* NaN"),
        (lambda x: cp.FiniteSet(x, cp.Variable(2)), "holds a variable"),
    ],
)
def test_bad_data_names_its_constraint_and_leaves_the_values(constraint, message):
    x = cp.Variable(2, value=[7.0, 8.0])
    with pytest.raises(volcut.ModelError, match=message):
        minimise(cp.norm(x), x >= 0, constraint(x)).solve(solver="VOLCUT")
    assert list(x.value) == [7, 8]


@pytest.mark.parametrize(
    ("option", "message"),
    [
        ({"max_itres": 5}, "Did you mean 'max_iters'"),
        ({"reltol": 1e-3}, "Did you mean 'tol'"),
        ({"tol": -1}, "tol must be a number between 0 and 1"),
        ({"max_iters": 2.5}, "max_iters must be a whole number"),
        ({"algorithm": "simplex"}, "one of 'auto'"),
        ({"textbook": "no"}, "True or False"),
    ],
)
def test_bad_options(option, message):
    with pytest.raises(ValueError, match=message):
        markowitz().solve(solver="VOLCUT", **option)


def test_a_model_past_the_size_limit():
    with pytest.raises(cp.SolverError, match=r"at most 400 free variables.*Use "):
        minimise(cp.norm(cp.Variable(200_000) - 1)).solve(solver="VOLCUT_VOLUMETRIC")
