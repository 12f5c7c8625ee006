"""Models whose integers are enumerated, with closed forms or fractions for the continuous rest."""

import itertools
import math
from decimal import Decimal
from fractions import Fraction

import numpy as np

from support.planted.continuous import product_cone
from support.planted.model import model, rows
from support.planted.numbers import dyadic, pick, positive, rational, whole


def _grid(n, low, high):
    return low + 1.0 * np.indices((high - low + 1,) * n).reshape(n, -1).T


def _least(candidates):
    """Of pairs of a value and a point."""
    return min(candidates, key=lambda candidate: candidate[0])


def _enumerated(cost, constraints, high):
    """Linear rows with whole data, on the integers from 0 to `high`."""
    points = _grid(len(cost), 0, high)
    for block in constraints:
        slack = points @ block.A.T + block.b
        points = points[np.all(slack == 0 if block.kind == "zero" else slack >= 0, axis=1)]
    best = points[np.argmin(points @ cost)] if len(points) else 0 * cost
    optimum = best @ cost if len(points) else None
    return model(cost, constraints, optimum, best, lower=0, upper=high, integer=True, is_tame=len(points) > 0)


def knapsack(rng):
    """Packing or covering."""
    high, sign = pick(rng, [1, 1, 3]), pick(rng, [-1, 1])
    n = rng.integers(3, 9 if high == 1 else 7)
    weights = whole(rng, 1, pick(rng, [10, 100, 10**6]), (rng.integers(1, 4), n))
    limits = np.floor(weights.sum(axis=1) * high * rng.uniform(0.3, 0.7))
    return _enumerated(sign * whole(rng, 1, 60, n), [rows(sign * weights, -sign * limits)], high)


def equality(rng, miss=0):
    """Large whole coefficients. A right-hand side that misses a planted point mostly leaves no point at all."""
    n = rng.integers(3, 7)
    size = 10 ** rng.integers(2, 9)
    weights = whole(rng, size, size + pick(rng, [20, size]), n)
    return _enumerated(dyadic(rng, n), [rows(weights, miss - weights @ whole(rng, 0, 3, n), "zero")], 3)


def no_whole_point(rng):
    """The relaxation is feasible: an odd sum of even terms, a thin strip, a ball amid the lattice, or a near miss."""
    n, form = rng.integers(2, 5), rng.integers(4)
    weights = whole(rng, 1, 9, n)
    level = weights @ whole(rng, 1, 3, n)
    if form == 0:
        return _enumerated(dyadic(rng, n), [rows(2 * weights, -2 * level - 1, "zero")], 4)
    if form == 1:
        return _enumerated(dyadic(rng, n), [rows([8 * weights, -8 * weights], [-8 * level - 1, 8 * level + 7])], 4)
    if form == 2:
        radius = math.floor(32 * math.sqrt(n) - 0.5) / 64
        ball = rows(np.eye(n + 1, n, k=-1), np.r_[radius, whole(rng, -3, 3, n) + 0.5], "second order")
        return model(dyadic(rng, n), [ball], None, np.zeros(n), lower=-5, upper=5, integer=True)
    while (drawn := equality(rng, miss=1)).status != "infeasible":
        pass
    return drawn


def _big_m(rng):
    return 10 ** whole(rng, 1, 12)


def fixed_charge(rng):
    """Amounts, then switches. The cheapest open sources are filled first."""
    n, big = rng.integers(2, 5), _big_m(rng)
    price, charge, demand = positive(rng, n), whole(rng, 1, 40, n), whole(rng, 1, 40) / 4
    capacity = np.where(rng.random(n) < 0.5, np.inf, whole(rng, 1, 8, n))
    capacity[0] = np.inf

    def plan(is_open):
        amounts = np.zeros(n)
        for source in np.argsort(price):
            amounts[source] = is_open[source] * min(capacity[source], demand - amounts.sum())
        return price @ amounts + charge @ is_open if amounts.sum() == demand else np.inf, np.r_[amounts, is_open]

    links = rows(np.c_[-np.eye(n), big * np.eye(n)], np.zeros(n))
    served = rows(np.repeat([1, 0], n), -demand, pick(rng, ["zero", "nonneg"]))
    sides = {"lower": 0, "upper": np.r_[capacity, np.ones(n)], "integer": np.repeat([False, True], n)}
    return model(np.r_[price, charge], [links, served], *_least(map(plan, _grid(n, 0, 1))), **sides)


def _solutions(A, b):
    """Of one or two equations in fractions: a list that is empty if they are singular."""
    if len(b) == 1:
        return [b / A[0, 0]] if A[0, 0] else []
    determinant = A[0, 0] * A[1, 1] - A[0, 1] * A[1, 0]
    return [np.array([[A[1, 1], -A[0, 1]], [-A[1, 0], A[0, 0]]]) @ b / determinant] if determinant else []


def _fits(kind, X, y):
    """Pairs of a loss and weights, among which is the best fit if the columns are independent."""
    if kind == "sum_squares":
        return [(((X @ w - y) ** 2).sum(), w) for w in _solutions(X.T @ X, X.T @ y)]
    bases = map(list, itertools.combinations(range(len(y)), X.shape[1]))
    return [(abs(X @ w - y).sum(), w) for basis in bases for w in _solutions(X[basis], y[basis])]


def best_subset(rng, kind):
    """Weights, then switches. M is large enough for the best fit."""
    n, most, count = rng.integers(3, 5), rng.integers(1, 3), rng.integers(5, 8)
    X = dyadic(rng, (count, n)) + dyadic(rng, (count, 1))
    noise = 2 ** -pick(rng, [0.0, 0.0, 4.0, 10.0])
    y = X[:, :most] @ dyadic(rng, most) + noise * dyadic(rng, count)
    candidates = [(Fraction(y @ y if kind == "sum_squares" else abs(y).sum()), np.zeros(2 * n))]
    for subset in (list(s) for size in range(1, most + 1) for s in itertools.combinations(range(n), size)):
        for loss, weights in _fits(kind, rational(X[:, subset]), rational(y)):
            point = np.zeros((2, n), dtype=object)
            point[0, subset], point[1, subset] = weights, 1
            candidates.append((loss, point.ravel()))
    optimum, point = _least(candidates)
    big = max(pick(rng, [10.0, _big_m(rng)]), math.ceil(abs(point).max())) * np.eye(n)
    is_switch = np.repeat([False, True], n)
    constraints = [rows(np.block([[-np.eye(n), big], [np.eye(n), big]]), np.zeros(2 * n)), rows(-1 * is_switch, most)]
    sides = {"lower": np.where(is_switch, 0, -np.inf), "upper": np.where(is_switch, 1, np.inf), "integer": is_switch}
    return model(np.zeros(2 * n), constraints, optimum, point, terms=[rows(np.c_[X, 0 * X], -y, kind)], **sides)


def conic(rng):
    """Integers in a ball, and a last variable that a cone holds above a function of them."""
    n, form = rng.integers(2, 4), rng.integers(3)
    cost, centre, radius = dyadic(rng, n), dyadic(rng, n) / 2, 1 + positive(rng) / 2
    A, b, last = np.c_[dyadic(rng, (2, n)) / 2, np.zeros(2)], dyadic(rng, 2), np.eye(n + 1)[n]
    if form == 0:
        cone = rows([last, *A], [0, *b], "second order")
    elif form == 1:
        cone = rows([A[0], 0 * last, last], [b[0], 1, 0], "exponential")
    else:
        b[1] = 3 * abs(A[1]).sum() + 1
        cone = product_cone(rng, [last, A[1], A[0]], [0, b[1], b[0]])

    def completed(z):
        p, q = A[:, :n] @ z + b
        height = (
            Fraction(p * p) / Fraction(q) if form == 2 else Decimal(p).exp() if form else Decimal(p * p + q * q).sqrt()
        )
        return Fraction(cost @ z) + Fraction(height), [*z, Fraction(height)]

    points = _grid(n, -3, 3)
    best = _least(map(completed, points[((points - centre) ** 2).sum(axis=1) <= radius**2]))
    ball = rows(np.eye(n + 1, k=-1) * (1 - last), np.r_[radius, -centre], "second order")
    side = np.where(last, np.inf, 3)
    return model(np.r_[cost, 1], [cone, ball], *best, lower=-side, upper=side, integer=last == 0)


def large_shares(rng):
    """Whole shares near a large target, within a budget.

    The objective is at least the squared distance from the target, so the value of one point limits the enumeration.
    """
    n, size = rng.integers(2, 4), 10 ** rng.integers(5, 8)
    base, part, price = whole(rng, size // 2, size, n), whole(rng, 0, 7, n) / 8, whole(rng, 20, 400, n) / 4
    root = np.r_[np.eye(n), dyadic(rng, (2, n))]
    width = math.ceil(np.linalg.norm(root @ part)) + 1
    steps = _grid(n, -width, width)
    steps = steps[steps @ price <= part @ price]
    values = (((steps - part) @ root.T) ** 2).sum(axis=1)
    risk, budget = rows(root, -root @ (base + part), "sum_squares"), rows(-price, price @ (base + part))
    best = base + steps[values.argmin()]
    return model(np.zeros(n), [budget], values.min(), best, terms=[risk], lower=0, integer=True, reach=10.0 * size)


def large_cover(rng):
    """Two sizes cover a large demand. An optimum takes fewer of the dearer kind than the size of the other."""
    sizes, cost, demand = whole(rng, 3, 60, 2), whole(rng, 3, 60, 2), whole(rng, 10**6, 10**8)
    if cost[0] * sizes[1] > cost[1] * sizes[0]:
        sizes, cost = sizes[::-1], cost[::-1]
    points = [np.array([-((dear * sizes[1] - demand) // sizes[0]), dear]) for dear in range(int(sizes[0]))]
    best = _least((cost @ point, point) for point in points)
    return model(cost, [rows(sizes, -demand)], *best, lower=0, integer=True, is_tame=True)
