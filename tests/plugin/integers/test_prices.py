"""The option `prices`: the duals of the model with its integers fixed at the answer."""

import time

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.util import NoDualsError

import volcut
from support.checks import assert_duals_are_optimal, clarabel
from support.integers import KINDS, parts, solved
from support.models import maximise, minimise
from support.two_stage import two_stage
from volcut.integers import prices
from volcut_oracles.support.errors import TooLargeError

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")

COSTS = np.array([10.0, 20, 30, 50])
CURVES = np.array([0.05, 0.1, 0.02, 0.1])
STARTS = np.array([100.0, 50, 40, 500])
LEAST = np.array([10.0, 10, 5, 5])
MOST = np.array([50.0, 60, 80, 80])
DEMAND = 130
# Three units run. At linear costs the third is marginal. With the curves, the second and third share 80 at 31.
PRICES = {False: (30, [20, 10, 0]), True: (31, [16, 0, 0])}

CAPS = {
    "plain": lambda p, on: [p <= cp.multiply(MOST, on)],
    "absolute value": lambda p, on: [cp.abs(p) <= cp.multiply(MOST, on)],
    "mirrored": lambda p, on: [cp.abs(-p) <= cp.multiply(MOST, on)],
    "big M": lambda p, on: [p <= MOST, p <= 1e7 * on],
}


def commitment(is_curved=False, cap="plain", sense=minimise):
    """The constraints are the demand, the caps, and at the end one on the integers alone."""
    p, on = cp.Variable(4), cp.Variable(4, boolean=True)
    cost = COSTS @ p + STARTS @ on + (CURVES @ cp.square(p) if is_curved else 0)
    rules = cp.sum(p) >= DEMAND, *CAPS[cap](p, on), p >= cp.multiply(LEAST, on), cp.sum(on) <= 3
    return sense(cost if sense is minimise else -cost, *rules)


def duals(problem):
    return [each.dual_value for each in problem.constraints]


def has_none(problem):
    return all(dual is None for dual in duals(problem))


@pytest.mark.parametrize("is_curved", [False, True])
@pytest.mark.parametrize(("cap", "sense"), [*((cap, minimise) for cap in CAPS), ("plain", maximise)])
def test_the_price_is_the_marginal_units_cost(is_curved, cap, sense):
    problem = commitment(is_curved, cap, sense)
    assert "integers fixed" in solved(problem, prices=True).message
    demand, caps, *_, count = duals(problem)
    price, rents = PRICES[is_curved]
    assert (demand, count) == (pytest.approx(price), 0)
    assert caps == pytest.approx([*rents, 0], abs=1e-6)


def test_nothing_else_changes(search):
    problem = commitment(is_curved=True)
    priced = solved(problem, prices=True, search=search, history=True, warm_start=False)
    plain = solved(problem, search=search, history=True, warm_start=False)
    assert has_none(problem)
    for name in ("status", "fun", "lower_bound", "bound_source", "algorithm", "route", "rounds", "nodes"):
        assert getattr(priced, name) == getattr(plain, name)
    assert np.array_equal(priced.x, plain.x) and len(priced.history) == len(plain.history)


def test_without_integers_it_does_nothing():
    x = cp.Variable(2)
    problem = minimise(cp.sum_squares(x), cp.sum(x) >= 2)
    priced, plain = (solved(problem, prices=flag, warm_start=False) for flag in (True, False))
    assert (priced.message, priced.oracle_calls) == (plain.message, plain.oracle_calls)


@pytest.mark.parametrize("kind", KINDS)
def test_they_minimise_the_lagrangian_of_the_fixed_model(kind):
    integers, reals = cp.Variable(2, integer=True, bounds=[-1, 1]), cp.Variable(2)
    objective, constraints = parts(kind, 1, integers, reals)
    assert solved(minimise(objective, *constraints), prices=True).status == "optimal"
    objective, twins = parts(kind, 1, integers.value, reals)
    for twin, constraint in zip(twins, constraints, strict=True):
        for ours, theirs in zip(twin.dual_variables, constraint.dual_variables, strict=True):
            ours.save_value(theirs.value)
    fixed = minimise(objective, *twins)
    fixed._value = objective.value
    assert_duals_are_optimal(fixed)


def test_a_perspective_of_a_unit_that_is_off():
    p, on = cp.Variable(4), cp.Variable(4, boolean=True)
    curves = sum(curve * cp.quad_over_lin(p[k], on[k]) for k, curve in enumerate(CURVES))
    problem = minimise(COSTS @ p + STARTS @ on + curves, cp.sum(p) >= DEMAND, p <= cp.multiply(MOST, on), p >= 0)
    solved(problem, prices=True)
    assert duals(problem)[0] == pytest.approx(31)


def test_integers_alone():
    z = cp.Variable(3, integer=True)
    problem = minimise(cp.sum_squares(z - 1.4), cp.sum(z) <= 2, cp.norm(z) <= 2, cp.FiniteSet(z[0], [0, 1, 4]))
    solved(problem, prices=True)
    assert duals(problem)[:2] == [0, 0]


def test_bounds_that_cross_by_rounding():
    x, y, z = cp.Variable(), cp.Variable(), cp.Variable(2, boolean=True)
    problem = minimise(3 * y - cp.sum(z), x + y >= 1, x >= 0.1 * z[0] + 0.2 * z[1], x <= 0.3 * z[0])
    solved(problem, prices=True)
    assert duals(problem)[0] == pytest.approx(3)


def test_black_boxes_and_lazy_constraints():
    p, on = cp.Variable(4), cp.Variable(4, boolean=True)
    curves = volcut.convex_function(lambda v: (CURVES @ v**2, 2 * CURVES * v), p)
    three = volcut.convex_set(lambda v: (np.ones(4), 3.0) if v.sum() > 3.5 else None, on)
    rules = cp.sum(p) >= DEMAND, p <= cp.multiply(MOST, on), p >= 0, three
    problem = minimise(COSTS @ p + STARTS @ on + curves, *rules)
    solved(problem, prices=True)
    assert duals(problem)[0] == pytest.approx(31, rel=1e-2)


def test_parameters_are_followed():
    demand, p, on = cp.Parameter(), cp.Variable(4, nonneg=True), cp.Variable(4, boolean=True)
    problem = minimise(COSTS @ p + STARTS @ on, cp.sum(p) >= demand, p <= cp.multiply(MOST, on))
    for demand.value, price in ((40, 10), (100, 20), (250, 50), (130, 30)):
        solved(problem, prices=True)
        assert duals(problem)[0] == pytest.approx(price)
    demand.value = 300
    assert solved(problem, prices=True).status == "infeasible" and has_none(problem)


def test_an_unbounded_model_has_none():
    x, z = cp.Variable(), cp.Variable(integer=True)
    problem = maximise(x, x <= z)
    assert solved(problem, prices=True).status == "unbounded" and has_none(problem)


@pytest.mark.parametrize(
    ("recourse", "integers", "is_named"), [("linear", 4, True), ("linear", 1, False), ("quadratic", 1, True)]
)
def test_a_decomposed_model(recourse, integers, is_named):
    problem, first = two_stage(2, recourse, scenarios=4, integers=integers)
    assert solved(problem, prices=True, decompose=first if is_named else True).blocks
    whole = first[0][:integers]
    lagrangian = problem.objective.expr + sum(cp.sum(cp.multiply(c.dual_value, c.expr)) for c in problem.constraints)
    nearby = [cp.abs(each - each.value) <= 1 for each in problem.variables()]
    for each in problem.variables():  # Clarabel takes no integers
        each.attributes["integer"], each.integer_idx = False, []
    least = clarabel(minimise(lagrangian, whole == whole.value, *nearby)).solution.opt_val
    assert least == pytest.approx(problem.value, rel=1e-4)


def started(problem, outputs):
    """From a feasible point with three units."""
    for each in problem.variables():
        each.value = np.array([1, 1, 1, 0] if each.attributes["boolean"] else outputs, float)
    return problem


@pytest.mark.parametrize("limit", [{"max_iters": 1}, {"node_limit": 1}, {"callback": lambda latest: True}])
def test_the_incumbent_at_a_limit_has_prices(limit):
    problem = started(commitment(is_curved=True), [50, 55, 25, 0])
    assert solved(problem, prices=True, search="branch_and_cut", **limit).status != "optimal"
    assert duals(problem)[0] == pytest.approx(31)


@pytest.mark.parametrize(("late", "is_priced"), [(0.0, True), (5.0, False)])
def test_the_time_limit_holds(monkeypatch, late, is_priced):
    now = [0.0]
    monkeypatch.setattr(time, "perf_counter", lambda: now[0])
    problem = started(commitment(is_curved=True), [50, 55, 25, 0])
    result = solved(problem, prices=True, time_limit=60, callback=lambda _: now.__setitem__(0, 60.1 + late))
    assert result.status == "time_limit" and result.fun == pytest.approx(2980)
    assert has_none(problem) != is_priced != ("no time" in result.message)


def test_a_point_that_its_integers_could_better_has_none():
    problem = started(commitment(), [50, 40, 40, 0])
    result = solved(problem, prices=True, time_limit=0)
    assert result.fun == pytest.approx(2690) and has_none(problem)
    assert "no prices: with the same integers, another point is better" in result.message


@pytest.mark.parametrize(("error", "words"), [(KeyboardInterrupt, "interrupted"), (TooLargeError("Large."), "Large.")])
def test_a_failure_keeps_the_answer(monkeypatch, error, words):
    def fail(*_):
        raise error

    monkeypatch.setattr(prices, "FixedForm", fail)
    problem = commitment()
    result = solved(problem, prices=True)
    assert (problem.status, problem.value) == ("optimal", pytest.approx(2490)) and has_none(problem)
    assert "There are no prices" in result.message and words in result.message


def test_a_bad_value():
    with pytest.raises(ValueError, match="prices must be True or False"):
        solved(commitment(), prices="yes")


def with_suffixes():
    m = pyo.ConcreteModel()
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def in_pyomo(sense=pyo.minimize):
    m = with_suffixes()
    m.p, m.on = pyo.Var(range(4), bounds=(0, 55)), pyo.Var(range(4), domain=pyo.Binary)
    m.demand = pyo.Constraint(expr=sum(m.p.values()) == DEMAND)
    m.cap = pyo.Constraint(range(4), rule=lambda m, k: m.p[k] <= MOST[k] * m.on[k])
    m.count = pyo.Constraint(expr=sum(m.on.values()) <= 3)
    m.cost = pyo.Objective(
        expr=int(sense) * sum(COSTS[k] * m.p[k] + STARTS[k] * m.on[k] for k in range(4)), sense=sense
    )
    return m


@pytest.mark.parametrize("sense", [pyo.minimize, pyo.maximize])
def test_the_suffixes(sense):
    m = in_pyomo(sense)
    solver = pyo.SolverFactory("volcut")
    solver.solve(m, options={"prices": True})
    found = m.dual[m.demand], m.dual[m.cap[0]], m.dual[m.count], m.rc[m.p[1]], m.rc[m.on[0]], m.rc[m.on[2]]
    assert int(sense) * np.array(found) == pytest.approx([30, -20, 0, -10, 100 - 20 * 50, 40])
    solver.solve(m)
    assert not m.dual and not m.rc


def test_the_new_and_the_persistent_interface():
    m = in_pyomo()
    loader = SolverFactory("volcut").solve(m, solver_options={"prices": True}, load_solutions=False).solution_loader
    assert (loader.get_duals()[m.demand], loader.get_reduced_costs()[m.p[1]]) == pytest.approx((30, -10))
    with pytest.raises(NoDualsError):
        SolverFactory("volcut").solve(m).solution_loader.get_duals()
    solver = pyo.SolverFactory("volcut")
    solver.set_instance(m)
    solver.solve(options={"prices": True}, load_solutions=False)
    solver.load_duals([m.demand])
    assert dict(m.dual) == {m.demand: pytest.approx(30)}


def test_a_nonlinear_equality():
    m = in_pyomo()
    m.fuel = pyo.Var()
    m.burn = pyo.Constraint(expr=m.fuel == sum(CURVES[k] * m.p[k] ** 2 for k in range(4)))
    m.cost.expr += m.fuel
    assert "integers fixed" in pyo.SolverFactory("volcut").solve(m, options={"prices": True}).volcut.message
    assert (m.dual[m.demand], m.dual[m.burn]) == pytest.approx((31, 1), rel=1e-5)


def product(m):
    m.on = pyo.Var(range(2), domain=pyo.Binary)
    m.one = pyo.Constraint(expr=m.on[0] + m.on[1] == 1)
    return 3 * m.on[0] * m.x[0] + 2 * m.on[1] * m.x[1]


def ordered_set(m):
    m.one = pyo.SOSConstraint(var=m.x, sos=1)
    return 3 * m.x[0] + 2 * m.x[1]


@pytest.mark.parametrize("gain", [product, ordered_set])
@pytest.mark.parametrize("lower", [0, -1])
def test_hidden_rows_take_no_price_from_the_row_that_gave_their_m(gain, lower):
    def solved_for(room):
        m = with_suffixes()
        m.x = pyo.Var(range(2), bounds=(lower, None))
        m.room = pyo.Constraint(expr=m.x[0] + m.x[1] <= room)
        m.gain = pyo.Objective(expr=gain(m), sense=pyo.maximize)
        pyo.SolverFactory("volcut").solve(m, options={"prices": True})
        return m

    m = solved_for(10)
    assert m.dual[m.room] == pytest.approx(pyo.value(solved_for(11).gain - m.gain)) == 3
