"""A large cut of a graph with 300 nodes: the semidefinite relaxation, and Goemans and Williamson's randomised rounding.

The matrix has 45,150 entries and 300 constraints, so VOLCUT takes its Newton steps on the constraints' side.
"""

import cvxpy as cp
import numpy as np

import volcut  # noqa: F401  (importing it registers the solver)

NODES, ROUNDINGS = 300, 1000
rng = np.random.default_rng(0)
edges = np.triu(rng.random((NODES, NODES)) < 6 / NODES, 1)
adjacency = (edges | edges.T).astype(float)
laplacian = np.diag(adjacency.sum(axis=1)) - adjacency

# With sides s of ±1, a cut has sᵀLs / 4 edges. X takes the place of s sᵀ.
X = cp.Variable((NODES, NODES), PSD=True)
problem = cp.Problem(cp.Maximize(cp.sum(cp.multiply(laplacian, X)) / 4), [cp.diag(X) == 1])
problem.solve(solver="VOLCUT")
result = problem.solver_stats.extra_stats
print(f"no cut has more than {problem.value:.2f} of the {edges.sum()} edges (route: {result.route})")

# Each node gets a unit vector, and a random hyperplane splits them.
eigenvalues, eigenvectors = np.linalg.eigh(X.value)
vectors = eigenvectors * np.sqrt(eigenvalues.clip(0))
sides = np.sign(vectors @ rng.standard_normal((NODES, ROUNDINGS)))
cuts = (sides * (laplacian @ sides)).sum(axis=0) / 4
print(f"{ROUNDINGS} roundings cut {cuts.mean():.1f} edges on average, and the best cuts {cuts.max():.0f}")

assert problem.status == "optimal" and result.route == "interior"
assert 0.878 * problem.value <= cuts.mean() <= cuts.max() <= problem.value
