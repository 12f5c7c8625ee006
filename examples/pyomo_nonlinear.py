"""A convex nonlinear Pyomo model: share a power budget among noisy channels, for the most capacity.

No solver binary is needed. The answer is known as water-filling: power plus noise is level where power is used.
"""

import math

import pyomo.environ as pyo
from scipy.optimize import brentq

import volcut  # noqa: F401  (importing it registers the solver)

NOISE, BUDGET = {"a": 0.2, "b": 0.5, "c": 0.9, "d": 1.4, "e": 2.5}, 3.0

model = pyo.ConcreteModel()
model.channels = pyo.Set(initialize=list(NOISE))
model.power = pyo.Var(model.channels, domain=pyo.NonNegativeReals)
model.budget = pyo.Constraint(expr=sum(model.power.values()) <= BUDGET)
model.capacity = pyo.Objective(
    expr=sum(pyo.log(1 + model.power[k] / NOISE[k]) for k in model.channels), sense=pyo.maximize
)
model.dual = pyo.Suffix(direction=pyo.Suffix.IMPORT)

results = pyo.SolverFactory("volcut").solve(model, options={"tol": 1e-9})
pyo.assert_optimal_termination(results)

print(f"capacity {pyo.value(model.capacity):.6f} nats; the budget's price is {model.dual[model.budget]:.4f}")
for k in model.channels:
    print(f"channel {k}: noise {NOISE[k]:.1f}, power {model.power[k].value:.4f}")

level = brentq(lambda level: sum(max(level - noise, 0) for noise in NOISE.values()) - BUDGET, 0, 10)
assert all(math.isclose(model.power[k].value, max(level - NOISE[k], 0), abs_tol=1e-3) for k in NOISE)
assert math.isclose(model.dual[model.budget], 1 / level, rel_tol=1e-3)
