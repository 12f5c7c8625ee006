"""Why is this plan infeasible? `find_conflict` names the few orders and limits that cannot all be met."""

import cvxpy as cp
import numpy as np

import volcut

WEEKS = 52
orders = np.full(WEEKS, 80.0)
orders[30:32] = 150  # two busy weeks

made = cp.Variable(WEEKS, nonneg=True, name="made")
stock = cp.Variable(WEEKS + 1, nonneg=True, name="stock")
capacity, store = cp.Parameter(value=100, name="capacity"), cp.Parameter(value=90, name="store")
plan = cp.Problem(
    cp.Minimize(cp.sum_squares(made) / 100 + cp.sum(stock)),
    [
        (stock[0] == 0).set_label("start"),
        (stock[1:] == stock[:-1] + made - orders).set_label("balance"),
        (made <= capacity).set_label("line"),
        (stock <= store).set_label("warehouse"),
    ],
)
plan.solve(solver="VOLCUT")
print(plan.solver_stats.extra_stats.message)
assert plan.status == "infeasible"

# A full warehouse and two weeks at capacity give 90 + 200, and the orders are 300.
conflict = volcut.find_conflict(plan)
print(conflict)
assert [member.index for member in conflict] == [30, 31, 30, 31, 30, 32]

# To loosen any member far enough resolves this conflict.
store.value = 100
print(volcut.find_conflict(plan))
plan.solve(solver="VOLCUT")
assert plan.status == "optimal"
