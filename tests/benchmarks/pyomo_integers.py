"""Mixed-integer linear Pyomo models: the whole call of `volcut` beside that of Pyomo's `highs`."""

import time

import numpy as np
import pyomo.environ as pyo
from pyomo.contrib.solver.common.factory import SolverFactory

from timing import error, table

BRIEF = 1.0  # seconds; a solve that takes less is timed three times


def facility_location(sites, customers):
    rng = np.random.default_rng(0)
    costs = np.linalg.norm(rng.random((sites, 1, 2)) - rng.random((customers, 2)), axis=2).tolist()
    rents = rng.uniform(1, 2, sites).tolist()
    m = pyo.ConcreteModel()
    m.open = pyo.Var(range(sites), domain=pyo.Binary)
    m.serve = pyo.Var(range(sites), range(customers), bounds=(0, 1))
    m.met = pyo.Constraint(range(customers), rule=lambda m, j: sum(m.serve[i, j] for i in range(sites)) == 1)
    m.needs = pyo.Constraint(m.serve.index_set(), rule=lambda m, i, j: m.serve[i, j] <= m.open[i])
    rent = sum(rents[i] * m.open[i] for i in m.open)
    m.cost = pyo.Objective(expr=rent + sum(costs[i][j] * m.serve[i, j] for i, j in m.serve))
    return m


def knapsack(items):
    weights, worths = np.random.default_rng(0).integers(10, 1000, (2, items)).tolist()
    m = pyo.ConcreteModel()
    m.take = pyo.Var(range(items), domain=pyo.Binary)
    m.room = pyo.Constraint(expr=sum(weights[i] * m.take[i] for i in m.take) <= sum(weights) // 3)
    m.worth = pyo.Objective(expr=sum(worths[i] * m.take[i] for i in m.take), sense=pyo.maximize)
    return m


def lot_sizing(products, periods):
    demand = np.random.default_rng(0).integers(10, 100, (products, periods)).tolist()
    m = pyo.ConcreteModel()
    m.when = pyo.Set(initialize=[(p, t) for p in range(products) for t in range(periods)])
    m.make, m.stock = (pyo.Var(m.when, domain=pyo.NonNegativeReals) for _ in range(2))
    m.setup = pyo.Var(m.when, domain=pyo.Binary)
    m.balance = pyo.Constraint(
        m.when, rule=lambda m, p, t: (m.stock[p, t - 1] if t else 0) + m.make[p, t] == demand[p][t] + m.stock[p, t]
    )
    m.needs = pyo.Constraint(m.when, rule=lambda m, p, t: m.make[p, t] <= sum(demand[p][t:]) * m.setup[p, t])
    m.cost = pyo.Objective(expr=sum(60 * m.setup[k] + m.stock[k] for k in m.when))
    return m


def scheduling(jobs, periods):
    """Jobs of one period each on one machine, with release dates, by the period in which each runs."""
    rng = np.random.default_rng(0)
    releases, weights = rng.integers(1, periods - jobs, (2, jobs)).tolist()
    m = pyo.ConcreteModel()
    m.runs = pyo.Var(range(jobs), range(periods), domain=pyo.Binary)
    m.once = pyo.Constraint(range(jobs), rule=lambda m, j: sum(m.runs[j, t] for t in range(releases[j], periods)) == 1)
    m.alone = pyo.Constraint(range(periods), rule=lambda m, t: sum(m.runs[j, t] for j in range(jobs)) <= 1)
    m.cost = pyo.Objective(expr=sum(weights[j] * t * m.runs[j, t] for j, t in m.runs))
    return m


def measured(solver, build, sizes):
    """The fastest solve. Each has a new model, so that none starts from the last one's values."""
    runs = []
    while not runs or (len(runs) < 3 and runs[0][0] < BRIEF):
        model = build(*sizes)
        start = time.perf_counter()
        results = SolverFactory(solver).solve(model)
        runs.append((time.perf_counter() - start, results))
    return min(runs, key=lambda run: run[0])


def compare(build, *sizes):
    theirs, reference = measured("highs", build, sizes)
    ours, results = measured("volcut", build, sizes)
    return [
        build.__name__.replace("_", " "),
        f"{results.extra_info.number_of_variables:,}",
        f"{theirs:.3f}",
        f"{ours:.3f}",
        f"{results.timing_info.timer.get_total_time('translate'):.3f}",
        f"{ours / theirs:.2f}",
        f"{error(results.incumbent_objective, reference.incumbent_objective):.0e}",
    ]


CASES = [
    (facility_location, 5, 12),
    (facility_location, 50, 400),
    (knapsack, 30),
    (knapsack, 20_000),
    (lot_sizing, 2, 8),
    (lot_sizing, 1200, 6),
    (scheduling, 6, 10),
    (scheduling, 120, 180),
]

if __name__ == "__main__":
    header = ["model", "variables", "highs s", "volcut s", "of which translation", "ratio", "difference"]
    table(header, (compare(*case) for case in CASES))
