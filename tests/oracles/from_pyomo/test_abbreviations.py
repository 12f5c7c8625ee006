"""An expression that many rows share is not copied into each."""

import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
from volcut_oracles.from_pyomo import walker
from volcut_oracles.from_pyomo.translator import PyomoTranslator


def base(n):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(n), bounds=(0, 1))
    m.gain = pyo.Objective(expr=sum((np.sin(i) + 0.2) * x for i, x in m.x.items()), sense=pyo.maximize)
    m.total = pyo.Expression(expr=sum(m.x.values()))
    m.dual, m.rc = (pyo.Suffix(direction=pyo.Suffix.IMPORT) for _ in range(2))
    return m


def shares(n):
    m = base(n)
    m.rows = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] <= 0.1 + 0.7 / n * m.total)
    return m


def unnamed(n):
    m = base(n)
    total = 3 + sum(1e-3 * (2 + np.cos(i)) * x for i, x in m.x.items())
    m.y = pyo.Var(range(n), bounds=(0, 0.1))  # met only after the sum has been abbreviated
    m.rows = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] <= 0.2 * total + m.y[i])
    return m


def stocks(n):
    m = base(n)
    m.stock = pyo.Expression(range(n), rule=lambda m, t: (m.stock[t - 1] if t else 0) + m.x[t] - 0.3)
    m.rows = pyo.Constraint(range(n), rule=lambda m, t: m.stock[t] <= 1)
    return m


def spread(n):
    m = base(n)
    m.gain.expr -= sum((x - m.total / n) ** 2 for x in m.x.values())
    return m


def signed(n):
    m = base(n)
    m.rows = pyo.Constraint(range(n), rule=lambda m, i: 1 / (m.total + 1) + m.x[i] <= 0.9)
    return m


def curved(n):
    m = base(n)
    m.wear = pyo.Expression(expr=sum(x**2 + pyo.exp(x) for x in m.x.values()))
    m.rows = pyo.Constraint(range(n), rule=lambda m, i: m.wear / n + m.x[i] <= 2.2)
    return m


def concave(n):
    m = base(n)
    m.joy = pyo.Expression(expr=sum(pyo.log(1 + x) for x in m.x.values()))
    m.rows = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] <= 0.1 + m.joy / n)
    return m


KINDS = [shares, unnamed, stocks, spread, signed, curved, concave]


@pytest.mark.parametrize("build", KINDS)
def test_the_size_is_in_proportion(build):
    small, large = (sum(each.entries for each in PyomoTranslator(build(n)).model.expressions) for n in (300, 600))
    assert large < 2.2 * small  # written out, it is four times as large


def test_no_row_keeps_a_copy():
    n = 300
    assert sum(each.entries for each in PyomoTranslator(shares(n)).model.expressions) < 7 * n


@pytest.fixture
def eager(monkeypatch):
    def from_now_on():
        for name, value in (("_LONG", 4), ("_COPIES", 0), ("_FREE_COPIES", 30)):
            monkeypatch.setattr(walker, name, value)

    return from_now_on


@pytest.mark.parametrize("build", KINDS)
def test_values_and_duals_are_those_of_the_model_written_out(build, eager):
    plain, short = build(12), build(12)
    assert not PyomoTranslator(plain).reading.abbreviated
    pyo.assert_optimal_termination(pyo.SolverFactory("volcut").solve(plain))
    eager()
    assert PyomoTranslator(short).reading.abbreviated
    solver = pyo.SolverFactory("volcut")
    for _ in range(2):
        pyo.assert_optimal_termination(solver.solve(short))
        assert pyo.value(short.gain) == pytest.approx(pyo.value(plain.gain), rel=1e-6)
        for name in ("dual", "rc"):
            found, wanted = ({key.name: value for key, value in m.component(name).items()} for m in (short, plain))
            assert found == pytest.approx(wanted, abs=1e-3)


def test_a_form_that_shows_only_when_written_out(eager):
    eager()
    m = base(12)
    m.gain.expr -= sum(x * m.total for x in m.x.values())
    translator = PyomoTranslator(m)
    assert not (translator.undecided or translator.reading.abbreviated)
    m.gain.sense = pyo.minimize
    with pytest.raises(volcut.NonconvexError, match="'gain'"):
        PyomoTranslator(m)


def test_a_conflict_names_only_the_users_own(eager):
    eager()
    m = shares(12)
    m.x[11].setlb(0.3)
    m.most = pyo.Constraint(expr=m.total <= 2)
    assert {member.constraint.name for member in volcut.find_conflict(m)} == {"most", "rows[11]", "x[11]"}


def priced(n):
    m = base(n)
    m.p = pyo.Param(range(3), initialize=1.0, mutable=True)
    m.y = pyo.Var(range(n), bounds=(0, 0.1))
    m.worth = pyo.Expression(expr=m.p[0] * m.y[0] + m.p[1] * m.y[1] + sum(m.y[i] for i in range(2, n)))
    m.wear = pyo.Expression(expr=sum(x**2 for x in m.x.values()) + m.p[2] * m.total)
    m.rows = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] <= 0.1 + 0.7 / n * m.total)
    m.more = pyo.Constraint(range(n), rule=lambda m, i: m.x[i] + m.y[i] <= 0.2 + 0.3 * m.worth)
    m.worn = pyo.Constraint(range(n), rule=lambda m, i: m.wear / n + m.x[i] <= 0.6)
    return m


@pytest.fixture
def walked(monkeypatch):
    names, walk = [], walker.Walker.walk
    monkeypatch.setattr(walker.Walker, "walk", lambda w, root: names.append(w.component.name) or walk(w, root))
    return names


@pytest.mark.parametrize("build", [shares, unnamed, stocks, spread, curved, concave, priced])
def test_nothing_is_read_twice(build, eager, walked):
    eager()
    m = build(12)
    first = PyomoTranslator(m)
    walked.clear()
    second = PyomoTranslator(m, earlier=first.walks)
    assert not walked and second.reading.abbreviated == first.reading.abbreviated
    for one, other in zip(first.model.expressions, second.model.expressions, strict=True):
        assert np.array_equal(one.slots, other.slots) and np.array_equal(one.coefficients, other.coefficients)


def test_a_new_weight_is_read_by_one_row(eager, walked):
    eager()
    m = priced(12)
    walks = PyomoTranslator(m).walks
    m.p[0] = 1.5
    walked.clear()
    PyomoTranslator(m, earlier=walks)
    assert walked == ["more[0]"]


def _toggle(component):
    component.deactivate() if component.active else component.activate()


CHANGES = [
    lambda m, k, v: m.p[k % 3].set_value(v),
    lambda m, k, v: m.p[k % 3].set_value(4 * v),
    lambda m, k, v: (m.x, m.y)[k % 2][k].fix(v / 20),
    lambda m, k, v: (m.x.unfix(), m.y.unfix()),
    lambda m, k, v: m.x[k].setub(v / 4),
    lambda m, k, v: _toggle((m.rows, m.more, m.worn)[k % 3][k // 6]),
    lambda m, k, v: _toggle((m.rows, m.more, m.worn)[k % 3]),
    lambda m, k, v: m.total.set_value(v + sum(m.x[i] for i in range(k))),
    lambda m, k, v: m.worth.set_value(sum(v * m.y[i] for i in range(k, 12))),
    lambda m, k, v: m.gain.set_value(m.gain.expr - v / 10 * (m.worth, m.wear)[k % 2]),
]


@pytest.mark.parametrize("seed", range(4))
def test_changes_against_fresh_solves_written_out(seed, eager, monkeypatch):
    rng, m, solver = np.random.default_rng(seed), priced(12), pyo.SolverFactory("volcut")
    for _ in range(8):
        monkeypatch.undo()
        wanted = pyo.SolverFactory("volcut").solve(m.clone()).volcut
        eager()
        found = solver.solve(m).volcut
        assert (found.status, found.fun) == (wanted.status, pytest.approx(wanted.fun, rel=1e-5, abs=1e-7))
        CHANGES[rng.integers(len(CHANGES))](m, int(rng.integers(12)), float(rng.choice([0, 0.5, 1, 1.5])))
