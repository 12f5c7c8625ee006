"""A master that is given its variables in units and its rows normalised, since its tolerances are absolute."""

from collections.abc import Callable

import numpy as np

from volcut.masters.base import Master, Sides, Vertex
from volcut_oracles.linalg.scaling import normalised, or_one
from volcut_oracles.support.arrays import Array, Matrix


class ScaledMaster:
    """All that goes in or comes out is in the caller's units."""

    def __init__(self, master_of: Callable[[Matrix], Master], equalities: Matrix, columns: Array) -> None:
        """`columns` are the variables' units. A zero hides a fixed one, which may be steep."""
        self._columns = columns
        rows, self.equality_factors = normalised(equalities, columns)
        self._master = master_of(rows)
        self._factors = np.zeros(0)

    @property
    def row_count(self) -> int:
        return len(self._factors)

    def add(self, normals: Matrix) -> None:
        rows, factors = normalised(normals, self._columns)
        self._master.add(rows)
        self._factors = np.concatenate([self._factors, factors])

    def keep(self, kept: Array) -> None:
        self._master.keep(kept)
        self._factors = self._factors[kept]

    def solve(self, cost: Array, sides: Sides, origin: Array, deadline: float, magnification: float = 1.0) -> Vertex:
        """The sides are those of a move from the origin. The master sees that move magnified."""
        columns = or_one(self._columns)
        scaled = Sides(
            magnification * self._factors * sides.offsets,
            magnification * self.equality_factors * sides.targets,
            magnification * sides.lower / columns,
            magnification * sides.upper / columns,
        )
        vertex = self._master.solve(cost * self._columns, scaled, deadline)
        return vertex.unscaled(origin, columns / magnification, self._factors, self.equality_factors)
