"""Seconds for each method as the number of variables grows: the basis of the estimates in `auto`.

Usage: python tests/benchmarks/method_choice.py [part of a family's name]
"""

import sys

import cvxpy as cp
import numpy as np

from ordinary_shapes import control, factor_portfolio, lasso, nearest_correlation
from timing import table, timed

LIMIT = 5


def logistic(rng, n, rows):
    A, w = rng.standard_normal((rows, n)), cp.Variable(n)
    A *= np.sign(A @ rng.standard_normal(n) + np.sqrt(n) * rng.standard_normal(rows))[:, None]
    return cp.Problem(cp.Minimize(cp.sum(cp.logistic(-A @ w)) + cp.norm1(w)))


def least_deviation(rng, n, rows):
    return cp.Problem(
        cp.Minimize(cp.norm1(rng.standard_normal((rows, n)) @ cp.Variable(n) - rng.standard_normal(rows)))
    )


def robust_lp(rng, n):
    x = cp.Variable(n)
    cones = [rng.standard_normal(n) @ x + cp.norm(0.3 * rng.standard_normal((5, n)) @ x) <= 1 for _ in range(n)]
    return cp.Problem(cp.Minimize(rng.standard_normal(n) @ x), cones)


def chebyshev(rng, n, rows):
    return cp.Problem(cp.Minimize(cp.norm_inf(rng.standard_normal((rows, n)) @ cp.Variable(n) - rng.random(rows))))


FAMILIES = {
    "portfolio": (lambda rng, n: factor_portfolio(rng, n, 5), (5, 10, 20, 100)),
    "lasso": (lambda rng, n: lasso(rng, n, 3 * n), (5, 10, 20, 100)),
    "robust LP": (robust_lp, (5, 10, 20, 60)),
    "control": (lambda rng, n: control(rng, n // 3, 2), (30, 90, 300)),
    "correlation": (lambda rng, n: nearest_correlation(rng, round((2 * n) ** 0.5)), (6, 10, 21, 55)),
    "logistic, 5 rows a variable": (lambda rng, n: logistic(rng, n, 5 * n), (10, 20, 50, 100)),
    "logistic, 30 rows a variable": (lambda rng, n: logistic(rng, n, 30 * n), (20, 50, 100, 200)),
    "least deviation, 5 rows a variable": (lambda rng, n: least_deviation(rng, n, 5 * n), (10, 50, 100)),
    "least deviation, 30 rows a variable": (lambda rng, n: least_deviation(rng, n, 30 * n), (20, 50, 100, 200)),
    "Chebyshev, 100 rows a variable": (lambda rng, n: chebyshev(rng, n, 100 * n), (20, 100)),
}


def compare(name, build, n):
    cells = []
    for algorithm in ("volumetric", "analytic", "kelley", "auto"):
        problem = build(np.random.default_rng(0), n)
        seconds = timed(problem, "VOLCUT", algorithm=algorithm, time_limit=LIMIT)
        cells.append(f"{seconds:.2f}" if problem.status in ("optimal", "infeasible") else "-")
    return [name, str(n), *cells[:3], problem.solver_stats.extra_stats.algorithm]


if __name__ == "__main__":
    part = [*sys.argv[1:], ""][0]
    cases = [(name, build, n) for name, (build, sizes) in FAMILIES.items() if part in name for n in sizes]
    table(["family", "variables", "volumetric", "analytic", "kelley", "auto takes"], (compare(*case) for case in cases))
