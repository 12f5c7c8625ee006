"""The semidefinite relaxation of maximum cut on a random graph, rounded by random hyperplanes.

The relaxation bounds every cut from above, so it also says how far from the best the rounded cut can be.
"""

import cvxpy as cp
import numpy as np

import volcut  # noqa: F401  (importing it registers the solver)

NODES = 20
rng = np.random.default_rng(0)
edges = np.triu(rng.random((NODES, NODES)) < 0.3, 1)
adjacency = (edges | edges.T).astype(float)
laplacian = np.diag(adjacency.sum(axis=1)) - adjacency

X = cp.Variable((NODES, NODES), PSD=True)
unit_diagonal = cp.diag(X) == 1
problem = cp.Problem(cp.Maximize(cp.trace(laplacian @ X) / 4), [unit_diagonal])
problem.solve(solver="VOLCUT")

eigenvalues, eigenvectors = np.linalg.eigh(X.value)
vectors = eigenvectors * np.sqrt(eigenvalues.clip(0))
sides = np.sign(vectors @ rng.standard_normal((NODES, 100)))
best_cut = (sides * (laplacian @ sides)).sum(axis=0).max() / 4
print(f"the {problem.solver_stats.extra_stats.algorithm} method bounds every cut by {problem.value:.4f}")
print(f"the best of 100 roundings cuts {best_cut:.0f} of {edges.sum()} edges")

# Duality: X is feasible, diag(y) - L/4 is positive semidefinite, and the two objectives agree.
y = unit_diagonal.dual_value
assert problem.status == "optimal" and eigenvalues[0] > -1e-6 and np.allclose(np.diag(X.value), 1)
assert np.linalg.eigvalsh(np.diag(y) - laplacian / 4)[0] > -1e-5 and np.isclose(y.sum(), problem.value, rtol=1e-5)
assert 0.878 * problem.value <= best_cut <= problem.value
