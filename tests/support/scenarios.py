"""Small two-stage models, written whole or with a problem for each part."""

import cvxpy as cp
import numpy as np

import volcut

PLANTS, MARKETS = 3, 4
FREIGHT = np.random.default_rng(0).uniform(1, 3, (PLANTS, MARKETS))
PRICES = np.array([1.0, 1.2, 0.9])


def demands(seed, count=40):
    return np.random.default_rng(seed).uniform(1, 4, (count, MARKETS))


def _shipped(demand, capacity):
    """The freight, what each market gets, and the plants' limits."""
    sent = [cp.Variable(demand.shape, nonneg=True) for _ in range(PLANTS)]
    limits = [cp.sum(each, axis=1) <= capacity[plant] for plant, each in enumerate(sent)]
    return sum(cp.sum(each @ costs) for each, costs in zip(sent, FREIGHT, strict=True)), sum(sent), limits


def with_penalty(demand, capacity, penalty=8.0):
    freight, received, limits = _shipped(demand, capacity)
    return cp.Problem(cp.Minimize(freight + penalty * cp.sum(cp.pos(demand - received))), limits)


def without_penalty(demand, capacity):
    """Too little capacity is infeasible."""
    freight, received, limits = _shipped(demand, capacity)
    return cp.Problem(cp.Minimize(freight), [*limits, received == demand])


def with_squares(demand, capacity):
    freight, received, limits = _shipped(demand, capacity)
    return cp.Problem(cp.Minimize(freight + 3 * cp.sum_squares(demand - received)), limits)


def together(parts, build, x):
    """The sum, and the constraints that go with it."""
    built = [build(part, x) for part in parts]
    problems = [each if isinstance(each, cp.Problem) else cp.Problem(cp.Minimize(each)) for each in built]
    return sum(each.objective.expr for each in problems), [row for each in problems for row in each.constraints]


def apart(parts, build, x):
    return volcut.sum_over(parts, build, x), []


def planning(writer, parts, build, **attributes):
    capacity = cp.Variable(PLANTS, name="capacity", **({"nonneg": True} | attributes))
    later, rows = writer(parts, build, capacity)
    return cp.Problem(cp.Minimize(PRICES @ capacity + later / sum(map(len, parts))), rows)


def least(problem):
    """By another solver."""
    return problem.solve(solver="HIGHS" if problem.is_mixed_integer() else "CLARABEL")
