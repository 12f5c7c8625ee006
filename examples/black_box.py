"""Minimise a function that is known only through code: the simulated cost of stocking five products.

The simulation returns a value and a subgradient. It is solved alone, then as one term of a CVXPY model.
"""

import cvxpy as cp
import numpy as np

import volcut

DAYS, SHELF = 2_001, 130.0
HOLDING, SHORTAGE = np.array([1.0, 1.0, 2.0, 1.0, 3.0]), np.array([4.0, 9.0, 3.0, 1.0, 5.0])
# The demands are drawn once. Fresh draws in each call would make the cuts contradict each other.
demand = np.random.default_rng(0).gamma(4.0, [5.0, 8.0, 3.0, 6.0, 10.0], (DAYS, 5))


def daily_cost(stock):
    slopes = np.where(stock > demand, HOLDING, -SHORTAGE)
    return (slopes * (stock - demand)).sum() / DAYS, slopes.mean(axis=0)


alone = volcut.minimize(daily_cost, np.zeros(5), bounds=(0, None))
print(f"cost {alone.fun:.4f} with stock {alone.x.round(1)}, after {alone.oracle_calls} simulations")
# Each product is a newsvendor problem, whose answer is a quantile of its demand.
fractions = SHORTAGE / (SHORTAGE + HOLDING)
quantiles = np.array([np.quantile(d, q, method="inverted_cdf") for d, q in zip(demand.T, fractions, strict=True)])
assert alone.status == "optimal" and np.isclose(alone.fun, daily_cost(quantiles)[0], rtol=1e-6)

stock = cp.Variable(5, nonneg=True)
shelf = cp.sum(stock) <= SHELF
problem = cp.Problem(cp.Minimize(volcut.convex_function(daily_cost, stock)), [shelf])
problem.solve(solver="VOLCUT")
print(f"cost {problem.value:.4f} with stock {stock.value.round(1)}; a unit of shelf is worth {shelf.dual_value:.3f}")
# At the optimum, one more unit of any product saves the price of the shelf that it takes.
assert problem.status == "optimal" and np.allclose(-daily_cost(stock.value)[1], shelf.dual_value, atol=0.02)
