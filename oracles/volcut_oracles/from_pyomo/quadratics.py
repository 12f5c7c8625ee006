"""Quadratics whose curvature is not plain from how they are written: their eigenvalues decide."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from volcut_oracles.arrays import Array, Matrix, dense
from volcut_oracles.from_pyomo.terms import Factors, Sum
from volcut_oracles.linalg.square_roots import square_root

Pair = tuple[float, Sum, Sum]


def as_pair(coefficient: float, factors: Factors) -> Pair | None:
    """A product of two affine sums, if it is one."""
    if all(base.is_affine for base, _ in factors) and [p for _, p in factors] in ([2], [1, 1]):
        return coefficient, factors[0][0], factors[-1][0]
    return None


@dataclass(frozen=True)
class Quadratic:
    """[v, 1]ᵀ matrix [v, 1], where v holds the variables in `slots`."""

    matrix: Matrix
    slots: list[int]

    @staticmethod
    def of(pairs: Sequence[Pair]) -> "Quadratic":
        slots = sorted({slot for _, left, right in pairs for side in (left, right) for slot in side.linear})
        column = {slot: index for index, slot in enumerate(slots)}

        def rows(sides: list[Sum]) -> Matrix:
            columns = [index for side in sides for index in (*map(column.__getitem__, side.linear), len(slots))]
            values = [value for side in sides for value in (*side.linear.values(), side.constant)]
            starts = np.cumsum([0, *(len(side.linear) + 1 for side in sides)])
            return sp.csr_array((values, columns, starts), (len(sides), len(slots) + 1))

        weights = sp.diags_array(np.array([pair[0] / 2 for pair in pairs]))
        left, right = rows([pair[1] for pair in pairs]), rows([pair[2] for pair in pairs])
        half, sizes = left.T @ weights @ right, abs(left.T) @ abs(weights) @ abs(right)
        matrix = sp.csr_array(half + half.T)
        return Quadratic(sp.csr_array(matrix * (abs(matrix) > 1e-14 * (sizes + sizes.T))), slots)

    @property
    def curved(self) -> Matrix:
        return self.matrix[:-1, :-1]

    def affine_part(self) -> Sum:
        last = dense(self.matrix[[-1]])[0]
        return self.row(np.append(2 * last[:-1], last[-1]))

    def row(self, values: Array) -> Sum:
        """The sum with these coefficients on v and, if there is one more, on 1."""
        linear = {self.slots[k]: float(values[k]) for k in np.flatnonzero(values[: len(self.slots)])}
        return Sum(float(values[-1]) if len(values) > len(self.slots) else 0.0, linear)

    def roots(self, matrix: Matrix) -> list[Sum]:
        """Sums whose squares add up to the form of this semidefinite matrix."""
        root = square_root(matrix)
        return [self.row(dense(root[[k]])[0]) for k in range(root.shape[0])]
