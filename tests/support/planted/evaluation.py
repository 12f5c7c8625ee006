"""A model's objective and constraints at a point. Affine parts are summed exactly."""

from fractions import Fraction

import numpy as np

from support.planted.atoms import value_of
from support.planted.cones import CONES, LINEAR_CONES
from support.planted.model import rows
from support.planted.numbers import rational


def objective_at(model, x, room=0.0):
    linear = rows(model.cost, model.constant).at(x)[0]
    curved = sum(term.weight * value_of(term.kind, term.at(x).astype(float), room) for term in model.terms)
    return float(linear + Fraction(curved)) if np.isfinite(curved) else np.inf


def _keeps(block, x, tolerance, rounding):
    u = block.at(x).astype(float)
    noise = rounding * (abs(block.A) @ abs(x.astype(float)) + abs(block.b))
    if block.kind in LINEAR_CONES:  # as for `feas_tol`, small coefficients shrink the tolerance
        return CONES[block.kind].holds(u, tolerance * np.clip(abs(block.A).max(axis=1), 1e-6, 1) + noise)
    if block.kind in CONES:
        return CONES[block.kind].holds(u, tolerance + noise.max())
    room = tolerance + noise[0] + 10 * block.weight * noise[1:].sum()
    return block.weight * value_of(block.kind, u[1:], tolerance + noise[1:].max()) <= u[0] + room


def flaw_of(model, x, tolerance, rounding):
    """In words, why x is not feasible; or None. `rounding` is relative to the terms of a row."""
    near = x.astype(float)
    if not np.isfinite(near).all():
        return "is not finite"
    if np.any(near[model.integer] % 1):
        return "is not whole"
    if (excess := np.maximum(model.lower - near, near - model.upper) - rounding * abs(near)).max() > tolerance:
        return f"breaks a bound by {excess.max():.2g}"
    for number, block in enumerate(model.constraints):
        if not _keeps(block, x, tolerance, rounding):
            return f"breaks constraint {number} ({block.kind})"
    return None


def check_truth(model):
    """The planted point is feasible and has the optimal value, and the ray descends and stays feasible."""
    if model.status == "infeasible":
        return
    assert not (flaw := flaw_of(model, model.point, 1e-30, 1e-14)), f"The planted point {flaw}."
    value = objective_at(model, model.point)
    if model.status == "optimal":
        assert abs(value - model.optimum) <= 1e-12 * (abs(value) + model.unit), "The planted point has another value."
        return
    far = model.point + 2**30 * rational(model.ray)
    assert not (flaw := flaw_of(model, far, 1e-30, 1e-14)), f"The planted ray {flaw}."
    assert objective_at(model, far) < value, "The planted ray does not descend."
