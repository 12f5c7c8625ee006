"""The Newton system once each matrix inequality is reduced to its side, and the ways there and back.

Let J be the own variables, and R their entries, so that D = A[R, J] is diagonal. The equations of J say that
dz = T dz' + d, where dz' belongs to the rows that stay, T is -D⁻¹A[:, J]ᵀ on R, and d is D⁻¹f there. What is left has
the rows TᵀA, in which J has cancelled, and TᵀHT in the place of H.
"""

from collections import defaultdict
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.barrier.cones.product import ConeProduct
from volcut.methods.barrier.cones.semidefinite import ALL, Layers, SemidefiniteCones
from volcut.methods.barrier.congruence import Congruence
from volcut.methods.barrier.sides import Side, choose_sides
from volcut_oracles.support.arrays import EPSILON, Array, Matrix, as_slice, distinct, ranges, scale_rows

_REMEMBERED_ORDER = 200
_SAME = 4 * EPSILON


class Direction(NamedTuple):
    dx: Array
    dz: Array
    ds: Array

    def plus(self, factor: float, other: "Direction") -> "Direction":
        return Direction(self.dx + factor * other.dx, self.dz + factor * other.dz, self.ds + factor * other.ds)


class Piece:
    """The dense matrix that one matrix inequality adds to the system."""

    def __init__(self, side: Side, rows: Matrix, first: int) -> None:
        """`rows` maps the system's unknowns from `first` on to the matrix's entries."""
        self._side = side
        used = distinct(rows.indices)
        self.unknowns = used + first
        narrow = sp.csr_array((rows.data, np.searchsorted(used, rows.indices), rows.indptr), (rows.shape[0], len(used)))
        self._congruence = Congruence(side.cone.order, sp.csr_array(side.cone.symmetric(sp.csr_array(narrow.T))))
        self.operations = self._congruence.operations

    def matrix(self) -> Array:
        cone, layer, _, inverse = self._side[:4]
        found = self._congruence.matrix(cone.root(inverse)[layer], cone.square(inverse)[layer])
        return found if inverse else np.negative(found, out=found)


class _Stack(NamedTuple):
    """The layers of one cone that have the same side, and their rows."""

    cone: SemidefiniteCones
    layers: Layers
    span: Array | slice


def _stacks(sides: list[Side]) -> list[_Stack]:
    by_cone: dict[SemidefiniteCones, list[Side]] = defaultdict(list)
    for side in sides:
        by_cone[side.cone].append(side)
    return [
        _Stack(
            cone,
            ALL if len(own) == cone.count else np.array([side.layer for side in own]),
            as_slice(ranges(np.array([side.rows.start for side in own]), np.full(len(own), cone.width))),
        )
        for cone, own in by_cone.items()
    ]


class Reduction:
    def __init__(self, curvature: Matrix | None, rows: Matrix, cones: ConeProduct) -> None:
        sides = choose_sides(curvature, rows, cones)
        with_sides = {side.cone for side in sides}
        self.explicit: list[tuple[KeptCone, slice]] = [pair for pair in cones if pair[0] not in with_sides]
        """The cones whose H is written into the system."""
        self.kept_variables: Array | slice = ALL
        self.kept_rows: Array | slice = ALL
        self.rows = rows
        self.curvature = curvature
        self.pieces: list[Piece] = []
        self._by_entries: list[tuple[_Stack, Matrix, Matrix]] = []
        self._by_constraints = _stacks([side for side in sides if not side.is_by_entries])
        self._images: dict[SemidefiniteCones, tuple[Array, Array, Array]] = {}
        if sides:
            self._reduce(sides)

    def _reduce(self, sides: list[Side]) -> None:
        rows = self.rows
        self._own_rows = np.concatenate([side.own_rows for side in sides])
        self._own_variables = np.concatenate([side.own_variables for side in sides])
        stays = np.ones(rows.shape[0], dtype=bool)
        stays[self._own_rows] = False
        stacks = _stacks([side for side in sides if side.is_by_entries])
        for stack in stacks:
            stays[stack.span] = False
        self.kept_rows = np.flatnonzero(stays)
        self.rows = rows[self.kept_rows]
        if self._by_constraints:
            spreading = self._eliminate_own(rows)
            rows = rows[:, self.kept_variables]
        self._by_entries = [(stack, (own := rows[stack.span]), own.T) for stack in stacks]
        pieces = (
            Piece(side, rows[side.rows], 0) if side.is_by_entries else Piece(side, spreading[side.rows], rows.shape[1])
            for side in sides
            if side.size
        )
        self.pieces = [piece for piece in pieces if len(piece.unknowns)]

    def _eliminate_own(self, rows: Matrix) -> Matrix:
        """Returns T."""
        assert isinstance(self.kept_rows, np.ndarray)
        self.kept_variables = np.delete(np.arange(rows.shape[1]), self._own_variables)
        own = rows[self._own_rows]
        self._pivots = own @ np.bincount(self._own_variables, minlength=rows.shape[1])
        self._beside_own = own[:, self.kept_variables]
        self._spreading = sp.csr_array(scale_rows(sp.csr_array(self.rows[:, self._own_variables].T), -1 / self._pivots))
        """T on R."""
        self.rows = sp.csr_array(self.rows[:, self.kept_variables] + self._spreading.T @ self._beside_own)
        if self.curvature is not None:
            self.curvature = self.curvature[self.kept_variables][:, self.kept_variables]
        places = np.full(rows.shape[0], len(self._own_rows) + len(self.kept_rows))
        places[np.append(self._own_rows, self.kept_rows)] = np.arange(places[0])
        height = len(self.kept_rows)
        return sp.vstack([self._spreading, sp.eye_array(height + 1, height, format="csr")], format="csr")[places]

    def _image(self, stack: _Stack, known: Array) -> Array:
        """H d. The solves of one Newton step have multiples of one d, which at a large order is worth a look."""
        cone = stack.cone
        if cone.order < _REMEMBERED_ORDER or not known.any():
            return cone.mapped(known, stack.layers, inverse=False)
        largest = known[np.abs(known).argmax()]
        unit = known / largest
        root, last, image = self._images.get(cone, (None, unit, unit))
        if root is not cone.root(inverse=False) or not (np.abs(unit - last) <= _SAME * np.abs(unit)).all():
            image = cone.mapped(unit, stack.layers, inverse=False)
            self._images[cone] = cone.root(inverse=False), unit, image
        return np.asarray(largest * image)

    def right_sides(self, f: Array, difference: Array) -> tuple[Array, Array]:
        """For the variables and the rows that stay, from f and g - t."""
        on_variables = f[self.kept_variables]
        for (cone, layers, span), _, transposed in self._by_entries:
            on_variables = on_variables + transposed @ cone.mapped(difference[span], layers, inverse=True)
        if not self._by_constraints:
            return on_variables, difference[self.kept_rows]
        known = np.zeros(len(difference))
        known[self._own_rows] = on_own = f[self._own_variables] / self._pivots
        difference = difference.copy()
        for stack in self._by_constraints:
            difference[stack.span] += self._image(stack, known[stack.span])
        on_rows = difference[self.kept_rows] + difference[self._own_rows] @ self._spreading
        return on_variables - on_own @ self._beside_own, on_rows

    def direction(self, on_variables: Array, on_rows: Array, f: Array, g: Array, t: Array) -> Direction:
        """From the solution for the variables and the rows that stay."""
        dx = on_variables
        dz = np.empty(len(g))
        dz[self.kept_rows] = on_rows
        ds = np.zeros(len(g))
        for explicit, rows in self.explicit:
            ds[rows] = t[rows] - explicit.times(dz[rows])
        for (cone, layers, span), own, _ in self._by_entries:
            ds[span] = g[span] - own @ dx
            dz[span] = cone.mapped(t[span] - ds[span], layers, inverse=True)
        if self._by_constraints:
            dz[self._own_rows] = f[self._own_variables] / self._pivots + self._spreading @ on_rows
            for cone, layers, span in self._by_constraints:
                ds[span] = t[span] - cone.mapped(dz[span], layers, inverse=False)
            dx = np.empty(len(f))
            dx[self.kept_variables] = on_variables
            dx[self._own_variables] = ((g - ds)[self._own_rows] - self._beside_own @ on_variables) / self._pivots
        return Direction(dx, dz, ds)
