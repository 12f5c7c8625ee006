"""What is kept whole, what is cut, and when `auto` moves on."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest

import volcut
from support.checks import plans_in
from support.functions import ball, sphere
from support.models import maximise, minimise, symmetric
from volcut.planning import planner as planning
from volcut.planning.costs import Shape


def projection():
    x = cp.Variable(3)
    return minimise(cp.sum_squares(x - [3, 4, 0]), cp.norm(x) <= 1)


def tall_fit():
    rng, x = np.random.default_rng(0), cp.Variable(3)
    A, b = rng.standard_normal((8000, 3)), rng.standard_normal(8000)
    return minimise(cp.norm(A @ (x - 1) - b)), np.linalg.norm(A @ np.linalg.lstsq(A, b)[0] - b)


def only_plan(capsys):
    [plan] = plans_in(capsys.readouterr().out)
    return plan


def test_a_small_known_model_is_kept_whole(capsys):
    assert projection().solve(solver="VOLCUT", solver_verbose=True) == pytest.approx(16)
    method, kept, cut = only_plan(capsys)
    assert (method, cut) == ("analytic", "nothing") and "quadratic objective" in kept and "second-order" in kept


@pytest.mark.parametrize("algorithm", ["auto", "analytic"])
@pytest.mark.parametrize("option", ["textbook", "history"])
def test_the_textbook_and_a_trace_of_few_variables_still_cut(option, algorithm, capsys):
    problem = projection()
    value = problem.solve(solver="VOLCUT", algorithm=algorithm, solver_verbose=True, **{option: True})
    _, kept, cut = only_plan(capsys)
    assert value == pytest.approx(16, rel=2e-6) and kept == "nothing" and "the objective" in cut
    assert option == "textbook" or any(each.added for each in problem.solver_stats.extra_stats.history)


def test_a_tall_model_is_cut(capsys):
    problem, optimum = tall_fit()
    assert problem.solve(solver="VOLCUT", solver_verbose=True) == pytest.approx(optimum)
    assert only_plan(capsys) == ("volumetric", "nothing", "the objective")


def test_auto_moves_on_when_the_volumetric_method_is_overdue(monkeypatch, capsys):
    monkeypatch.setattr(planning, "sums_of", lambda program: None)
    monkeypatch.setattr(Shape, "cutting_rounds", 0.5)
    monkeypatch.setattr(planning, "_OVERDUE_BESIDE_NEXT", 0.0)
    monkeypatch.setattr(planning, "_LEAST_OVERDUE_SECONDS", np.inf)
    problem, optimum = tall_fit()
    assert problem.solve(solver="VOLCUT", solver_verbose=True) == pytest.approx(optimum)
    assert problem.status == "optimal"
    assert [plan.method for plan in plans_in(capsys.readouterr().out)] == ["volumetric", "analytic"]

    problem, _ = tall_fit()
    assert problem.solve(solver="VOLCUT_VOLUMETRIC", solver_verbose=True) == pytest.approx(optimum)
    assert only_plan(capsys).method == "volumetric"


def recorded(code, points):
    def call(x):
        points.append(x.copy())
        return code(x)

    return call


def assert_mixed_solve(problem, twin, argument, points, cones, capsys):
    """The audit asks about the answer once more. No other point may be asked twice."""
    value = problem.solve(solver="VOLCUT_ANALYTIC", solver_verbose=True)
    _, kept, cut = only_plan(capsys)
    assert all(name in kept for name in cones) and "black box" in cut
    earlier = [point for point in points if not np.allclose(point, argument.value, rtol=0, atol=1e-14)]
    assert len(np.unique(earlier, axis=0)) == len(earlier) > 5
    assert problem.status == "optimal" and value == pytest.approx(twin.solve(solver="CLARABEL"), rel=2e-6)


def small_cones(x):
    return cp.norm(x[:3]) <= 1.5, cp.bmat([[1, x[3]], [x[3], x[0]]]) >> 0


def test_a_hidden_function_is_cut_beside_kept_cones(capsys):
    x, points = cp.Variable(4), []
    offset = x - [3, 1, 2, 4]
    problem = minimise(volcut.convex_function(recorded(sphere, points), offset) + cp.sum(cp.exp(x)), *small_cones(x))
    twin = minimise(cp.sum_squares(offset) + cp.sum(cp.exp(x)), *small_cones(x))
    assert_mixed_solve(problem, twin, offset, points, ["second-order", "exponential", "matrix"], capsys)


def test_a_hidden_set_is_cut_beside_kept_cones(capsys):
    x, points = cp.Variable(4), []
    objective = cp.sum_squares(x - [3, 1, 2, 4]) + cp.sum(cp.exp(x) - x)
    problem = minimise(objective, volcut.convex_set(recorded(ball(np.ones(3), 0.4), points), x[1:]), *small_cones(x))
    twin = minimise(objective, cp.norm(x[1:] - 1) <= 0.4, *small_cones(x))
    assert_mixed_solve(problem, twin, x[1:], points, ["second-order", "exponential", "matrix"], capsys)


def test_a_tall_block_is_cut_beside_kept_cones(capsys):
    x, A = cp.Variable(3), np.random.default_rng(0).standard_normal((7000, 3))
    rows, disc = A @ x <= 1, cp.norm(x[:2]) <= 0.15
    problem = maximise(cp.sum(cp.log(x)), rows, disc)
    problem.solve(solver="VOLCUT_ANALYTIC", solver_verbose=True)
    _, kept, cut = only_plan(capsys)
    assert "second-order" in kept and "exponential" in kept and "7000" in cut
    assert problem.status == "optimal" and max(rows.violation().max(), disc.violation()) <= 1e-7
    y, price = rows.dual_value, disc.dual_value
    assert y.min() >= 0 and y @ (1 - A @ x.value) <= 1e-5 and price > 1
    assert A.T @ y + price * np.append(x.value[:2], 0) / 0.15 == pytest.approx(1 / x.value, rel=1e-3)


def test_a_large_matrix_is_cut_beside_kept_cones(capsys):
    rng, x = np.random.default_rng(0), cp.Variable(2)
    first, second = symmetric(rng, 90), symmetric(rng, 90)
    inequality = np.eye(90) + x[0] * first + x[1] * second >> 0
    problem = maximise(cp.log(x[0]), inequality, cp.norm(x) <= 1, x[1] == 0.5 * x[0])
    value = problem.solve(solver="VOLCUT_ANALYTIC", solver_verbose=True)
    _, kept, cut = only_plan(capsys)
    assert "second-order" in kept and "exponential" in kept and "matrix" in cut
    assert value == pytest.approx(-np.log(-np.linalg.eigvalsh(first + 0.5 * second)[0]), rel=1e-6)
    assert np.trace(inequality.dual_value) == pytest.approx(1, rel=1e-3)


def test_a_pyomo_model_is_kept_whole(capsys):
    costs, m = np.linspace(0, 2, 30), pyo.ConcreteModel()
    m.p = pyo.Var(range(30), bounds=(0, None), initialize=1)
    m.total = pyo.Constraint(expr=sum(m.p.values()) == 1)
    m.energy = pyo.Objective(expr=sum(p * pyo.log(p) + costs[k] * p for k, p in m.p.items()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory("volcut").solve(m, tee=True))
    method, kept, cut = only_plan(capsys)
    assert (method, cut) == ("analytic", "nothing") and "30 exponential" in kept
    partition = np.exp(-costs).sum()
    assert [p.value for p in m.p.values()] == pytest.approx(np.exp(-costs) / partition, rel=1e-4)
    assert m.dual[m.total] == pytest.approx(1 - np.log(partition), rel=1e-4)


def test_the_cones_of_a_kernel_model_are_kept_whole(capsys):
    m = pmo.block()
    m.x, m.t = (pmo.variable_list(pmo.variable() for _ in range(200)) for _ in range(2))
    m.cones = pmo.block_list(
        pmo.conic.primal_exponential.as_domain(r=t, x1=1, x2=x) for x, t in zip(m.x, m.t, strict=True)
    )
    m.total, m.cost = pmo.constraint(sum(m.x) == 200), pmo.objective(sum(m.t))
    pyo.assert_optimal_termination(pyo.SolverFactory("volcut").solve(m, tee=True))
    method, kept, cut = only_plan(capsys)
    assert (method, cut) == ("analytic", "nothing") and "200 exponential" in kept
    assert pyo.value(m.cost) == pytest.approx(200 * np.e)
