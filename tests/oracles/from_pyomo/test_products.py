"""Products with binaries, against enumeration."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pytest
from pyomo.contrib.solver.common.factory import SolverFactory

import volcut
from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.model.audit import audit_point

GRID = np.linspace(-2, 3, 11)  # holds the optimum of each model below


def switches():
    m = pyo.ConcreteModel()
    m.b, m.x, m.y = pyo.Var(range(3), domain=pyo.Binary), pyo.Var(bounds=(-2, 3)), pyo.Var()
    return m


def optimum(model):
    return pytest.approx(SolverFactory("volcut").solve(model).incumbent_objective, abs=1e-5)


def values(function):
    return [function(b, x) for b in itertools.product((0, 1), repeat=3) for x in GRID]


LINEAR = [
    lambda b, x: b[0] * b[1] - 2 * b[1] * b[2] + b[2],
    lambda b, x: 3 * b[0] * b[1] * b[2] - b[0] * b[1] * b[0] - b[2] * b[2] * 2,
    lambda b, x: (1 - b[0]) * b[1] - (b[0] + 2 * b[1] - b[2] - 1) ** 2,
    lambda b, x: (2 * b[0] - b[1] - 1) ** 3 + (b[2] - 0.25) ** 5,
    lambda b, x: b[0] * x - (1 - b[1]) * (2 * x - 1) + b[0] * x * b[2],
    lambda b, x: (b[0] + x - 1) * (b[1] - 2 * b[2] + 0.5),
]


@pytest.mark.parametrize("function", LINEAR)
@pytest.mark.parametrize("sense", [1, -1])
@pytest.mark.parametrize("role", ["objective", "inequality", "equality"])
def test_linear_forms(function, sense, role):
    m = switches()
    body = sense * function(m.b, m.x)
    m.cost = pyo.Objective(expr=body if role == "objective" else m.y)
    if role != "objective":
        m.row = pyo.Constraint(expr=body <= m.y if role == "inequality" else body == m.y)
    assert not PyomoTranslator(m).model.nodes
    assert optimum(m) == min(sense * value for value in values(function))


@pytest.mark.parametrize(
    "function",
    [
        lambda b, x: (b[0] * x - 1.5) ** 2 + (x - 0.5) ** 2 - b[0] * b[1],
        lambda b, x: (x - b[0] - 1) ** 2 - 3 * b[0] * b[1] + b[1],
        lambda b, x: b[0] * (x - 1) ** 2 + (1 - b[0]) * (abs(x + 1) + 0.5) + b[0] * b[1],
        lambda b, x: (b[0] + 2 * b[1]) * 2**x - 4 * b[0] - b[1],
        lambda b, x: -b[0] * (4 + x) ** 0.5 + b[0],
    ],
)
def test_products_within_and_beside_convex_functions(function):
    m = switches()
    m.cost = pyo.Objective(expr=function(m.b, m.x))
    assert optimum(m) == min(values(function))


@pytest.mark.parametrize("seed", range(3))
def test_indefinite_quadratics(seed):
    rng = np.random.default_rng(seed)
    Q, R = rng.integers(-9, 9, (2, 5, 5))
    m = pyo.ConcreteModel()
    m.b = pyo.Var(range(5), domain=pyo.Integers, bounds=(0, 1))
    b = np.array(list(m.b.values()))
    m.cost, m.row = pyo.Objective(expr=b @ Q @ b), pyo.Constraint(expr=b @ R @ b >= 0)
    points = map(np.array, itertools.product((0, 1), repeat=5))
    assert optimum(m) == min(p @ Q @ p for p in points if p @ R @ p >= 0)


def test_what_is_convex_as_written_stays():
    m = switches()
    m.x.setlb(0)
    m.cost = pyo.Objective(expr=m.b[0] ** 2 + m.b[0] * m.b[1] + m.b[1] ** 2 + (m.y - m.b[2]) ** 2)
    m.cone = pyo.Constraint(expr=m.y**2 <= m.b[0] * m.x)
    assert len(PyomoTranslator(m).model.variables) == 5


@pytest.mark.parametrize("top", [3, None])
def test_a_bilinear_cone_becomes_linear_if_it_can(top):
    m = switches()
    m.x.bounds = (0, top)
    m.row, m.cost = pyo.Constraint(expr=m.b[0] * m.x >= 2), pyo.Objective(expr=m.x + m.b[0])
    assert bool(PyomoTranslator(m).model.nodes) == (top is None)
    assert optimum(m) == 3


def test_bounds_from_rows_and_from_other_products():
    m = switches()
    m.u, m.v, m.z = pyo.Var(), pyo.Var(), pyo.Var()
    m.near = pyo.Constraint(expr=(-1, m.u - m.v, 2))
    m.second = pyo.Constraint(expr=m.z == m.b[1] * m.y)
    m.first = pyo.Constraint(expr=m.y == m.b[0] * (3 * m.v - 3 * m.u))
    m.cost = pyo.Objective(expr=m.z + m.b[0] + m.b[1])
    assert optimum(m) == -4


@pytest.mark.parametrize("is_equality", [False, True])
def test_a_factor_without_a_bound_is_named(is_equality):
    m = switches()
    m.y.setlb(0)
    m.row = pyo.Constraint(expr=(1 if is_equality else None, m.b[0] * m.y - m.x, 1))
    m.cost = pyo.Objective(expr=m.x**2)
    with pytest.raises(volcut.NonconvexError, match=r"binary 'b\[0\]' by 'y', which has no finite upper bound"):
        optimum(m)


def test_a_product_that_is_only_reported_needs_no_bound():
    m = switches()
    m.report = pyo.Var()
    m.row = pyo.Constraint(expr=m.report == m.b[0] * m.y)
    m.cost = pyo.Objective(expr=abs(m.y - 2) - m.b[0])
    assert optimum(m) == -1
    assert m.report.value == pytest.approx(2)


def test_a_product_of_general_integers_is_refused():
    m = pyo.ConcreteModel()
    m.n = pyo.Var(range(2), domain=pyo.Integers, bounds=(-1, 1))
    m.cost = pyo.Objective(expr=m.n[0] * m.n[1])
    with pytest.raises(volcut.NonconvexError, match="'cost'"):
        optimum(m)


def test_hidden_variables_start_at_their_products_and_the_audit_ignores_them():
    m = switches()
    m.b[0].value, m.x.value = 1, 2.5
    m.cost = pyo.Objective(expr=m.b[0] * m.x)
    translator = PyomoTranslator(m)
    assert list(translator.model.start) == [1, 2.5, 2.5]
    assert "objective differs" in audit_point(
        translator.original, np.array([1, 2.5, -2]), 1e-7, -2, lambda error: error <= 1e-6
    )
