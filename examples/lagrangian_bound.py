"""A Lagrangian bound for an integer program: assign jobs to machines of limited capacity, for most profit.

With a price on each job, the machines part ways and each solves a knapsack. Any prices give an upper
bound. The bound is a sum of convex black boxes, and its minimum beats the linear relaxation.
"""

import itertools

import cvxpy as cp
import numpy as np

import volcut

MACHINES, JOBS = 3, 10
rng = np.random.default_rng(3)
profit, weight = rng.integers(5, 25, (2, MACHINES, JOBS))
capacity = 0.8 * weight.sum(axis=1) // MACHINES
subsets = np.array(list(itertools.product([0, 1], repeat=JOBS)))


def knapsack(machine):
    loads = subsets[subsets @ weight[machine] <= capacity[machine]]

    def best_load(prices):
        gains = loads @ (profit[machine] - prices)
        return gains.max(), -loads[gains.argmax()]

    return best_load


def income(prices):
    return prices.sum(), np.ones(JOBS)


bound = volcut.minimize([income, *map(knapsack, range(MACHINES))], np.zeros(JOBS), bounds=(0, None))


def solve_directly(**kind):
    X = cp.Variable((MACHINES, JOBS), **kind)
    rows = [cp.sum(X, axis=0) <= 1, cp.sum(cp.multiply(weight, X), axis=1) <= capacity]
    return cp.Problem(cp.Maximize(cp.sum(cp.multiply(profit, X))), rows).solve(solver="HIGHS")


optimum, relaxation = solve_directly(boolean=True), solve_directly(nonneg=True)
print(f"optimum {optimum:.2f} <= Lagrangian bound {bound.fun:.2f} <= linear relaxation {relaxation:.2f}")
assert bound.status == "optimal" and optimum - 1e-6 <= bound.fun < relaxation
