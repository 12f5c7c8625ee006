"""Models that can be written over parts or over all rows at once."""

import cvxpy as cp
import numpy as np
import pandas as pd

import volcut
from support.checks import clarabel

N = 4


def rows(count=240, seed=0):
    """An intercept, two features and an indicator; the last column is the response."""
    rng = np.random.default_rng(seed)
    features = np.c_[np.ones(count), rng.standard_normal((count, 2)), rng.random(count) < 0.2]
    return np.c_[features, features @ [1.0, 2.0, -1.0, 0.5] + rng.standard_t(3, count)]


def residuals(part, x):
    return part[:, :-1] @ x - part[:, -1]


def huber(part, x):
    return cp.sum(cp.huber(residuals(part, x)))


def absolute(part, x):
    return cp.norm1(residuals(part, x))


def within(part, both):
    x, width = both
    return [cp.abs(residuals(part, x)) <= width]


class Apart:
    def __init__(self, parts):
        self.parts = parts

    def total(self, build, x):
        return volcut.sum_over(self.parts, build, x)

    def each(self, build, x):
        return [volcut.for_all(self.parts, build, x)]


class Together(Apart):
    def total(self, build, x):
        return sum(build(part, x) for part in self.parts)

    def each(self, build, x):
        return [constraint for part in self.parts for constraint in build(part, x)]


def _least(objective, constraints=()):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def _signs(part):
    return np.sign(part[:, -1] - 1)


def _quantile(part, x):
    return cp.sum(cp.maximum(0.2 * residuals(part, x), -0.8 * residuals(part, x)))


def _identity_link(part, x):
    return cp.sum(part[:, :-1] @ x) - np.abs(part[:, -1]) @ cp.log(part[:, :-1] @ x)


def _softmax(part, weights):
    scores = part[:, :-1] @ weights
    return cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(
        cp.multiply(np.eye(3)[np.digitize(part[:, -1], [0, 2])], scores)
    )


def _tail(part, both):
    return cp.sum(cp.pos(part[:, 1:] @ both[0] - both[1]))


def _in_ellipsoid(part, both):
    return [cp.norm(part[:, 1:3] @ both[0] - cp.reshape(both[1], (1, 2), order="C"), axis=1) <= 1]


def _gaussian(part, precision):
    return cp.trace(part[:, 1:3].T @ part[:, 1:3] @ precision) - len(part) * cp.log_det(precision)


def _models():
    x, t = cp.Variable(N), cp.Variable()
    weights, shape, centre = cp.Variable((N, 3)), cp.Variable((2, 2), PSD=True), cp.Variable(2)
    shares = cp.Variable(N, nonneg=True)
    return {
        "huber": lambda p: _least(p.total(huber, x)),
        "lasso": lambda p: _least(p.total(lambda a, x: cp.sum_squares(residuals(a, x)), x) + 150 * cp.norm1(x)),
        "quantile": lambda p: _least(1e-3 * p.total(_quantile, x), [x >= 0, cp.sum(x) == 3]),
        "logistic_in_ball": lambda p: _least(
            p.total(lambda a, x: cp.sum(cp.logistic(-cp.multiply(_signs(a), a[:, :-1] @ x))), x), [cp.norm(x) <= 1]
        ),
        "log_domain": lambda p: _least(p.total(_identity_link, x)),
        "domain_binds": lambda p: _least(p.total(lambda a, x: cp.sum(cp.power(3 - residuals(a, x), 1.5)), x)),
        "matrix": lambda p: _least(p.total(_softmax, weights) + cp.sum_squares(weights)),
        "symmetric": lambda p: _least(p.total(_gaussian, shape)),
        "cvar_limit": lambda p: cp.Problem(
            cp.Maximize(np.arange(N) @ shares), [cp.sum(shares) == 1, t + p.total(_tail, (shares, t)) / 24 <= 2.5]
        ),
        "maxima": lambda p: _least(p.total(lambda a, x: cp.norm_inf(residuals(a, x)), x)),
        "affine_argument": lambda p: _least(p.total(absolute, cp.hstack([centre, 2 * centre - 1]))),
        "two_sums": lambda p: _least(cp.maximum(p.total(absolute, x), 0.8 * p.total(huber, x))),
        "minimax": lambda p: _least(t, p.each(within, (x, t))),
        "fit_below": lambda p: _least(p.total(huber, x), p.each(lambda a, x: [residuals(a, x) <= 2], x)),
        "steep_constraint": lambda p: _least(
            p.total(huber, x), p.each(lambda a, x: [cp.log(residuals(a, x) + 1) >= -1], x)
        ),
        "ellipsoid": lambda p: cp.Problem(cp.Maximize(cp.log_det(shape)), p.each(_in_ellipsoid, (shape, centre))),
        "equalities": lambda p: _least(
            cp.norm1(x - 1), p.each(lambda a, x: [a[:, 1:3] @ (x[:2] - x[2:]) == a[:, 1], a[:, 2] * x[0] <= 1], x)
        ),
        "matrix_inequality": lambda p: _least(
            cp.trace(shape), p.each(lambda a, s: [s >> a[:, 1:3].T @ a[:, 1:3] / len(a)], shape)
        ),
    }


NAMES = list(_models())


def model(name, writer):
    return _models()[name](writer)


def reference(name, parts):
    solved = clarabel(model(name, Together(parts)))
    assert solved.status == cp.OPTIMAL
    return solved.solution.opt_val


SALES = np.array([1.0, 5, 2, 9])
SHOPS = pd.DataFrame({"shop": np.repeat(list("abcd"), 2), "sold": np.repeat(SALES, 2)})


def by_shop(rows, sales):
    return cp.sum_squares(sales[rows.shop.cat.codes.to_numpy()] - rows.sold.to_numpy())
