"""The trace: its cuts are valid, its geometry is that of the method, and it is in the user's variables."""

import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
from volcut.history import FEW_VARIABLES

FORMS = [{"algorithm": a, "textbook": t} for a in ("volumetric", "analytic", "kelley") for t in (False, True)]
TARGET = np.array([2.0, 1.0, -1.0])


def projection(**options):
    x = cp.Variable(3, name="x")
    constraints = [(cp.norm(x) <= 1).set_label("ball"), (x[0] + x[1] <= 1).set_label("wall"), cp.sum(x) == 0.5]
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - TARGET)), constraints)
    problem.solve(solver="VOLCUT", **options)
    return problem.solver_stats.extra_stats


def feasible_points():
    points = np.random.default_rng(0).uniform(-1, 1, (500, 3))
    points += (0.5 - points.sum(axis=1, keepdims=True)) / 3
    return points[(np.linalg.norm(points, axis=1) <= 1) & (points[:, 0] + points[:, 1] <= 1)]


@pytest.mark.parametrize("form", FORMS, ids=str)
def test_the_trace_is_true_to_the_model(form):
    result, points, kept = projection(history=True, **form), feasible_points(), set()
    history = result.history
    assert result.status == "optimal" and history.names == ("x[0]", "x[1]", "x[2]")
    assert [each.number for each in history] == list(range(1, result.rounds + 1))
    assert sum(len(each.points) for each in history) == history[-1].oracle_calls == result.oracle_calls
    assert (history[-1].fun, history[-1].lower_bound) == (result.fun, result.lower_bound)
    names = {cut.name for each in history for cut in each.added}
    assert {"the objective", "constraint 'wall'"} <= names
    assert all(name.startswith(("the objective", "constraint")) for name in names)
    for each in history:
        assert set(each.dropped) <= kept
        kept = (kept - set(each.dropped)) | set(each.added)
        for cut in each.added:
            limits = ((points - TARGET) ** 2).sum(axis=1) if cut.on_objective else 0.0
            assert (points @ cut.normal - cut.offset <= limits + 1e-9).all()
        known = np.isfinite(each.values)
        assert np.allclose(each.values[known], ((each.points[known] - TARGET) ** 2).sum(axis=1))
        normals, offsets = each.polytope
        assert (normals @ result.x <= offsets + 1e-3 * np.abs(normals).sum(axis=1)).all()
        assert each.lower_bound <= result.fun + 1e-9


@pytest.mark.parametrize("form", FORMS[:4], ids=str)
def test_the_ellipsoid_lies_in_the_polytope(form):
    def separate(x):
        away = x - [0.3, -0.6]
        return None if away @ away <= 1e-6 else (away, away @ x)

    result = volcut.find_point(separate, 2, history=True, **form)
    shown = [each for each in result.history if each.ellipsoid is not None]
    assert len(shown) > 3
    for each in shown:
        normals, offsets = each.polytope
        reach = np.sqrt(np.einsum("ij,jk,ik->i", normals, each.ellipsoid, normals))
        assert (0.999 * reach <= offsets - normals @ each.centre).all() and reach.min() > 0


def test_cuts_are_dropped():
    assert any(each.dropped for each in projection(history=True, algorithm="volumetric").history)


def test_a_trace_leaves_the_centres_as_they_were(monkeypatch):
    monkeypatch.setattr("volcut.planning.planner.sums_of", lambda program: None)  # a trace has no Newton points
    plain, traced = projection(algorithm="volumetric"), projection(history=True)
    assert plain.history is None and plain.rounds == traced.rounds and np.array_equal(plain.x, traced.x)


def test_a_trace_of_many_variables_leaves_the_default_run_as_it_was():
    def solve(**options):
        x = cp.Variable(FEW_VARIABLES + 1)
        problem = cp.Problem(cp.Minimize(cp.sum_squares(x - np.arange(x.size))), [cp.norm(x) <= 1])
        problem.solve(solver="VOLCUT", **options)
        return problem.solver_stats.extra_stats

    plain, traced = solve(), solve(history=True)
    assert plain.rounds == len(traced.history) and np.array_equal(plain.x, traced.x)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("form", FORMS, ids=str)
def test_a_callback_stops_the_solve(form):
    seen = []
    result = projection(callback=lambda each: seen.append(each.number) or each.number == 2, **form)
    assert (result.status, result.rounds, seen, result.history) == ("stopped", 2, [1, 2], None)


def test_a_callbacks_exception_reaches_the_caller():
    with pytest.raises(ZeroDivisionError):
        projection(callback=lambda each: 1 / 0)
    with pytest.raises(ValueError, match="callback must be a function"):
        projection(callback=3)


def test_pyomo_names_and_sense():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(["a", "b"], bounds=(-2, 2))
    m.disc = pyo.Constraint([7], rule=lambda m, _: m.x["a"] ** 2 + m.x["b"] ** 2 <= 1)
    m.gain = pyo.Objective(expr=m.x["a"] + m.x["b"], sense=pyo.maximize)
    history = pyo.SolverFactory("volcut").solve(m, options={"history": True}).volcut.history
    assert history.names == ("x[a]", "x[b]") and history.maximises
    assert {cut.name for each in history for cut in each.added} == {"'disc[7]'"}
    assert history[-1].fun == pytest.approx(-np.sqrt(2))
    stopped = pyo.SolverFactory("volcut").solve(m, options={"callback": lambda each: True})
    assert stopped.volcut.status == "stopped" and not pyo.check_optimal_termination(stopped)


def test_a_sum_of_black_boxes_shows_cuts_on_the_whole():
    parts = [lambda x, c=c: (((x - c) ** 2).sum(), 2 * (x - c)) for c in (1.0, 2.0, 6.0)]
    first = volcut.minimize(parts, np.zeros((1, 2)), history=True).history[0]
    (cut,) = [cut for cut in first.added if cut.normal.any()]
    assert (
        first.points.shape == (1, 1, 2) and np.allclose(cut.normal, [[-18, -18]]) and cut.offset == pytest.approx(-82)
    )


def test_matrices_keep_their_shape():
    def separate(Y):
        return None if Y[0, 1] > 0.3 else (-np.array([[0, 0.5], [0.5, 0]]), -0.3)

    first = volcut.find_matrix(separate, 2, history=True, textbook=True).history[0]
    assert np.allclose(first.points, [np.eye(2) / 2])
    assert np.allclose(first.added[0].normal / first.added[0].offset, np.array([[0, 0.5], [0.5, 0]]) / 0.3)


def test_removed_slacks_and_added_variables():
    data = np.random.default_rng(0).standard_normal(600)
    x, u = cp.Variable(), cp.Variable(600)
    problem = cp.Problem(cp.Minimize(0 * x + cp.sum(u)), [x - data <= u, data - x <= u])
    problem.solve(solver="VOLCUT", history=True)
    for point in (each.points[0] for each in problem.solver_stats.extra_stats.history):
        assert np.allclose(point[1:], np.abs(point[0] - data))
    y = cp.Variable(30)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.exp(y) - y)))
    problem.solve(solver="VOLCUT_KELLEY", history=True)
    last = problem.solver_stats.extra_stats.history[-1]
    assert last.points.shape == (1, 30) and last.polytope is None and all(cut.normal is None for cut in last.added)


def test_a_result_prints_briefly():
    result = volcut.minimize(lambda x: (x @ x, 2 * x), np.ones(40), history=True)
    assert str(result).startswith("optimal") and len(repr(result).splitlines()) <= 6


@pytest.mark.parametrize("n", [3, 10, 11])
def test_a_trace_of_three_variables_or_more_pickles_without_the_data(n):
    rng = np.random.default_rng(0)
    data = rng.standard_normal((50_000, n))
    x = cp.Variable(n)
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(data @ x - rng.standard_normal(len(data))))))
    problem.solve(solver="VOLCUT", history=True)
    result = problem.solver_stats.extra_stats
    stored = pickle.dumps(result)
    assert len(stored) < data[:, 0].nbytes
    assert [each.fun for each in pickle.loads(stored).history] == [each.fun for each in result.history]


def test_a_trace_of_three_variables_pickles_without_the_users_code():
    result = volcut.minimize(lambda x: (x @ x, 2 * x), np.ones(3), history=True)
    assert len(pickle.loads(pickle.dumps(result)).history) == result.rounds
