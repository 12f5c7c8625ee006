"""Parabolas that are written as cones, with an optimum far out."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

from support.models import minimise

SPELLINGS = {
    "cone": lambda x, v: cp.SOC(v + 1, cp.hstack([2 * x, v - 1])),
    "halved": lambda x, v: cp.SOC((v + 1) / 2, cp.hstack([(1 - v) / 2, x])),
    "norm": lambda x, v: 2 * cp.norm(cp.hstack([x, (v - 1) / 2])) <= v + 1,
    "quotient": lambda x, v: cp.quad_over_lin(x, v) <= 1,
    "squares": lambda x, v: cp.sum_squares(x) <= v,
}


@pytest.mark.parametrize("far", [1e8, 1e11])
@pytest.mark.parametrize("length", [1, 3])
@pytest.mark.parametrize("name", SPELLINGS)
def test_the_optimum_is_proved(name, length, far):
    x, v = cp.Variable(length), cp.Variable()
    cost = np.sqrt(length / far) / 2
    problem = minimise(cost * v - cp.sum(x), SPELLINGS[name](x, v))
    problem.solve(solver="VOLCUT", max_iters=200)
    assert problem.status == "optimal" and problem.value == pytest.approx(-cost * far, rel=1e-6)


@pytest.mark.parametrize("length", [1, 3])
def test_the_duals_are_those_of_the_cones_as_written(length, algorithm):
    x, v, w = cp.Variable(length), cp.Variable(), cp.Variable()
    y = cp.Variable(length)
    cone, norm = SPELLINGS["cone"](x, v), SPELLINGS["norm"](y, w)
    cost = 1e-4
    minimise(cost * (v + w) - cp.sum(x + y), cone, norm).solve(solver="VOLCUT", algorithm=algorithm)
    head = (cost + length / (4 * cost)) / 2
    assert np.ravel(cone.dual_value[0]) == pytest.approx([head], rel=1e-4)
    assert np.ravel(cone.dual_value[1]) == pytest.approx([-0.5] * length + [cost - head], rel=1e-4)
    assert norm.dual_value == pytest.approx(head, rel=1e-4)


def test_in_pyomo():
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(), pyo.Var(bounds=(0, None))
    m.cost = pyo.Objective(expr=1e-6 * m.v - 0.1 * m.x)
    m.cone = pyo.Constraint(expr=pyo.sqrt((0.4 * m.x) ** 2 + (m.v - 1) ** 2) <= m.v + 1)
    assert pyo.SolverFactory("volcut").solve(m).volcut.status == "optimal"
    assert pyo.value(m.cost) == pytest.approx(-62_500, rel=1e-6)
