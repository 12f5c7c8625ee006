"""A decomposed solve gives the values, duals and statuses of the whole model."""

from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

import volcut
from support.checks import assert_duals_are_optimal, assert_matches_clarabel, clarabel
from support.two_stage import RECOURSES, RISKS, two_stage
from volcut import plots
from volcut.decomposition import choice, curved, run


def result_of(problem):
    return problem.solver_stats.extra_stats


def assert_decomposes(model, **options):
    assert_matches_clarabel(model.problem, **{"decompose": model.first} | options)
    assert result_of(model.problem).blocks >= 2


@settings(max_examples=12)
@given(
    seed=st.integers(0, 1000),
    recourse=st.sampled_from(["linear", "free", "absolute"]),
    fate=st.sampled_from(["complete", "infeasible scenarios"]),
    is_alike=st.booleans(),
)
def test_values_and_duals_are_those_of_the_whole_model(seed, **kind):
    whole, model = two_stage(seed, **kind).problem, two_stage(seed, **kind)
    whole.solve(solver="VOLCUT", decompose=False)
    model.problem.solve(solver="VOLCUT", decompose=model.first)
    assert result_of(model.problem).blocks >= 8
    assert (model.problem.status, model.problem.value) == (whole.status, pytest.approx(whole.value, rel=2e-6))
    if whole.status == "optimal":
        assert_duals_are_optimal(model.problem)


@pytest.mark.parametrize("fate", ["complete", "infeasible scenarios"])
@pytest.mark.parametrize("recourse", RECOURSES)
def test_each_kind_of_recourse(recourse, fate):
    assert_decomposes(two_stage(1, recourse, fate=fate, scenarios=3))


@pytest.mark.parametrize("risk", RISKS)
def test_each_measure_of_risk(risk):
    assert_decomposes(two_stage(2, risk=risk))


@pytest.mark.parametrize(
    "options", [{"algorithm": each} for each in ("kelley", "volumetric", "analytic")] + [{"textbook": True}]
)
def test_each_method_runs_the_first_stage(options):
    model = two_stage(3, fate="infeasible scenarios")
    assert_decomposes(model, **options)
    assert result_of(model.problem).algorithm == options.get("algorithm", result_of(model.problem).algorithm)


@pytest.mark.parametrize("recourse", ["linear", "quadratic"])
@pytest.mark.parametrize("fate", ["infeasible", "unbounded block", "unbounded first stage"])
def test_a_model_with_no_optimum(fate, recourse):
    model = two_stage(4, recourse, fate=fate, scenarios=3)
    model.problem.solve(solver="VOLCUT", decompose=model.first)
    assert model.problem.status == clarabel(model.problem).status
    assert result_of(model.problem).blocks


@pytest.mark.parametrize("search", ["auto", "branch_and_cut", "outer_approximation"])
def test_integers_in_the_first_stage(search):
    model = two_stage(5, fate="infeasible scenarios", integers=2)
    expected = model.problem.solve(solver="SCIPY")
    assert model.problem.solve(solver="VOLCUT", decompose=True, search=search) == pytest.approx(expected, rel=1e-4)
    assert result_of(model.problem).blocks >= 8


def newsvendor(demands):
    """Three of four units of income are profit, so the best order is the upper quartile of the demand."""
    order, sold = cp.Variable(nonneg=True), cp.Variable(len(demands), bounds=[0, demands])
    return order, sold, 4 * cp.mean(sold) - order, [sold <= order]


def test_a_block_with_an_integer_joins_the_first_stage():
    order, sold, profit, rows = newsvendor(np.arange(1, 22) + 0.5)
    crates = cp.Variable(integer=True)
    problem = cp.Problem(cp.Maximize(profit), [*rows, sold[9] == 4 * crates])
    expected = problem.solve(solver="SCIPY")
    assert problem.solve(solver="VOLCUT", decompose=order) == pytest.approx(expected, rel=1e-4)
    assert (result_of(problem).blocks, crates.value) == (20, 2)


@pytest.mark.parametrize("unit", [1e-4, 1.0, 1e6])
def test_many_alike_blocks_in_any_unit(unit):
    demands = unit * np.random.default_rng(0).permutation(np.arange(1, 2002))
    order, sold, profit, rows = newsvendor(demands)
    cp.Problem(cp.Maximize(profit), rows).solve(solver="VOLCUT", decompose=order, tol=1e-9)
    assert order.value == pytest.approx(1501 * unit, rel=1e-5)
    assert sold.value == pytest.approx(np.minimum(demands, order.value), rel=1e-6)
    assert rows[0].dual_value[demands > 1502 * unit] == pytest.approx(4 / 2001)


def test_a_resource_that_the_blocks_compete_for_is_named():
    order, sold, profit, rows = newsvendor(np.arange(1.0, 22))
    problem = cp.Problem(cp.Maximize(profit), [*rows, cp.sum(sold) <= 50])
    with pytest.raises(volcut.ModelError, match=r"onstraint 1\b.* links"):
        problem.solve(solver="VOLCUT", decompose=order)


def interrupt_in_round_2(round):
    if round.number >= 2:
        raise KeyboardInterrupt


@pytest.mark.parametrize("limit", [{"max_iters": 2}, {"callback": interrupt_in_round_2}])
def test_a_limit_leaves_a_whole_plan_and_a_true_bound(limit):
    model = two_stage(0, scenarios=20, is_alike=False)
    problem, optimum = model.problem, clarabel(model.problem).value
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver="VOLCUT", decompose=model.first, **limit)
    result = result_of(problem)
    assert problem.status == "user_limit" and result.blocks
    assert result.lower_bound <= optimum + 1e-6 < result.fun == pytest.approx(problem.objective.value)
    assert max(np.max(constraint.violation()) for constraint in problem.constraints) <= 1e-7


def test_a_fixed_first_stage_beside_a_defined_total():
    problem, first = two_stage(5, risk="total", scenarios=3)
    problem = cp.Problem(problem.objective, [*problem.constraints, first[0] == 1])
    expected = problem.solve(solver="CLARABEL")
    assert problem.solve(solver="VOLCUT", decompose=first) == pytest.approx(expected)


@pytest.mark.parametrize("most_passes, blocks", [(300, 101), (1, 0)])
def test_auto_gives_up_on_blocks_that_take_too_many_passes(monkeypatch, most_passes, blocks):
    monkeypatch.setattr(choice, "_is_promising", lambda compiled: True)
    monkeypatch.setattr(run, "_MOST_PASSES", most_passes)
    order, _, profit, rows = newsvendor(np.arange(1.0, 102))
    problem = cp.Problem(cp.Maximize(profit), rows)
    problem.solve(solver="VOLCUT")
    assert (problem.status, order.value, result_of(problem).blocks) == ("optimal", pytest.approx(76), blocks)


def test_blocks_that_fail_leave_the_model_to_be_solved_whole(monkeypatch):
    monkeypatch.setattr(curved.CurvedBlocks, "solve", lambda *args: None)
    model = two_stage(1, "quadratic", scenarios=3)
    assert_matches_clarabel(model.problem, decompose=model.first)
    assert result_of(model.problem).blocks == 0 and result_of(model.problem).oracle_calls < 100


def test_quadratic_blocks_with_large_data():
    demands = np.array([1000.0, 2000.0, 6000.0])
    order, short = cp.Variable(), cp.Variable(3)
    problem = cp.Problem(cp.Minimize(4 * order + cp.sum_squares(short) / 1000), [order + short >= demands])
    assert problem.solve(solver="VOLCUT", decompose=order) == pytest.approx(20_000)
    assert result_of(problem).blocks == 3


def test_a_picture_can_ask_the_blocks_after_their_workers_are_gone():
    order, _, profit, rows = newsvendor(np.arange(1.0, 22))
    problem = cp.Problem(cp.Maximize(profit), rows)
    with ThreadPoolExecutor(2) as executor:
        problem.solve(solver="VOLCUT", decompose=order, executor=executor, history=True)
    assert plots.kelley_model(result_of(problem)).lines
