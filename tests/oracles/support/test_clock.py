"""The time limit in translation and presolve. The tests move the clock, and wait for no time to pass."""

import itertools
import threading
import time

import cvxpy as cp
import numpy as np
import pytest

from support.models import minimise
from volcut_oracles.from_cvxpy import quadratic_forms
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.presolve import least_squares
from volcut_oracles.presolve.collinear import decorrelate
from volcut_oracles.presolve.slacks import eliminate_slacks
from volcut_oracles.presolve.step import Aims
from volcut_oracles.support import clock
from volcut_oracles.support.clock import Clock, OutOfTimeError

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

AIMS = Aims(
    most_variables=400, least_slacks=lambda left: 10, objective_levels=1, keeps_coordinates=False, feas_tol=1e-7
)
PATIENCE = 60


def fit_with_slacks():
    A = np.random.default_rng(0).standard_normal((300, 8)) + 1e4
    x, u = cp.Variable(8), cp.Variable(300)
    return minimise(cp.sum_squares(A @ x - 1) + cp.sum(u), u >= A @ x, u >= 0)


@pytest.mark.parametrize("step", [eliminate_slacks, least_squares.compress_norms, decorrelate])
def test_a_long_step_of_presolve_looks_at_the_clock(step, monkeypatch):
    monkeypatch.setattr(clock, "_BRIEF", 0)
    model = CvxpyTranslator(fit_with_slacks()).model
    model.clock = Clock(-np.inf)
    with pytest.raises(OutOfTimeError):
        step(model, AIMS)


def test_short_chunks_give_the_same_triangle(monkeypatch):
    A = np.random.default_rng(0).standard_normal((300, 8))
    A[:, 1] = A[:, 0]
    monkeypatch.setattr("volcut_oracles.linalg.qr._CHUNK_WORK", 500)
    model = CvxpyTranslator(minimise(cp.sum_squares(A @ cp.Variable(8) - 1))).model
    (short,) = least_squares.compress_norms(model, AIMS).model.nodes[0].args
    x = np.arange(8.0)
    assert short.size == 9 and np.linalg.norm(short.at(x)) == pytest.approx(np.linalg.norm(A @ x - 1), rel=1e-13)


@pytest.mark.parametrize("kind", ["real", "complex", "geometric"])
def test_a_limit_during_translation_leaves_no_values(kind, monkeypatch):
    x = cp.Variable(2, complex=kind == "complex", pos=kind == "geometric")
    problem = minimise(cp.sum(x + x**-1) if kind == "geometric" else cp.norm(x - 1))
    x.value = np.ones(2)
    monkeypatch.setattr(time, "perf_counter", itertools.count(step=10).__next__)
    assert problem.solve(solver="VOLCUT", time_limit=1, gp=kind == "geometric") is None
    assert (problem.status, problem.solver_stats.extra_stats.status, x.value) == ("user_limit", "time_limit", None)


def test_the_check_of_a_large_matrix_is_left_behind(monkeypatch):
    has_begun, may_end = threading.Event(), threading.Event()

    def endless(matrix):
        has_begun.set()
        may_end.wait(PATIENCE)

    monkeypatch.setattr(quadratic_forms, "semidefinite_repair", endless)
    monkeypatch.setattr(time, "perf_counter", lambda: 100.0 * has_begun.is_set())
    problem = minimise(cp.quad_form(cp.Variable(500), cp.psd_wrap(np.eye(500))))
    problem.solve(solver="VOLCUT", time_limit=1)
    may_end.set()
    assert problem.solver_stats.extra_stats.status == "time_limit"


def test_a_stopped_clock_raises_nothing():
    late = Clock(-np.inf)
    late.stop()
    assert list(late.watched([late.run(lambda: 1, np.inf)])) == [1]
