"""The farmer's problem of Birge and Louveaux: plant before the yields are known, and trade after the harvest.

The model is written whole, with a row of `sold` and `bought` for each scenario. VOLCUT solves it by Benders' cuts.
Once the acres are fixed, each crop of each scenario is a block of its own.
"""

import cvxpy as cp
import numpy as np

import volcut  # noqa: F401  (importing it registers the solver)

LAND, BEET_QUOTA = 500, 6000
PLANTING, MEAN_YIELDS = np.array([150, 230, 260]), np.array([2.5, 3, 20])  # wheat, corn and beets
FEED, BUYING = np.array([200, 240]), np.array([238, 210])
SELLING = np.array([170, 150, 36, 10])  # the last is for beets beyond the quota


def plan(yields):
    acres = cp.Variable(3, nonneg=True)
    sold, bought = cp.Variable((len(yields), 4), nonneg=True), cp.Variable((len(yields), 2), nonneg=True)
    harvest = yields @ cp.diag(acres)
    constraints = [
        cp.sum(acres) <= LAND,
        harvest[:, :2] + bought - sold[:, :2] >= FEED[None],
        sold[:, 2] + sold[:, 3] <= harvest[:, 2],
        sold[:, 2] <= BEET_QUOTA,
    ]
    problem = cp.Problem(cp.Maximize(cp.mean(sold @ SELLING - bought @ BUYING) - PLANTING @ acres), constraints)
    problem.solve(solver="VOLCUT", decompose=acres)
    result = problem.solver_stats.extra_stats
    print(f"{len(yields)} scenarios, {result.blocks} blocks, {result.rounds} rounds: profit {problem.value:,.0f}")
    print(f"  acres {acres.value.round(1)}; one more is worth {constraints[0].dual_value:.2f}")
    return problem


assert np.isclose(plan(np.outer([0.8, 1, 1.2], MEAN_YIELDS)).value, 108_390)

many = plan(np.random.default_rng(0).uniform(0.8, 1.2, (1000, 3)) * MEAN_YIELDS)
assert np.isclose(many.value, many.solve(solver="CLARABEL", canon_backend="SCIPY"))
