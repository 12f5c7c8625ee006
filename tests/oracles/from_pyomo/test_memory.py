"""A translation that replays earlier walks is the one that a fresh start gives."""

import numpy as np
import pyomo.environ as pyo
import pytest
from hypothesis import given, settings

import volcut
from support.changing import changes, workshop
from volcut_oracles.from_pyomo.translator import PyomoTranslator
from volcut_oracles.from_pyomo.walker import Walker


def translated(m, earlier=None):
    """All that a solve gets, and the walks; or the refusal."""
    try:
        translator = PyomoTranslator(m, earlier=earlier)
    except (volcut.NonconvexError, volcut.ModelError) as error:
        return str(error), None
    model = translator.model
    arrays = [(e.rows, e.slots, e.coefficients, e.offset) for e in model.expressions]
    facts = (
        [variable.name for variable in translator.variables],
        sorted((variable.name, value) for variable, value in translator.fixed),
        [component.name for component in translator.undecided],
        [type(node.atom) for node in model.nodes],
        [constraint.cone for constraint in model.constraints],
        model.integers.tolist(),
        [[array.tolist() for array in each] for each in arrays],
    )
    return facts, translator.walks


@settings(max_examples=15, derandomize=True, deadline=None, database=None)
@given(changes(12))
def test_any_changes(steps):
    m = workshop()
    _, walks = translated(m)
    for change in steps:
        change(m)
        found, walks = translated(m, walks)
        assert found == translated(m)[0]


@pytest.fixture
def walked(monkeypatch):
    names, walk = [], Walker.walk
    monkeypatch.setattr(Walker, "walk", lambda self, root: names.append(self.component.name) or walk(self, root))
    return names


@pytest.mark.parametrize(
    ("change", "expected"),
    [
        (lambda m: None, []),
        (lambda m: m.p[0].set_value(2.5), []),  # the bound of a row
        (lambda m: m.p[1].set_value(2.5), ["rows[1]"]),
        (lambda m: m.p[2].set_value(2.5), ["cost"]),
        (lambda m: m.rows.add(m.x[0] + m.x[1] + m.x[2] <= 50), ["rows[9]"]),
        (lambda m: m.rows[1].deactivate(), []),
        (lambda m: m.mix.set_value(m.x[2] + m.x[3]), ["rows[3]", "rows[4]"]),
        (lambda m: m.x[4].setub(3), ["cost", "rows[6]"]),  # the nonlinear ones that hold it
    ],
)
def test_only_what_has_changed_is_walked(walked, change, expected):
    m = workshop()
    walks = PyomoTranslator(m).walks
    change(m)
    walked.clear()
    PyomoTranslator(m, earlier=walks)
    assert walked == expected


def test_a_variable_that_is_fixed_and_freed_at_one_value():
    m = workshop()
    m.x[1].value = 1
    _, walks = translated(m)
    for m.x[1].fixed in (True, False):
        found, walks = translated(m, walks)
        assert found == translated(m)[0]


def test_a_bound_that_a_row_implied_is_forgotten():
    m = pyo.ConcreteModel()
    m.x, m.y, m.least = pyo.Var(), pyo.Var(bounds=(0, 1)), pyo.Param(initialize=1, mutable=True)
    m.row = pyo.Constraint(expr=m.x + m.y >= m.least)
    m.cost = pyo.Objective(expr=m.x**3 + abs(m.x))
    _, walks = translated(m)
    assert id(m.cost.expr) not in walks and id(m.row.expr) in walks
    m.least = -1
    assert translated(m, walks)[0] == translated(m)[0]
    assert "not convex" in translated(m)[0]


def test_what_is_taken_on_trust_is_named_each_time():
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(bounds=(0, 1)), pyo.Var(bounds=(0, 1))
    m.cost = pyo.Objective(expr=m.x**2 + 2.000001 * m.x * m.y + m.y**2)
    first = PyomoTranslator(m)
    assert first.undecided == PyomoTranslator(m, earlier=first.walks).undecided == [m.cost]


def test_an_earlier_translation_still_reads_its_duals():
    m = workshop()
    first = PyomoTranslator(m)
    flat, point = np.ones(first.model.dual_count), np.arange(1.0, first.model.slot_count + 1)
    before = [dual for _, dual in first.duals(flat, point)]
    m.cost.expr += pyo.exp(m.x[0]) + pyo.exp(m.x[1])
    PyomoTranslator(m, earlier=first.walks)
    assert [dual for _, dual in first.duals(flat, point)] == before
