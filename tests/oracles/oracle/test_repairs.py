"""`problem.value` is right when the optimum lies on an edge where CVXPY's formula for an atom fails."""

import cvxpy as cp
import numpy as np
import pytest

from support.models import maximise, minimise

V = cp.Variable
MODELS = {}


def with_optimum(value):
    def register(build):
        MODELS[build.__name__] = (build, value)

    return register


@with_optimum(0)
def zero_over_zero(x, y):
    return minimise(cp.quad_over_lin(x, y[0]) + cp.sum(x + y))


@with_optimum(0)
def a_divisor_of_several_variables(x, y):
    return minimise(cp.quad_over_lin(x, y[0] - y[1]) + cp.sum(x + y))


@with_optimum(-2)
def a_divisor_at_an_upper_bound(x, y):
    return minimise(cp.quad_over_lin(x, 2 - cp.sum(y)) + cp.sum(x - y), y <= 1)


@with_optimum(0)
def a_divisor_that_is_fixed(x, y):
    return minimise(cp.quad_over_lin(x, y[0]) + cp.sum(x + y), x == 0, y == 0)


@with_optimum(0)
def a_concave_divisor(x, y):
    return minimise(cp.quad_over_lin(x, cp.min(y)) + cp.sum(x + y))


@with_optimum(0)
def beside_a_closed_domain(x, y):
    return minimise(cp.quad_over_lin(x, y[0]) + (y[1] - y[0]) ** 1.5 + cp.sum(x + y))


@with_optimum(0)
def a_zero_matrix(x, y):
    return minimise(cp.matrix_frac(x, cp.diag(y)) + cp.sum(x + y))


@with_optimum(2)
def a_singular_diagonal(x, y):
    return minimise(cp.matrix_frac(np.array([1.0, 0.0]), cp.diag(y)) + cp.sum(y))


@with_optimum(2)
def a_design_with_an_unused_experiment(x, y):
    information = y[0] * np.ones((2, 2)) + y[1] * np.array([[1, -1], [-1, 1]])
    return minimise(cp.matrix_frac(np.ones(2), information) + cp.sum(y))


@with_optimum(np.log(2))
def a_logarithm_without_weight(x, y):
    return maximise(np.array([1.0, 0.0]) @ cp.log(y), cp.sum(y) <= 2)


@with_optimum(1)
def an_inverse_without_weight(x, y):
    return minimise(np.array([1.0, 0.0]) @ cp.inv_pos(y), cp.sum(y) <= 1)


@pytest.mark.parametrize("name", MODELS)
def test_the_value_is_right(name, algorithm):
    build, value = MODELS[name]
    problem = build(V(2, nonneg=True), V(2, nonneg=True))
    problem.solve(solver="VOLCUT", algorithm=algorithm)
    assert problem.status == "optimal"
    assert problem.value == pytest.approx(value, abs=1e-5)
    assert all(variable.value.min() >= 0 for variable in problem.variables())
    assert all(constraint.violation().max() <= 1e-7 for constraint in problem.constraints)


def test_other_variables_stay_on_their_bounds(algorithm):
    x = V(2, nonneg=True)
    y = V(2, nonneg=True)
    problem = minimise(cp.quad_over_lin(x, y[0]) + y[1] ** 1.5 + cp.sum(x + y))
    problem.solve(solver="VOLCUT", algorithm=algorithm)
    assert [*x.value, y.value[1]] == [0, 0, 0]
    assert 0 < y.value[0] < 1e-9


@pytest.mark.parametrize("weight", np.linspace(0.3, 3, 10))
def test_a_singular_matrix_whose_factorisation_may_succeed(weight):
    y = V(2, nonneg=True)
    information = y[0] * np.ones((2, 2)) + y[1] * np.array([[1, -1], [-1, 1]])
    problem = minimise(cp.matrix_frac(np.ones(2), information) + weight * cp.sum(y))
    assert problem.solve(solver="VOLCUT") == pytest.approx(2 * np.sqrt(weight), rel=1e-5)
    assert problem.status == "optimal"
