"""Models that fall into blocks once their first variables are fixed."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from support.planted.continuous import bounds_at, constraint_at
from support.planted.model import model, rows
from support.planted.numbers import dyadic, pick, whole


def _parts(rng, kinds):
    """A point, its bounds, the constraints of the blocks, and the sum of their normals there."""
    first, width, count = rng.integers(1, 3), rng.integers(2, 4), rng.integers(4, 8)
    x = dyadic(rng, first + count * width)
    lower, upper, normal = bounds_at(rng, x)
    constraints = []
    for start in range(first, len(x), width):
        columns = np.eye(len(x))[np.r_[:first, start : start + width]]
        for kind in ["nonneg", pick(rng, kinds)]:
            block, own = constraint_at(rng, kind, columns @ x)
            constraints.append(replace(block, A=block.A @ columns))
            normal = normal + own @ columns
    return x, {"lower": lower, "upper": upper}, constraints, normal


def optimal(rng, kinds):
    x, bounds, constraints, cost = _parts(rng, kinds)
    return model(cost, constraints, Fraction(cost @ x), x, is_tame=True, **bounds)


def infeasible(rng):
    """Two blocks ask for values of the first variable that do not meet."""
    x, bounds, constraints, cost = _parts(rng, ["nonneg"])
    x = np.r_[x, x[0], x[0]]
    first, *_, low, high = np.eye(len(x))
    constraints = [replace(block, A=np.pad(block.A, [(0, 0), (0, 2)])) for block in constraints]
    constraints += [
        rows([first - low, low], [0, -x[0] - 2 ** whole(rng, -8, 2)]),
        rows([high - first, -high], [0, x[0]]),
    ]
    bounds = {"lower": np.r_[bounds["lower"], [-np.inf] * 2], "upper": np.r_[bounds["upper"], [np.inf] * 2]}
    return model(np.r_[cost, 0, 0], constraints, None, x, **bounds)
