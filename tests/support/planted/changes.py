"""Changes that make a model harder in doubles and keep its truth. One that would round raises `InexactError`."""

from dataclasses import replace
from fractions import Fraction

import numpy as np

from support.planted.cones import CONES, LINEAR_CONES
from support.planted.model import rows
from support.planted.numbers import doubles, dyadic, pick, rational, signs, whole


def _moved(bounds, shift):
    is_finite = np.isfinite(bounds)
    return np.where(is_finite, doubles(rational(np.where(is_finite, bounds, 0)) + rational(shift)), bounds)


def shift_variables(rng, model):
    most = 2 ** pick(rng, [8, 14, 20, 20])
    shift = whole(rng, -most, most, len(model.cost)) * (rng.random(len(model.cost)) < 0.8)
    return replace(
        model.with_blocks(lambda block: replace(block, b=doubles(block.at(-shift)))),
        constant=doubles(rows(model.cost, model.constant).at(-shift))[0],
        lower=_moved(model.lower, shift),
        upper=_moved(model.upper, shift),
        point=model.point + rational(shift),
        reach=model.reach + most,
    )


def add_constant(rng, model):
    constant = Fraction(signs(rng) * 2 ** whole(rng, 4, 30))
    optimum = None if model.optimum is None else model.optimum + constant
    return replace(model, constant=float(doubles(Fraction(model.constant) + constant)), optimum=optimum)


def add_huge_cost(rng, model):
    """On a new nonnegative variable. It loosens inequalities where that is known not to pay, and else tightens them."""
    sign, is_whole = 1.0 if model.is_tame else -1.0, model.integer.any() and rng.random() < 0.5

    def widened(block):
        column = sign * (block.kind == "nonneg") * whole(rng, 0, 1, len(block.b))
        return replace(block, A=np.c_[block.A, column])

    return replace(
        model.with_blocks(widened),
        cost=np.r_[model.cost, 10 ** whole(rng, 12, 20)],
        lower=np.r_[model.lower, 0],
        upper=np.r_[model.upper, pick(rng, [1, np.inf])],
        integer=np.r_[model.integer, is_whole],
        point=np.r_[model.point, rational([0])],
        ray=np.r_[model.ray, 0],
    )


def _far(rng, model):
    return np.ceil(float(abs(model.point).sum()) + 1) * 10 ** whole(rng, 4, 14)


def add_wide_bounds(rng, model):
    """They keep the planted point and the ray."""
    far = _far(rng, model)
    lower = np.where(np.isinf(model.lower) & (model.ray >= 0), -far, model.lower)
    return replace(model, lower=lower, upper=np.where(np.isinf(model.upper) & (model.ray <= 0), far, model.upper))


def add_far_rows(rng, model):
    """They keep the planted point and the ray."""
    A = dyadic(rng, (rng.integers(1, 4), len(model.cost)))
    A[A @ model.ray < 0] *= -1
    return replace(model, constraints=(*model.constraints, rows(A, [_far(rng, model) for _ in A])))


def _scaled(block, factors):
    """Powers of two: one for each row of a linear block, and the first for any other."""
    if block.kind in LINEAR_CONES:
        return replace(block, A=block.A * factors[:, None], b=block.b * factors)
    if block.kind in CONES:
        return replace(block, A=block.A * factors[0], b=block.b * factors[0])
    first = np.r_[factors[0], np.ones(len(factors) - 1)]
    return replace(block, A=block.A * first[:, None], b=block.b * first, weight=block.weight * factors[0])


def repeat_rows(rng, model):
    copies = [block for block in model.constraints for _ in range(rng.integers(1, 3))]
    copies = [_scaled(block, 2 ** whole(rng, -1, 1, len(block.b))) for block in copies]
    return replace(model, constraints=(*model.constraints, *copies))


def _units(rng, count):
    """Powers of two: all alike, or each its own."""
    most = pick(rng, [7, 14, 20])
    return 2 ** whole(rng, -most, most, pick(rng, [1, count])) * np.ones(count)


def scale_variables(rng, model):
    units = np.where(model.integer, 1.0, _units(rng, len(model.cost)))
    return replace(
        model.with_blocks(lambda block: replace(block, A=block.A * units)),
        cost=model.cost * units,
        lower=model.lower / units,
        upper=model.upper / units,
        point=model.point / rational(units),
        ray=model.ray / units,
    )


def scale_rows(rng, model):
    return replace(model, constraints=tuple(_scaled(block, _units(rng, len(block.b))) for block in model.constraints))


def scale_objective(rng, model):
    unit = 2 ** whole(rng, -30, 20)
    return replace(
        model,
        cost=model.cost * unit,
        constant=model.constant * unit,
        terms=tuple(replace(term, weight=term.weight * unit) for term in model.terms),
        optimum=None if model.optimum is None else model.optimum * Fraction(unit),
        unit=model.unit * unit,
    )


# In the order in which they apply: a huge cost is not shifted, and is priced in the model's first units.
CHANGES = {
    "shift": shift_variables,
    "constant": add_constant,
    "huge-cost": add_huge_cost,
    "wide-bounds": add_wide_bounds,
    "far-rows": add_far_rows,
    "repeats": repeat_rows,
    "variable-units": scale_variables,
    "row-units": scale_rows,
    "objective-units": scale_objective,
}
