"""Pyomo models that are convex only after some thought: quadratics, perspectives, equalities, implied signs."""

import math

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo import dae, gdp
from pyomo.core.expr.numeric_expr import MaxExpression
from pyomo.environ import exp, log, sqrt

import volcut
from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.oracle.program import Program

pytestmark = pytest.mark.filterwarnings("error:VOLCUT could not prove")


def solve(model, **options):
    return pyo.SolverFactory("volcut").solve(model, options=options, timelimit=20).volcut


def assert_optimum(model, optimum, rel=1e-5, **options):
    result = solve(model, **options)
    assert result.status == "optimal", result.message
    assert (result.fun, pyo.value(model.cost)) == pytest.approx((optimum, optimum), rel=rel, abs=1e-8)


def free(objective, *constraints):
    m = pyo.ConcreteModel()
    m.x, m.y, m.z = pyo.Var(), pyo.Var(), pyo.Var()
    m.cost = pyo.Objective(rule=objective)
    m.rows = pyo.Constraint(range(len(constraints)), rule=lambda m, k: constraints[k](m))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    return m


# ---- Quadratics

STEPS = np.arange(40)
DATA = 2 + 0.5 * STEPS + np.random.default_rng(0).normal(size=40)
BAND = np.eye(40) + 0.3 * (np.eye(40, k=1) + np.eye(40, k=-1))
TIMES = {"plain": 1.0 * STEPS, "julian": 2.46e6 + STEPS / 32, "unix": 1.7e9 + 60 * STEPS}
SPELLINGS = {
    "weighted": (BAND, lambda r: sum(BAND[i, j] * r[i] * r[j] for i, j in np.argwhere(BAND))),
    "nested": (BAND, lambda r: sum(r[i] * sum(BAND[i, j] * r[j] for j in np.flatnonzero(BAND[i])) for i in STEPS)),
    "shrunk": (np.eye(40) - 1 / 64, lambda r: sum(miss**2 for miss in r) - sum(r) ** 2 / 64),
    "difference": (np.eye(40) - np.diag(STEPS == 3) / 2, lambda r: sum(miss**2 for miss in r) - r[3] ** 2 / 2),
}


def trend(times, spell):
    return free(
        lambda m: spell([m.x + m.y * t - value for t, value in zip(times.tolist(), DATA.tolist(), strict=True)])
    )


def least(weights):
    design = np.c_[np.ones(40), STEPS]
    misses = DATA - design @ np.linalg.lstsq(design.T @ weights @ design, design.T @ weights @ DATA, rcond=1e-12)[0]
    return misses @ weights @ misses


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("name", SPELLINGS)
def test_a_fit_on_dates(name, times):
    weights, spell = SPELLINGS[name]
    assert_optimum(trend(TIMES[times], spell), least(weights))


@pytest.mark.parametrize("times", TIMES)
@pytest.mark.parametrize("name", ["weighted", "nested"])
def test_the_root_of_a_fit_on_dates(name, times):
    weights, spell = SPELLINGS[name]
    assert_optimum(trend(TIMES[times], lambda r: sqrt(spell(r))), math.sqrt(least(weights)))


@pytest.mark.parametrize("times", TIMES)
def test_dates_do_not_hide_a_saddle(times):
    with pytest.raises(volcut.NonconvexError, match="both signs"):
        solve(trend(TIMES[times], lambda r: r[20] ** 2 - 0.01 * r[0] ** 2))


@pytest.mark.parametrize("times", TIMES)
def test_rounding_gives_a_flat_direction_no_slope(times):
    """A variance does not depend on the intercept."""
    m = trend(TIMES[times], lambda r: sum(miss**2 for miss in r) - sum(r) ** 2 / 40)
    assert solve(m).fun == pytest.approx(least(np.eye(40) - 1 / 40), rel=1e-5)


def test_factors_with_a_large_offset():
    t = 1.7e9
    assert_optimum(free(lambda m: (m.x - t) * (m.x - t - 4)), -4)
    assert_optimum(free(lambda m: (m.x - t) * (m.x + m.y - 2 * t) + (m.y - t) * (m.y - t - 3)), -3)


def test_a_fit_on_dates_with_many_variables():
    features = np.random.default_rng(1).normal(size=(40, 10))
    m = pyo.ConcreteModel()
    m.w = pyo.Var(range(12))
    design = np.c_[np.ones(40), TIMES["julian"], features].tolist()
    misses = [sum(a * m.w[j] for j, a in enumerate(design[i])) - DATA[i] for i in STEPS]
    m.cost = pyo.Objective(expr=SPELLINGS["weighted"][1](misses))
    root = np.linalg.cholesky(BAND).T
    assert_optimum(m, np.linalg.lstsq(root @ np.c_[np.ones(40), STEPS, features], root @ DATA)[1][0])


@pytest.mark.parametrize("n", [3, 12, 70])
@pytest.mark.parametrize("rank", [2, 80])
def test_a_form_that_is_written_row_by_row(n, rank):
    rng = np.random.default_rng(n)
    factor, target = rng.normal(size=(n, rank)), rng.normal(size=n) + 1e6
    P = factor @ factor.T
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=lambda m, j: (target[j] + 1, target[j] + 2))
    moves = [m.x[j] - target[j] for j in range(n)]
    m.cost = pyo.Objective(expr=1 + sum(moves[i] * sum(P[i, j] * moves[j] for j in range(n)) for i in range(n)))
    move = cp.Variable(n, bounds=[1, 2])
    assert_optimum(m, cp.Problem(cp.Minimize(1 + cp.sum_squares(factor.T @ move))).solve(solver="CLARABEL"))


def test_a_small_pivot_is_kept():
    m = free(lambda m: m.x**2 + 2 * m.x * m.y + (1 + 2.0**-44) * m.y**2)
    program = Program(PyomoTranslator(m).model)
    assert program.tape(np.array([1024.0, -1024.0])).value(program.objective)[0] == pytest.approx(2.0**-24, rel=1e-2)


# ---- Perspectives

FUNCTIONS = {
    "square": (lambda x, y: (x - 1) ** 2 + 2 * y**2, lambda x, y: cp.square(x - 1) + 2 * cp.square(y)),
    "form": (lambda x, y: x * x + x * y + y * y, lambda x, y: cp.square(x + y / 2) + 0.75 * cp.square(y)),
    "exp": (lambda x, y: exp(x - 1) + exp(y / 2), lambda x, y: cp.exp(x - 1) + cp.exp(y / 2)),
    "xexp": (lambda x, y: x * exp(x) + y, lambda x, y: cp.xexp(x) + y),
    "log": (lambda x, y: y - 2 * log(1 + x), lambda x, y: y - 2 * cp.log(1 + x)),
    "log_off_origin": (lambda x, y: y**2 - log(x), lambda x, y: cp.square(y) - cp.log(x)),
    "inverse": (lambda x, y: 1 / x + y**3, lambda x, y: cp.inv_pos(x) + y**3),
    "root": (lambda x, y: y**1.5 - sqrt(x), lambda x, y: y**1.5 - cp.sqrt(x)),
    "norm": (lambda x, y: sqrt(x**2 + y**2 + 1), lambda x, y: cp.norm(cp.hstack([x, y, 1]))),
    "log_sum_exp": (lambda x, y: log(exp(x) + exp(2 * y)), lambda x, y: cp.log_sum_exp(cp.hstack([x, 2 * y]))),
    "logistic": (lambda x, y: log(1 + exp(x + y)), lambda x, y: cp.logistic(x + y)),
    "entropy": (lambda x, y: x * log(x) + y**4, lambda x, y: y**4 - cp.entr(x)),
    "nested": (lambda x, y: exp(x**2 / 4) + (y - 1) ** 4, lambda x, y: cp.exp(cp.square(x) / 4) + (y - 1) ** 4),
    "mean": (lambda x, y: 2 * y - x**0.5 * y**0.5, lambda x, y: 2 * y - cp.geo_mean(cp.hstack([x, y]))),
}
OFF_ORIGIN = [FUNCTIONS[name][0] for name in ("log_off_origin", "inverse", "entropy")]
MODES = [{"perspective_function": mode} for mode in ("FurmanSawayaGrossmann", "GrossmannLee", "LeeGrossmann")]


def best_of_one_disjunct(function):
    x, y = cp.Variable(nonneg=True), cp.Variable(nonneg=True)
    rows = [function(x, y) <= 2.5, x >= 0.25, y >= 0.25, x <= 3, y <= 3]
    return cp.Problem(cp.Minimize(-x - 2 * y), rows).solve(solver="CLARABEL")


def hull(function, charge, **mode):
    """A linear cost is least at an extreme point of the hull, and so within one of the disjuncts."""
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0.25, 3)), pyo.Var(bounds=(0.25, 3))
    m.either = gdp.Disjunction(expr=[[function(m.x, m.y) <= 2.5], [m.x + m.y <= 0.5]])
    m.cost = pyo.Objective(expr=charge * m.either.disjuncts[0].binary_indicator_var - m.x - 2 * m.y)
    if function in OFF_ORIGIN:
        mode["well_defined_points"] = {m.either: pyo.ComponentMap([(m.x, 1), (m.y, 1)])}
    pyo.TransformationFactory("gdp.hull").apply_to(m, **mode)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    return m


@pytest.mark.parametrize("mode", MODES, ids=lambda mode: mode["perspective_function"])
@pytest.mark.parametrize("name", FUNCTIONS)
def test_a_hull_reformulation(name, mode):
    function, twin = FUNCTIONS[name]
    for charge in (0.1, 20):
        optimum = min(best_of_one_disjunct(twin) + charge, -0.75)
        is_exact = "GrossmannLee" not in mode.values()  # that mode moves the set by its epsilon
        assert_optimum(hull(function, charge, **mode), optimum, rel=1e-5 if is_exact else 1e-2)


def test_a_hull_within_a_hull():
    function, twin = FUNCTIONS["exp"]
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0.25, 3)), pyo.Var(bounds=(0.25, 3))
    m.outer = gdp.Disjunct([0, 1])
    m.outer[0].inner = gdp.Disjunction(expr=[[function(m.x, m.y) <= 2.5], [m.x**2 + m.y**2 <= 1]])
    m.outer[1].small = pyo.Constraint(expr=m.x + m.y <= 1)
    m.either = gdp.Disjunction(expr=list(m.outer.values()))
    m.cost = pyo.Objective(expr=-m.x - 2 * m.y)
    pyo.TransformationFactory("gdp.hull").apply_to(m)
    pyo.TransformationFactory("core.relax_integer_vars").apply_to(m)
    assert_optimum(m, best_of_one_disjunct(twin), rel=1e-4)  # a fractional indicator gains by the hull's epsilon


@pytest.mark.parametrize("name", ["exp", "log_sum_exp", "square"])
def test_a_hull_by_each_method(name, algorithm):
    function, twin = FUNCTIONS[name]
    assert_optimum(hull(function, 0.1), best_of_one_disjunct(twin) + 0.1, algorithm=algorithm)


def test_an_exact_quadratic_hull():
    function, twin = FUNCTIONS["square"]
    assert_optimum(hull(function, 0.1, exact_hull_quadratic=True), best_of_one_disjunct(twin) + 0.1)


@pytest.mark.parametrize("name", [*FUNCTIONS, "kinks"])
def test_a_perspective_keeps_its_values_and_its_tangents_lie_below(name):
    function = FUNCTIONS[name][0] if name in FUNCTIONS else lambda x, y: abs(x - 1) + MaxExpression([x, y**2])
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(3), bounds=(0, None))
    s = 2 * m.v[2] + 0.1
    m.cost = pyo.Objective(expr=-3 * s * -function(m.v[0] / s, (m.v[1] + 0.2) / s))
    translator = PyomoTranslator(m)
    assert not translator.undecided
    program, points = Program(translator.model), np.random.default_rng(0).uniform(0.01, 2, (20, 3))
    tapes = [program.tape(point) for point in points]
    values = np.array([tape.value(program.objective)[0] for tape in tapes])
    assert values == pytest.approx([translator.original.evaluate(point).objective for point in points])
    for tape, point, value in zip(tapes, points, values, strict=True):
        slope = np.asarray(tape.pullback(program.objective, np.ones((1, 1))))[0]
        assert (value + (points - point) @ slope <= values + 1e-9 * np.abs(values) + 1e-9).all()


@pytest.mark.parametrize(
    "cost",
    [
        lambda m: m.y * log(1 + m.x / m.y),
        lambda m: m.y * exp(m.x / m.y + m.z) * 1,
        lambda m: m.y * (m.x / m.y) ** 2 * m.z,
        lambda m: m.y * exp(m.x / (m.y + 1)),
        lambda m: (m.y - 2) * exp(m.x / (m.y - 2)),
    ],
)
def test_what_only_looks_like_a_convex_perspective(cost):
    m = free(cost)
    for variable in (m.x, m.y, m.z):
        variable.bounds = (0.1, 4)
    with pytest.raises(volcut.NonconvexError):
        solve(m)


# ---- Equalities whose relaxation is tight


@pytest.mark.parametrize("discount", [0, 3])
def test_a_cost_that_is_a_state(discount):
    m = pyo.ConcreteModel()
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.x, m.spent = pyo.Var(m.t), pyo.Var(m.t)
    m.u, m.rate = dae.DerivativeVar(m.x), dae.DerivativeVar(m.spent)
    m.x[0].fix(1)
    m.spent[0].fix(0)
    m.running = pyo.Constraint(m.t, rule=lambda m, t: m.rate[t] == exp(-2 * discount * t) * (m.x[t] ** 2 + m.u[t] ** 2))
    m.cost = pyo.Objective(expr=m.spent[1])
    pyo.TransformationFactory("dae.collocation").apply_to(m, nfe=8, ncp=3)
    rate = math.hypot(1, discount)
    assert_optimum(m, 1 / (discount + rate / math.tanh(rate)), rel=1e-4)  # by the Riccati equation
    assert max(abs(row.slack()) for row in m.running.values()) < 1e-9


def test_a_circle_and_its_dual(algorithm):
    m = free(lambda m: 3 * m.x + 4 * m.y, lambda m: m.x**2 + m.y**2 == 4)
    assert_optimum(m, -10, algorithm=algorithm)
    assert m.x.value**2 + m.y.value**2 == pytest.approx(4, abs=1e-12)
    assert m.dual[m.rows[0]] == pytest.approx(-1.25, rel=1e-3)


def test_a_tight_relaxation_whose_optimum_is_zero(algorithm):
    assert_optimum(free(lambda m: 3 * m.x + 4 * m.y + 5, lambda m: m.x**2 + m.y**2 == 1), 0, algorithm=algorithm)


def test_a_hyperbola_is_the_edge_of_a_cone():
    m = free(lambda m: m.x + 4 * m.y, lambda m: m.x * m.y == 1, lambda m: m.x >= 0, lambda m: m.y >= 0)
    assert_optimum(m, 4)


def test_slack_that_costs_nothing_is_taken_up():
    m = free(lambda m: (m.x - 1) ** 2 + 1, lambda m: m.y + m.z == exp(m.x), lambda m: m.y == 2 * m.z)
    m.more = pyo.Constraint(expr=m.y + 3 * m.z <= 1000)
    m.less = pyo.Constraint(expr=m.y + 4 * m.z >= -1000)
    assert_optimum(m, 1)
    assert m.z.value == pytest.approx(math.exp(m.x.value) / 3, abs=1e-9)


@pytest.mark.parametrize(
    ("cost", "row", "message"),
    [
        (lambda m: (m.y - 1) ** 2 + m.x**2, lambda m: m.y == m.x**2, "slack"),
        (lambda m: 1e-9 * ((m.x - 0.5) ** 2 + m.y**2), lambda m: m.x**2 + m.y**2 == 1, "slack"),
        (lambda m: m.x**2 + m.y**2 + 1, lambda m: 1e-8 * (m.x**2 + m.y**2) == 1e-8, "slack"),
        (lambda m: (m.x - 0.99) ** 2 + m.y**2, lambda m: m.x**2 + m.y**2 == 1, "slack"),
        (lambda m: m.x**2 * 2 - m.y, lambda m: m.y == m.x**2, "unbounded, which proves nothing"),
    ],
)
def test_a_relaxation_that_proves_nothing(cost, row, message):
    m = free(cost, row)
    with pytest.raises(volcut.NonconvexError, match=rf"'rows\[0\]' .* nonlinear equality.* {message}"):
        solve(m)
    assert m.x.value is None


def test_an_infeasible_relaxation_is_a_proof():
    assert solve(free(lambda m: m.x, lambda m: m.x**2 + m.y**2 == 1, lambda m: m.x + m.y >= 2)).status == "infeasible"


def test_a_ray_counts_only_if_the_definitions_can_follow_it():
    m = free(lambda m: m.y - m.z, lambda m: m.y == m.x**2)
    m.x.bounds = (0, 0.5)
    assert solve(m).status == "unbounded"
    m.y.setlb(1)
    with pytest.raises(volcut.NonconvexError, match="a bound on 'y'"):
        solve(m)


def test_a_limit_loads_no_point_that_breaks_an_equality():
    m = free(lambda m: m.x**2 + (m.y - 1) ** 2, lambda m: m.x**2 + m.y**2 == 9, lambda m: m.x == 0, lambda m: m.y <= 2)
    assert solve(m, max_iters=1).status == "iteration_limit" and m.y.value is None


# ---- Signs that rows imply


def test_a_sign_through_a_chain_of_rows(algorithm):
    m = free(lambda m: m.x**3 - 12 * m.x, lambda m: m.x >= m.y + 1, lambda m: m.y == 2 * m.z, lambda m: m.z >= 0)
    assert_optimum(m, -16, algorithm=algorithm)


def test_a_queue_whose_capacity_is_a_row(algorithm):
    m = free(lambda m: 1 / (5 - m.x - m.y) - 4 * m.x - 4 * m.y + (m.x - m.y) ** 2, lambda m: 2 * m.x + 2 * m.y <= 10)
    assert_optimum(m, -16, algorithm=algorithm)


def test_a_cone_whose_side_is_signed_by_a_row():
    m = free(lambda m: m.z, lambda m: m.x**2 + 9 <= m.z**2, lambda m: m.z >= m.x - 1, lambda m: m.x >= 4)
    assert_optimum(m, 5)


def test_cuts_from_where_an_implied_sign_fails_are_valid(algorithm):
    m = free(lambda m: (exp(m.x) - 1) ** 2 - 4 * m.x, lambda m: m.x >= m.y, lambda m: m.y >= 0)
    m.x.value = -3
    assert_optimum(m, 1 - 4 * math.log(2), algorithm=algorithm)
    translator = PyomoTranslator(m)
    program = Program(translator.model)
    values = [program.tape(np.full(2, x)).value(program.objective)[0] for x in np.linspace(-5, 2, 30)]
    assert (np.diff(values, 2) > -1e-12).all()


def test_a_row_that_gives_no_sign():
    with pytest.raises(volcut.NonconvexError):
        solve(free(lambda m: m.x**3, lambda m: m.x >= m.y - 1, lambda m: m.y >= 0))
