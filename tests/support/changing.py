"""A Pyomo model, and the changes that a user may make to it between solves."""

import pyomo.environ as pyo
from hypothesis import strategies as st


def workshop():
    m = pyo.ConcreteModel()
    m.p = pyo.Param(range(6), initialize=1.0, mutable=True)
    m.x = x = pyo.Var(range(6), bounds=(0, 4))
    x[5].setub(3 + m.p[5])
    m.mix = pyo.Expression(expr=x[0] + 2 * x[1])
    m.wear = pyo.Expression(expr=pyo.exp(x[2] - 2) + m.p[3] * x[3] ** 2)
    m.rows = pyo.ConstraintList()
    m.rows.add(x[0] + m.p[1] * x[1] + x[2] <= 6)
    m.rows.add(x[1] + x[3] + x[5] >= m.p[0])
    m.rows.add(m.mix <= 5 + x[2])
    m.rows.add(m.mix - x[3] >= -2)
    m.rows.add(m.wear + x[0] <= 12)
    m.rows.add(x[4] ** 3 + abs(x[1]) + m.wear <= 30)
    m.rows.add(x[0] ** 2 + m.p[4] ** 2 <= (x[3] + 2) * (x[5] + 1))
    m.rows.add(x[2] >= 0.25)
    m.cost = pyo.Objective(expr=m.p[2] * (x[0] - 3) ** 2 + abs(x[4]) - x[1] - x[2] + x[3] / 2 + x[5] / 3)
    m.other = pyo.Objective(expr=x[0] - m.p[4] * x[1] + x[5])
    m.other.deactivate()
    return m


def _row(m, k):
    return list(m.rows.values())[k % len(m.rows)]


def _toggle(component):
    component.deactivate() if component.active else component.activate()


_CHANGES = {
    "parameter": lambda m, k, v: m.p[k % 6].set_value(v),
    "fix": lambda m, k, v: m.x[k % 6].fix(v, skip_validation=True),
    "free": lambda m, k, v: m.x.unfix(),
    "move": lambda m, k, v: [x.set_value(v, skip_validation=True) for x in m.x.values()],
    "lower": lambda m, k, v: m.x[k % 6].setlb(v),
    "upper": lambda m, k, v: m.x[k % 6].setub(v + 2),
    "domain": lambda m, k, v: setattr(m.x[k % 6], "domain", pyo.Integers if v > 0 else pyo.NonNegativeReals),
    "toggle": lambda m, k, v: _toggle(_row(m, k)),
    "delete": lambda m, k, v: len(m.rows) > 1 and m.rows.__delitem__(_row(m, k).index()),
    "add": lambda m, k, v: m.rows.add(v * m.mix + m.x[k % 6] <= 5),
    "limit": lambda m, k, v: m.rows.add(m.x[k % 6] >= m.p[k // 2] * v),
    "rewrite": lambda m, k, v: _row(m, k).set_value(m.x[k % 6] + v * m.x[(k + 1) % 6] + m.x[0] <= 7),
    "mix": lambda m, k, v: m.mix.set_value(v * m.x[k % 6] + m.p[0]),
    "wear": lambda m, k, v: m.wear.set_value(v * m.x[k % 6] ** 2),
    "sense": lambda m, k, v: m.other.set_sense(-m.other.sense),
    "switch": lambda m, k, v: (_toggle(m.cost), _toggle(m.other)),
    "cost": lambda m, k, v: m.cost.set_value(m.cost.expr + v * m.wear),
}


class Change(tuple):
    def __call__(self, m):
        kind, index, value = self
        _CHANGES[kind](m, index, value)


def changes(count):
    kinds = st.sampled_from([*_CHANGES, "parameter", "parameter"])
    one = st.tuples(kinds, st.integers(0, 11), st.sampled_from([1.0, 2.0, 0.5, 0.0, -1.0])).map(Change)
    return st.lists(one, min_size=count, max_size=count)
