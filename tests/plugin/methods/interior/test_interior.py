"""The analytic method with nothing to cut: answers, duals and certificates from its own multipliers."""

import cvxpy as cp
import numpy as np
import pytest

import many_models
from support.atoms import NONLINEAR
from support.checks import assert_matches_clarabel, plans_in
from support.models import maximise, minimise, symmetric
from volcut.masters.highs import HighsMaster

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:Reading from a sparse")


@pytest.fixture
def no_linear_programs(monkeypatch):
    monkeypatch.setattr(HighsMaster, "solve", lambda *args, **kwargs: pytest.fail("A linear program was solved."))


def assert_nothing_was_cut(capsys):
    [(method, _, cut)] = plans_in(capsys.readouterr().out)
    assert (method, cut) == ("analytic", "nothing")


def solve_uncut(problem, capsys, algorithm="analytic"):
    problem.solve(solver="VOLCUT", algorithm=algorithm, solver_verbose=True)
    assert_nothing_was_cut(capsys)
    return problem.status


@pytest.mark.parametrize("name", [name for name in NONLINEAR if name not in ("tall_rows", "von_neumann_entr")])
def test_each_atom_is_kept_whole_in_a_constraint(name, capsys):
    rng, X = np.random.default_rng(0), cp.Variable((3, 4))
    terms = NONLINEAR[name](X)
    total = cp.sum(terms if terms.is_convex() else -terms)
    X.value = rng.uniform(0.8, 1.2, X.shape)
    limit, pull = total <= total.value, cp.sum(cp.multiply(rng.standard_normal(X.shape), X))
    X.value = None
    problem = minimise(pull + 0.1 * total, limit, X >= 0.1, X <= 3)
    assert_matches_clarabel(problem, algorithm="analytic", solver_verbose=True)
    assert_nothing_was_cut(capsys)


def contradiction(name):
    x, X = cp.Variable(3), cp.Variable((6, 6), symmetric=True)
    return {
        "balls": [cp.norm(x) <= 1, cp.norm(x - 2) <= 1],
        "squares": [cp.sum_squares(x) <= 1, cp.sum(x) == 2],
        "exponential": [cp.sum(cp.exp(x)) <= 2, cp.sum(x) >= 0],
        "power": [cp.PowCone3D(x[0], x[1], x[2], 0.3), x[0] + x[1] <= 1, x[2] >= 1],
        "matrix": [X >> 0, cp.diag(X) == 1, cp.sum(X) <= -1],
        "equalities": [cp.norm(x) <= 9, x[0] + x[1] == 1, x[1] + x[2] == 1, x[0] - x[2] == 1],
    }[name]


@pytest.mark.parametrize("name", ["balls", "squares", "exponential", "power", "matrix", "equalities"])
def test_infeasibility_needs_no_linear_program(name, no_linear_programs, capsys):
    constraints = contradiction(name)
    assert solve_uncut(minimise(cp.sum(constraints[0].variables()[0]), *constraints), capsys) == "infeasible"


def test_the_farkas_matrix(no_linear_programs):
    rng, x = np.random.default_rng(0), cp.Variable(3)
    pencil = [each - np.trace(each) / 8 * np.eye(8) for each in (symmetric(rng, 8) for _ in range(3))]
    inequality = sum(x[k] * pencil[k] for k in range(3)) - np.eye(8) >> 0
    assert minimise(x[0], inequality).solve(solver="VOLCUT_ANALYTIC") == np.inf
    Z = inequality.dual_value
    assert np.linalg.eigvalsh(Z)[0] >= -1e-9 and np.trace(Z) == pytest.approx(1)
    assert [np.sum(Z * each) for each in pencil] == pytest.approx([0, 0, 0], abs=1e-8)


UNBOUNDED = {
    "second_order": lambda x: minimise(x[1] - 0.5 * x[0], cp.norm(x[1:] - 1) <= x[0]),
    "quadratic": lambda x: minimise(cp.square(x[0] - x[1]) - x[0], cp.abs(x[2]) <= 1),
    "exponential": lambda x: minimise(x[0] + x[2], cp.exp(x[0]) + cp.exp(x[1]) <= x[2]),
    "power": lambda x: maximise(3 * x[2] - x[0] - x[1], cp.PowCone3D(x[0], x[1], x[2], 0.3)),
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_ray_needs_no_linear_program(name, no_linear_programs, capsys):
    x = cp.Variable(3)
    problem = UNBOUNDED[name](x)
    assert solve_uncut(problem, capsys) == "unbounded"
    result, values = problem.solver_stats.extra_stats, []
    for length in (0, 1e2, 1e4):
        x.value = result.x + length * result.ray / np.abs(result.ray).max()
        values.append(problem.objective.value * (1 if isinstance(problem.objective, cp.Minimize) else -1))
        if name != "power":
            assert problem.constraints[0].violation() <= 1e-6
        else:
            assert x.value[0] ** 0.3 * x.value[1] ** 0.7 >= abs(x.value[2]) - 1e-6
    assert values[2] - values[0] == pytest.approx(100 * (values[1] - values[0])) and values[1] < values[0]


def test_an_unbounded_matrix_needs_no_linear_program(no_linear_programs, capsys):
    X = cp.Variable((25, 25), PSD=True)
    problem = minimise(cp.trace(symmetric(np.random.default_rng(0), 25) @ X), X[0, 0] == 1)
    assert solve_uncut(problem, capsys, "auto") == "unbounded"


def test_a_ray_of_an_empty_set_is_no_unboundedness(no_linear_programs, capsys):
    x, free = cp.Variable(2), cp.Variable()
    assert solve_uncut(minimise(free, cp.norm(x) <= 1, cp.sum(x) >= 2, free <= x[0]), capsys) == "infeasible"


FLAT = {
    "opposite_rows": (lambda x: minimise(cp.norm(x), cp.sum(x) >= 3, cp.sum(x) <= 3), np.sqrt(3)),
    "ball_of_radius_zero": (lambda x: minimise(cp.sum(cp.exp(x)), cp.norm(x - 1) <= 0), 3 * np.e),
    "edge_of_a_cone": (lambda x: minimise(cp.sum_squares(x - [2, 0, 0]), cp.norm(x[1:]) <= x[0], x[0] == x[1]), 2),
    "face_of_a_simplex": (lambda x: maximise(cp.sum(cp.entr(x)), cp.sum(x) == 1, x[0] + x[1] >= 1), np.log(2)),
    "singular_matrix": (lambda x: minimise(x[1] + x[2], cp.bmat([[0, x[0]], [x[0], x[1]]]) >> 0, x[2] >= 1), 1),
}


@pytest.mark.parametrize("name", FLAT)
def test_a_set_with_no_interior(name):
    build, optimum = FLAT[name]
    problem = build(cp.Variable(3))
    assert problem.solve(solver="VOLCUT_ANALYTIC") == pytest.approx(optimum, rel=2e-6)
    assert problem.status == "optimal" and all(np.max(each.violation()) <= 1e-6 for each in problem.constraints)


def test_an_optimum_that_is_not_attained(capsys):
    """The bisection bound. On the complement of the ones vector the same supremum is attained."""
    problem = many_models.bisection_dual(np.random.default_rng(0), 12)
    assert solve_uncut(problem, capsys, "auto") == "optimal"
    value, [inequality], basis = problem.value, problem.constraints, np.linalg.svd(np.ones((1, 12)))[2][1:]
    assert inequality.violation() <= 1e-6
    reduced = cp.Problem(problem.objective, [basis @ inequality.expr @ basis.T >> 0])
    assert value == pytest.approx(reduced.solve(solver="CLARABEL"), rel=2e-6)


@pytest.mark.parametrize("weight", [1, 1e-9])
@pytest.mark.parametrize("name", ["log", "log_det", "parabola"])
def test_slow_growth_without_a_ray_is_never_optimal(name, weight):
    x, y, X = cp.Variable(), cp.Variable(), cp.Variable((2, 2), symmetric=True)
    objective, *constraints = {
        "log": [cp.log(x)],
        "log_det": [cp.log_det(X), X[0, 0] <= 1],
        "parabola": [x, x**2 <= y],
    }[name]
    problem = maximise(weight * objective, *constraints)
    problem.solve(solver="VOLCUT", max_iters=100)  # slopes small enough to pass for rounding come within 60 rounds
    assert problem.status != "optimal"


def test_a_logarithm_of_weight_zero_may_reach_the_edge_of_its_domain(algorithm):
    y = cp.Variable(2)
    problem = maximise(np.array([1, 0]) @ cp.log(y), cp.sum(y) <= 1, y >= 0)
    assert problem.solve(solver="VOLCUT", algorithm=algorithm) == pytest.approx(0, abs=1e-6)
    assert problem.status == "optimal" and y.value == pytest.approx([1, 0], abs=1e-6)


def solved_by_the_first_plan(name, capsys):
    build, size = many_models.MODELS[name]
    problem = build(np.random.default_rng(0), size)
    problem.solve(solver="VOLCUT", solver_verbose=True)
    assert problem.status == "optimal" and len(plans_in(capsys.readouterr().out)) == 1
    return problem


def gradient(expression, variable):
    return expression.grad[variable].toarray()


def test_rates_in_the_millions(capsys):
    problem = solved_by_the_first_plan("network_utility 20", capsys)
    [rates], [links] = problem.variables(), problem.constraints
    prices, capacities = links.dual_value, links.args[1].value
    assert prices.min() >= 0 and (links.expr.value <= 1e-9 * capacities).all()
    route_prices = gradient(links.expr, rates) @ prices
    assert rates.value * route_prices == pytest.approx(1, rel=1e-3)
    dual_value = np.sum(1 + np.log(route_prices)) - prices @ capacities
    assert dual_value == pytest.approx(problem.value, rel=1e-6)


def test_dispatch_in_megawatts(capsys):
    problem = solved_by_the_first_plan("dispatch 200", capsys)
    [power], [demand] = problem.variables(), problem.constraints
    lower, upper = power.bounds
    margins = gradient(problem.objective.expr, power).ravel() + demand.dual_value
    possible_gain = margins @ (power.value - np.where(margins > 0, lower, upper))
    assert demand.violation() <= 1e-6 and (lower <= power.value).all() and (power.value <= upper).all()
    assert possible_gain <= 1e-6 * problem.value


def test_least_deviation_on_years_and_money(capsys):
    problem = solved_by_the_first_plan("least_deviation (300, 50)", capsys)
    assert problem.value == pytest.approx(cp.Problem(problem.objective).solve(solver="HIGHS"), rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_a_variable_that_only_slack_rows_hold_gets_a_flat_tangent(seed):
    rng = np.random.default_rng(seed)
    x, y = cp.Variable(30), cp.Variable(30)
    problem = minimise(cp.sum_squares(cp.hstack([x, y])), x >= 1, rng.uniform(size=(30, 30)) @ y + x <= 9)
    assert problem.solve(solver="VOLCUT_ANALYTIC") == pytest.approx(30)
    assert (problem.status, problem.solver_stats.extra_stats.route) == ("optimal", "interior")
