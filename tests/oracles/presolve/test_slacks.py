"""Slack elimination: the model shrinks, and all values and duals come back."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

from support.checks import assert_matches_clarabel
from support.models import maximise, minimise
from volcut_oracles.graph import affine, compact
from volcut_oracles.presolve import slacks

ROWS = 1500
MODELS = {}


def written_with_slacks(build):
    MODELS[build.__name__] = build
    return build


@written_with_slacks
def two_sided(x, u, r):
    return minimise(cp.sum(u), -u <= r, 3 * r <= 3 * u)


@written_with_slacks
def split_residuals(x, u, r):
    v = cp.Variable(ROWS, nonneg=True)
    return minimise(0.9 * cp.sum(u) + 0.1 * cp.sum(v), r == 2 * u - v, u >= 0)


@written_with_slacks
def defined_residuals(x, u, r):
    return minimise(cp.sum(cp.huber(u)) + 0.1 * cp.sum(u), u == r, u <= 7, x[0] >= 0.2)


@written_with_slacks
def residuals_in_a_cone(x, u, r):
    return maximise(x[0], cp.SOC(50.0, u), 2 * u == r)


@written_with_slacks
def conditional_value_at_risk(x, u, r):
    level = cp.Variable()
    return maximise(cp.sum(x), u >= 0, u >= r - level, level + cp.sum(u) / (0.1 * ROWS) <= 3, x <= 0.9)


@written_with_slacks
def squared_hinge(x, u, r):
    return minimise(cp.sum_squares(u) + cp.norm(x), u >= 0, u >= r)


@written_with_slacks
def curved_rows_and_a_cap(x, u, r):
    return minimise(cp.sum(u) + 500 * x[0], u >= cp.logistic(r), u[::2] >= 0.5, u <= 4.5)


@written_with_slacks
def pushed_up(x, u, r):
    return maximise(cp.sum(u), u <= 1, u <= r, u <= 2 - r)


@written_with_slacks
def chained(x, u, r):
    v = cp.Variable(ROWS)
    return minimise(cp.sum(v), v >= cp.square(u), u == r, v >= 1)


@written_with_slacks
def unused(x, u, r):
    return minimise(cp.norm(x - 1), u >= r, u >= 0)


def build(name):
    rng, x, u = np.random.default_rng(0), cp.Variable(3), cp.Variable(ROWS)
    return MODELS[name](x, u, rng.standard_normal((ROWS, 3)) @ x - rng.standard_normal(ROWS))


@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_come_back(name, algorithm, capsys):
    assert_matches_clarabel(build(name), algorithm=algorithm, solver_verbose=True)
    assert "slack variables eliminated" in capsys.readouterr().out


def test_a_slack_that_is_pushed_both_ways_stays(capsys):
    x, u = cp.Variable(), cp.Variable(600)
    problem = minimise(cp.sum_squares(u - 1) + cp.abs(x - 3), u >= x * np.linspace(0, 1, 600))
    assert_matches_clarabel(problem, solver_verbose=True)
    assert "eliminated" not in capsys.readouterr().out


def test_farkas_multipliers_cover_the_rows_that_went():
    rng, x, u = np.random.default_rng(0), cp.Variable(2), cp.Variable(ROWS)
    A, b = rng.standard_normal((ROWS, 2)), rng.standard_normal(ROWS)
    rows = [A @ x - b <= u, b - A @ x <= u, cp.sum(u) <= 10]
    assert minimise(x[0], *rows).solve(solver="VOLCUT") == np.inf
    above, below, total = (row.dual_value for row in rows)
    assert above + below == pytest.approx(np.full(ROWS, total)) and (above - below) @ A == pytest.approx(
        [0, 0], abs=1e-9
    )
    assert (below - above) @ b - 10 * total == pytest.approx(1)


def test_the_ray_covers_the_variables_that_went():
    x, u, slopes = cp.Variable(), cp.Variable(ROWS), np.linspace(-1, 1, ROWS)
    problem = minimise(cp.sum(u) / ROWS - x, u >= x * slopes, u >= 0)
    assert problem.solve(solver="VOLCUT") == -np.inf
    assert problem.solver_stats.extra_stats.ray == pytest.approx([*np.maximum(slopes, 0), 1], abs=1e-9)


def test_in_pyomo(capsys):
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    A, b = rng.standard_normal((700, 2)).tolist(), rng.standard_normal(700).tolist()
    m.x, m.u = pyo.Var([0, 1]), pyo.Var(range(700), domain=pyo.NonNegativeReals)
    m.row = pyo.Constraint(
        range(700), [1, -1], rule=lambda m, i, s: s * (A[i][0] * m.x[0] + A[i][1] * m.x[1] - b[i]) <= m.u[i]
    )
    m.cost, m.dual = pyo.Objective(expr=sum(m.u.values())), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    twin = m.clone()
    pyo.SolverFactory("volcut").solve(m, tee=True)
    pyo.SolverFactory("highs").solve(twin)
    assert "700 slack variables eliminated" in capsys.readouterr().out
    assert [v.value for v in m.u.values()] == pytest.approx([v.value for v in twin.u.values()], abs=1e-8)
    net, expected = ([k.dual[k.row[i, 1]] - k.dual[k.row[i, -1]] for i in range(700)] for k in (m, twin))
    assert net == pytest.approx(expected, abs=1e-6)


@pytest.mark.parametrize("name", ["split_residuals", "curved_rows_and_a_cap", "pushed_up"])
def test_long_constraints_are_read_apart(name, monkeypatch, capsys):
    """As they are on tall data, where their indices and coefficients are also compact."""
    for module in (slacks, compact, affine):
        monkeypatch.setattr(module, "LONG", 100)
    assert_matches_clarabel(build(name), solver_verbose=True)
    assert "slack variables eliminated" in capsys.readouterr().out
