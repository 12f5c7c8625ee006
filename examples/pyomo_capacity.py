"""A two-stage Pyomo model with a block for each scenario: open plants, size them, and then ship what is demanded.

The expected cost is least, with a limit on the CVaR: the mean cost of the worst tenth of the scenarios.
"""

import numpy as np
import pyomo.environ as pyo

import volcut  # noqa: F401  (importing it registers the solver)

PLANTS, MARKETS, SCENARIOS = range(3), range(4), range(100)
OPENING, BUILDING, PENALTY, TAIL, MOST_CVAR = 20, 3, 9, 0.1, 300
rng = np.random.default_rng(0)
FREIGHT, DEMANDS = rng.uniform(0.5, 4, (len(PLANTS), len(MARKETS))), rng.uniform(2, 16, (len(SCENARIOS), len(MARKETS)))

model = pyo.ConcreteModel()
first = model.first = pyo.Block()
first.is_open = pyo.Var(PLANTS, domain=pyo.Binary)
first.capacity = pyo.Var(PLANTS, domain=pyo.NonNegativeReals)
first.threshold = pyo.Var()  # the cost at which the tail begins
first.site = pyo.Constraint(PLANTS, rule=lambda first, p: first.capacity[p] <= 30 * first.is_open[p])
investment = sum(OPENING * first.is_open[p] + BUILDING * first.capacity[p] for p in PLANTS)


@model.Block(SCENARIOS)
def scenario(b, s):
    b.shipped = pyo.Var(PLANTS, MARKETS, domain=pyo.NonNegativeReals)
    b.lost = pyo.Var(MARKETS, domain=pyo.NonNegativeReals)
    b.excess = pyo.Var(domain=pyo.NonNegativeReals)
    b.supply = pyo.Constraint(PLANTS, rule=lambda b, p: sum(b.shipped[p, :]) <= first.capacity[p])
    b.demand = pyo.Constraint(MARKETS, rule=lambda b, k: sum(b.shipped[:, k]) + b.lost[k] == DEMANDS[s, k])
    b.cost = pyo.Expression(expr=sum(FREIGHT[key] * b.shipped[key] for key in b.shipped) + PENALTY * sum(b.lost[:]))
    b.tail = pyo.Constraint(expr=b.excess >= b.cost - first.threshold)


model.cvar = pyo.Expression(expr=investment + first.threshold + sum(model.scenario[:].excess) / (TAIL * len(SCENARIOS)))
model.risk = pyo.Constraint(expr=model.cvar <= MOST_CVAR)
model.cost = pyo.Objective(expr=investment + sum(model.scenario[:].cost) / len(SCENARIOS))
whole = model.clone()

solver = pyo.SolverFactory("volcut")
results = solver.solve(model, options={"decompose": model.first})
pyo.assert_optimal_termination(results)
print(f"{results.volcut.blocks} blocks: expected cost {pyo.value(model.cost):.2f}, CVaR {pyo.value(model.cvar):.2f}")
print("capacities", [round(first.capacity[p].value, 2) for p in PLANTS])

solver.solve(whole, options={"decompose": False})
assert results.volcut.blocks == len(SCENARIOS) and np.isclose(pyo.value(model.cost), pyo.value(whole.cost), rtol=2e-4)
