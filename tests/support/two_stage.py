"""Random small two-stage models, in the ways that users write them."""

from typing import NamedTuple

import cvxpy as cp
import numpy as np

RECOURSES = ("linear", "free", "absolute", "quadratic", "norm", "exponential")
RISKS = ("mean", "cvar", "cvar atom", "cost limit", "cvar limit", "total", "worst")
FATES = ("complete", "infeasible scenarios", "infeasible", "unbounded block", "unbounded first stage")


class TwoStage(NamedTuple):
    problem: cp.Problem
    first: list


def _recourse(rng, kind, x, data, has_penalty):
    """One scenario's cost and constraints. More x supplies more of the demand."""
    matrix, ties, prices = data
    height, width = matrix.shape
    demand = rng.integers(2, 12, height) * 1.0
    y = cp.Variable(width, bounds=[0, rng.choice([4.0, np.inf], width) if has_penalty else 1.0])
    cost, supply = prices @ y, matrix @ y + ties @ x
    if has_penalty:
        short = cp.Variable(height, nonneg=True)
        cost, supply = cost + 20 * cp.sum(short), supply + short
    rows = [supply >= demand]
    if kind == "free":
        spare = cp.Variable(height)
        cost, rows = cost + 0.1 * cp.sum(spare), [supply - spare == demand, spare >= -0.5 * y[0]]
    extras = {
        "absolute": cp.norm1(y - x[0] / 4),
        "quadratic": cp.sum_squares(y - x[0] / 4),
        "norm": cp.norm(y - 1),
        "exponential": cp.sum(cp.exp(y / 4)),
    }
    return cost + extras.get(kind, 0), rows


def _risk(kind, now, costs, level):
    """The objective, further constraints, and further variables of the first stage."""
    mean, threshold = cp.mean(costs), cp.Variable()
    cvar = threshold + 4 * cp.mean(cp.pos(costs - threshold))
    if kind == "total" and costs.is_affine():
        total = cp.Variable(nonneg=True)
        return total, [total == now + mean], [total]
    return {
        "cvar": (now + (mean + cvar) / 2, [], [threshold]),
        "cvar atom": (now + cp.cvar(costs, 0.75), [], []),
        "cost limit": (now + mean / 4, [mean <= level], []),
        "cvar limit": (now + mean / 4, [cvar <= 2 * level], [threshold]),
        "worst": (now + cp.max(costs), [], []),
    }.get(kind, (now + mean, [], []))


def two_stage(seed, recourse="linear", risk="mean", fate="complete", scenarios=8, is_alike=True, integers=0):
    rng = np.random.default_rng(seed)
    n, height, width = rng.integers(1, 5), rng.integers(2, 5), rng.integers(2, 5)

    def data():
        matrix = rng.integers(1, 4, (height, width)) / 2
        return matrix, rng.integers(1, 4, (height, n)) / 2, rng.integers(2, 9, width) * 1.0

    shared = data()
    x = cp.Variable(n, nonneg=True, integer=(list(range(min(integers, n))),) if integers else False)
    has_penalty = not fate.startswith("infeasible")
    pairs = [_recourse(rng, recourse, x, shared if is_alike else data(), has_penalty) for _ in range(scenarios)]
    costs = cp.hstack([cost for cost, _ in pairs])
    now = rng.integers(2, 7, n) @ x
    rows = [row for _, own in pairs for row in own]
    rows += [cp.sum(x) <= 0.01] if fate == "infeasible" else [] if fate.startswith("unb") else [cp.sum(x) <= 40]
    if fate == "unbounded block":
        loose = cp.Variable(2, nonneg=True)
        now, rows = now - loose[0], [*rows, loose[0] - loose[1] <= x[0]]
    if fate == "unbounded first stage":
        now -= 30 * x[0]
    objective, limits, others = _risk(risk, now, costs, level=12.0)
    return TwoStage(cp.Problem(cp.Minimize(objective), rows + limits), [x, *others])
