"""An exact D-optimal design: where to spend 7 runs of an experiment, to fit a quadratic surface in two factors.

The information matrix is the sum of vvᵀ over the runs, and its determinant measures how well they fix the six
coefficients. The relaxation spreads fractions of a run over all nine settings, and rounding those breaks the budget.
"""

from itertools import combinations_with_replacement, product

import cvxpy as cp
import numpy as np

import volcut  # noqa: F401  (importing it registers the solver)

BUDGET = 7
SETTINGS = list(product([-1, 0, 1], repeat=2))
V = np.array([[1, s, t, s * t, s * s, t * t] for s, t in SETTINGS], dtype=float)


def design(integer):
    runs = cp.Variable(len(V), integer=integer, nonneg=True)
    problem = cp.Problem(cp.Maximize(cp.log_det(V.T @ cp.diag(runs) @ V)), [cp.sum(runs) == BUDGET])
    problem.solve(solver="VOLCUT")
    return problem.value, runs.value


bound, shares = design(integer=False)
value, runs = design(integer=True)
print(f"relaxation: log det {bound:.4f}, with runs\n{shares.reshape(3, 3).round(2)}")
print(f"rounded, they are {shares.round().sum():.0f} runs instead of {BUDGET}")
print(f"whole runs: log det {value:.4f}, with runs\n{runs.reshape(3, 3).astype(int)}")

every = V[np.array(list(combinations_with_replacement(range(len(V)), BUDGET)))]
best = np.log(np.linalg.det(every.transpose(0, 2, 1) @ every).max())
assert runs.sum() == BUDGET != shares.round().sum() and abs(value - best) < 1e-5 and value < bound
