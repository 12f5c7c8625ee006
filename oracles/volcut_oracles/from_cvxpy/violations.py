"""By how much values miss CVXPY's constraints. CVXPY's own residuals solve a problem for some cones."""

from collections.abc import Callable
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles.from_cvxpy import private
from volcut_oracles.from_cvxpy.opaque import ConvexSet
from volcut_oracles.from_cvxpy.over_parts import ForAll
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.support.arrays import Array

_LOG_STEPS = (-13.0, 30.0)  # the powers of ten between which a step into a cone is sought
_HALVINGS = 14  # these find it to within 1%


def excess(low: Array, high: Array | float) -> Array:
    """By how much `low <= high` fails. Equal infinities pass."""
    return np.where(low <= high, 0.0, low - high)


def symmetric_part(matrices: Array) -> Array:
    return (matrices + matrices.swapaxes(-1, -2)) / 2


def least_eigenvalues(matrices: Array) -> Array:
    """Of the symmetric parts."""
    if not np.isfinite(matrices).all():
        return np.full(matrices.shape[:-2], np.nan)
    return np.linalg.eigvalsh(symmetric_part(matrices)).min(axis=-1, initial=np.inf)


def _step_inside(holds: Callable[[Any], Array]) -> Array:
    """For each cone, the least step along an interior direction after which the point lies in it.

    That is a distance, which the difference of the two sides is not where the boundary is steep.
    """
    is_inside = holds(10 ** _LOG_STEPS[0])
    if is_inside.all():
        return np.zeros(is_inside.shape)
    low, high = (np.full(is_inside.shape, end) for end in _LOG_STEPS)
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        suffices = holds(10**middle)
        low = np.where(suffices, low, middle)
        high = np.where(suffices, middle, high)
    return np.where(is_inside, 0.0, 10**high)


def _exponential(constraint: Any, x: Array, y: Array, z: Array) -> Array:
    def holds(step: Any) -> Array:
        return (y + step > 0) & (x - step <= (y + step) * np.log((z + step) / (y + step)))

    return _step_inside(holds)


def _power(bases: Array, bounds: Array, exponents: Array) -> Array:
    """One cone for each column."""
    exponents = exponents / exponents.sum(axis=0)
    return _step_inside(lambda step: np.exp((exponents * np.log(bases + step)).sum(axis=0)) >= np.abs(bounds))


def _power_3d(constraint: Any, x: Array, y: Array, z: Array) -> Array:
    alpha = as_array(constraint.alpha.value).ravel()
    return _power(np.array([x.ravel(), y.ravel()]), z.ravel(), np.array([alpha, 1 - alpha]))


def _in_columns(constraint: Any, array: Array, count: int) -> Array:
    return (array.T if constraint.axis == 1 else array).reshape(array.size // count, count)


def _power_nd(constraint: Any, bases: Array, bounds: Array) -> Array:
    exponents = _in_columns(constraint, as_array(constraint.alpha.value), bounds.size)
    return _power(_in_columns(constraint, bases, bounds.size), bounds.ravel(), exponents)


def _second_order(constraint: Any, bounds: Array, vectors: Array) -> Array:
    return excess(np.linalg.norm(_in_columns(constraint, vectors, bounds.size), axis=0), bounds.ravel())


def _finite_set(constraint: Any, entries: Array, members: Array) -> Array:
    ends = np.concatenate([[-np.inf], np.sort(members, axis=None), [np.inf]])
    above = np.searchsorted(ends[1:-1], entries) + 1
    return np.minimum(ends[above] - entries, entries - ends[above - 1])


def fractions(value: Array, marked: Array, lowest: float, highest: float) -> Array:
    """How far the marked entries are from the integers between two limits. Zero for the other entries."""
    return np.where(marked, np.abs(value - np.clip(np.round(value), lowest, highest)), 0.0)


VIOLATIONS: dict[type, Callable[..., Any]] = {
    private.Inequality: lambda _, left, right: excess(left, right),
    private.Equality: lambda _, left, right: np.abs(left - right),
    cp.NonNeg: lambda _, value: excess(-value, 0.0),
    private.NonPos: lambda _, value: excess(value, 0.0),
    cp.Zero: lambda _, value: np.abs(value),
    ConvexSet: lambda constraint, value: constraint.box().distance(value.ravel()),
    ForAll: lambda constraint, *values: constraint.audited(values).violation,
    cp.FiniteSet: _finite_set,
    cp.SOC: _second_order,
    private.PSD: lambda _, matrices: excess(-least_eigenvalues(matrices), 0.0),
    cp.ExpCone: _exponential,
    cp.PowCone3D: _power_3d,
    cp.PowConeND: _power_nd,
}
"""Each takes the constraint and the values of its arguments."""
