"""Best-subset regression: the least-squares fit that uses at most 3 of 12 correlated features.

A switch for each feature holds its coefficient at zero while it is off. Taking the best feature one at a time, as
forward selection does, picks a decoy first and never recovers.
"""

from itertools import combinations

import cvxpy as cp
import numpy as np

import volcut  # noqa: F401  (importing it registers the solver)

ROWS, FEATURES, CHOSEN = 2000, 12, 3
LARGEST = 5.0  # no coefficient of a good fit comes near this
rng = np.random.default_rng(0)
A = rng.standard_normal((ROWS, FEATURES)) + 0.5 * rng.standard_normal((ROWS, 1))
A[:, 0] = 0.5 * (A[:, 3] + A[:, 7] + A[:, 10]) + 0.5 * A[:, 0]  # the decoy
b = A[:, [3, 7, 10]] @ [1.0, 1.2, 0.8] + rng.standard_normal(ROWS)

weights, used = cp.Variable(FEATURES), cp.Variable(FEATURES, boolean=True)
constraints = [cp.abs(weights) <= LARGEST * used, cp.sum(used) <= CHOSEN]
problem = cp.Problem(cp.Minimize(cp.sum_squares(A @ weights - b) / ROWS), constraints)
problem.solve(solver="VOLCUT")
result = problem.solver_stats.extra_stats
subset = np.flatnonzero(used.value).tolist()
print(f"features {subset}: error {problem.value:.6f}, bound {result.lower_bound:.6f}, {result.nodes} nodes")


def error(features):
    return np.linalg.lstsq(A[:, features], b, rcond=None)[1][0] / ROWS


forward = []
for _ in range(CHOSEN):
    forward = min((sorted([*forward, new]) for new in range(FEATURES) if new not in forward), key=error)
print(f"forward selection takes {forward}: error {error(forward):.6f}")

best = min(map(list, combinations(range(FEATURES), CHOSEN)), key=error)
assert subset == best and np.isclose(problem.value, error(best), rtol=1e-5) and error(forward) > 1.1 * error(best)
