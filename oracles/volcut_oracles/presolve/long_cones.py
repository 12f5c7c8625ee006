"""A second-order cone of many more rows than variables equals that of a small triangle, as a norm does.

With the rows M = Q R, the cone's multiplier μ on the triangle R stands for Q μ on the rows. That has the same weights
on the variables, and is no longer.
"""

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from volcut_oracles.cones import SecondOrder
from volcut_oracles.graph.affine import Affine, stack
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.model import Constraint, Model
from volcut_oracles.presolve.least_squares import is_worth_compressing, shortened
from volcut_oracles.presolve.step import Aims, Pressure, Reduction
from volcut_oracles.support.arrays import Array

_LEAST_LENGTH = 100  # no method is slow on a shorter cone
_SINGULAR = 1e-10  # to follow a direction that the rows shrink so much would add more rounding than it mends


@dataclass(frozen=True)
class _Shortened:
    """The triangle's rows have taken the first of the `duals` of the long rows."""

    rows: Affine
    triangle: Affine
    duals: Array

    def restore(self, duals: Array) -> None:
        coefficients, slots = self.triangle.expanded().matrix()
        matrix = np.c_[coefficients.toarray(), self.triangle.offset]
        lengths = or_one(np.linalg.norm(matrix, axis=0))
        weights = np.linalg.lstsq(matrix / lengths, duals[self.duals[: len(matrix)]], _SINGULAR)[0] / lengths
        values = np.zeros(self.rows.support[-1] + 1)
        values[slots] = weights[:-1]
        duals[self.duals] = replace(self.rows, offset=self.rows.offset * weights[-1]).at(values)


@dataclass(frozen=True)
class _ShortCones(Reduction):
    cones: Sequence[_Shortened] = ()

    def restore_duals(self, duals: Array, pressure: Pressure) -> None:
        for cone in self.cones:
            cone.restore(duals)


def _compressed(model: Model, constraint: Constraint, cones: list[_Shortened]) -> list[Constraint]:
    gone, short = [], []
    for where in np.arange(len(constraint.duals)).reshape(-1, constraint.cone.width):
        rows = constraint.expression.take(where[1:])
        if len(rows.support) and is_worth_compressing(model, rows):
            triangle = shortened(rows, model.clock)
            cones.append(_Shortened(rows, triangle, constraint.duals[where[1:]]))
            points = stack([constraint.expression.take(where[:1]), triangle])
            duals = constraint.duals[where[: points.size]]
            short.append(replace(constraint, expression=points, cone=SecondOrder(triangle.size), duals=duals))
            gone += [where]
    return [*constraint.without(np.concatenate(gone)), *short] if gone else [constraint]


def compress_cones(model: Model, aims: Aims) -> Reduction | None:
    cones: list[_Shortened] = []
    reduced = model.copy()
    reduced.constraints = []
    for constraint in model.constraints:
        is_long = isinstance(constraint.cone, SecondOrder) and constraint.cone.length >= _LEAST_LENGTH
        reduced.constraints += _compressed(model, constraint, cones) if is_long else [constraint]
    return _ShortCones(reduced, cones=cones) if cones else None
