"""What saves oracle calls: warm starts, probes and runners-up. Calls are counted; nothing is timed."""

from unittest.mock import Mock

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import small_models
import volcut
from support.models import ORDINARY
from volcut.loop.ending import Ending
from volcut.loop.loop import Loop
from volcut.methods.volumetric.quasi_newton import QuasiNewton
from volcut.planning import planner as planning
from volcut.result import Status
from volcut_oracles.linalg.least_moves import nearest_within


@pytest.fixture(autouse=True)
def without_newton_points(monkeypatch):
    """These savings are for models of unknown curvature, for which simple ones stand in here."""
    monkeypatch.setattr(planning, "sums_of", lambda program: None)


def sweep(build, values, **options):
    knob = cp.Parameter(nonneg=True)
    problem, rounds = build(np.random.default_rng(1), knob), 0
    for knob.value in values:
        problem.solve(solver="VOLCUT_VOLUMETRIC", **options)
        assert problem.status == "optimal"
        rounds += problem.solver_stats.num_iters
        twin = build(np.random.default_rng(1), knob.value)
        assert problem.value == pytest.approx(twin.solve(solver="CLARABEL"), rel=2e-6, abs=2e-6)
    return rounds


@pytest.mark.parametrize("name", ["markowitz", "lasso", "logistic", "risk_limit"])
def test_a_warm_sweep_is_right_and_saves_rounds(name):
    build, values = getattr(small_models, name), np.linspace(1, 2, 8)
    assert sweep(build, values) < sweep(build, values, warm_start=False)


@pytest.mark.parametrize("name", ["markowitz", "lasso", "risk_limit"])
def test_a_wrong_forecast_does_no_harm(name):
    assert sweep(getattr(small_models, name), [1, 1, 1, 1 + 1e-9, 300, 0.001, 0.001, 5]) > 0


@pytest.mark.parametrize("solver", ["VOLCUT", "VOLCUT_VOLUMETRIC"])
def test_a_sweep_through_infeasible_and_unbounded_values(solver):
    x, low, slope = cp.Variable(2), cp.Parameter(), cp.Parameter()
    problem = cp.Problem(cp.Minimize(slope * x[1]), [cp.square(x[0]) <= 1, x[0] >= low, x[1] >= x[0]])
    steps = [(0.1, 1, 0.1), (0.2, 1, 0.2), (0.3, 1, 0.3), (2, 1, np.inf), (0.4, 1, 0.4), (0.4, -1, -np.inf), (0, 1, 0)]
    for low.value, slope.value, value in steps:
        assert problem.solve(solver=solver) == pytest.approx(value, abs=1e-6)


def test_data_in_a_parameter_is_never_stale():
    rng, x, A = np.random.default_rng(0), cp.Variable(3), cp.Parameter((3000, 3))
    b = rng.standard_normal(3000)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b)))
    A.value = data = rng.standard_normal((3000, 3))
    for _ in range(3):
        data += rng.standard_normal((3000, 3)) + b[:, None]
        A.value = data
        problem.solve(solver="VOLCUT")
        assert np.allclose(x.value, np.linalg.lstsq(data, b)[0], atol=1e-5)


def test_probes_beat_the_centres_on_a_smooth_function():
    scales = np.logspace(0, 2, 10)
    practical, textbook = (
        volcut.minimize(lambda x: (scales @ (x - 1) ** 2, 2 * scales * (x - 1)), np.zeros(10), textbook=flag)
        for flag in (False, True)
    )
    assert practical.fun < 1e-6 and practical.oracle_calls < textbook.oracle_calls / 2


def test_cuts_from_further_eigenvalues_are_valid():
    rng, x = np.random.default_rng(0), cp.Variable(4)
    M = rng.standard_normal((5, 12, 12))
    M = M + M.transpose(0, 2, 1)
    problem = cp.Problem(cp.Minimize(2 * cp.lambda_max(M[0] + sum(x[k] * M[k + 1] for k in range(4))) + cp.norm1(x)))
    problem.solve(solver="VOLCUT_VOLUMETRIC", history=True)
    history, points = problem.solver_stats.extra_stats.history, rng.standard_normal((200, 4)) / 3
    values = 2 * np.linalg.eigvalsh(M[0] + np.tensordot(points, M[1:], 1))[:, -1] + np.abs(points).sum(axis=1)
    assert len(history[2].added) > 1
    assert all((points @ cut.normal - cut.offset <= values + 1e-9).all() for each in history for cut in each.added)


@given(st.integers(0, 10_000))
def test_the_nearest_point_within_walls(seed):
    rng, y = np.random.default_rng(seed), cp.Variable(4)
    normals, offsets, point, root = rng.normal(size=(7, 4)), rng.random(7), rng.normal(size=4), rng.normal(size=(6, 4))
    best = cp.Problem(cp.Minimize(cp.sum_squares(root @ (y - point))), [normals @ y <= offsets]).solve("CLARABEL")
    found = nearest_within(normals, offsets, point, np.linalg.inv(root.T @ root))
    assert (normals @ found <= offsets + 1e-9).all()
    assert np.sum((root @ (found - point)) ** 2) == pytest.approx(best, abs=1e-6)


def test_a_descent_lands_on_the_kinks_of_a_lasso():
    x, target = cp.Variable(8), np.linspace(-2, 2.2, 8)
    problem = cp.Problem(cp.Minimize(0.5 * cp.sum_squares(x - target) + cp.norm1(x)))
    problem.solve(solver="VOLCUT_VOLUMETRIC")
    assert np.allclose(x.value, np.sign(target) * np.maximum(np.abs(target) - 1, 0), atol=1e-7)
    assert (x.value[np.abs(target) < 1] == 0).all() and problem.solver_stats.num_iters < 30


@pytest.mark.parametrize("name", ["markowitz", "lasso", "logistic"])
def test_the_answer_is_proved_even_if_no_points_surround_the_optimum(name, monkeypatch):
    monkeypatch.setattr(QuasiNewton, "points_around", lambda self, z, gap: [])
    assert sweep(getattr(small_models, name), np.linspace(1, 2, 6)) > 0


def test_a_descent_is_short_on_a_smooth_loss_of_many_variables():
    rng, w = np.random.default_rng(0), cp.Variable(60)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.logistic((rng.standard_normal((300, 60)) + 0.05) @ w)) + cp.norm1(w)))
    optimum = problem.solve(solver="CLARABEL")
    assert problem.solve(solver="VOLCUT_VOLUMETRIC", warm_start=False) == pytest.approx(optimum, rel=1e-6)
    assert problem.solver_stats.num_iters < 150


@pytest.mark.parametrize("name", ORDINARY)
def test_a_solve_that_starts_at_the_optimum_proves_it_again(name):
    problem = ORDINARY[name](np.random.default_rng(0))
    first = problem.solve(solver="VOLCUT")
    for solver in ("VOLCUT", "VOLCUT_VOLUMETRIC"):
        assert problem.solve(solver=solver) == pytest.approx(first, rel=2e-6, abs=2e-6) and problem.status == "optimal"


def test_shortcuts_that_end_without_a_proof_are_undone(monkeypatch):
    run = Loop.run

    def stall_after_shortcuts(loop):
        ending = run(loop)
        return Ending(Status.STALLED, "") if loop.method.took_shortcuts else ending

    monkeypatch.setattr(Loop, "run", stall_after_shortcuts)
    assert sweep(small_models.lasso, [1, 1.1, 1.2]) > 100


@pytest.mark.parametrize("error", [RuntimeError, np.linalg.LinAlgError])
def test_no_nearest_point_if_least_squares_fails(error, monkeypatch):
    question = np.eye(2), np.zeros(2), np.ones(2), np.eye(2)
    assert nearest_within(*question) == pytest.approx([0, 0], abs=1e-12)
    monkeypatch.setattr("volcut_oracles.linalg.least_moves.nnls", Mock(side_effect=error))
    assert nearest_within(*question) is None
