"""Course models of ten variables: one solve, and a sweep over a parameter with and without warm starts."""

import time

import cvxpy as cp
import numpy as np

from timing import table, timed

N, POINTS = 10, 20


def markowitz(rng, knob):
    w, F = cp.Variable(N), rng.standard_normal((30, N)) / 5
    return cp.Problem(cp.Maximize(rng.random(N) @ w - knob * cp.quad_form(w, F.T @ F)), [cp.sum(w) == 1, w >= 0])


def lasso(rng, knob):
    x, A = cp.Variable(N), rng.standard_normal((100, N))
    return cp.Problem(
        cp.Minimize(cp.sum_squares(A @ (x - rng.random(N)) + rng.standard_normal(100)) + 10 * knob * cp.norm1(x))
    )


def logistic(rng, knob):
    w = cp.Variable(N)
    return cp.Problem(
        cp.Minimize(cp.sum(cp.logistic((rng.standard_normal((200, N)) + 0.2) @ w)) + knob * cp.sum_squares(w))
    )


def risk_limit(rng, knob):
    w = cp.Variable(N)
    return cp.Problem(
        cp.Maximize(rng.random(N) @ w), [cp.norm(rng.standard_normal((30, N)) @ w) <= 3 + knob, cp.sum(w) == 1]
    )


def tall_fit(rng, knob):
    x, A = cp.Variable(N), rng.standard_normal((50_000, N))
    return cp.Problem(
        cp.Minimize(cp.sum(cp.huber(A @ x - A.sum(axis=1) + rng.standard_t(3, 50_000))) + 1e3 * knob * cp.norm1(x))
    )


def measure(build):
    knob = cp.Parameter(nonneg=True, value=1.0)
    problems = [build(np.random.default_rng(0), knob) for _ in range(4)]
    one, peer = timed(problems[0], "VOLCUT"), timed(problems[1], "CLARABEL")
    sweeps, values = [], []
    for problem, warm_start in zip(problems[2:], (False, True), strict=True):
        start = time.perf_counter()
        for knob.value in np.logspace(-1, 1, POINTS):
            values.append(problem.solve(solver="VOLCUT", warm_start=warm_start))
        sweeps.append(time.perf_counter() - start)
    assert np.allclose(values[:POINTS], values[POINTS:], rtol=2e-6, atol=2e-6)
    return one, peer, *sweeps


def compare(build):
    """The least of five times."""
    one, peer, cold, warm = np.min([measure(build) for _ in range(5)], axis=0)
    return [build.__name__, f"{one:.3f}", f"{peer:.3f}", f"{cold:.2f}", f"{warm:.2f}", f"{warm / cold:.0%}"]


if __name__ == "__main__":
    timed(markowitz(np.random.default_rng(0), 1.0), "VOLCUT")  # loads the libraries
    header = ["model", "VOLCUT s", "Clarabel s", "cold sweep s", "warm sweep s", "warm / cold"]
    table(header, map(compare, (markowitz, lasso, logistic, risk_limit, tall_fit)))
