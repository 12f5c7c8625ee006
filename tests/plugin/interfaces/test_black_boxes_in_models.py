"""`convex_function`, `convex_set` and `ExternalFunction` inside ordinary models."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
from support.checks import clarabel
from support.functions import ball, sphere
from support.models import maximise, minimise


def test_they_compose_with_atoms_and_constraints(algorithm):
    rng = np.random.default_rng(0)
    x, A, weight = cp.Variable(4), rng.standard_normal((3, 4)), cp.Parameter(nonneg=True, value=2.0)

    def build(squares, inside):
        objective = weight * squares(A @ x - 3) + cp.exp(squares(x[:2]) - 1) + cp.norm1(x)
        return minimise(objective, inside(2 * x[1:] + 1), cp.maximum(squares(x), x[0]) <= 0.5, cp.sum(x) == 0.2)

    problem = build(lambda u: volcut.convex_function(sphere, u), lambda u: volcut.convex_set(ball(np.ones(3), 0.7), u))
    twin = build(cp.sum_squares, lambda u: cp.norm(u - 1) <= 0.7)
    value = problem.solve(solver="VOLCUT", algorithm=algorithm)
    assert problem.status == "optimal" and value == pytest.approx(twin.objective.value)
    assert problem.constraints[0].violation() == 0 and problem.constraints[0].value()
    assert value == pytest.approx(twin.solve(solver="CLARABEL"), rel=2e-6)
    assert np.linalg.norm(problem.constraints[0].dual_value) == pytest.approx(twin.constraints[0].dual_value, rel=0.02)


def test_matrix_and_scalar_arguments():
    X, t = cp.Variable((2, 3)), cp.Variable()
    target = np.arange(6.0).reshape(2, 3)
    fit = volcut.convex_function(lambda M: sphere(M - target.T), X.T) + volcut.convex_function(
        lambda s: (s * s, 2 * s), t - 1
    )
    maximise(-fit).solve(solver="VOLCUT", tol=1e-9)
    assert X.value == pytest.approx(target, abs=1e-3) and t.value == pytest.approx(1, abs=1e-3)


def test_values_gradients_and_violations():
    x = cp.Variable(2)
    f, inside = volcut.convex_function(sphere, 2 * x), volcut.convex_set(ball(np.zeros(2), 1), x)
    assert f.value is None and f.is_convex() and not f.is_concave() and "sphere" in str(f)
    x.value = np.array([3.0, 4.0])
    assert f.value == 100 and f.grad[x].toarray().ravel() == pytest.approx([24, 32])
    assert inside.violation() == pytest.approx(4) and not inside.value()


def test_a_domain_given_by_cuts(algorithm):
    def barrier(u):
        return (np.inf, (-1.0, 0.0)) if u <= 0 else (-np.log(u), -1 / u)

    x = cp.Variable(2)
    problem = minimise(volcut.convex_function(barrier, cp.sum(x) - 20) + cp.sum_squares(x) / 42)
    reference = clarabel(minimise(-cp.log(cp.sum(x) - 20) + cp.sum_squares(x) / 42)).value
    assert problem.solve(solver="VOLCUT", algorithm=algorithm) == pytest.approx(reference, rel=2e-6)


def test_rules_and_other_solvers():
    x = cp.Variable(2)
    with pytest.raises(cp.DCPError):
        maximise(volcut.convex_function(sphere, x)).solve(solver="VOLCUT")
    with pytest.raises(ValueError, match="must be real and affine"):
        volcut.convex_function(sphere, cp.abs(x))
    with pytest.raises(TypeError, match="must be callable"):
        volcut.convex_set(None, x)
    for problem in (minimise(1 + volcut.convex_function(sphere, x)), minimise(x[0], volcut.convex_set(ball(0, 1), x))):
        for solver in ("CLARABEL", "SCS", None):
            with pytest.raises(cp.SolverError, match="only VOLCUT"):
                problem.solve(solver=solver)


def test_a_function_that_contradicts_itself():
    with pytest.raises(volcut.NonconvexError, match=r"f contradicts itself: its value at \[.*\] .* tangent from \["):
        volcut.minimize(lambda x: (np.cos(x[0]), -np.sin(x)), [0.5], (-10, 10))
    with pytest.raises(volcut.NonconvexError, match="a subgradient is wrong"):
        volcut.minimize(lambda x: (x @ x, -2 * x), [1.0, 1.0])


def test_a_set_that_contradicts_itself():
    def two_pieces(x):
        return None if x[0] >= 0 or x[0] <= -8 else ([-1.0], 0.0)

    with pytest.raises(volcut.NonconvexError, match=r"accepted \[.*\], but its cut from \["):
        volcut.minimize(lambda x: sphere(x + 2), [-9.0], separate=two_pieces)


def pyomo_model(sign=1, **callbacks):
    def function(x, y, shift):
        return sign * ((x - shift) ** 2 + y**2)

    def gradient(args, fixed):
        x, y, shift = args
        return [sign * 2 * (x - shift), sign * 2 * y, 0.0]

    m = pyo.ConcreteModel()
    m.x, m.dual = pyo.Var([0, 1]), pyo.Suffix(direction=pyo.Suffix.IMPORT)
    m.f = pyo.ExternalFunction(**{"function": function, "gradient": gradient, **callbacks})
    m.cost = pyo.Objective(expr=m.f(m.x[0], m.x[1] - 4, 3), sense=pyo.minimize if sign > 0 else pyo.maximize)
    m.inside = pyo.Constraint(expr=volcut.convex_set(ball(np.zeros(2), 1), m.x))
    return m


@pytest.mark.filterwarnings("error::UserWarning")
@pytest.mark.parametrize("sign", [1, -1])
def test_in_pyomo(sign, algorithm):
    m = pyomo_model(sign)
    pyo.assert_optimal_termination(pyo.SolverFactory("volcut").solve(m, options={"algorithm": algorithm, "batch": 2}))
    assert pyo.value(m.cost) == pytest.approx(sign * 16, rel=2e-6) and pyo.value(m.inside.body) == 0
    assert m.dual[m.inside] == pytest.approx(-sign * np.array([4.8, 6.4]), rel=0.01)


def test_an_external_function_needs_a_gradient():
    with pytest.raises(volcut.ModelError, match="'cost' calls 'f', which has no gradient"):
        pyo.SolverFactory("volcut").solve(pyomo_model(gradient=None))


def test_a_list_of_pyomo_expressions_and_a_clone():
    m = pyomo_model()
    m.inside.set_value(volcut.convex_set(ball(np.zeros(2), 2), [2 * m.x[0], 2 * m.x[1]]))
    m.cost.expr = m.x[0]
    twin = m.clone()
    pyo.SolverFactory("volcut").solve(twin)
    assert twin.x[0].value == pytest.approx(-1, abs=2e-6) and m.x[0].value is None
