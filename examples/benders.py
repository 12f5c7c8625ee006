"""A two-stage stochastic program by Benders cuts, with the scenarios solved on Dask workers.

First buy capacity at some plants. Then demand becomes known, and is shipped or lost at a penalty.
Each scenario's cost is a convex function of the capacities, and its LP duals are a subgradient.

Here the scenarios are black boxes, written by hand, which suits those that only your own code can solve. A model that
can be written whole needs none of this: VOLCUT finds the same cuts by itself, as in farmer.py.
"""

import cvxpy as cp
import numpy as np
from scipy.optimize import linprog

import volcut

PLANTS, MARKETS, SCENARIOS, PENALTY, BUDGET = 4, 6, 12, 9.0, 70.0
rng = np.random.default_rng(0)
PRICES, FREIGHT = rng.uniform(1, 2, PLANTS), rng.uniform(0.5, 4, (PLANTS, MARKETS))
DEMANDS = rng.uniform(2, 14, (SCENARIOS, MARKETS))


def recourse(demand):
    """The black box of one scenario. Each unit that is shipped saves the penalty."""
    rows = np.vstack([np.kron(np.eye(PLANTS), np.ones(MARKETS)), np.kron(np.ones(PLANTS), np.eye(MARKETS))])

    def cost(capacity):
        shipping = linprog((FREIGHT - PENALTY).ravel(), A_ub=rows, b_ub=np.concatenate([capacity, demand]))
        return shipping.fun + PENALTY * demand.sum(), shipping.ineqlin.marginals[:PLANTS]

    return cost


def first_stage(capacity, scenario_costs, constraints=()):
    total = PRICES @ capacity + sum(scenario_costs) / SCENARIOS
    return cp.Problem(cp.Minimize(total), [PRICES @ capacity <= BUDGET, *constraints])


def by_benders(executor=None, build=recourse):
    capacity = cp.Variable(PLANTS, nonneg=True)
    problem = first_stage(capacity, [volcut.convex_function(build(demand), capacity) for demand in DEMANDS])
    problem.solve(solver="VOLCUT", executor=executor, tol=1e-7)
    return problem


def extensive_form():
    capacity, costs, constraints = cp.Variable(PLANTS, nonneg=True), [], []
    for demand in DEMANDS:
        shipped = cp.Variable((PLANTS, MARKETS), nonneg=True)
        costs.append(cp.sum(cp.multiply(FREIGHT - PENALTY, shipped)) + PENALTY * demand.sum())
        constraints += [cp.sum(shipped, axis=1) <= capacity, cp.sum(shipped, axis=0) <= demand]
    return first_stage(capacity, costs, constraints).solve(solver="HIGHS")


if __name__ == "__main__":
    from dask.distributed import Client, LocalCluster

    reference, here = extensive_form(), by_benders()
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client:
        there = by_benders(client)
    print(f"extensive form {reference:.6f}, in process {here.value:.6f}, on Dask {there.value:.6f}")
    print(f"{there.solver_stats.num_iters} rounds; capacities {there.variables()[0].value.round(2)}")
    assert np.allclose([here.value, there.value], reference, rtol=1e-6, atol=0)
