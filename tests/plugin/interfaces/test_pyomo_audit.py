"""The answer is about the Pyomo model as it was written, however it is scaled, nested or stored."""

import math
import pickle

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from hypothesis import given
from hypothesis import strategies as st
from pyomo import dae, gdp, network
from pyomo.contrib.pynumero.interfaces.external_grey_box import ExternalGreyBoxBlock
from pyomo.core.base.block import BlockData, declare_custom_block
from pyomo.core.expr.numeric_expr import LinearExpression, MaxExpression
from pyomo.environ import exp, log, sqrt

import volcut
from volcut_oracles.from_pyomo.atoms import Atoms
from volcut_oracles.from_pyomo.evaluation import Evaluator
from volcut_oracles.from_pyomo.translator import PyomoTranslator


def solve(model):
    return pyo.SolverFactory("volcut").solve(model, timelimit=20).volcut


def plain():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 9)), pyo.Var(bounds=(5, 9))
    m.cost = pyo.Objective(expr=m.x + m.y)
    return m


# ---- The audit


def test_a_wrong_translation_is_not_called_optimal(monkeypatch):
    right = Atoms.exp
    monkeypatch.setattr(Atoms, "exp", lambda self, u: right(self, u).times(0.99))
    m = plain()
    m.cost.expr = exp(m.x) + m.y
    assert solve(m).status != "optimal"
    m.cost.expr = -m.x
    m.cap = pyo.Constraint(expr=exp(m.x) <= m.y)
    result = solve(m)
    assert result.status != "optimal" and "'cap'" in result.message


def test_an_evaluation_names_each_entry_and_touches_nothing():
    m = plain()
    m.cost.sense = pyo.maximize
    m.band = pyo.Constraint(expr=(1, m.x + 2 * m.y, 3))
    m.curve = pyo.Constraint(expr=log(m.x) >= 0)
    m.matrix = pyo.Constraint(expr=volcut.psd([[m.x, 0], [0, 1]]))
    m.inside = pyo.Constraint(expr=volcut.convex_set(lambda v: None if v[0] <= 1 else (np.ones(1), 1.0), [m.y]))
    m.y.value = 6
    translator = PyomoTranslator(m)
    original = translator.original
    found = original.evaluate(np.array([{"x": -2.0, "y": 4.0}[v.name] for v in translator.variables]))
    named = {original.name(index): value for index, value in enumerate(found.violations)}
    expected = {
        "'band'": 3,
        "'curve'": math.nan,
        "'matrix'": 2,
        "'inside'": 3,
        "a bound of 'x'": 2,
        "a bound of 'y'": 1,
    }
    assert named == pytest.approx(expected, nan_ok=True) and found.objective == -2
    assert (m.x.value, m.x.stale, m.y.value, m.y.stale) == (None, True, 6, False)


@pytest.mark.parametrize(
    ("spell", "x", "y", "limit"),
    [
        (lambda x, y: x * log(x) + y, 0, 1, 1),
        (lambda x, y: (1 - x) * log(1 - x), 1, 0, 0),
        (lambda x, y: x * log(x / y), 0, 0, 0),
        (lambda x, y: y * log(x / y), 2, 0, 0),
        (lambda x, y: x**2 / y, 0, 0, 0),
        (lambda x, y: y * exp(x / y), 0, 0, 0),
        (lambda x, y: y * (x / y - log(1 + x / y)), 2, 0, 2),
        (lambda x, y: sqrt(x) + x**0.3, -1e-17, 0, 0),
        (lambda x, y: sqrt(x), -1e-3, 0, math.nan),
        (lambda x, y: x**0.3, -1, 0, math.nan),
        (lambda x, y: MaxExpression([y, log(x)]), -1, 0, math.nan),
    ],
)
def test_limits_at_the_edge_of_a_domain(spell, x, y, limit):
    m = plain()
    value = Evaluator({id(m.x): float(x), id(m.y): float(y)}).value(spell(m.x, m.y))
    assert value == pytest.approx(limit, nan_ok=True)


def test_an_entropy_with_a_zero():
    m = plain()
    m.x.setub(0)
    m.cost.expr = m.x * log(m.x) + m.y * log(m.y)
    result = solve(m)
    assert result.status == "optimal" and result.fun == pytest.approx(5 * math.log(5))


@pytest.mark.parametrize("size", [1e-3, 1, 1e5])
def test_a_cone_in_squares_is_held_to_its_radius(size):
    m = pyo.ConcreteModel()
    m.a, m.b, m.z = pyo.Var(), pyo.Var(), pyo.Var(bounds=(0, size))
    m.cone = pyo.Constraint(expr=m.a**2 + m.b**2 <= m.z**2)
    m.cost = pyo.Objective(expr=3 * m.a + 4 * m.b)
    result = solve(m)
    assert result.status == "optimal" and result.fun == pytest.approx(-5 * size, rel=1e-4)
    translator = PyomoTranslator(m)
    point = np.array([{"a": size + 1e-6, "b": 0, "z": size}[v.name] for v in translator.variables])
    assert translator.original.evaluate(point).violations[0] == pytest.approx(min(1e-6, 2e-6 * size), rel=1e-2)


conic = pmo.conic


@pytest.mark.parametrize(
    ("build", "edge"),
    [
        (lambda t, v: conic.quadratic(t, [v(3), v(4)]), 5),
        (lambda t, v: conic.rotated_quadratic(t, v(2), [v(2), v(4)]), 5),
        (lambda t, v: conic.primal_exponential(t, v(2), v(1)), 2 * math.exp(0.5)),
        (lambda t, v: conic.primal_exponential(t, v(0), v(-1)), 0),
        (lambda t, v: conic.dual_exponential(t, v(1), v(-2)), 2 * math.exp(-1.5)),
        (lambda t, v: conic.primal_power(t, v(1), [v(3), v(4)], 0.4), 5**2.5),
        (lambda t, v: conic.dual_power(t, v(0.6), [v(2)], 0.4), 0.4 * 2**2.5),
        (lambda t, v: conic.primal_geomean([t, v(2), v(4)], v(4)), 8),
        (lambda t, v: conic.dual_geomean([t, v(2), v(4)], v(12)), 8),
        (lambda t, v: conic.svec_psdcone([t, v(2 * math.sqrt(2)), v(1)]), 4),
    ],
)
def test_the_edge_of_each_kernel_cone(build, edge):
    m = pmo.block()
    m.t = pmo.variable()
    m.cone = build(m.t, lambda value: pmo.variable(value=value, fixed=True))
    original = PyomoTranslator(m).original
    inside, outside = (original.evaluate(np.array([edge + step])).violations[0] for step in (0, -1e-2))
    assert inside < 1e-9 and 1e-5 < outside < 2e-2


# ---- Components


@declare_custom_block("Unit")
class UnitData(BlockData):
    pass


@declare_custom_block("Foreign", new_ctype=True)
class ForeignData(BlockData):
    pass


def with_arc(m):
    m.outlet, m.inlet = network.Port(initialize={"flow": m.x}), network.Port(initialize={"flow": m.y})
    m.bad = network.Arc(source=m.outlet, destination=m.inlet)


def with_integral(m):
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.bad = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: t * m.x)


def with_sos_suffix(m):
    m.bad = pyo.Block()
    m.bad.sosno = pyo.Suffix(direction=pyo.Suffix.EXPORT)
    m.bad.sosno.update([(m.x, 1), (m.y, 1)])


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (with_arc, "expand_arcs"),
        (with_integral, "Discretise"),
        (with_sos_suffix, "SOS"),
        (lambda m: m.add_component("bad", ExternalGreyBoxBlock()), "grey box"),
        (lambda m: m.add_component("bad", globals()["Foreign"]([1, 2])), "type Foreign"),
        (lambda m: m.add_component("bad", pyo.Block(ctype=ForeignData)), "type ForeignData"),
    ],
)
def test_a_component_that_is_not_understood_is_refused_by_name(build, message):
    m = plain()
    build(m)
    with pytest.raises(volcut.ModelError, match=f"'bad.*{message}"):
        solve(m)
    if build is not with_integral:
        m.bad.deactivate()
        assert solve(m).fun == pytest.approx(5)


def test_harmless_components():
    m = plain()
    with_arc(m)
    pyo.TransformationFactory("network.expand_arcs").apply_to(m)
    m.t = dae.ContinuousSet(bounds=(0, 1))
    m.early = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: t * m.x)
    m.del_component(m.cost)
    pyo.TransformationFactory("dae.finite_difference").apply_to(m, nfe=4)
    m.late = dae.Integral(m.t, wrt=m.t, rule=lambda m, t: t * m.y)
    m.cost = pyo.Objective(expr=m.early + m.late)
    m.unit = globals()["Unit"]([1])
    m.unit[1].floor = pyo.Constraint(expr=m.x >= 6)
    m.some, m.span, m.alias = pyo.Set(initialize=[1]), pyo.RangeSet(3), pyo.SetOf([1, 2])
    m.flag, m.check, m.action = (
        pyo.BooleanVar(),
        pyo.BuildCheck(rule=lambda m: True),
        pyo.BuildAction(rule=lambda m: None),
    )
    m.either = gdp.Disjunction(expr=[[m.x >= 7], [m.x >= 8]])
    pyo.TransformationFactory("gdp.bigm").apply_to(m, targets=[m.either])
    for disjunct, chosen in zip(m.either.disjuncts, (True, False), strict=True):
        disjunct.indicator_var.fix(chosen)
    assert solve(m).fun == pytest.approx(7)


def test_kernel_containers():
    m = pmo.block()
    m.v = pmo.variable_list(pmo.variable(lb=0) for _ in range(2))
    m.p = pmo.parameter_dict({"cap": pmo.parameter(3)})
    m.parts = pmo.block_list([pmo.block()])
    m.parts[0].rows = pmo.matrix_constraint(np.array([[1.0, 1.0]]), lb=4, x=list(m.v))
    m.parts[0].cap = pmo.linear_constraint([m.v[0]], [1], ub=m.p["cap"])
    m.total = pmo.expression(m.v[0] + 2 * m.v[1])
    m.cost = pmo.objective(m.total)
    m.slack = pmo.suffix(direction=pmo.suffix.IMPORT)
    assert solve(m).fun == pytest.approx(5) and m.slack[m.parts[0].cap] == pytest.approx(0, abs=1e-7)
    m.blank = pmo.constraint()
    assert solve(m).fun == pytest.approx(5)
    m.blank.lb = 1
    with pytest.raises(volcut.ModelError, match="'blank' has no body"):
        solve(m)


def test_what_is_not_one_active_block():
    m = pyo.ConcreteModel()
    m.parts = pyo.Block([1, 2], rule=lambda block, k: plain())
    m.parts[2].deactivate()
    assert solve(m).fun == solve(m.parts[1]).fun == pytest.approx(5) and m.parts[2].x.value is None
    for bad, message in ((m.parts, "'parts' is not a single"), (m.parts[2], "deactivated"), ("model.nl", "got str")):
        with pytest.raises(volcut.ModelError, match=message):
            solve(bad)
    with pytest.raises(volcut.ModelError, match="abstract"):
        solve(pyo.AbstractModel())


def test_empty_components():
    m = pyo.ConcreteModel()
    assert solve(m).status == "optimal"
    m.none = pyo.Set()
    m.v, m.rows, m.list = pyo.Var(m.none), pyo.Constraint(m.none), pyo.ConstraintList()
    m.blocks, m.goals, m.blank = pyo.Block(m.none), pyo.Objective(m.none), pyo.Constraint()
    m.cost = pyo.Objective(expr=sum(m.v.values()) + 3)
    m.zero = pyo.Constraint(expr=LinearExpression([]) <= 1)
    m.fine = pyo.Constraint(expr=pyo.Constraint.Feasible)
    assert solve(m).fun == 3
    m.x = pyo.Var()
    m.cost.expr = (m.x - m.x) * m.x + sqrt(m.x * m.x - m.x**2) + (m.x + 1) * (m.x + 2) - m.x * m.x + abs(m.x) * 4
    assert solve(m).fun == pytest.approx(2)
    m.never = pyo.Constraint(expr=pyo.Constraint.Infeasible)
    assert solve(m).status == "infeasible"


def test_deep_recurrences_that_use_their_state_twice():
    m = plain()
    state, spent = m.x, (m.y - 7) ** 2
    for _ in range(1500):
        state = 0.5 * state + (state + 0.002) / 2
        spent = 0.25 * spent + 0.75 * spent
    m.cost.expr = abs(state - 4) + spent + 1
    assert solve(m).status == "optimal" and (m.x.value, m.y.value) == pytest.approx((2.5, 7), abs=1e-3)


# ---- What must not matter


def random_problem(seed):
    rng = np.random.default_rng(seed)
    factor = rng.normal(size=(3, 3))
    return factor @ factor.T + 0.1 * np.eye(3), rng.normal(size=3), rng.normal(size=(4, 3)), rng.normal(size=4)


def build(data, weight=1.0, constant=0.0, row_scale=1.0, unit=1.0, origin=0.0, copies=1):
    P, target, A, b = (part.tolist() for part in data)
    m = pyo.ConcreteModel()
    m.v = pyo.Var(range(3))
    x = [(m.v[0] - origin * unit) / unit, m.v[1], m.v[2]]
    form = sum(P[i][j] * (x[i] - target[i]) * (x[j] - target[j]) for i in range(3) for j in range(3))
    m.cost = pyo.Objective(expr=weight * (form + exp(x[0] - x[1])) + weight * constant)
    m.rows = pyo.ConstraintList()
    for _ in range(copies):
        for row, bound in zip(A, b, strict=True):
            m.rows.add(row_scale * sum(a * entry for a, entry in zip(row, x, strict=True)) <= row_scale * bound)
        m.rows.add(row_scale * sum(entry**2 for entry in x) <= row_scale * 4)
    m.rows.add(0 * m.v[0] <= 0)
    return m


def reference(data):
    (P, target, A, b), x = data, cp.Variable(3)
    cost = cp.quad_form(x - target, P) + cp.exp(x[0] - x[1])
    problem = cp.Problem(cp.Minimize(cost), [A @ x <= b, cp.norm(x) <= 2])
    problem.solve(solver="CLARABEL")
    return problem


CHANGES = st.fixed_dictionaries(
    {},
    optional={
        "weight": st.sampled_from([1e-7, 1e-3, 1e6]),
        "constant": st.sampled_from([-10.0, 10.0]),
        "row_scale": st.sampled_from([1e-4, 1e4]),
        "unit": st.sampled_from([1e-3, -1.0, 1e4]),
        "origin": st.sampled_from([-1e3, 2.46e6]),
        "copies": st.just(3),
    },
)
STORED = st.sampled_from([lambda m: m, lambda m: m.clone(), lambda m: pickle.loads(pickle.dumps(m))])


@given(st.integers(0, 10**6), CHANGES, STORED)
def test_the_status_and_the_value_do_not_depend_on_units_or_storage(seed, changes, stored):
    data = random_problem(seed)
    expected, m = reference(data), build(data, **changes)
    solve(m)
    result = solve(stored(m))
    assert result.status == expected.status, result.message
    if expected.status == "optimal":
        value = result.fun / changes.get("weight", 1) - changes.get("constant", 0)
        assert value == pytest.approx(expected.value, rel=1e-4, abs=2e-5)
