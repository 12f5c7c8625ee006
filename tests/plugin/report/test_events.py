"""Every route feeds the log, the callback and the history, also while native code runs. No test waits for a clock."""

import re
import threading

import cvxpy as cp
import highspy
import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
from support.models import maximise, minimise, symmetric
from volcut.report import log, recorder

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

PATIENCE = 60  # seconds; only a failing test waits for them
RNG = np.random.default_rng(0)
TALL, PENCIL = RNG.standard_normal((20_000, 4)), [symmetric(RNG, 150) for _ in range(3)]


def disc(**kind):
    x = cp.Variable(2, **kind)
    return maximise(3 * x[0] + 4 * x[1], cp.norm(x) <= 5.5)


def plan(**kind):
    x = cp.Variable(2, nonneg=True, **kind)
    return maximise(5 * x[0] + 8 * x[1], cp.sum(x) <= 6, 5 * x[0] + 9 * x[1] <= 45)


def fit():
    return minimise(cp.sum(cp.logistic(TALL @ cp.Variable(4) - TALL[:, 0] ** 2)))


def eigenvalue():
    x = cp.Variable(2)
    return minimise(cp.lambda_max(PENCIL[0] + x[0] * PENCIL[1] + x[1] * PENCIL[2]))


ROUTES = [
    ("interior", "analytic", disc, {}),
    ("analytic", "analytic", disc, {"algorithm": "analytic", "textbook": True}),
    ("volumetric", "volumetric", disc, {"algorithm": "volumetric", "textbook": True}),
    ("kelley", "kelley", disc, {"algorithm": "kelley"}),
    ("simplex", "kelley", plan, {}),
    ("master", "kelley", plan, {"master": "CLARABEL"}),
    ("newton", "volumetric", fit, {}),
    ("spectral", "volumetric", eigenvalue, {"algorithm": "volumetric"}),
    ("master", "outer_approximation", lambda: plan(integer=True), {}),
    ("outer_approximation", "outer_approximation", lambda: disc(integer=True), {"search": "outer_approximation"}),
    ("branch_and_cut", "branch_and_cut", lambda: disc(integer=True), {}),
]


@pytest.mark.parametrize(("route", "algorithm", "build", "options"), ROUTES)
def test_each_route_names_itself_and_reports_in_the_users_sign(route, algorithm, build, options, capsys):
    problem, seen = build(), []
    problem.solve(solver="VOLCUT", solver_verbose=True, callback=seen.append, **options)
    result, text = problem.solver_stats.extra_stats, capsys.readouterr().out
    assert (result.status, result.route, result.algorithm) == ("optimal", route, algorithm)
    assert f"Method: {route}" in text or f"Search: {algorithm}" in text
    best, bound = map(float, re.findall(r"^ +\d+ +\d+ +(\S+) +([^\s~]+)", text, re.MULTILINE)[-1])
    assert [best, bound] == pytest.approx([problem.value] * 2, rel=2e-4)
    assert seen[-1].number == result.rounds and seen[-1].oracle_calls <= result.oracle_calls


@pytest.fixture
def long_master(monkeypatch):
    """HiGHS does not begin until the test has ended."""
    run, may_begin = highspy.Highs.run, threading.Event()
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: may_begin.wait(PATIENCE) and run(highs))
    monkeypatch.setattr(recorder, "_LONGEST_WAIT", 0.0)
    yield
    may_begin.set()


@pytest.mark.parametrize("options", [{}, {"search": "branch_and_cut"}])
@pytest.mark.parametrize("integer", [False, True])
def test_the_callback_stops_a_long_master(integer, options, long_master):
    problem, seen = plan(integer=integer), []

    def third_call(latest):
        seen.append((threading.current_thread(), latest.added if seen else (), latest.centre.shape))
        return len(seen) == 3

    problem.solve(solver="VOLCUT", callback=third_call, **options)
    assert problem.solver_stats.extra_stats.status == "stopped"
    assert seen == [(threading.current_thread(), (), (2,))] * 3


def test_an_exception_from_the_callback_leaves_a_long_master(long_master):
    with pytest.raises(StopIteration):
        plan(integer=True).solve(solver="VOLCUT", callback=lambda latest: next(iter(())))


def test_reminders_stay_out_of_the_history(monkeypatch):
    monkeypatch.setattr(recorder, "_LONGEST_WAIT", 0.0)
    problem, seen = disc(integer=True), []
    problem.solve(solver="VOLCUT", history=True, callback=seen.append)
    numbers = [each.number for each in problem.solver_stats.extra_stats.history]
    assert numbers == list(range(len(numbers))) and len(seen) > len(numbers)


class Watched:
    def __init__(self):
        self.has_spoken = threading.Event()

    def write(self, text):
        if text.startswith("Still in round 1, after"):
            self.has_spoken.set()

    def flush(self):
        pass


def test_the_log_speaks_during_a_slow_call_and_leaves_no_thread(monkeypatch):
    stream = Watched()
    monkeypatch.setattr(log, "_LONGEST_SILENCE", 0.01)
    monkeypatch.setattr("sys.stdout", stream)

    def slow(x):
        assert stream.has_spoken.wait(PATIENCE)
        return x @ x, 2 * x

    assert volcut.minimize(slow, np.ones(2), verbose=True).status == "optimal"
    assert "volcut-log" not in [thread.name for thread in threading.enumerate()]


def test_pyomo_logs_a_maximisation_in_its_sign(capsys):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(bounds=(0, 3))
    m.gain = pyo.Objective(expr=7 - (m.x - 1) ** 2, sense=pyo.maximize)
    pyo.SolverFactory("volcut").solve(m, tee=True)
    assert float(capsys.readouterr().out.splitlines()[-2].split()[2]) == pytest.approx(7)
