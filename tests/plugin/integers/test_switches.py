"""Switches on convex terms: each spelling is found, the relaxation gains, and the optimum is that of enumeration."""

import itertools
import re

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import gdp
from scipy.optimize import minimize_scalar

from support.integers import SEARCHES, solved
from volcut.integers import oracle, relaxing

N = 6
GAINS, CHARGES = np.array([3.0, 1.0, 2.5, 0.5, 4.0, 2.0]), np.array([1.0, 0.5, 2.0, 0.1, 3.0, 0.75])


def logged(capsys, problem, **options):
    result = solved(problem, solver_verbose=True, **options)
    assert result.status == "optimal"
    return capsys.readouterr().out


def root_gaps(log):
    return [float(each) for each in re.search(r"root's gap from (\S+)% to (\S+)%", log).groups()]


def through_others(x, z):
    size, lit, plus, minus = cp.Variable(N), cp.Variable(N, boolean=True), *cp.Variable((2, N), nonneg=True)
    return [x == plus - minus, plus + minus <= size, size <= 50 * lit, lit <= z]


SPELLINGS = {
    "upper": lambda x, z: [x >= 0, x <= 1e7 * z],
    "absolute": lambda x, z: [cp.abs(x) <= 50 * z],
    "both sizes": lambda x, z: [0.01 * z <= x, x <= 50 * z],
    "complement": lambda x, z: [(off := cp.Variable(N, boolean=True)) + z == 1, cp.abs(x) <= 50 * (1 - off)],
    "chain": through_others,
    "norm": lambda x, z: [cp.norm(x[i : i + 1]) <= 50 * z[i] for i in range(N)],
    "square": lambda x, z: [cp.square(x) <= 50 * z],
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_each_spelling_of_a_switch(capsys, spelling):
    x, z = cp.Variable(N), cp.Variable(N, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x) - GAINS @ x + CHARGES @ z), SPELLINGS[spelling](x, z))
    log = logged(capsys, problem)
    assert problem.value == pytest.approx(np.minimum(CHARGES - GAINS**2 / 4, 0).sum(), rel=2e-6)
    assert f"Switches: {N}," in log and root_gaps(log)[1] < 0.1 < 5 < root_gaps(log)[0]


def test_one_switch_for_a_group(capsys):
    x, z = cp.Variable((N, 3), nonneg=True), cp.Variable(N, boolean=True)
    cost = cp.sum_squares(x) + cp.sum_squares(cp.sum(x, axis=1)) - 2 * GAINS @ cp.sum(x, axis=1) + 3 * CHARGES @ z
    problem = cp.Problem(cp.Minimize(cost), [cp.sum(x, axis=1) <= 100 * z])
    assert f"Switches: {N}, which control {4 * N} " in logged(capsys, problem)
    assert problem.value == pytest.approx(np.minimum(3 * CHARGES - 0.75 * GAINS**2, 0).sum(), rel=2e-6)


TERMS = {
    "shifted square": lambda x: cp.square(x + 0.25),
    "cube": lambda x: cp.power(x, 3),
    "cube of abs": lambda x: cp.power(cp.abs(x), 3),
    "exp": cp.exp,
    "log": lambda x: 5 * x - 5 * cp.log(1 + x),
    "sqrt": lambda x: 5 * x - 3 * cp.sqrt(x),
    "queue": lambda x: 4 * cp.inv_pos(4 - x),
    "entropy": lambda x: 2 * x - cp.entr(x),
    "huber": lambda x: cp.huber(x, 3),
    "logistic": lambda x: 6 * cp.logistic(x - 1),
    "kinks": lambda x: 3 * cp.pos(x - 1) + cp.abs(x - 0.5) + cp.maximum(x, 2 * x - 2),
}


def rises(term):
    """For each switch, by how much its best value when on lies above that when off."""

    def value(x, gain):
        return float(term(cp.Constant(x)).value) - gain * x

    search = {"bounds": (0, 3), "method": "bounded", "options": {"xatol": 1e-10}}
    return np.array([minimize_scalar(value, args=(gain,), **search).fun for gain in GAINS]) + CHARGES - value(0.0, 0)


@pytest.mark.parametrize("way", [*SEARCHES, "relaxing"])
@pytest.mark.parametrize("kind", TERMS)
def test_each_kind_of_term(capsys, monkeypatch, kind, way):
    monkeypatch.setattr(oracle, "_LEAST_SWITCHED", 0 if way == "relaxing" else np.inf)
    x, z, term = cp.Variable(N, nonneg=True), cp.Variable(N, boolean=True), TERMS[kind]
    problem = cp.Problem(cp.Minimize(cp.sum(term(x)) - GAINS @ x + CHARGES @ z), [x <= 3 * z, cp.sum(z) <= 2])
    log = logged(capsys, problem, search="auto" if way == "relaxing" else way, rel_gap=1e-6)
    expected = N * term(cp.Constant(0.0)).value + np.minimum(np.sort(rises(term))[:2], 0).sum()
    assert problem.value == pytest.approx(expected, rel=3e-6)
    assert "Switches: " in log


FITS = {
    "sum_squares": lambda X, y, w, b: cp.sum_squares(X @ w + b - y),
    "sum of squares": lambda X, y, w, b: cp.sum(cp.square(X @ w + b - y)),
    "in a constraint": lambda X, y, w, b: cp.sum_squares(X @ w + b - y),
}


@pytest.mark.parametrize("units", [np.ones(8), 10.0 ** np.arange(-3, 5)], ids=["plain", "raw"])
@pytest.mark.parametrize("spelling", FITS)
def test_a_fit_gives_up_a_diagonal(capsys, spelling, units):
    rng = np.random.default_rng(0)
    X = rng.standard_normal((60, 8))
    y, X = X @ rng.uniform(0.3, 1, 8) + 7 + rng.standard_normal(60), (X + 5) * units
    w, b, z, level = cp.Variable(8), cp.Variable(), cp.Variable(8, boolean=True), cp.Variable()
    fit, rows = FITS[spelling](X, y, w, b), [cp.abs(w) <= cp.multiply(10 / units, z), cp.sum(z) <= 3]
    objective, limit = (level, [fit <= level]) if spelling == "in a constraint" else (fit, [])
    before, after = root_gaps(logged(capsys, cp.Problem(cp.Minimize(objective), rows + limit)))
    subsets = (np.c_[(X / units)[:, own], np.ones(60)] for own in itertools.combinations(range(8), 3))
    assert fit.value == pytest.approx(min(np.linalg.lstsq(each, y)[1][0] for each in subsets), rel=2e-6)
    assert after < before / 2


def test_a_quadratic_form_with_a_tiny_scale(capsys):
    rng = np.random.default_rng(1)
    factors = rng.standard_normal((12, 2))
    risks = 1e-6 * (factors @ factors.T + np.diag(rng.uniform(0.5, 2, 12)))
    w, z = cp.Variable(12), cp.Variable(12, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.quad_form(w, risks)), [cp.sum(w) == 1, cp.abs(w) <= 9 * z, cp.sum(z) <= 4])
    before, after = root_gaps(logged(capsys, problem))
    best = min(1 / np.linalg.inv(risks[np.ix_(own, own)]).sum() for own in itertools.combinations(range(12), 4))
    assert problem.value == pytest.approx(best, rel=2e-6) and after < before / 2


def test_disjunctions_of_pyomo(capsys):
    m = pyo.ConcreteModel()
    m.x, m.charge = pyo.Var(range(N), bounds=(0, 40)), pyo.Var(range(N), bounds=(0, 9))
    m.choice = gdp.Disjunction(range(N), rule=lambda m, i: [[m.x[i] == 0], [m.charge[i] >= CHARGES[i]]])
    m.cost = pyo.Objective(expr=sum(m.x[i] ** 2 - GAINS[i] * m.x[i] + m.charge[i] for i in range(N)))
    pyo.TransformationFactory("gdp.bigm").apply_to(m)
    pyo.SolverFactory("volcut").solve(m, tee=True)
    assert pyo.value(m.cost) == pytest.approx(np.minimum(CHARGES - GAINS**2 / 4, 0).sum(), rel=2e-6)
    assert f"Switches: {N}," in capsys.readouterr().out


def depots(built):
    rng = np.random.default_rng(0)
    sent, short = cp.Variable((4, 12), nonneg=True), cp.Variable(12, nonneg=True)
    cost = 30 * cp.sum(built) + cp.sum(cp.multiply(rng.uniform(1, 9, (4, 12)), sent)) + cp.sum_squares(short)
    rows = [cp.sum(sent, axis=1) <= 500 * built, cp.sum(sent, axis=0) + short == rng.uniform(2, 9, 12)]
    return cp.Problem(cp.Minimize(cost), rows)


@pytest.mark.parametrize("fails", [False, True])
def test_few_binaries_on_many_curved_terms(capsys, monkeypatch, fails):
    monkeypatch.setattr(oracle, "_LEAST_CURVED", 10)
    if fails:
        monkeypatch.setattr(relaxing.Relaxing, "failures", property(lambda _: 99, lambda *_: None), raising=False)
    problem = depots(cp.Variable(4, boolean=True))
    log = logged(capsys, problem)
    best = min(depots(np.array(each)).solve(solver="CLARABEL") for each in itertools.product([0, 1], repeat=4))
    assert problem.value == pytest.approx(best, rel=2e-6)
    assert "a continuous solve at each node" in log and ("Going on by linear programs" in log) == fails


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_the_root_leaves_a_good_incumbent():
    rng = np.random.default_rng(2)
    X = rng.standard_normal((80, 20)) + rng.standard_normal((80, 1))
    y = X[:, :10] @ rng.uniform(0.3, 1, 10) + 2 * rng.standard_normal(80)
    w, z = cp.Variable(20), cp.Variable(20, boolean=True)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(X @ w - y)), [cp.abs(w) <= 9 * z, cp.sum(z) <= 3])
    best = min(np.linalg.lstsq(X[:, own], y)[1][0] for own in itertools.combinations(range(20), 3))
    result = solved(problem, node_limit=1)
    assert result.lower_bound <= best * (1 + 1e-9) and result.fun <= 1.05 * best
