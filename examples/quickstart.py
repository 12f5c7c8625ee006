"""A robust fit to 100,000 rows, a tenth of which are gross outliers."""

import cvxpy as cp
import numpy as np

import volcut  # noqa: F401  (importing it registers the solver)

rng = np.random.default_rng(0)
truth = rng.standard_normal(20)
A = rng.standard_normal((100_000, 20))
b = A @ truth + 0.1 * rng.standard_normal(100_000)
b[::10] += 100 * rng.standard_normal(10_000)

x = cp.Variable(20)
problem = cp.Problem(cp.Minimize(cp.norm1(A @ x - b)))
problem.solve(solver="VOLCUT")

result = problem.solver_stats.extra_stats
error = np.abs(x.value - truth).max()
print(f"{problem.status} after {result.oracle_calls} oracle calls and {result.seconds:.2f} s")
print(f"value {problem.value:.2f}, proved lower bound {result.lower_bound:.2f}")
print(f"largest error of a coefficient: {error:.4f}")
assert problem.status == "optimal" and error < 0.01
