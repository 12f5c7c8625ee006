"""Course models in Pyomo and in CVXPY: VOLCUT on both, and Clarabel, agree on values and duals."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
from support.models import maximise, minimise

MODELS = {}


def course(build):
    """A builder fills in the Pyomo model, whose rows are `m.c`, and returns the twin with the same rows."""
    MODELS[build.__name__] = build
    return build


def variables(m, n, **kwargs):
    m.x = pyo.Var(range(n), **kwargs)
    return np.array(list(m.x.values())), cp.Variable(n, nonneg="domain" in kwargs)


def state(m, objective, *rows, sense=pyo.minimize):
    m.cost, m.c = pyo.Objective(expr=objective, sense=sense), pyo.ConstraintList()
    for row in rows:
        m.c.add(row)


POSITIVE = {"domain": pyo.NonNegativeReals}


@course
def order_quantity(m, rng):
    (q, x), (setup, holding) = variables(m, 3, **POSITIVE), rng.uniform(1, 9, (2, 3))
    state(m, sum(1000 * setup / q + holding * q / 2), sum(q) <= 60)
    return minimise(1000 * setup @ cp.inv_pos(x) + holding @ x / 2, cp.sum(x) <= 60)


@course
def kelly_betting(m, rng):
    (b, x), returns = variables(m, 4, **POSITIVE), 2 * rng.random((30, 4))
    state(m, sum(pyo.log(row @ b) for row in returns) / 30, sum(b) == 1, sense=pyo.maximize)
    return maximise(cp.sum(cp.log(returns @ x)) / 30, cp.sum(x) == 1)


@course
def markowitz(m, rng):
    (w, x), F, mean = variables(m, 10, **POSITIVE), rng.standard_normal((14, 10)), rng.random(10)
    risk = sum((F.T @ F)[i, j] * w[i] * w[j] for i in range(10) for j in range(10))
    state(m, risk, sum(w) == 1, -mean @ w <= -0.7)
    return minimise(cp.sum_squares(F @ x), cp.sum(x) == 1, -mean @ x <= -0.7)


@course
def deviation_limit(m, rng):
    (w, x), F, mean = variables(m, 3), rng.standard_normal((5, 3)), rng.random(3)
    state(m, mean @ w, pyo.sqrt(w @ (F.T @ F) @ w) <= 2, sum(w) == 1, sense=pyo.maximize)
    return maximise(mean @ x, cp.norm(F @ x) <= 2, cp.sum(x) == 1)


@course
def least_squares(m, rng):
    (w, x), A, b = variables(m, 4), rng.standard_normal((40, 4)), rng.standard_normal(40)
    state(m, sum((A @ w - b) ** 2), sum(w**2) <= 0.01)
    return minimise(cp.sum_squares(A @ x - b), cp.sum_squares(x) <= 0.01)


@course
def least_absolute_deviation(m, rng):
    (w, x), A, b = variables(m, 23), rng.standard_normal((20, 3)), rng.standard_normal(20)
    rows = [r - u <= 0 for sign in (1, -1) for r, u in zip(sign * (A @ w[:3] - b), w[3:], strict=True)]
    state(m, sum(w[3:]), *rows)
    return minimise(cp.sum(x[3:]), *(sign * (A @ x[:3] - b) - x[3:] <= 0 for sign in (1, -1)))


@course
def support_vector_machine(m, rng):
    (w, x), A = variables(m, 22), rng.standard_normal((20, 2)) + 0.7
    rows = [1 - margin - u <= 0 for margin, u in zip(A @ w[:2], w[2:], strict=True)]
    state(m, sum(w[:2] ** 2) / 2 + sum(w[2:]), *rows, *(-u <= 0 for u in w[2:]))
    return minimise(cp.sum_squares(x[:2]) / 2 + cp.sum(x[2:]), 1 - A @ x[:2] - x[2:] <= 0, -x[2:] <= 0)


@course
def logistic_regression(m, rng):
    (w, x), A = variables(m, 3), rng.standard_normal((50, 3)) + 0.5
    state(m, sum(pyo.log(1 + pyo.exp(-row @ w)) for row in A), sum(abs(v) for v in w) <= 1)
    return minimise(cp.sum(cp.logistic(-A @ x)), cp.norm1(x) <= 1)


@course
def loaded_die(m, rng):
    (p, x), faces = variables(m, 6, **POSITIVE), np.arange(1.0, 7)
    state(m, -sum(v * pyo.log(v) for v in p), sum(p) == 1, faces @ p == 4.5, sense=pyo.maximize)
    return maximise(cp.sum(cp.entr(x)), cp.sum(x) == 1, faces @ x == 4.5)


@course
def geometric_design(m, rng):
    (h, w, d), x = variables(m, 3)
    walls = pyo.log(2 * pyo.exp(h + w) + 2 * pyo.exp(h + d))
    state(m, h + w + d, walls <= np.log(100), w + d <= np.log(10), sense=pyo.maximize)
    twin = cp.log_sum_exp(x[0] + x[1:]) + np.log(2)
    return maximise(cp.sum(x), twin <= np.log(100), x[1] + x[2] <= np.log(10))


@course
def cobb_douglas(m, rng):
    (a, b), x = variables(m, 2, **POSITIVE)
    state(m, a**0.25 * b**0.5, 2 * a + 3 * b <= 12, sense=pyo.maximize)
    return maximise(cp.geo_mean(cp.hstack([x, 1]), [1, 2, 1]), 2 * x[0] + 3 * x[1] <= 12)


@course
def facility_location(m, rng):
    (p, x), sites = variables(m, 2), 10 * rng.random((7, 2))
    state(m, sum(pyo.sqrt(sum((p - site) ** 2)) for site in sites), p[0] + p[1] <= 4)
    return minimise(sum(cp.norm(x - site) for site in sites), x[0] + x[1] <= 4)


@course
def lyapunov_inequality(m, rng):
    (p, x), A, where = (variables(m, 3), rng.standard_normal((2, 2)) - 2 * np.eye(2), np.array([[0, 1], [1, 2]]))
    state(m, p[0] + p[2], volcut.psd(-A.T @ p[where] - p[where] @ A - np.eye(2)))
    return minimise(x[0] + x[2], -A.T @ x[where] - x[where] @ A - np.eye(2) >> 0)


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("name", MODELS)
def test_both_languages_agree(name, algorithm):
    m = pyo.ConcreteModel()
    twin = MODELS[name](m, np.random.default_rng(1))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    pyo.assert_optimal_termination(pyo.SolverFactory(f"volcut_{algorithm}").solve(m))
    duals = np.concatenate([np.ravel(m.dual[row]) for row in m.c.values()])
    sign = 1 if name == "lyapunov_inequality" else -int(m.cost.sense)
    for solver in ("VOLCUT", "CLARABEL"):
        assert pyo.value(m.cost) == pytest.approx(twin.solve(solver=solver), rel=1e-6, abs=1e-6)
        assert [v.value for v in m.x.values()] == pytest.approx(twin.variables()[0].value, rel=1e-3, abs=1e-3)
        expected = np.concatenate([np.ravel(row.dual_value) for row in twin.constraints])
        assert sign * duals == pytest.approx(expected, rel=1e-3, abs=1e-3)
