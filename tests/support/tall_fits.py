"""Fits and portfolios on awkward tables. A loss takes a generator, a table, its signal and the weights."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

TABLES = ("plain", "raw units", "dates", "rare indicators", "dependent", "ties", "sparse")


def table(rng, kind, rows, n=8):
    """The features, with an intercept, and a signal of unit size."""
    features = rng.standard_normal((rows, n)) + 0.5 * rng.standard_normal((rows, 1))
    if kind == "ties":
        features = rng.integers(0, 3, (rows, n)).astype(float)
    if kind in ("rare indicators", "sparse"):
        features[:, 3:] = rng.random((rows, n - 3)) < np.geomspace(12 / rows, 0.3, n - 3)
    signal = features[:, 1:] @ rng.standard_normal(n - 1) / np.sqrt(n)
    features[:, 0] = 1.0
    if kind == "raw units":
        features[:, 1:] *= np.logspace(-4, 6, n - 1)
    if kind == "dates":
        features[:, 1] = 2010 + (3 * features[:, 1]).round()
        features[:, 2] = 1.7e9 + 1e6 * features[:, 2]
    if kind == "dependent":
        features[:, 2] = features[:, 3] > 0
        features[:, 3] = 1 - features[:, 2]
        features[:, 4] = 0.0
    return sp.csr_array(features) if kind == "sparse" else features, signal


def _lowest(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def _labels(rng, signal):
    return np.where(signal + rng.logistic(size=len(signal)) > 0, 1.0, -1.0)


def _amounts(rng, signal):
    return (20 * (signal + rng.standard_t(3, len(signal)))).round()


def logistic(rng, X, signal, w):
    return _lowest(cp.mean(cp.logistic(-cp.multiply(_labels(rng, signal), X @ w))))


def sparse_logistic(rng, X, signal, w):
    losses = cp.logistic(X @ w) - cp.multiply(_labels(rng, signal) > 0, X @ w)
    return _lowest(cp.sum(losses) + 20 * cp.norm1(w[1:]), w[-1] >= 0)


def poisson(rng, X, signal, w):
    return _lowest(1e-6 * cp.sum(cp.exp(X @ w) - cp.multiply(rng.poisson(np.exp(1 + signal / 2)), X @ w)))


def multinomial(rng, X, signal, w):
    W = cp.Variable((X.shape[1], 3))
    intercepts = cp.Variable((1, 3))
    chosen = np.eye(3)[(np.outer(signal, [-1, 0, 1]) + rng.gumbel(size=(len(signal), 3))).argmax(axis=1)]
    scores = X @ W + intercepts
    return _lowest(cp.sum(cp.log_sum_exp(scores, axis=1)) - cp.sum(cp.multiply(chosen, scores)))


def huber(rng, X, signal, w):
    return _lowest(cp.sum(cp.huber(X @ w - _amounts(rng, signal), rng.choice([0.1, 20.0]))))


def power_loss(rng, X, signal, w):
    return _lowest(cp.mean(cp.abs(X @ w - signal)) + cp.mean(cp.power(X @ w - _labels(rng, signal), 4)))


def squared_hinge(rng, X, signal, w):
    return _lowest(cp.sum_squares(cp.pos(1 - cp.multiply(_labels(rng, 3 * signal), X @ w))) + cp.sum_squares(w[1:]))


def between_norms(rng, X, signal, w):
    return _lowest(cp.sum(cp.abs(X @ w - _amounts(rng, signal)) ** 1.5))


def median(rng, X, signal, w):
    return _lowest(cp.norm1(X @ w - _amounts(rng, signal)))


def quantile(rng, X, signal, w):
    misses = _amounts(rng, signal) - X @ w
    return _lowest(cp.mean(cp.maximum(0.97 * misses, -0.03 * misses)), w[-2] == w[-1], w[-1] <= 1)


def mostly_exact(rng, X, signal, w):
    exact = X @ (1 / (1 + abs(X).sum(axis=0) / len(signal)))
    return _lowest(cp.norm1(X @ w - exact - (rng.random(len(signal)) < 0.1) * _amounts(rng, signal)))


def hinge_with_slacks(rng, X, signal, w):
    slack = cp.Variable(len(signal))
    margins = cp.multiply(_labels(rng, 3 * signal), X @ w)
    return _lowest(cp.sum(slack) + cp.sum_squares(w[1:]), slack >= 0, margins >= 1 - slack)


def residuals_as_variables(rng, X, signal, w):
    residuals = cp.Variable(len(signal))
    return _lowest(cp.sum(cp.huber(residuals, 10)), residuals == X @ w - _amounts(rng, signal))


def minimax(rng, X, signal, w):
    return _lowest(cp.norm_inf(X @ w - _amounts(rng, signal)))


def worst_tenth(rng, X, signal, w):
    return _lowest(cp.sum_largest(X @ w - _amounts(rng, signal), len(signal) // 10), cp.mean(X @ w) == 1)


def envelope(rng, X, signal, w):
    return _lowest(cp.mean(X @ w), X @ w >= _amounts(rng, signal))


def budget_of_loss(rng, X, signal, w):
    loss = cp.mean(cp.logistic(-cp.multiply(_labels(rng, 3 * signal), X @ w)))
    return _lowest(cp.sum_squares(w), loss <= 0.68)


def budget_of_deviation(rng, X, signal, w):
    amounts = _amounts(rng, 2 * signal)
    return _lowest(cp.norm1(w), cp.norm1(X @ w - amounts) <= 0.97 * np.abs(amounts).sum())


def growth(rng, X, signal, w):
    returns = np.exp(0.1 * rng.standard_t(5, X.shape) + np.linspace(0, 0.004, X.shape[1]))
    return _lowest(-cp.mean(cp.log(returns @ w)), cp.sum(w) == 1, w >= 0, cp.sum_squares(w) <= 0.2)


LOSSES = {
    build.__name__: build
    for build in (
        *(logistic, sparse_logistic, poisson, multinomial, huber, power_loss, median, quantile, mostly_exact),
        *(hinge_with_slacks, residuals_as_variables, minimax, worst_tenth, envelope, budget_of_loss),
        *(budget_of_deviation, growth, squared_hinge, between_norms),
    )
}


def tall_fit(loss, kind, rows, seed=0):
    rng = np.random.default_rng(seed)
    features, signal = table(rng, kind, rows)
    return LOSSES[loss](rng, features, signal, cp.Variable(features.shape[1]))
