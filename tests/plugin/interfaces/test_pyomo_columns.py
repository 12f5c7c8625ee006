"""Column generation by `add_column`."""

import itertools

import numpy as np
import pyomo.environ as pyo
import pyomo.kernel as pmo
import pytest
from scipy.optimize import linprog

import volcut

WIDTHS, DEMANDS = np.array([3, 4, 5]), [9, 7, 5]
PATTERNS = np.array([p for p in itertools.product(range(5), repeat=3) if WIDTHS @ p <= 13])


def cutting_stock():
    m = pyo.ConcreteModel()
    m.rolls = pyo.VarList(bounds=(0, None))
    m.need = pyo.Constraint(range(3), rule=lambda m, i: m.rolls.add() >= DEMANDS[i])
    m.cost = pyo.Objective(expr=sum(m.rolls.values()))
    m.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)
    solver = pyo.SolverFactory("volcut")
    solver.set_instance(m)
    return m, solver


def test_cutting_stock_reaches_the_optimum_over_all_patterns():
    m, solver = cutting_stock()
    for _ in PATTERNS:
        solver.solve()
        worth = PATTERNS @ [m.dual[each] for each in m.need.values()]
        if worth.max() < 1 + 1e-7:
            break
        solver.add_column(m, m.rolls.add(), 1, m.need.values(), PATTERNS[worth.argmax()])
    assert pyo.value(m.cost) == pytest.approx(linprog(np.ones(len(PATTERNS)), -PATTERNS.T, -np.array(DEMANDS)).fun)


def test_an_equality_a_range_and_a_parameter():
    m, solver = cutting_stock()
    m.price, m.new = pyo.Param(initialize=-1, mutable=True), pyo.Var(bounds=(-4, None))
    m.exact, m.range = pyo.Constraint(expr=m.rolls[1] == 20), pyo.Constraint(expr=(0, m.rolls[2], 13))
    solver.add_column(m, m.new, m.price, [m.exact, m.range], [1, 2])
    assert m.exact.equality
    for m.price, new in (-1, 3), (9, -4):
        solver.solve()
        assert m.new.value == pytest.approx(new)


def test_a_kernel_model():
    m, solver = pmo.block(), pyo.SolverFactory("volcut")
    m.x, m.y = pmo.variable(lb=0), pmo.variable(lb=0)
    m.need, m.cost = pmo.constraint(m.x >= 4), pmo.objective(m.x)
    solver.set_instance(m)
    solver.add_column(m, m.y, 1, [m.need], [2])
    solver.solve()
    assert m.y.value == pytest.approx(2)


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda m: (m.rolls, 1, [m.need[0]], [1]), "not a single variable"),
        (lambda m: (m.rolls[1], 1, [m.need[0], m.need], [1, 1]), "not a single constraint"),
        (lambda m: (m.rolls[1], 1, [m.need[0]], [1, 2]), "one for each"),
        (lambda m: (m.rolls[1], 1, [m.need[0], m.need[1]], [1, np.nan]), "finite number"),
        (lambda m: (m.rolls[1], m.rolls[2], [m.need[0]], [1]), "finite number"),
        (lambda m: (m.cost.deactivate() or m.rolls[1], 1, [m.need[0]], [1]), "one objective"),
    ],
)
def test_a_bad_column_changes_nothing(call, message):
    m, solver = cutting_stock()
    before = str(m.cost.expr), str(m.need[0].expr)
    with pytest.raises(volcut.ModelError, match=message):
        solver.add_column(m, *call(m))
    with pytest.raises(RuntimeError, match="set_instance"):
        solver.add_column(m.clone(), m.rolls[1], 1, [], [])
    assert (str(m.cost.expr), str(m.need[0].expr)) == before
