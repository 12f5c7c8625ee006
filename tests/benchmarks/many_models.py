"""Everyday models from many fields, several in raw units. Each builder takes a generator and a size."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

MODELS = {}


def sized(*sizes):
    def register(build):
        MODELS.update({f"{build.__name__} {size}": (build, size) for size in sizes})
        return build

    return register


def lowest(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def table(rng, rows, n):
    """An intercept, a year, amounts of money, rare indicators and correlated measurements."""
    numbers = (rng.standard_normal((rows, n)) + rng.standard_normal((rows, 1))) * np.logspace(-1, 2, n)
    numbers[:, 0] = 1.0
    numbers[:, 1] = rng.integers(1990, 2025, rows)
    numbers[:, 2] = rng.lognormal(10, 1, rows).round()
    numbers[:, 3::3] = rng.random((rows, n))[:, 3::3] < 0.1
    signal = (numbers - numbers.mean(axis=0)) / (numbers.std(axis=0) + 1e-9) @ rng.standard_normal(n)
    return numbers, signal / signal.std()


@sized(5, 20, 100, 600)
def markowitz(rng, n):
    returns = 0.01 * (rng.standard_normal((3 * n, n)) + rng.standard_normal((3 * n, 1))) + 5e-4 * rng.random(n)
    w = cp.Variable(n, nonneg=True)
    return lowest(cp.quad_form(w, np.cov(returns.T)) - 0.05 * returns.mean(axis=0) @ w, cp.sum(w) == 1)


@sized(5, 20, 200)
def risk_limit(rng, n):
    returns = 0.01 * (rng.standard_normal((3 * n, n)) + rng.standard_normal((3 * n, 1)))
    w, covariance = cp.Variable(n, nonneg=True), np.cov(returns.T)
    return lowest(-1e-3 * rng.random(n) @ w, cp.sum(w) == 1, cp.quad_form(w, covariance) <= 1.1 * covariance.mean())


@sized((100, 10), (3000, 10), (20_000, 10), (300, 50), (3000, 50), (20_000, 50), (3000, 150))
def least_deviation(rng, size):
    features, signal = table(rng, *size)
    return lowest(cp.norm1(features @ cp.Variable(size[1]) - 1e3 * (signal + rng.standard_t(3, size[0]))))


@sized((100, 10), (3000, 10), (300, 50), (3000, 50), (20_000, 50), (3000, 150))
def logistic(rng, size):
    features, signal = table(rng, *size)
    w, labels = cp.Variable(size[1]), np.sign(signal + rng.logistic(size=size[0]))
    return lowest(cp.mean(cp.logistic(-cp.multiply(labels, features @ w))) + 1e-3 * cp.norm1(w))


@sized((500, 20), (5000, 20), (1000, 200))
def support_vectors(rng, size):
    features = rng.standard_normal(size)
    w, labels = cp.Variable(size[1]), np.sign(features[:, 0] + rng.standard_normal(size[0]))
    slack = cp.Variable(size[0], nonneg=True)
    return lowest(cp.sum(slack) + cp.sum_squares(w), cp.multiply(labels, features @ w) >= 1 - slack)


@sized((200, 10), (1000, 100), (100, 2000))
def lasso(rng, size):
    features, w = rng.standard_normal(size), cp.Variable(size[1])
    return lowest(
        cp.sum_squares(features @ w - features[:, :5].sum(axis=1) - rng.standard_normal(size[0])) + 20 * cp.norm1(w)
    )


@sized(10, 60)
def robust_program(rng, n):
    x = cp.Variable(n)
    rows = [rng.standard_normal(n) @ x + cp.norm(0.1 * rng.standard_normal((n // 2, n)) @ x) <= 1 for _ in range(2 * n)]
    return lowest(rng.standard_normal(n) @ x, *rows)


@sized(10, 100)
def predictive_control(rng, steps):
    dynamics, inputs = np.eye(8) + 0.05 * rng.standard_normal((8, 8)), rng.standard_normal((8, 3))
    x, u = cp.Variable((8, steps + 1)), cp.Variable((3, steps))
    cost = sum(cp.sum_squares(x[:, k + 1]) + cp.sum_squares(u[:, k]) for k in range(steps))
    motion = [x[:, k + 1] == dynamics @ x[:, k] + inputs @ u[:, k] for k in range(steps)]
    return lowest(cost, *motion, cp.abs(u) <= 1, x[:, 0] == 5 * rng.standard_normal(8))


@sized(10, 100)
def transport(rng, n):
    flow, supply = cp.Variable((n, n), nonneg=True), rng.integers(100, 9000, n)
    cost = cp.sum(cp.multiply(rng.integers(1, 20, (n, n)), flow))
    return lowest(cost, cp.sum(flow, axis=1) == supply, cp.sum(flow, axis=0) == rng.permutation(supply))


@sized(60)
def entropic_transport(rng, n):
    flow = cp.Variable((n, n))
    cost = cp.sum(cp.multiply(rng.random((n, n)), flow)) - 0.05 * cp.sum(cp.entr(flow))
    return lowest(cost, cp.sum(flow, axis=1) == 1 / n, cp.sum(flow, axis=0) == 1 / n)


@sized((50, 100), (300, 600))
def dense_program(rng, size):
    rows, x = rng.random(size), cp.Variable(size[1], nonneg=True)
    return lowest(rng.random(size[1]) @ x, rows @ x == rows @ rng.random(size[1]))


@sized(300, 1500)
def sparse_program(rng, m):
    rows, x = sp.random_array((m, 2 * m), density=5 / m, rng=rng, format="csr"), cp.Variable(2 * m, nonneg=True)
    return lowest(rng.random(2 * m) @ x, rows @ x == rows @ rng.random(2 * m))


@sized(5000)
def network_flow(rng, n):
    heads = np.r_[np.arange(n), rng.integers(n, size=3 * n)]
    tails = (heads + np.r_[np.ones(n, int), rng.integers(2, 30, 3 * n)]) % n
    incidence = sp.csr_array((np.repeat([1.0, -1.0], 4 * n), (np.r_[heads, tails], np.tile(np.arange(4 * n), 2))))
    flow = cp.Variable(4 * n, bounds=[0, 10])
    return lowest(rng.integers(1, 50, 4 * n) @ flow, incidence @ flow == incidence @ rng.integers(0, 10, 4 * n))


@sized(20, 500)
def network_utility(rng, n):
    routes, rates = (rng.random((n // 2, n)) < 4 / n) + np.eye(n // 2)[:, np.arange(n) // 2], cp.Variable(n)
    return lowest(-cp.sum(cp.log(rates)), routes @ rates <= 1e6 * rng.uniform(1, 100, n // 2))


@sized(200)
def dispatch(rng, n):
    power = cp.Variable(n, bounds=[rng.uniform(10, 50, n), rng.uniform(200, 900, n)])
    return lowest(1e-3 * rng.random(n) @ cp.power(power, 2.5) + 20 * rng.random(n) @ power, cp.sum(power) == 250 * n)


@sized(8, 100)
def production(rng, n):
    x = cp.Variable(n)
    return lowest(-cp.geo_mean(x), rng.random((n // 2, n)) @ x <= 1e4, cp.pnorm(x, 3) <= 2e4 / n**0.6)


@sized(60)
def denoising(rng, n):
    picture = cp.Variable((n, n))
    noisy = 255 * (np.add.outer(np.arange(n), np.arange(n)) > n) + 30 * rng.standard_normal((n, n))
    return lowest(cp.sum_squares(picture - noisy) + 50 * cp.tv(picture))


@sized(3000)
def isotonic(rng, n):
    x = cp.Variable(n)
    return lowest(
        cp.sum_squares(x - (1e5 + 10 * np.arange(n) + 500 * rng.standard_normal(n)).round(-2)), cp.diff(x) >= 0
    )


@sized(6, 40)
def max_cut(rng, n):
    edges, matrix = np.triu(rng.random((n, n)) < 0.4, 1), cp.Variable((n, n), PSD=True)
    return lowest(cp.trace((edges + edges.T) @ matrix), cp.diag(matrix) == 1)


@sized(12, 40)
def bisection_dual(rng, n):
    """Its optimum is not attained."""
    edges = np.triu(rng.random((n, n)) < 0.4, 1) * 1.0
    laplacian, y, s = np.diag((edges + edges.T).sum(axis=1)) - edges - edges.T, cp.Variable(n), cp.Variable()
    return lowest(-cp.sum(y), laplacian / 4 - cp.diag(y) - s * np.ones((n, n)) >> 0)


@sized(4, 20)
def lyapunov(rng, n):
    matrix, systems = cp.Variable((n, n), symmetric=True), 0.3 * rng.standard_normal((3, n, n)) / n**0.5 - np.eye(n)
    return lowest(
        cp.lambda_max(matrix), matrix >> np.eye(n), *(a.T @ matrix + matrix @ a << -np.eye(n) for a in systems)
    )


@sized(100)
def experiment_design(rng, n):
    tests, shares = rng.standard_normal((8, n)), cp.Variable(n, nonneg=True)
    return lowest(-cp.log_det(tests @ cp.diag(shares) @ tests.T), cp.sum(shares) == 1)


@sized(300)
def covering_ellipsoid(rng, count):
    points, shape, centre = (
        100 * rng.standard_normal((count, 4)) + 500,
        cp.Variable((4, 4), PSD=True),
        cp.Variable((1, 4)),
    )
    return lowest(-cp.log_det(shape), cp.norm(points @ shape + centre, axis=1) <= 1)


@sized(500)
def multinomial(rng, rows):
    features, w = rng.standard_normal((rows, 20)), cp.Variable((20, 5))
    chosen = np.eye(5)[(features[:, :5] + rng.gumbel(size=(rows, 5))).argmax(axis=1)]
    return lowest(cp.sum(cp.log_sum_exp(features @ w, axis=1)) - cp.sum(cp.multiply(chosen, features @ w)))


@sized((2000, 30), (20_000, 100))
def chebyshev(rng, size):
    grid = np.linspace(-1, 1, size[0])
    return lowest(
        cp.norm_inf(np.polynomial.chebyshev.chebvander(grid, size[1] - 1) @ cp.Variable(size[1]) - np.abs(grid))
    )


@sized((1000, 50))
def value_at_risk(rng, size):
    returns, w = 0.01 * rng.standard_t(4, size), cp.Variable(size[1], nonneg=True)
    return lowest(cp.cvar(-returns @ w, 0.95), cp.sum(w) == 1, cp.sum_largest(w, 5) <= 0.2)
