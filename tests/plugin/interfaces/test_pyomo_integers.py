"""Pyomo models with integers: domains, ordered sets, piecewise functions, disjunctions, and what comes back."""

import math

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from pyomo import gdp
from pyomo.contrib.solver.common import util
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.contrib.solver.common.results import SolutionStatus, TerminationCondition

import volcut
from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.model.audit import audit_point


def optimum(model, **kwargs):
    results = SolverFactory("volcut").solve(model, **kwargs)
    return pytest.approx(results.incumbent_objective, rel=1e-4, abs=1e-5)


def condition(model, **kwargs):
    return str(pyo.SolverFactory("volcut").solve(model, **kwargs).solver.termination_condition)


def nearest(target, **declaration):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(**declaration)
    m.cost = pyo.Objective(expr=abs(m.x - target))
    return m


def knapsack(size=6):
    rng = np.random.default_rng(size)
    m = pyo.ConcreteModel()
    m.take, m.spare, m.rest = pyo.Var(range(size), domain=pyo.Binary), pyo.Var(domain=pyo.Integers), pyo.Var()
    weights = rng.integers(100, 1000, (3, size)).tolist()
    m.room = pyo.Constraint(range(3), rule=lambda m, i: np.dot(weights[i], list(m.take.values())) <= 250 * size)
    m.split = pyo.Constraint(expr=m.spare + m.rest == 0.5)
    worth = np.sum(weights, axis=0) + rng.integers(50, size=size)
    m.worth = pyo.Objective(expr=np.dot(worth.tolist(), list(m.take.values())), sense=pyo.maximize)
    return m


@pytest.mark.parametrize(
    ("declaration", "target", "expected"),
    [
        ({"domain": pyo.Binary}, 0.4, 0),
        ({"domain": pyo.Boolean}, 3, 1),
        ({"domain": pyo.Integers}, -7.6, -8),
        ({"domain": pyo.NegativeIntegers}, 3, -1),
        ({"domain": pyo.Integers, "bounds": (0.2, 2.9)}, 9, 2),
        ({"domain": pyo.Integers, "bounds": (0.1 * 3 * 10, None)}, 0, 3),
        ({"domain": pyo.RangeSet(2, 5)}, 3.7, 4),
        ({"domain": pyo.RangeSet(1, 20, 3), "bounds": (5, None)}, 0, 7),
        ({"domain": pyo.Set(initialize=[0.5, 1.5, 2.5])}, 1.9, 1.5),
        ({"domain": pyo.Set(initialize=[7, -1, 3, 20]), "initialize": 20}, 5.5, 7),
    ],
)
def test_domains(declaration, target, expected):
    m = nearest(target, **declaration)
    assert optimum(m) == abs(expected - target)
    assert m.x.value == (expected if expected % 1 == 0 else pytest.approx(expected))
    assert str(m.x.value) != "-0.0"


def test_bounds_that_hold_no_integer():
    assert condition(nearest(0, domain=pyo.Integers, bounds=(0.2, 0.8))) == "infeasible"


def test_kernel_variables_and_ordered_sets():
    k = pmo.block()
    k.n = pmo.variable(domain_type=pmo.IntegerSet, ub=2.5)
    k.b, k.held = pmo.variable(domain=pmo.Binary), pmo.variable(domain=pmo.Integers, value=4, fixed=True)
    k.x = pmo.variable_list(pmo.variable(lb=0, ub=top) for top in (5, 1, 4))
    k.pair = pmo.sos2(k.x, weights=[1, pmo.parameter(3), 2])
    k.cap = pmo.constraint(2 * k.b <= 1)
    k.gain = pmo.objective(k.n + k.b + k.held + sum(k.x), sense=pmo.maximize)
    assert optimum(k) == 2 + 4 + 9


@pytest.mark.parametrize("level", [1, 2, 3])
@pytest.mark.parametrize("seed", range(2))
def test_ordered_sets_against_enumeration(level, seed):
    rng = np.random.default_rng(seed)
    targets = rng.uniform(-3, 3, (2, 5))
    weights = rng.permutation(5)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(2), range(5), bounds=(-2, 2))
    m.few = pyo.SOSConstraint(range(2), rule=lambda m, i: (list(m.x[i, :]), weights.tolist()), sos=level)
    m.cost = pyo.Objective(expr=sum(abs(m.x[index] - targets[index]) for index in m.x))
    gains = np.minimum(np.abs(targets), 2)[:, np.argsort(weights)]
    best = sum(np.convolve(row, np.ones(level), "valid").max() for row in gains)
    assert optimum(m) == np.abs(targets).sum() - best


def test_ordered_sets_with_implied_bounds_and_fixed_members():
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(4), domain=pyo.NonNegativeReals)
    m.total = pyo.Constraint(expr=sum(m.x.values()) <= 3)
    m.pair = pyo.SOSConstraint(var=m.x, sos=2)
    m.gain = pyo.Objective(expr=sum((k + 1) * m.x[k] for k in m.x), sense=pyo.maximize)
    assert optimum(m) == 12
    m.x[0].fix(1)
    assert optimum(m) == 5
    m.x[1].fix(0)
    assert optimum(m) == 1
    m.x[3].fix(1)
    assert condition(m) == "infeasible"
    m.pair.deactivate()
    assert optimum(m) == 8


POINTS = [0.0, 1.0, 3.0, 4.0, 6.0]
VALUES = [2.0, 0.5, 4.0, -1.0, 3.0]


def piecewise(form):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 6)), pyo.Var()
    m.curve = pyo.Piecewise(m.y, m.x, pw_pts=POINTS, f_rule=VALUES, pw_constr_type="EQ", pw_repn=form)
    m.cap = pyo.Constraint(expr=m.x <= 3.5)
    m.cost = pyo.Objective(expr=m.y)
    return m


@pytest.mark.parametrize("form", ["SOS2", "DCC", "CC", "MC", "INC", "LOG", "DLOG"])
def test_piecewise(form):
    m = piecewise(form)
    assert optimum(m) == 0.5
    assert m.x.value == pytest.approx(1)


@pytest.mark.parametrize("form", ["BIGM_BIN", "BIGM_SOS1"])
def test_piecewise_by_big_m(form):
    """Pyomo warns that these forms may not describe the function, so the reference is HiGHS on the same rows."""
    assert optimum(piecewise(form)) == SolverFactory("highs").solve(piecewise("BIGM_BIN")).incumbent_objective


@pytest.mark.parametrize("form", ["sos2", "dcc", "cc", "mc", "inc", "log", "dlog"])
def test_kernel_piecewise(form):
    k = pmo.block()
    k.x, k.y = pmo.variable(lb=0, ub=3.5), pmo.variable()
    k.curve = pmo.piecewise(POINTS, VALUES, input=k.x, output=k.y, repn=form)
    k.cost = pmo.objective(k.y)
    assert optimum(k) == 0.5


@pytest.mark.parametrize("transformation", ["gdp.bigm", "gdp.hull"])
def test_nonlinear_disjuncts_with_logic(transformation):
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(-1, 8)), pyo.Var(bounds=(-1, 8))
    discs = [[(m.x - a) ** 2 + (m.y - b) ** 2 <= 1] for a, b in ((0, 0), (4, 1), (2, 4))]
    m.where = gdp.Disjunction(expr=[*discs, [pyo.exp(m.x) <= m.y]])
    m.allowed = pyo.BooleanVar()
    m.needs = pyo.LogicalConstraint(expr=m.where.disjuncts[1].indicator_var.implies(m.allowed))
    m.never = pyo.LogicalConstraint(expr=~m.allowed)
    m.cost = pyo.Objective(expr=(m.x - 5) ** 2 + (m.y - 4) ** 2)
    pyo.TransformationFactory(transformation).apply_to(m)
    assert optimum(m) == 4
    assert [disjunct.indicator_var.value for disjunct in m.where.disjuncts] == [False, False, True, False]


def test_an_integer_is_not_defined_by_an_equality():
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(bounds=(1.2, 3)), pyo.Var(domain=pyo.Integers)
    m.square = pyo.Constraint(expr=m.n == m.x**2)
    m.cost = pyo.Objective(expr=m.n)
    assert optimum(m) == 2
    assert m.n.value == 2 and m.x.value == pytest.approx(math.sqrt(2))
    m.x.setub(1.3)
    with pytest.raises(volcut.NonconvexError, match="'square'"):
        optimum(m)


def test_an_integer_does_not_move_to_restore_an_equality():
    m = pyo.ConcreteModel()
    m.n = pyo.Var([0, 1], domain=pyo.Integers, bounds=(-3, 3))
    m.circle = pyo.Constraint(expr=m.n[0] ** 2 + m.n[1] ** 2 == 3)
    m.cost = pyo.Objective(expr=0 * m.n[0] + 1)
    with pytest.raises(volcut.NonconvexError, match="'circle'"):
        optimum(m)


def test_a_variable_that_integers_define():
    m = pyo.ConcreteModel()
    m.n, m.fuel = pyo.Var(domain=pyo.Integers), pyo.Var()
    m.burn = pyo.Constraint(expr=m.fuel == pyo.exp(m.n))
    m.cost = pyo.Objective(expr=m.fuel - 10 * m.n)
    assert optimum(m) == math.exp(2) - 20
    assert (m.n.value, m.fuel.value) == (2, pytest.approx(math.exp(2), rel=1e-12))


@pytest.mark.parametrize(
    ("point", "fault"),
    [
        ([1, 2, 0, 0, 4], None),
        ([1, 0, 2, 0, 4], "'pair' is violated by 1"),
        ([0, 0, 0, 0, 4.25], "the domain of 'n' is violated by 0.25"),
        ([0, 0, 0, 0, 3], "the domain of 'n' is violated by 1"),
    ],
)
def test_the_audit_knows_domains_and_ordered_sets(point, fault):
    m = pyo.ConcreteModel()
    m.x, m.n = pyo.Var(range(4), bounds=(0, 2)), pyo.Var(domain=pyo.RangeSet(0, 8, 2))
    m.cost = pyo.Objective(expr=sum(m.x.values()) + m.n)
    m.pair = pyo.SOSConstraint(var=m.x, sos=2)
    translator = PyomoTranslator(m)
    values = np.pad(np.array(point, dtype=float), (0, translator.model.slot_count - len(point)))
    assert audit_point(translator.original, values, 1e-7, sum(point), lambda error: error <= 1e-9) == fault


def test_counts_and_no_duals():
    m = knapsack()
    m.dual, m.rc, m.slack = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(3))
    m.dual[m.split] = m.rc[m.rest] = 5.0
    solver = pyo.SolverFactory("volcut")
    assert solver.warm_start_capable()
    results = solver.solve(m, warmstart=True, options={"rel_gap": 0})
    problem = results.problem
    counts = problem.number_of_binary_variables, problem.number_of_integer_variables
    assert (*counts, problem.number_of_continuous_variables) == (6, 1, 1)
    assert results.solver.statistics.branch_and_bound.number_of_created_subproblems == results.volcut.nodes
    assert not m.dual and not m.rc and m.slack[m.room[0]] == m.room[0].uslack()
    assert {each.value for each in m.take.values()} == {0, 1}
    best = SolverFactory("highs").solve(knapsack(), rel_gap=0).incumbent_objective
    assert problem.lower_bound == pytest.approx(best) == problem.upper_bound

    m.solutions.load_from(solver.solve(m, load_solutions=False))
    assert not m.dual
    loader = SolverFactory("volcut").solve(m).solution_loader
    with pytest.raises(util.NoDualsError):
        loader.get_duals()
    with pytest.raises(util.NoReducedCostsError):
        loader.get_reduced_costs()


@pytest.mark.parametrize("gap", [{"rel_gap": 0.2}, {"abs_gap": 3000}])
def test_a_wide_gap_ends_the_search_early(gap):
    results = SolverFactory("volcut").solve(knapsack(40), **gap)
    assert 5 < results.objective_bound - results.incumbent_objective <= max(3000, 0.2 * results.objective_bound)


def test_limits_with_and_without_an_incumbent():
    m = knapsack(40)
    assert condition(m, options={"time_limit": 0}) == "maxTimeLimit" and m.take[0].value is None
    for variable, value in zip((m.spare, m.rest, *m.take.values()), [0, 0.5, *[0] * 40], strict=True):
        variable.value = value
    results = SolverFactory("volcut").solve(
        m, solver_options={"node_limit": 1}, rel_gap=0, raise_exception_on_nonoptimal_result=False
    )
    assert results.termination_condition is TerminationCondition.iterationLimit
    assert results.solution_status is SolutionStatus.feasible
    assert pyo.value(m.worth) == pytest.approx(results.incumbent_objective)
    assert results.incumbent_objective < results.objective_bound < math.inf


def test_unbounded():
    m = nearest(0, domain=pyo.Integers)
    m.cost.expr = m.x
    assert condition(m) == "unbounded"


@pytest.mark.parametrize(
    ("name", "ours"), [("ratioGap", "rel_gap"), ("mip_relgap", "rel_gap"), ("maxNodes", "node_limit")]
)
def test_other_solvers_spellings(name, ours):
    with pytest.raises(ValueError, match=f"Did you mean '{ours}'"):
        condition(knapsack(), options={name: 0.1})
