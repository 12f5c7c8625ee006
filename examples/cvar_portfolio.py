"""The portfolio of least conditional value at risk: 15 assets and 50,000 scenarios of their returns.

CVaR is the mean loss over the worst 5% of scenarios. A conic solver adds a variable for each scenario.
An oracle stays in the 15 weights.
"""

import cvxpy as cp
import numpy as np

import volcut  # noqa: F401  (importing it registers the solver)

ASSETS, SCENARIOS, LEVEL, TARGET, CAP = 15, 50_000, 0.95, 0.06, 0.25
rng = np.random.default_rng(0)
risk = np.linspace(0.04, 0.25, ASSETS)
market, own = rng.standard_t(5, (SCENARIOS, 1)), rng.standard_t(5, (SCENARIOS, ASSETS))
returns = 0.01 + 0.35 * risk + risk * (0.5 * market + 0.6 * own)
means = returns.mean(axis=0)

weights = cp.Variable(ASSETS, nonneg=True)
budget, earns, capped = cp.sum(weights) == 1, means @ weights >= TARGET, weights <= CAP
problem = cp.Problem(cp.Minimize(cp.cvar(-returns @ weights, LEVEL)), [budget, earns, capped])
problem.solve(solver="VOLCUT")

print(f"CVaR {problem.value:.5f} after {problem.solver_stats.extra_stats.oracle_calls} oracle calls")
print(f"weights {weights.value.round(3)}")
print(f"one more point of mean return costs {earns.dual_value:.2f} points of CVaR")

# The mean loss of any portfolio in these worst scenarios is at most its CVaR, so this LP bounds the optimum.
worst = np.argsort(returns @ weights.value)[: round((1 - LEVEL) * SCENARIOS)]
tail_loss = -returns[worst].mean(axis=0)
assert problem.status == "optimal" and abs(tail_loss @ weights.value - problem.value) < 1e-9
bound = cp.Problem(cp.Minimize(tail_loss @ weights), problem.constraints).solve(solver="HIGHS")
assert bound - 1e-7 <= problem.value <= 1.005 * bound
