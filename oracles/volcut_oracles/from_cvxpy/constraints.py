"""CVXPY's constraint classes as cones, and the layout in which each class takes its duals."""

import math
import mmap
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import Any

import cvxpy as cp
import numpy as np

from volcut_oracles import cones
from volcut_oracles.external.black_boxes import OpaqueSet
from volcut_oracles.from_cvxpy import finite_sets, private
from volcut_oracles.from_cvxpy.hollow_rows import Signed, hollow_rows
from volcut_oracles.from_cvxpy.opaque import ConvexSet
from volcut_oracles.from_cvxpy.over_parts import ForAll, set_of_parts
from volcut_oracles.from_cvxpy.reader import Reader, numbered
from volcut_oracles.from_cvxpy.variables import as_array
from volcut_oracles.graph.affine import Affine, side_by_side
from volcut_oracles.graph.inspection import is_unchanged_by
from volcut_oracles.support.arrays import Array


@dataclass(frozen=True)
class Conic:
    """`expression` lies in `cone`; `arrange` turns its flat duals into what CVXPY stores."""

    expression: Affine
    cone: cones.Cone
    arrange: Callable[[Array], Any]
    earlier: Array = field(default_factory=lambda: np.zeros(0, dtype=np.intp))
    """The positions of the duals of rows that the rule has added itself. `arrange` gets them first."""
    positions: Array | None = None
    """The flat position of each row among the constraint's entries, if most of those need none."""


def _shaped(shape: tuple[int, ...]) -> Callable[[Array], Any]:
    return lambda duals: duals.reshape(shape) if shape else float(duals[0])


def _hollow(t: Reader, sides: Sequence[Signed], cone: cones.Cone, shape: tuple[int, ...]) -> Conic | None:
    """The entries that have no row get a dual of zero."""
    if (found := hollow_rows(t, sides, shape)) is None:
        return None
    rows, positions = found

    def arrange(duals: Array) -> Array:
        # NumPy's own zeros come in huge pages, and one dual on each would take up all of them.
        filled = np.ndarray(shape, float, mmap.mmap(-1, 8 * math.prod(shape), access=mmap.ACCESS_COPY))
        filled.flat[positions] = duals
        return filled

    return Conic(rows, cone, arrange, positions=positions)


def _difference(cone: cones.Cone) -> Callable[[Reader, Any], Conic]:
    def rule(t: Reader, constraint: Any) -> Conic:
        if hollow := _hollow(t, list(zip((-1, 1), constraint.args, strict=True)), cone, constraint.shape):
            return hollow
        left, right = (t.broadcast(side, constraint.shape) for side in constraint.args)
        return Conic(right - left, cone, _shaped(constraint.shape))

    return rule


def _signed(sign: int, cone: cones.Cone) -> Callable[[Reader, Any], Conic]:
    def rule(t: Reader, constraint: Any) -> Conic:
        (arg,) = constraint.args
        return _hollow(t, [(sign, arg)], cone, arg.shape) or Conic(t.expression(arg) * sign, cone, _shaped(arg.shape))

    return rule


def _by_column(t: Reader, array: Any) -> Affine:
    return t.expression(array).take(numbered(array.shape).T)


def _second_order(t: Reader, constraint: Any) -> Conic:
    bound, vectors = constraint.args
    entries = _by_column(t, vectors) if constraint.axis == 0 else t.expression(vectors)
    cone = cones.SecondOrder(vectors.size // bound.size) if vectors.size else cones.Orthant()
    return Conic(side_by_side([t.expression(bound), entries], bound.size), cone, lambda duals: duals)


def _semidefinite(t: Reader, constraint: Any) -> Conic:
    matrix = constraint.args[0]
    entries = t.expression(matrix)
    order = matrix.shape[-1]

    def turned(flat: Array) -> Array:
        (a, b), (c, d) = (np.hsplit(half, 2) for half in np.vsplit(flat.reshape(order, order), 2))
        return np.block([[d, -c], [-b, a]]).ravel()

    def arrange(duals: Array) -> Array:
        # A complex matrix arrives as [[A, -B], [B, A]], and CVXPY reads half of its dual in that form.
        if matrix.ndim == 2 and order % 2 == 0 and is_unchanged_by(entries, turned):
            duals = (duals + turned(duals)) / 2
        return duals.reshape(matrix.shape)

    return Conic(entries, cones.Semidefinite(order), arrange)


def _exponential(t: Reader, constraint: Any) -> Conic:
    points = side_by_side([_by_column(t, arg) for arg in constraint.args], constraint.args[0].size)
    return Conic(points, cones.Exponential(), lambda duals: duals)


def _power_3d(t: Reader, constraint: Any) -> Conic:
    alpha = as_array(t.data(constraint.alpha)).ravel(order="F")
    pieces = [*(_by_column(t, arg) for arg in constraint.args), Affine.constant(np.c_[alpha, 1 - alpha])]
    return Conic(side_by_side(pieces, len(alpha)), cones.PowerCone(2), lambda duals: duals.reshape(-1, 5)[:, :3].T)


def _power_nd(t: Reader, constraint: Any) -> Conic:
    bases, bound = constraint.args
    alpha = as_array(t.data(constraint.alpha))
    count = bound.size
    entries = _by_column(t, bases) if constraint.axis == 0 else t.expression(bases)
    alpha = (alpha.T if constraint.axis == 0 else alpha).reshape(count, -1)
    pieces = [entries, t.expression(bound), Affine.constant(alpha / alpha.sum(axis=1, keepdims=True))]
    length = alpha.shape[1]
    return Conic(
        side_by_side(pieces, count), cones.PowerCone(length), lambda d: d.reshape(count, -1)[:, : length + 1].T
    )


RULES: dict[type, Callable[[Reader, Any], Conic]] = {
    private.Inequality: _difference(cones.Orthant()),
    private.Equality: _difference(cones.Zero()),
    cp.NonNeg: _signed(1, cones.Orthant()),
    private.NonPos: _signed(-1, cones.Orthant()),
    cp.Zero: _signed(-1, cones.Zero()),
    ConvexSet: lambda t, c: Conic(t.expression(c.args[0]), OpaqueSet(c.box()), _shaped(c.args[0].shape)),
    ForAll: lambda t, c: Conic(*set_of_parts(t, c)),
    cp.FiniteSet: lambda t, c: Conic(finite_sets.difference(t, c), cones.Zero(), _shaped(c.shape)),
    cp.SOC: _second_order,
    private.PSD: _semidefinite,
    cp.ExpCone: _exponential,
    cp.PowCone3D: _power_3d,
    cp.PowConeND: _power_nd,
}
ENTRYWISE = (private.Inequality, private.Equality, cp.NonNeg, private.NonPos, cp.Zero, cp.FiniteSet)
