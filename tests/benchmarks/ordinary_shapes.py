"""Everyday models of all shapes: VOLCUT's time beside Clarabel's.

Usage: python tests/benchmarks/ordinary_shapes.py [algorithm] [part of a model's name]
"""

import sys

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import many_models
from timing import error, table, timed


def factor_portfolio(rng, assets=1000, factors=20):
    w, loadings = cp.Variable(assets), rng.standard_normal((assets, factors)) / np.sqrt(factors)
    risk = cp.sum_squares(loadings.T @ w) + cp.sum_squares(cp.multiply(rng.uniform(0.2, 1, assets), w))
    return cp.Problem(cp.Maximize(0.1 * rng.standard_normal(assets) @ w - risk), [cp.sum(w) == 1, w >= 0])


def lasso(rng, features=500, rows=1000):
    A, x = rng.standard_normal((rows, features)), cp.Variable(features)
    b = A @ (rng.standard_normal(features) * (rng.random(features) < 0.1)) + rng.standard_normal(rows)
    return cp.Problem(cp.Minimize(cp.sum_squares(A @ x - b) / 2 + 0.05 * np.abs(A.T @ b).max() * cp.norm1(x)))


def control(rng, steps=100, states=8, inputs=3):
    A = np.linalg.qr(np.eye(states) + 0.1 * rng.standard_normal((states, states)))[0]
    B, x, u = (
        0.2 * rng.standard_normal((states, inputs)),
        cp.Variable((steps + 1, states)),
        cp.Variable((steps, inputs)),
    )
    constraints = [x[0] == 3 * rng.standard_normal(states), cp.norm(x[steps]) <= 0.1]
    for t in range(steps):
        constraints += [x[t + 1] == A @ x[t] + B @ u[t], cp.norm(u[t]) <= 1]
    return cp.Problem(cp.Minimize(cp.sum_squares(x) + cp.sum_squares(u)), constraints)


def nearest_correlation(rng, order=20):
    noisy, X = rng.uniform(-1, 1, (order, order)), cp.Variable((order, order), PSD=True)
    return cp.Problem(cp.Minimize(cp.norm(X - (noisy + noisy.T) / 2, "fro")), [cp.diag(X) == 1])


def sparse_lp(rng, variables=20_000, rows=5000):
    """Packing, with three entries in each column, in rows near to each other."""
    where = (np.repeat(np.arange(variables) * rows // variables, 3) + rng.integers(50, size=3 * variables)) % rows
    A = sp.csr_array((rng.uniform(0.1, 1, 3 * variables), (where, np.repeat(np.arange(variables), 3))))
    x = cp.Variable(variables, nonneg=True)
    return cp.Problem(cp.Maximize(rng.random(variables) @ x), [A @ x <= 1, x <= 1])


MODELS = {build.__name__: build for build in (factor_portfolio, lasso, control, nearest_correlation, sparse_lp)}
MODELS |= {
    name: lambda rng, build=build, size=size: build(rng, size) for name, (build, size) in many_models.MODELS.items()
}


def compare(name, algorithm, ratios):
    """A ratio counts only if both solvers say `optimal`."""
    ours, theirs = (MODELS[name](np.random.default_rng(0)) for _ in range(2))
    seconds, peer = timed(ours, "VOLCUT", algorithm=algorithm, time_limit=20), timed(theirs, "CLARABEL", time_limit=20)
    if ours.status == theirs.status == "optimal":
        ratios.append(seconds / peer)
    figures = [f"{error(ours.value, theirs.value):.0e}", f"{seconds:.2f}", f"{peer:.2f}", f"{seconds / peer:.1f}"]
    return [name, ours.solver_stats.extra_stats.algorithm, ours.status, theirs.status, *figures]


if __name__ == "__main__":
    algorithm, part = [*sys.argv[1:], "", ""][:2]
    header = ["model", "method", "status", "Clarabel's status", "error", "VOLCUT s", "Clarabel s", "ratio"]
    ratios = []
    table(header, (compare(name, algorithm or "auto", ratios) for name in MODELS if part in name))
    print(f"{len(ratios)} ratios: geometric mean {np.exp(np.log(ratios).mean()):.1f}, largest {max(ratios):.1f}")
