"""Newton points on awkward tall data. Calls are counted; nothing is timed."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.optimize
from hypothesis import given
from hypothesis import strategies as st

from support.models import minimise
from support.tall_fits import LOSSES, TABLES, table, tall_fit
from volcut.methods.newton import kinked_qp, sampling
from volcut_oracles.structure.terms import tangents
from volcut_oracles.structure.terms.tables import Panel, Table

ROWS = 2500


@pytest.fixture(autouse=True)
def always_sample(monkeypatch):
    """So that few rows do for every loss."""
    monkeypatch.setattr(sampling, "_CHEAP", 0)


def result_of(problem, **options):
    problem.solve(solver="VOLCUT", **options)
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize("kind", TABLES)
@pytest.mark.parametrize("loss", LOSSES)
def test_few_calls_prove_the_optimum(loss, kind):
    result = result_of(tall_fit(loss, kind, ROWS))
    assert (result.status, result.algorithm) == ("optimal", "volumetric")
    assert result.oracle_calls <= 25


@pytest.mark.parametrize("loss", LOSSES)
def test_values_and_duals_agree_with_clarabel(loss):
    ours, theirs = (tall_fit(loss, "rare indicators", ROWS) for _ in range(2))
    result = result_of(ours)
    assert result.fun == pytest.approx(theirs.solve(solver="CLARABEL"), rel=2e-6)
    for mine, other in zip(ours.constraints, theirs.constraints, strict=True):
        assert np.allclose(mine.dual_value, other.dual_value, atol=1e-2 * np.abs(other.dual_value).max() + 1e-5)


@pytest.mark.parametrize("loss", ["logistic", "median", "minimax"])
def test_units_do_not_change_the_value(loss):
    plain, raw = (result_of(tall_fit(loss, kind, ROWS)) for kind in ("plain", "raw units"))
    assert raw.fun == pytest.approx(plain.fun, rel=1e-9)


def test_a_run_repeats_for_a_seed():
    first, second, other = (result_of(tall_fit("logistic", "plain", 20_000), seed=seed, tol=1e-6) for seed in (1, 1, 2))
    assert (first.x == second.x).all() and (first.x != other.x).any()
    assert other.fun == pytest.approx(first.fun, rel=1e-6)


def test_a_sample_holds_the_rows_of_a_rare_indicator():
    rng = np.random.default_rng(0)
    features, _ = table(rng, "rare indicators", 100_000)
    whole = Table([Panel(features, 1.0, np.eye(8)[:, None])], np.zeros(100_000), 8)
    index, weights = sampling._drawn(whole, 1000, rng)
    assert len(index) < 1200 and features[index, 3].sum() >= features[:, 3].sum() / 2 > 0
    assert np.allclose(weights @ features[index, 3:], features[:, 3:].sum(axis=0), rtol=0.5)


def test_a_lasso_has_exact_zeros_even_at_a_tie():
    x, target = cp.Variable(8), np.linspace(-2, 2.2, 8)
    problem = minimise(0.5 * cp.sum_squares(x - target) + cp.norm1(x))
    assert result_of(problem, algorithm="volumetric").oracle_calls == 2
    assert np.allclose(x.value, np.sign(target) * np.maximum(np.abs(target) - 1, 0), atol=1e-7)
    assert (x.value[np.abs(target) < 0.9] == 0).all()


def test_wrong_slopes_give_no_false_bound(monkeypatch):
    optimum = result_of(tall_fit("median", "plain", ROWS)).fun
    chosen = tangents.tangent_with
    monkeypatch.setattr(tangents, "tangent_with", lambda atom, shares, args: chosen(atom, [2 * shares[0]], args))
    result = result_of(tall_fit("median", "plain", ROWS))
    assert result.oracle_calls > 25 and result.lower_bound <= optimum == pytest.approx(result.fun, rel=1e-6)


def test_infeasible_and_unbounded_tall_models():
    features, signal = table(np.random.default_rng(0), "plain", ROWS)
    w = cp.Variable(8)
    loss = cp.norm1(features @ w - signal)
    assert result_of(minimise(loss, features @ w >= 1, cp.mean(features @ w) <= 0)).status == "infeasible"
    assert result_of(minimise(loss - 2 * ROWS * w[0])).status == "unbounded"


@pytest.mark.parametrize(("wealth", "exponent"), [(1e6, 1), (1e6, 2), (1e7, 3)])
def test_a_value_that_is_small_because_the_point_is_large(wealth, exponent):
    years = np.arange(30)
    spent, left = cp.Variable(30), cp.Variable(31)
    motion = [left[0] == wealth, left[1:] == 1.03 * (left[:-1] - spent), left >= 0]
    best = (0.96 * 1.03) ** (years / (exponent + 1))
    assert result_of(minimise(0.96**years @ cp.power(spent, -exponent), *motion)).status == "optimal"
    assert np.allclose(spent.value, best * wealth / (best @ 1.03**-years), rtol=1e-3)


@given(st.integers(0, 10_000))
def test_a_linear_step_model_against_highs(seed):
    rng = np.random.default_rng(seed)
    rows, offsets = rng.standard_normal((30, 3)), np.r_[rng.standard_normal(24), -rng.random(6) - 0.1]
    rows[24:] = np.r_[np.eye(3), -np.eye(3)]
    weights, gradients, equality = rng.random((2, 24)), rng.standard_normal((2, 3)), rng.standard_normal((1, 3))
    values = np.array([0.0, -1.05 * weights[1] @ np.maximum(offsets[:24], 0)])
    qp = kinked_qp.KinkedQP(np.zeros((3, 3)), gradients, values, rows, offsets, weights, equality, np.zeros(1))
    step = kinked_qp.solve(qp, np.ones(2), kinked_qp.Goal(lambda _: 1e-10, np.inf)).step
    functions = np.c_[gradients, weights]
    inequalities = np.r_[np.c_[rows, -np.eye(30, 24)], functions[1:]], np.r_[-offsets, -values[1]]
    bounds = [(None, None)] * 3 + [(0, None)] * 24
    best = scipy.optimize.linprog(functions[0], *inequalities, np.c_[equality, np.zeros((1, 24))], [0], bounds)
    assert functions[0] @ np.r_[step, np.maximum(rows @ step + offsets, 0)[:24]] == pytest.approx(best.fun, abs=1e-7)


def test_an_exact_fit_of_large_amounts():
    features, signal = table(np.random.default_rng(0), "rare indicators", 30_000)
    w = cp.Variable(8)
    result = result_of(minimise(cp.norm1(features @ w - 1e7 * signal)), max_iters=20)
    assert result.status == "optimal" and np.allclose(features @ w.value, 1e7 * signal, rtol=0, atol=1e-5)


@pytest.mark.parametrize("seed", range(8))
def test_a_thin_tail_is_proved_in_one_pass(seed):
    """Nearly all rows lie on one side, and their long sum cancels against that of all rows."""
    drift = np.linspace(0.0, 0.1, 20)
    returns = drift + np.linspace(0.02, 0.4, 20) * np.random.default_rng(seed).standard_t(5, (15_000, 20))
    w, level, excess = cp.Variable(20, nonneg=True), cp.Variable(), cp.Variable(15_000)
    limits = [excess >= 0, excess >= -returns @ w - level, level + cp.sum(excess) / 750 <= 0.15, cp.sum(w) == 1]
    problem = cp.Problem(cp.Maximize(drift @ w), limits)
    problem.solve(solver="VOLCUT")
    assert (problem.status, problem.solver_stats.extra_stats.route) == ("optimal", "newton")
    assert np.sort(-returns @ w.value)[-750:].mean() == pytest.approx(0.15, rel=1e-5)


@pytest.mark.parametrize("level", [0.5, 0.9])
def test_an_intercept_over_many_rows_is_proved_in_one_pass(level):
    groups = np.random.default_rng(0).integers(0, 3, 150_001)
    target = np.random.default_rng(1).lognormal(groups)
    w = cp.Variable(3)
    misses = target - np.asfortranarray(np.c_[groups >= 0, groups == 1, groups == 2], float) @ w
    problem = minimise(cp.mean(cp.maximum(level * misses, (level - 1) * misses)))
    problem.solve(solver="VOLCUT")
    assert (problem.status, problem.solver_stats.extra_stats.route) == ("optimal", "newton")
    assert w.value[0] == pytest.approx(np.quantile(target[groups == 0], level), rel=1e-2)
