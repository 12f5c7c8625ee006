"""Valid CVXPY models at the edges: zeros, empty arrays, deep trees, repeats, perspectives and indefinite data."""

import warnings

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from scipy.optimize import minimize_scalar

import volcut
from support.checks import assert_matches_clarabel
from support.models import minimise
from volcut_oracles.linalg.square_roots import semidefinite_repair, square_root

V = cp.Variable


def optimum(problem, **options):
    problem.solve(solver="VOLCUT", **options)
    assert problem.status == "optimal", problem.solver_stats.extra_stats
    return problem.value


@pytest.mark.parametrize("atom", [cp.rel_entr, cp.kl_div])
def test_zeros_in_a_prior(atom, algorithm):
    prior, cost, p = np.array([0, 0.5, 0.2, 0, 0.3]), np.array([-3, 1, 0.5, 2, -1]), V(5)
    problem = minimise(cp.sum(atom(p, prior)) + cost @ p, cp.sum(p) == 1)
    assert optimum(problem, algorithm=algorithm) == pytest.approx(-np.log(prior @ np.exp(-cost)), abs=2e-6)
    assert not p.value[prior == 0].any()


@pytest.mark.parametrize("atom", [cp.rel_entr, cp.kl_div])
def test_zeros_in_the_counts(atom):
    counts, q = np.array([0, 0.25, 0.75, 0]), V(4)
    assert optimum(minimise(cp.sum(atom(counts, q)), cp.sum(q) == 1)) == pytest.approx(0, abs=1e-6)
    assert q.value == pytest.approx(counts, abs=1e-3)


def test_mass_where_the_prior_has_none_is_infeasible():
    p = V(2)
    problem = minimise(cp.sum(cp.rel_entr(p, [0, 1])), p >= 0.1)
    problem.solve(solver="VOLCUT")
    assert problem.status == "infeasible"


@pytest.mark.parametrize(
    ("term", "value"),
    [
        (lambda x: np.zeros(0) @ V(0), 0),
        (lambda x: cp.norm(np.zeros((4, 0)) @ V(0) + x[0]), 2),
        (lambda x: cp.sum(sp.csr_array((2, 0)) @ V(0) + x), 2),
        (lambda x: cp.sum(V((2, 0)) @ np.zeros((0, 2)) + 1), 4),
        (lambda x: cp.max(cp.hstack([V(0), x])), 1),
        (lambda x: cp.sum(cp.sum(V((0, 2)), axis=0) + x), 2),
        (lambda x: cp.sum_squares(V(0, nonneg=True)) + cp.norm1(x[:0]), 0),
        (lambda x: cp.trace(V((0, 0), PSD=True)), 0),
    ],
)
def test_empty_arrays_in_the_objective(term, value):
    x = V(2)
    problem = minimise(cp.sum(x) + term(x), x >= 1)
    optimum(problem)
    assert problem.solver_stats.extra_stats.fun == pytest.approx(2 + value, abs=1e-6)


@pytest.mark.parametrize(
    ("constraint", "value"),
    [
        (lambda x: V(0) >= 0, 2),
        (lambda x: np.zeros((0, 2)) @ x == np.zeros(0), 2),
        (lambda x: np.zeros((2, 0)) @ V(0) <= x - 2, 4),
        (lambda x: cp.max(V(0)) <= -x[0], 2),
        (lambda x: cp.SOC(x - 3, V((0, 2))), 6),
        (lambda x: cp.SOC(V(0), V((2, 0))), 2),
        (lambda x: cp.ExpCone(V(0), V(0), V(0)), 2),
        (lambda x: V((0, 0)) >> 0, 2),
    ],
)
def test_empty_arrays_in_a_constraint(constraint, value):
    x = V(2)
    assert optimum(minimise(cp.sum(x), x >= 1, constraint(x))) == pytest.approx(value)


def test_a_deep_recurrence_of_atoms():
    u, state = V(3), cp.Constant(1.0)
    for k in range(200):
        state = cp.maximum(state, u[k % 3] + k / 100)
    assert_matches_clarabel(minimise(state + cp.sum_squares(u)), duals=False)


def test_a_deep_recurrence_of_large_matrices():
    rng = np.random.default_rng(0)
    turn, inputs = 0.99 * np.linalg.qr(rng.normal(size=(70, 70)))[0], rng.normal(size=(70, 3))
    u = V(3)
    state = inputs @ u
    for _ in range(200):
        state = turn @ state
    least = np.linalg.lstsq(np.linalg.matrix_power(turn, 200) @ inputs, np.ones(70))[1][0]
    assert optimum(minimise(cp.sum_squares(state - 1))) == pytest.approx(least, 1e-6)


@pytest.mark.parametrize("gp", [False, True])
def test_a_constraint_listed_twice_gets_its_whole_dual(gp):
    x = V(pos=True)
    floor = x >= cp.Parameter(pos=True, value=1.0)
    optimum(minimise(x, floor, floor), gp=gp)
    assert floor.dual_value == pytest.approx(1)


def test_a_cone_listed_twice_gets_its_whole_dual():
    y = V(2)
    disc = cp.SOC(cp.Constant(1.0), y)
    optimum(minimise(3 * y[0] + 4 * y[1], disc, disc))
    assert disc.dual_value[0] == pytest.approx(5, 1e-4)


@pytest.mark.parametrize(
    ("attributes", "f", "constraint"),
    [
        ({"PSD": True}, lambda X: -cp.log_det(X), lambda X: cp.trace(X) <= 3),
        ({"NSD": True}, lambda X: cp.square(cp.trace(X) + 1), lambda X: X << -4 * np.eye(2)),
        ({"symmetric": True}, lambda X: cp.lambda_max(X + np.ones((2, 2))), lambda X: X >> np.eye(2)),
        ({"diag": True}, lambda X: cp.sum_squares(X - 1), lambda X: cp.trace(X) >= 9),
        ({"bounds": [0.5, 2]}, lambda X: cp.sum(cp.exp(X)), lambda X: cp.sum(X) >= 5),
    ],
)
def test_perspectives_of_variables_with_attributes(attributes, f, constraint):
    X, s = V((2, 2), **attributes), V(nonneg=True)
    problem = minimise(cp.perspective(f(X), s) + 0.3 * s, s <= 3, s >= 0.5, constraint(X))
    twin = cp.Problem(problem.objective, problem.constraints)
    assert twin.solve(solver="CLARABEL") == pytest.approx(optimum(problem), 1e-5)


def test_the_perspective_of_a_concave_function():
    x, s = V(3), V(nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.perspective(cp.geo_mean(x + 1, approx=False), s)), [x <= 1, s <= 3])
    assert optimum(problem) == pytest.approx(4)


def rounded_covariance():
    return np.cov(0.2 * np.random.default_rng(0).normal(size=(10, 25)).T).round(5)


@pytest.mark.parametrize(
    "limits", [lambda w: [w >= 0], lambda w: [cp.norm1(w) <= 1.6], lambda w: [cp.sum_squares(w) <= 1]]
)
def test_a_rounded_covariance_with_bounded_weights_is_solved_with_a_warning(limits):
    covariance, w = rounded_covariance(), V(25)
    values, vectors = np.linalg.eigh(covariance)
    gains = np.linspace(0, 0.1, 25) @ w
    constraints = [cp.sum(w) == 1, *limits(w)]
    nearest = minimise(cp.sum_squares((vectors * np.sqrt(values.clip(0))).T @ w) - gains, *constraints)
    problem = minimise(cp.quad_form(w, covariance, assume_PSD=True) - gains, *constraints)
    with pytest.warns(UserWarning, match=f"eigenvalue of about {values[0]:.2g}.*by at most") as caught:
        optimum(problem)
    assert caught[0].filename == __file__
    assert problem.solver_stats.extra_stats.fun == pytest.approx(nearest.solve(solver="CLARABEL"), abs=2e-6)


@pytest.mark.parametrize(
    ("objective", "bounds", "message"),
    [
        (lambda w: cp.quad_form(w, cp.psd_wrap(rounded_covariance())), None, "no bounds"),
        (lambda w: -cp.quad_form(w, cp.atoms.affine.wraps.nsd_wrap(-rounded_covariance())), None, "not NSD"),
        (lambda w: cp.quad_form(w[:2], cp.psd_wrap(np.array([[1, 2], [2, 1]]))), [-1, 1], "not convex"),
        (lambda w: cp.quad_form(w[:2], cp.psd_wrap(np.array([[0, 1], [1, 0]]))), [-1, 1], "not convex"),
        (lambda w: cp.quad_form(w[:2], np.diag([1e-11, -1e-11])), [-1, 1], "not convex"),
    ],
)
def test_other_indefinite_matrices_are_refused(objective, bounds, message):
    w = V(25, bounds=bounds)
    with pytest.raises(volcut.ModelError, match=f"quad_form in the objective.*{message}"):
        minimise(objective(w), cp.sum(w) == 1).solve(solver="VOLCUT")


def test_negativity_at_rounding_level_passes_in_silence(algorithm):
    noisy = np.array([[2, 1, 3e-17], [1, 2, -4e-17], [3e-17, -4e-17, 1e-34]])
    x = V(3)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        problem = minimise(cp.quad_form(x, cp.psd_wrap(noisy)), x[0] + x[1] == 2, cp.abs(x[2]) <= 1)
        assert optimum(problem, algorithm=algorithm) == pytest.approx(6, 1e-6)


def test_a_large_sparse_matrix_stays_sparse():
    second = sp.diags_array([1.0, -2.0, 1.0], offsets=[0, 1, 2], shape=(19_998, 20_000))
    singular = sp.csr_array(second.T @ second)
    assert semidefinite_repair(singular) is None
    repair = semidefinite_repair(sp.csr_array(singular - 1e-5 * sp.eye_array(20_000)))
    assert repair.matrix.nnz == singular.nnz and 1e-5 <= repair.shift <= 3e-5


def test_square_roots_keep_small_eigenvalues_and_refuse_negative_ones():
    for matrix in (np.diag([1e20, 1e-20]), np.array([[1, 1 - 2e-14], [1 - 2e-14, 1]])):
        assert square_root(matrix).shape[0] == 2
    assert square_root(np.ones((3, 3))).shape[0] == 1
    for matrix in (np.diag([1, -1e-3]), np.array([[0, 1.0], [1, 1]]), np.array([[1, 2.0], [2, 1]])):
        with pytest.raises(volcut.ModelError, match="not convex"):
            square_root(matrix)


@pytest.mark.parametrize("atom", [cp.quad_over_lin, cp.kl_div])
def test_a_divisor_that_is_fixed_at_zero(atom):
    x, share = cp.Variable(2), cp.Variable(2)
    objective = cp.sum_squares(x - [2, 3]) + atom(x[0], share[0]) + atom(x[1], share[1])
    problem = cp.Problem(cp.Minimize(objective), [share == [1, 0]])
    problem.solve(solver="VOLCUT", time_limit=30)
    alone = minimize_scalar(lambda u: (u - 2) ** 2 + atom(u, 1).value, bounds=(0.1, 3)).fun
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(alone + 9, rel=1e-6)
