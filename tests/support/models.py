"""Small models of every kind. Each builder takes a random generator and returns a new problem."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

ORDINARY, HARD = {}, {}


def ordinary(build):
    ORDINARY[build.__name__] = build
    return build


def hard(optimum):
    """A model whose optimum or status is known in closed form."""

    def register(build):
        HARD[build.__name__] = (build, optimum)
        return build

    return register


def minimise(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def maximise(objective, *constraints):
    return cp.Problem(cp.Maximize(objective), list(constraints))


def symmetric(rng, order):
    matrix = rng.standard_normal((order, order))
    return matrix + matrix.T


@ordinary
def linear_program(rng):
    x, A = cp.Variable(8), rng.random((5, 8))
    return maximise(rng.random(8) @ x, A @ x <= 1, x >= 0, x[0] + x[1] == 0.1)


@ordinary
def tall_linear_program(rng):
    x = cp.Variable(5)
    return minimise(rng.standard_normal(5) @ x, rng.standard_normal((3000, 5)) @ x <= 1 + rng.random(3000))


@ordinary
def transport(rng):
    X = cp.Variable((3, 4), nonneg=True)
    return minimise(cp.sum(cp.multiply(rng.random((3, 4)), X)), cp.sum(X, axis=0) == 3, cp.sum(X, axis=1) == 4)


@ordinary
def markowitz(rng):
    w, F = cp.Variable(6), rng.standard_normal((9, 6))
    return maximise(rng.random(6) @ w - cp.quad_form(w, F.T @ F), cp.sum(w) == 1, w >= 0)


@ordinary
def risk_limit(rng):
    w, F = cp.Variable(6), rng.standard_normal((9, 6))
    return maximise(rng.random(6) @ w, cp.quad_form(w, F.T @ F) <= 3, cp.sum(w) == 1, cp.norm1(w) <= 1.5)


@ordinary
def lasso(rng):
    x = cp.Variable(6)
    return minimise(cp.sum_squares(rng.standard_normal((900, 6)) @ x - rng.standard_normal(900)) + 30 * cp.norm1(x))


@ordinary
def multinomial_logistic(rng):
    W, features, labels = (cp.Variable((3, 3)), rng.standard_normal((60, 3)), np.eye(3)[rng.integers(3, size=60)])
    scores = features @ W
    return minimise(cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(labels, scores)))


@ordinary
def kelly_betting(rng):
    b = cp.Variable(4)
    return maximise(cp.sum(cp.log(2 * rng.random((40, 4)) @ b)) / 40, cp.sum(b) == 1, b >= 0)


@ordinary
def maximum_entropy(rng):
    p, A = cp.Variable(7), rng.standard_normal((2, 7))
    return maximise(cp.sum(cp.entr(p)), cp.sum(p) == 1, A @ p == A @ rng.dirichlet(np.ones(7)))


@ordinary
def analytic_centre(rng):
    x = cp.Variable(3)
    return minimise(-cp.sum(cp.log(rng.random(12) - rng.standard_normal((12, 3)) @ (x - 3))))


@ordinary
def enclosing_ball(rng):
    centre, radius = cp.Variable((1, 3)), cp.Variable()
    return minimise(radius, cp.norm(rng.standard_normal((300, 3)) - centre, axis=1) <= radius)


@ordinary
def constraints_in_a_loop(rng):
    x = cp.Variable(4)
    cones = [cp.norm(rng.standard_normal((3, 4)) @ x + 0.1) <= 2 + 0.1 * x[k % 4] for k in range(20)]
    return minimise(rng.standard_normal(4) @ x, *cones)


@ordinary
def control(rng):
    x, u, A = cp.Variable((6, 2)), cp.Variable(5), np.array([[1, 1], [0, 1.0]])
    dynamics = [x[t + 1] == A @ x[t] + u[t] * np.array([0.5, 1]) for t in range(5)]
    return minimise(cp.sum_squares(x) + cp.norm1(u), x[0] == [3, 0], cp.abs(u) <= 0.8, *dynamics)


@ordinary
def second_order_cones(rng):
    X, t = cp.Variable((2, 5)), cp.Variable(2)
    return minimise(cp.sum(t) + 0.3 * cp.sum(X), cp.SOC(t, X - rng.random((2, 5)), axis=1), cp.SOC(np.ones(5), X))


@ordinary
def exponential_cones(rng):
    x, z = cp.Variable((2, 2)), cp.Variable((2, 2))
    return minimise(
        cp.sum(z) - cp.sum(cp.multiply(1 + rng.random((2, 2)), x)), cp.ExpCone(x, 1 + rng.random((2, 2)), z)
    )


@ordinary
def power_cones(rng):
    W, z, alpha = cp.Variable((3, 2)), cp.Variable(2), rng.dirichlet(np.ones(3), 2).T
    three = cp.PowCone3D(W[0], W[1], 2 * z - 0.5, [0.3, 0.8])
    return maximise(cp.sum(z), cp.PowConeND(W, z, alpha), three, cp.sum(W) <= 3, z <= 0.6)


@ordinary
def signed_constraint_classes(rng):
    x = cp.Variable(3)
    return minimise(cp.sum_squares(x - [1, 2, 3]), cp.Zero(x[0] + x[1]), cp.NonNeg(1 - cp.abs(x[1:])))


@ordinary
def max_cut_relaxation(rng):
    X = cp.Variable((4, 4), PSD=True)
    return maximise(cp.trace(symmetric(rng, 4) @ X), cp.diag(X) == 1)


@ordinary
def lyapunov(rng):
    P, A = cp.Variable((3, 3), symmetric=True), rng.standard_normal((3, 3)) - 3 * np.eye(3)
    return minimise(cp.trace(P), A.T @ P + P @ A << -np.eye(3), P >> 0)


@ordinary
def unsymmetric_matrix_inequality(rng):
    X = cp.Variable((2, 2))
    return minimise(cp.sum_squares(X - rng.standard_normal((2, 2)) + 1), X >> 0)


@ordinary
def eigenvalue_implies_symmetry(rng):
    X = cp.Variable((2, 2))
    return minimise(cp.lambda_max(X) + cp.sum_squares(X - rng.standard_normal((2, 2))))


@ordinary
def covariance_selection(rng):
    S, data = cp.Variable((3, 3), symmetric=True), rng.standard_normal((9, 3))
    return maximise(cp.log_det(S) - cp.trace(data.T @ data / 9 @ S) - 0.1 * cp.sum(cp.abs(S)))


@ordinary
def experiment_design(rng):
    w, V = cp.Variable(6), rng.standard_normal((3, 6))
    information = V @ cp.diag(w) @ V.T
    return minimise(cp.tr_inv(information) + cp.matrix_frac(np.ones(3), information), cp.sum(w) == 1, w >= 0)


@ordinary
def matrix_completion(rng):
    X = cp.Variable((3, 3))
    return minimise(cp.normNuc(X) + cp.sigma_max(X), cp.diag(X) == rng.random(3), X[0, 1] == 2, X[2, 0] == -1)


@ordinary
def attributes(rng):
    D, N = cp.Variable((3, 3), diag=True), cp.Variable((2, 2), NSD=True)
    S = cp.Variable((3, 3), sparsity=([0, 1, 2], [2, 0, 1]))
    b, n = cp.Variable(3, bounds=[np.array([0.5, -np.inf, -1]), 0.7]), cp.Variable(2, nonpos=True)
    fit = cp.sum_squares(D + S - rng.standard_normal((3, 3))) + cp.sum_squares(N - symmetric(rng, 2))
    return minimise(fit + cp.norm(b - [0, 1, -2]) + cp.norm(n - [1, -1]), cp.trace(D) == 1)


@ordinary
def running_maximum(rng):
    x = cp.Variable(4)
    return minimise(cp.sum(cp.cummax(cp.abs(x))) + 3 * cp.sum_squares(x - rng.standard_normal(4)))


@ordinary
def perspective(rng):
    x, s = cp.Variable(2), cp.Variable(nonneg=True)
    return minimise(cp.perspective(cp.sum_squares(x) + 1, s), cp.sum(x) >= 1, s <= 0.5)


@ordinary
def indicator_and_support(rng):
    x, y = cp.Variable(2), cp.Variable(2)
    support = cp.suppfunc(y, [cp.norm(y) <= 1, y[0] <= 0.5])
    return minimise(support(x) + cp.sum_squares(x - 2) + cp.transforms.indicator([x[1] <= 1]))


@ordinary
def composite_atoms(rng):
    x = cp.Variable(4)
    fit = cp.tv(x) + cp.std(x) + cp.ptp(x) + cp.cvar(x, 0.5) + cp.inv_prod(x[:2]) - cp.sum(cp.log_normcdf(x))
    return minimise(fit + cp.loggamma(x[2]) + cp.sum_squares(x - 2 * rng.random(4)))


@hard(0.0)
def optimum_far_from_zero():
    return minimise(cp.norm1(cp.Variable(3) - np.array([1e7, -3e6, 2.0])))


@hard(0.0)
def far_optimum_behind_a_gentle_slope():
    return minimise(cp.square(cp.Variable() / 1e9 - 1))


@hard(2e7)
def feasible_set_far_from_zero():
    x = cp.Variable(2)
    return minimise(cp.sum(x), cp.norm(x - 1e7 - np.sqrt(0.5)) <= 1)


@hard(-2.0)
def tiny_constraint_scale():
    x = cp.Variable(2)
    return minimise(cp.sum(x), 1e-5 * cp.sum_squares(x) <= 2e-5)


@hard(-2e7)
def huge_objective_scale():
    x = cp.Variable(2)
    return minimise(1e7 * cp.sum(x), 1e7 * cp.sum_squares(x) <= 2e7)


@hard(1.0)
def mixed_variable_scales():
    x = cp.Variable(2)
    return minimise(cp.square(1e5 * x[0] - 1) + cp.square(1e-7 * x[1] - 1) + 1, 1e5 * x[0] + 1e-7 * x[1] <= 3)


@hard(2 / 3)
def redundant_equalities():
    x = cp.Variable(3)
    return minimise(2 * cp.sum_squares(x), cp.sum(x) == 1, 2 * cp.sum(x) == 2, x[0] == x[1], 0 * x[2] == 0)


@hard("infeasible")
def inconsistent_equalities():
    x = cp.Variable(3)
    return minimise(cp.norm(x), cp.sum(x) == 1, 2 * cp.sum(x) == 2.001)


@hard(0.5)
def equality_as_two_inequalities():
    x = cp.Variable(2)
    return minimise(cp.sum_squares(x), cp.sum(x) >= 1, cp.sum(x) <= 1)


@hard(3.0)
def equality_as_a_norm():
    x = cp.Variable(3)
    return minimise(cp.sum_squares(x), cp.norm(x[:2] - 1) <= 0, cp.abs(x[2] - x[0]) <= 0)


@hard(1.0)
def bounds_and_equality_leave_one_point():
    x = cp.Variable(3, nonneg=True)
    return minimise(cp.norm(x - [1, 0, 2]), x[0] + x[1] == 0)


@hard(2.0)
def singular_semidefinite_set():
    X = cp.Variable((2, 2), PSD=True)
    return minimise(cp.abs(X[1, 1] + 2), X[0, 0] == 0)


@hard(0.3)
def bounds_cross_by_rounding():
    x = cp.Variable()
    return minimise(x, x >= 0.1 + 0.2, x <= 0.3)


@hard(0.0)
def optimal_line():
    x = cp.Variable(3)
    return minimise(cp.abs(x[0] - x[1] - 5) + cp.square(cp.sum(x) - 1))


@hard(1.0)
def optimal_half_line():
    x = cp.Variable(2)
    return minimise(cp.maximum(x[0] + x[1], 1), x[0] >= 3)


@hard(1.0)
def objective_constant_on_the_equalities():
    x = cp.Variable(4)
    return minimise(np.array([0.1, 0.7, 0.3, 0.9]) @ x, np.array([0.3, 2.1, 0.9, 2.7]) @ x == 3)


@hard(2.0)
def rank_deficient_least_squares():
    A = np.array([[1, 2, 3.0], [1, 2, 3], [0.1, 0.7, 0.8]])
    return minimise(cp.sum_squares(A @ cp.Variable(3) - [1, 3, 5]))


@hard(0.0)
def infimum_not_attained():
    x = cp.Variable(2)
    return minimise(cp.exp(x[0]) + cp.inv_pos(x[1]))


@hard(0.0)
def optimal_ray_of_a_divergence():
    x = cp.Variable(2)
    return minimise(cp.kl_div(x[0] + 1, 2 * x[1] - x[0] + 3))


@hard(1.0)
def steep_constraint_at_the_edge_of_its_domain():
    x = cp.Variable(2)
    return minimise(x[0] + x[1], cp.log(x[0] + x[1] - 1 + 1e-3) >= np.log(1e-3), cp.abs(x[0] - 3) <= 1)


@hard(101.0)
def start_outside_the_domain():
    x = cp.Variable(2)
    return minimise(cp.sum(x) - cp.log(cp.sum(x) - 100) + cp.abs(x[0]))


@hard(0.0)
def optimum_on_the_edge_of_the_domain():
    x = cp.Variable(2)
    edge = x[0] + 3 * x[1] - 1
    return minimise(edge**1.5 + edge + cp.square(x[0] - 0.3))


@hard(-1.0)
def infinite_slope_at_a_fixed_variable():
    x = cp.Variable(2)
    return minimise(-cp.sum(cp.sqrt(x)) - cp.entr(x[0]), x[0] == 0, x[1] <= 1)


@hard(2.0)
def overflow_in_exp():
    x = cp.Variable()
    return minimise(cp.exp(1000 * (x - 2)) + cp.exp(-1000 * (x - 2)))


@hard(np.log(3) / 500)
def overflow_in_a_constraint():
    x = cp.Variable(2)
    return maximise(x[0], cp.exp(500 * x[0]) + cp.exp(cp.square(x[1] - 40)) <= 4)


@hard(-1.0)
def infinite_bounds():
    x = cp.Variable(2, bounds=[-np.inf, np.inf])
    return minimise(x[0] + cp.abs(x[1]), x >= [-1, -np.inf], x <= np.inf, cp.norm(x) <= np.inf, cp.sum(x) <= 1e30)


@hard("infeasible")
def bound_of_minus_infinity():
    x = cp.Variable(2)
    return minimise(cp.norm(x), x <= [1, -np.inf])


@hard(0.0)
def no_objective():
    x = cp.Variable(3)
    return minimise(0, cp.norm(x - 50) <= 0.01, x[0] >= x[1])


@hard(5.0)
def everything_fixed():
    x = cp.Variable(2)
    return minimise(cp.norm(x), x == [3, 4], cp.sum(x) <= 7)


@hard(5.0)
def everything_fixed_by_equalities():
    x = cp.Variable(2)
    return minimise(cp.norm(x), cp.sum(x) == 7, x[1] - x[0] == 1, cp.sum_squares(x) <= 25)


@hard("infeasible")
def fixed_outside_a_constraint():
    x = cp.Variable(2)
    return minimise(x[0], x == [3, 4], cp.norm(x) <= 4.9)


@hard(3.0)
def no_variables():
    return minimise(3, cp.Constant(1) <= 2)


@hard("infeasible")
def crossed_bounds():
    x = cp.Variable(2, nonneg=True)
    return minimise(cp.norm(x), x[1] <= -1)


@hard("infeasible")
def disjoint_balls():
    x = cp.Variable(3)
    return minimise(cp.sum_squares(x), cp.norm(x - 1000) <= 1, cp.norm(x - 1001.2) <= 1)


@hard("infeasible")
def empty_domain():
    x = cp.Variable(2)
    return maximise(cp.log(x[0] - x[1]), x[0] + 1 <= x[1])


@hard("unbounded")
def unbounded_beside_a_parabola():
    x = cp.Variable(3)
    return minimise(x[0] + cp.square(x[1] - x[2] - 1))


@hard("unbounded")
def unbounded_in_a_cone():
    x, t = cp.Variable(3), cp.Variable()
    return minimise(t - 2 * x[0], cp.norm(x) <= t + 1, x[1] == x[2] + 3)


@hard("unbounded")
def unbounded_semidefinite():
    X = cp.Variable((3, 3), PSD=True)
    return maximise(X[0, 1], X[0, 0] - X[1, 1] == 1)


@hard("unbounded")
def unbounded_with_a_gentle_slope():
    return minimise(1e-9 * cp.Variable())


@hard("unbounded_inaccurate")
def unbounded_on_no_ray():
    return maximise(cp.log(cp.Variable()))


@hard(-2.5e8)
def nearly_unbounded():
    x = cp.Variable()
    return minimise(1e-9 * cp.square(x) - x)


@hard(1.5)
def sparse_data():
    x = cp.Variable(3)
    return minimise(cp.norm1(sp.eye_array(3).tocsc() @ x - 1), sp.csr_matrix(np.ones((1, 3))) @ x <= 1.5)


def random_model(rng):
    """A feasible, bounded DCP model from a random choice of atoms."""
    n = int(rng.integers(2, 7))
    x, inner = cp.Variable(n), rng.standard_normal(n)

    def affine(rows):
        return rng.standard_normal((rows, n)) @ (x - inner) + rng.uniform(0.5, 1.5, rows)

    def pencil():
        return sum((x[k] - inner[k]) * symmetric(rng, 3) for k in range(n)) + np.eye(3)

    convex = [
        lambda: cp.norm(affine(4), rng.choice([1, 2, 3, np.inf])),
        lambda: cp.sum_squares(affine(3)),
        lambda: cp.sum(cp.huber(affine(5))),
        lambda: cp.sum(cp.pos(affine(5))),
        lambda: cp.log_sum_exp(affine(4)),
        lambda: cp.sum(cp.logistic(affine(4))),
        lambda: cp.sum(cp.exp(affine(2))),
        lambda: -cp.sum(cp.log(affine(3))),
        lambda: -cp.sum(cp.entr(affine(3))),
        lambda: -cp.sum(cp.sqrt(affine(2))),
        lambda: -cp.geo_mean(affine(3)),
        lambda: cp.sum(cp.inv_pos(affine(2))),
        lambda: cp.sum(cp.kl_div(affine(2), affine(2))),
        lambda: cp.quad_over_lin(affine(3), affine(1)),
        lambda: cp.sum_largest(cp.abs(affine(5)), 2),
        lambda: cp.square(cp.max(cp.abs(affine(3)))),
        lambda: cp.lambda_max(pencil()),
        lambda: -cp.log_det(pencil()),
        lambda: rng.standard_normal(n) @ x,
    ]
    terms = [convex[k]() for k in rng.integers(len(convex), size=6)]
    x.value = inner
    constraints = [term <= term.value + rng.uniform(0.1, 2) for term in terms[3 : 3 + rng.integers(4)]]
    x.value = None
    extras = [
        affine(4) >= 0,
        rng.standard_normal(n) @ (x - inner) == 0,
        pencil() >> 0,
        cp.SOC(affine(1) + 3, affine(3)),
    ]
    constraints += [extra for extra in extras if rng.random() < 0.35]
    objective = sum(rng.uniform(0.1, 3) * term for term in terms[: 1 + rng.integers(3)])
    return minimise(objective, cp.norm_inf(x - inner) <= 10 ** rng.uniform(0, 2), *constraints)
