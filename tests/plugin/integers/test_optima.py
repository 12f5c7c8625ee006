"""Both searches against enumeration and closed forms."""

import itertools
from functools import cache

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.sparse.csgraph import connected_components

import volcut
from support.integers import KINDS, SEARCHES, enumerated, parts, solved
from support.models import maximise, minimise

optimum = cache(enumerated)


def check(kind, seed, cost=1.0, unit=1.0, **options):
    integers = cp.Variable(2, integer=True, bounds=[-1, 1])
    objective, constraints = parts(kind, seed, integers, cp.Variable(2) / unit)
    result = solved(minimise(cost * objective, *constraints), **options)
    if optimum(kind, seed) == np.inf:
        assert result.status == "infeasible"
        return
    assert result.status == "optimal"
    assert result.fun / cost == pytest.approx(optimum(kind, seed), rel=1e-5, abs=1e-6)
    assert result.lower_bound / cost <= optimum(kind, seed) + 1e-7
    assert np.array_equal(integers.value, integers.value.round())
    assert constraints[-1].dual_value is None


@pytest.mark.parametrize("seed", [0, 1])
@pytest.mark.parametrize("kind", KINDS)
def test_each_kind_of_cone(kind, seed, search):
    check(kind, seed, search=search)


@settings(max_examples=15)
@given(st.sampled_from([*KINDS]), st.sampled_from(SEARCHES), st.integers(-9, 6), st.integers(-4, 5))
def test_units_do_not_matter(kind, search, cost, unit):
    check(kind, 0, 10.0**cost, 10.0**unit, search=search)


@pytest.mark.parametrize("constant", [-40.0, 40.0])
def test_a_constant_in_the_objective(constant, search):
    x = cp.Variable(4, integer=True)
    centre = np.array([0.6, 1.6, 2.6, -0.4])
    problem = minimise(np.arange(1, 5) @ x + constant, cp.norm(x - centre) <= 2.2)
    grid = centre.round() + np.array(list(itertools.product(range(-3, 3), repeat=4)))
    assert solved(problem, search=search).status == "optimal"
    assert problem.value == (grid[np.linalg.norm(grid - centre, axis=1) <= 2.2] @ np.arange(1, 5)).min() + constant


def test_each_method_solves_the_subproblems(algorithm, search):
    check("squares", 0, algorithm=algorithm, search=search)


@pytest.mark.parametrize("options", [{"textbook": True}, {"history": True}, {"master": "SCIPY"}], ids=str)
def test_other_forms_and_masters(options):
    check("squares", 1, **options)


def best_subset(features, target, count, size):
    weights = cp.Variable(features.shape[1])
    used = cp.Variable(weights.size, boolean=True)
    loss = cp.sum_squares(features @ weights + cp.Variable() - target)
    return minimise(loss, cp.abs(weights) <= cp.multiply(size, used), cp.sum(used) <= count), weights


def least_residual(features, target, count):
    centred = (features - features.mean(axis=0)) / features.std(axis=0)
    target = target - target.mean()
    subsets = (centred[:, subset] for subset in itertools.combinations(range(features.shape[1]), count))
    return min(np.square(each @ np.linalg.lstsq(each, target)[0] - target).sum() for each in subsets)


def test_best_subset_with_dates_indicators_and_a_repeated_column(search):
    rng = np.random.default_rng(0)
    plain = np.c_[rng.standard_normal((800, 4)), rng.random(800) < 0.02, np.linspace(0, 1, 800)]
    target = 1e4 * (plain @ [1, 0.6, 0.5, 0, 3, 2] + rng.standard_normal(800))
    features = np.c_[plain * [1, 1e3, 1e-3, 1, 1, 1e6] + [0, 0, 0, 0, 0, 1.7e9], plain[:, 0]]
    problem, weights = best_subset(features, target, 3, 1e5 / features.std(axis=0))
    assert solved(problem, search=search).status == "optimal"
    assert problem.value == pytest.approx(least_residual(features, target, 3), rel=1e-6)
    assert np.count_nonzero(weights.value) == 3


@settings(max_examples=15)
@given(st.lists(st.integers(-5, 5), min_size=4, max_size=4))
def test_a_linear_master_is_not_misled_by_the_units_of_its_columns(powers):
    rng = np.random.default_rng(0)
    plain = rng.standard_normal((12, 4))
    target = 100 * (plain @ [0.1, 1, 0, 2] + rng.standard_normal(12))
    units = 10.0 ** np.array(powers)
    weights = cp.Variable(4)
    used = cp.Variable(4, boolean=True)
    rules = [cp.abs(weights) <= cp.multiply(1e6 / units, used), cp.sum(used) <= 2]
    result = solved(minimise(cp.norm_inf(plain * units @ weights - target), *rules))
    best = minimise(cp.norm_inf(plain[:, [1, 3]] @ cp.Variable(2) - target)).solve(solver="CLARABEL")
    assert (result.status, result.fun) == ("optimal", pytest.approx(best, rel=1e-4))


def test_a_flat_direction_leads_to_no_false_cut():
    rng = np.random.default_rng(1)
    features = rng.standard_normal((1500, 4))
    labels = np.sign(features @ [1, -0.7, 0.4, 0] + rng.logistic(size=1500))
    features = np.c_[features, features[:, 0], 1.7e9 + 60.0 * np.arange(1500)]

    def loss(columns, weights):
        return cp.sum(cp.logistic(cp.multiply(-labels, features[:, columns] @ weights + cp.Variable())))

    weights = cp.Variable(6)
    used = cp.Variable(6, boolean=True)
    rules = [cp.abs(weights) <= cp.multiply(10 / features.std(axis=0), used), cp.sum(used) <= 2]
    result = solved(minimise(loss(slice(None), weights), *rules))
    assert (result.status, result.algorithm) == ("optimal", "branch_and_cut")
    assert result.fun == pytest.approx(minimise(loss([0, 1], cp.Variable(2))).solve(solver="CLARABEL"), rel=1e-6)


def test_an_experiment_design(search):
    points = np.random.default_rng(0).standard_normal((6, 3))
    runs = cp.Variable(6, integer=True)
    problem = maximise(cp.log_det(points.T @ cp.diag(runs) @ points), runs >= 0, cp.sum(runs) == 4)
    designs = (points[list(each)] for each in itertools.combinations_with_replacement(range(6), 4))
    assert solved(problem, search=search).status == "optimal"
    assert problem.value == pytest.approx(np.log(max(np.linalg.det(each.T @ each) for each in designs)), rel=1e-6)


@pytest.mark.parametrize("big", [1e6, 1e10])
def test_nothing_trickles_through_a_big_m(big, search):
    made = cp.Variable(4, nonneg=True)
    is_open = cp.Variable(4, boolean=True)
    rules = [made <= big * is_open, made[:2] + made[2:] >= 0.5]
    assert solved(minimise(cp.sum(made) + np.arange(1, 5) @ is_open, *rules), search=search).status == "optimal"
    assert is_open.value.tolist() == [1, 1, 0, 0]
    assert made.value.tolist() == [0.5, 0.5, 0, 0]


@pytest.mark.filterwarnings("ignore:invalid value")  # CVXPY's own 0 / 0
@pytest.mark.parametrize(("slope", "value"), [(1, 0.0), (3, -1.25)])
def test_a_subproblem_with_no_interior(slope, value, search):
    x = cp.Variable()
    on = cp.Variable(boolean=True)
    result = solved(minimise(cp.quad_over_lin(x, on) - slope * x + on), search=search)
    assert (result.status, result.fun) == ("optimal", pytest.approx(value, abs=1e-7))


def test_large_free_integers(search):
    x = cp.Variable(2, integer=True)
    assert solved(minimise(cp.sum_squares(x - np.array([1e7 + 0.3, -2e8 + 0.6]))), search=search).status == "optimal"
    assert x.value.tolist() == [1e7, -2e8 + 1]


def test_the_closest_point_of_a_lattice():
    rng = np.random.default_rng(0)
    basis = rng.standard_normal((18, 9))
    centre = rng.uniform(-50, 50, 9)
    result = solved(minimise(cp.sum_squares(basis @ (cp.Variable(9, integer=True) - centre))))
    near = centre.round() + np.array(list(itertools.product((-1, 0, 1), repeat=9)))
    assert (result.status, result.algorithm) == ("optimal", "branch_and_cut")
    assert result.fun == pytest.approx(np.square((near - centre) @ basis.T).sum(axis=1).min())


def test_a_black_box_objective(search):
    centre = np.array([1.3, -2.6, 40.2])
    x = cp.Variable(3, integer=True)
    distance = volcut.convex_function(lambda v: (np.square(v - centre).sum(), 2 * (v - centre)), x)
    assert solved(minimise(distance), search=search).status == "optimal"
    assert x.value.tolist() == [1, -3, 40]


def test_a_black_box_set_of_integers_and_reals(search):
    x = cp.Variable(2, integer=True)
    z = cp.Variable()
    ball = volcut.convex_set(lambda v: None if v @ v <= 30 else (v / np.linalg.norm(v), 30**0.5), cp.hstack([x, z]))
    problem = maximise(x[0] + 2 * x[1] + z, ball)
    assert solved(problem, search=search).status == "optimal"
    assert problem.value == pytest.approx(11 + 5**0.5, rel=2e-6)


@pytest.mark.parametrize("at_fractions", ["accepts", "rounds"])
def test_lazy_subtour_cuts(at_fractions, search):
    towns = np.random.default_rng(3).random((8, 2)) + np.repeat([[0, 0], [3, 0]], 4, axis=0)
    distances = np.linalg.norm(towns[:, None] - towns, axis=2)
    first, second = np.triu_indices(8, 1)

    def subtours(used):
        if at_fractions == "accepts" and not np.array_equal(used, used.round()):
            return None
        links = np.zeros((8, 8))
        links[first, second] = used > 0.5
        count, groups = connected_components(links, directed=False)
        inside = [(groups[first] == group) & (groups[second] == group) for group in range(count)]
        return None if count == 1 else (np.array(inside), np.bincount(groups) - 1)

    used = cp.Variable(len(first), boolean=True)
    degrees = (np.eye(8)[first] + np.eye(8)[second]).T @ used
    result = solved(
        minimise(distances[first, second] @ used, degrees == 2, volcut.convex_set(subtours, used)), search=search
    )
    tours = np.array([(0, *order, 0) for order in itertools.permutations(range(1, 8))])
    assert result.status == "optimal"
    assert result.fun == pytest.approx(distances[tours[:, :-1], tours[:, 1:]].sum(axis=1).min())


def test_a_lazy_set_may_accept_a_point_that_it_later_cuts_off(search):
    def only_at_integers(v):
        return (np.ones(2), 2.0) if np.array_equal(v, v.round()) and v.sum() > 2 else None

    x = cp.Variable(2, integer=True, nonneg=True)
    problem = maximise(3 * x[0] + 2 * x[1], 2 * x[0] <= 3, 2 * cp.sum(x) <= 9, volcut.convex_set(only_at_integers, x))
    assert (solved(problem, search=search).status, problem.value) == ("optimal", 5)


def test_a_guided_node_takes_about_one_linear_program_for_each_call():
    returns = np.linspace(0, 0.1, 8) + np.linspace(0.1, 0.4, 8) * np.random.default_rng(0).standard_normal((3000, 8))
    w, held = cp.Variable(8, nonneg=True), cp.Variable(8, boolean=True)
    loss = cp.mean(cp.pos(-returns @ w))
    result = solved(cp.Problem(cp.Minimize(loss), [cp.sum(w) == 1, w <= held, cp.sum(held) <= 2]))
    shares = np.linspace(0, 1, 401)
    pairs = (returns[:, [i, j]] @ [shares, 1 - shares] for i in range(8) for j in range(i))
    assert result.fun == pytest.approx(min(np.maximum(-each, 0).mean(axis=0).min() for each in pairs), rel=1e-4)
    assert result.algorithm == "branch_and_cut" and result.rounds < result.oracle_calls
