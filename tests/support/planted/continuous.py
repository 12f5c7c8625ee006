"""Models built around a point and its multipliers, a Farkas vector or a ray.

All numbers here are dyadic and have few digits, so doubles add and multiply them exactly.
"""

from dataclasses import replace
from decimal import Decimal
from fractions import Fraction

import numpy as np

from support.planted.atoms import ATOMS, IRRATIONAL_ATOMS
from support.planted.cones import CONES, POWERS
from support.planted.model import Block, model, rows
from support.planted.numbers import dyadic, pick, positive, signs, whole

_SMALL_ATOMS = [kind for kind in ATOMS if kind != "log_det"]
_TIGHT_ATOMS = [kind for kind in _SMALL_ATOMS if kind not in IRRATIONAL_ATOMS]
_CURVED = ["second order", "exponential", "semidefinite", *POWERS]

# Each shape draws the kinds of its constraints and of its objective's terms.
SHAPES = {
    "linear": lambda rng: (["nonneg"], []),
    "quadratic": lambda rng: ([], ["sum_squares"]),
    "second-order": lambda rng: (["second order"] * rng.integers(1, 4), []),
    "exponential": lambda rng: (["exponential"] * rng.integers(1, 4), []),
    "power": lambda rng: (rng.choice(list(POWERS), rng.integers(1, 3)).tolist(), []),
    "semidefinite": lambda rng: (["semidefinite"] * rng.integers(1, 3), []),
    "mixture": lambda rng: (rng.choice(_CURVED, 3).tolist(), ["sum_squares"] * rng.integers(2)),
    "atoms": lambda rng: (
        rng.choice(_TIGHT_ATOMS, rng.integers(3)).tolist(),
        rng.choice(_SMALL_ATOMS, rng.integers(1, 3)).tolist(),
    ),
}


def _kinds(rng, shape):
    constraints, terms = SHAPES[shape or pick(rng, SHAPES)](rng)
    return constraints + ["nonneg"] * (rng.random() < 0.6) + ["zero"] * (rng.random() < 0.3), terms


def _through(rng, kind, x, u, weight=1.0):
    """A block whose argument at x is u. No row is empty."""
    A = whole(rng, -4, 4, (len(u), len(x))) / 2 * (rng.random((len(u), len(x))) < 0.8)
    A[~A.any(axis=1), rng.integers(len(x))] = 1.0
    return Block(kind, A, u - A @ x, weight)


def constraint_at(rng, kind, x):
    """A constraint that x keeps, and a vector g with g @ (z - x) >= 0 at each z that keeps it."""
    weight = 1.0
    if kind in CONES:
        u, dual = CONES[kind].pair(rng)
        inner = CONES[kind].inner(len(u))
    else:
        argument, value, slope, weight = ATOMS[kind].tangent(rng, rng.integers(2, 5))
        u, dual = np.r_[value, argument], np.r_[1, -slope] * positive(rng)
        inner = np.eye(len(u))[0]
    if rng.random() < 0.2:  # idle: slack, or tight with no multiplier
        u, dual = u + rng.integers(2) * inner, 0 * dual
    block = _through(rng, kind, x, u, weight)
    return block, block.A.T @ dual


def bounds_at(rng, x):
    """Free, one-sided and boxed variables, and the bounds' multipliers."""
    has_lower, has_upper = rng.random((2, len(x))) < pick(rng, [0, 0.5, 0.5, 1])
    side = rng.choice([-1, 0, 0, 1], len(x))
    lower = np.where(has_lower, x - whole(rng, 1, 4, len(x)) * (side != 1), -np.inf)
    upper = np.where(has_upper, x + whole(rng, 1, 4, len(x)) * (side != -1), np.inf)
    return lower, upper, whole(rng, 0, 6, len(x)) / 2 * (1.0 * (lower == x) - (upper == x))


def _point(rng, with_integers, most=8):
    n = rng.integers(2, most + 1)
    integer = with_integers & (np.arange(n) <= rng.integers(n))
    return np.where(integer, whole(rng, -3, 3, n), dyadic(rng, n)), integer


def _optimal_at(rng, x, integer, supported, term_kinds, length):
    """The cost is what makes x stationary."""
    lower, upper, cost = bounds_at(rng, x)
    lower, upper = np.where(integer, np.maximum(lower, -8), lower), np.where(integer, np.minimum(upper, 8), upper)
    cost, terms, optimum = cost + sum(normal for _, normal in supported), [], Fraction(0)
    for kind in term_kinds:
        argument, value, slope, weight = ATOMS[kind].tangent(rng, length)
        terms.append(_through(rng, kind, x, argument, weight))
        cost, optimum = cost - terms[-1].A.T @ slope, optimum + Fraction(value)
    optimum += Fraction(cost @ x)
    is_zero = rng.random() < 0.12 and not set(term_kinds) & set(IRRATIONAL_ATOMS)
    constant = -float(optimum) if is_zero else 0.0
    parts = {"terms": terms, "lower": lower, "upper": upper, "integer": integer, "constant": constant}
    return model(cost, [block for block, _ in supported], optimum + Fraction(constant), x, is_tame=True, **parts)


def optimal(rng, shape=None, with_integers=False):
    x, integer = _point(rng, with_integers)
    kinds, term_kinds = _kinds(rng, shape)
    return _optimal_at(rng, x, integer, [constraint_at(rng, kind, x) for kind in kinds], term_kinds, rng.integers(2, 7))


def tall(rng):
    """Some hundreds of rows, in the objective or as inequalities."""
    (x, integer), count = _point(rng, False, most=4), rng.integers(200, 500)
    supported = [constraint_at(rng, "nonneg", x) for _ in range(rng.integers(2))]
    if rng.random() < 0.2:
        supported += [constraint_at(rng, "nonneg", x), (_through(rng, "nonneg", x, positive(rng, count)), 0 * x)]
        return _optimal_at(rng, x, integer, supported, ["sum_squares"] * rng.integers(2), 3)
    kind = pick(rng, ["norm1", "pos", "huber", "sum_squares", "logistic", "exp", "norm_inf", "fourth powers"])
    return _optimal_at(rng, x, integer, supported, [kind], count)


def infeasible(rng, with_integers=False):
    """One more row denies what the multipliers of the others prove."""
    x, integer = _point(rng, with_integers)
    supported = [constraint_at(rng, kind, x) for kind in [*_kinds(rng, None)[0], "nonneg"]]
    lower, upper, normal = bounds_at(rng, x)
    normal = normal + sum(normal for _, normal in supported)
    denial = rows(-normal, normal @ x - 2 ** whole(rng, -8, 2))
    constraints = [*(block for block, _ in supported), denial]
    return model(dyadic(rng, len(x)), constraints, None, x, lower=lower, upper=upper, integer=integer)


def _recession(rng, block, is_inside):
    """A direction in which the block's argument may move for ever."""
    length = len(block.b)
    if block.kind not in CONES:
        return np.eye(length)[0] * is_inside
    cone = CONES[block.kind]
    while len(direction := cone.pair(rng)[0]) != length:
        pass
    return direction + is_inside * cone.inner(length)


def unbounded(rng, is_inside, with_integers=False):
    """A whole ray, strictly inside the cones or on their boundaries. The objective's terms are constant along it."""
    x, integer = _point(rng, with_integers)
    ray, pivot = whole(rng, -2, 2, len(x)), rng.integers(len(x))
    ray[pivot] = signs(rng)

    def steered(block, direction):
        A = block.A.copy()
        A[:, pivot] += (direction - A @ ray) * ray[pivot]
        return replace(block, A=A, b=block.b + (block.A - A) @ x)

    base = _optimal_at(rng, x, integer, [], (kinds := _kinds(rng, None))[1], 3)
    blocks = [constraint_at(rng, kind, x)[0] for kind in kinds[0]]
    return model(
        steered(rows(base.cost, 0), -(2 ** whole(rng, -6, 1))).A[0],
        [steered(block, _recession(rng, block, is_inside)) for block in blocks],
        None,
        x,
        terms=[steered(term, 0) for term in base.terms],
        lower=np.where(ray < 0, -np.inf, base.lower),
        upper=np.where(ray > 0, np.inf, base.upper),
        integer=integer,
        ray=ray,
    )


def product_cone(rng, A, b):
    """For (p, q, r) = A x + b, one of three ways to say that p q >= r², with p and q nonnegative."""
    kind, mix = pick(
        rng,
        [
            ("second order", [[1, 1, 0], [1, -1, 0], [0, 0, 2]]),
            ("semidefinite", [[1, 0, 0], [0, 0, 1], [0, 1, 0]]),
            ("power 0.5", np.eye(3)),
        ],
    )
    return rows(np.array(mix) @ A, np.array(mix) @ b, kind)


def _parabola(rng):
    return product_cone(rng, [[0, 1], [0, 0], [1, 0]], [0, 1, 0])


def nearly_a_ray(rng):
    """The optimum lies far out on a parabola or a hyperbola."""
    far = 2 ** whole(rng, 2, 18)
    if rng.random() < 0.7:
        return model([-2, 1 / far], [_parabola(rng)], -far, [far, far**2])
    hyperbola = product_cone(rng, [[1, 0], [0, 1], [0, 0]], [0, 0, 1])
    return model([1, far**-2], [hyperbola], 2 / far, [1 / far, far], unit=1 / far)


def far_away(rng):
    """Small data, but no feasible point near the origin."""
    far, form = 2 ** whole(rng, 4, 20), rng.integers(4)
    if form == 0:
        return model([0, 1], [_parabola(rng), rows([1, 0], -far)], far**2, [far, far**2])
    if form == 1:  # a thin wedge
        return model([1, 1], [rows([[1, -1], [1 / far - 1, 1]], [0, -1])], 2 * far, [far, far], reach=far)
    if form == 2:  # each variable is a multiple of the last
        n, factor = rng.integers(3, 7), 2 ** whole(rng, 2, 8)
        chain = rows(np.eye(n) - factor * np.eye(n, k=-1), -np.eye(n)[0])
        return model(np.eye(n)[-1], [chain], factor ** (n - 1), factor ** np.arange(n))
    least = int(rng.integers(5, 26))
    optimum = Fraction(Decimal(least).exp())
    constraints = [rows([[1, -1], [0, 0], [1, 1]], [0, 1, 0], "exponential"), rows([1, -1], -least)]
    return model([1, 1], constraints, optimum, [(optimum + least) / 2, (optimum - least) / 2])
