"""Epigraphs that splitting takes whole. They have no barrier here. s holds all their arguments, and then all levels."""

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.barrier.cones.semidefinite import SemidefiniteCones
from volcut_oracles.support.arrays import Array, Matrix


class AbsSets(KeptCone):
    """|x| <= t, for a t that only the objective reads."""

    def __init__(self, count: int) -> None:
        self.size = self.degree = 2 * count
        self.owners = np.tile(np.arange(count), 2)

    def selection(self) -> Matrix:
        return sp.csr_array(sp.eye_array(self.size, format="csr")[np.arange(self.size).reshape(-1, 2).T.ravel()])

    def unit(self) -> Array:
        return np.repeat([0.0, 1.0], self.size // 2)

    def dual_holds(self, z: Array) -> Array:
        slopes, weights = z.reshape(2, -1)
        return np.asarray(np.abs(slopes) <= weights)


class LogDetSets(KeptCone):
    """t <= ln det X, with X by `svec`. They are no cones. A level may be rescaled apart from its matrix."""

    def __init__(self, order: int, count: int) -> None:
        self.matrices = SemidefiniteCones(order, count)
        self.size = self.matrices.size + count
        self.degree = self.matrices.degree
        self.owners = np.append(self.matrices.owners, count + np.arange(count))

    def selection(self) -> Matrix:
        count = self.matrices.count
        where = np.arange(count * (self.matrices.order**2 + 1)).reshape(count, -1)
        both = sp.block_diag([self.matrices.selection(), sp.eye_array(count)], format="csc")
        return sp.csr_array(both[:, np.argsort(np.append(where[:, :-1], where[:, -1]))])

    def unit(self) -> Array:
        return np.append(self.matrices.unit(), np.zeros(self.matrices.count))

    def dual_holds(self, z: Array) -> Array:
        return np.append(self.matrices.dual_holds(z[: self.matrices.size]), z[self.matrices.size :] <= 0)


def matrices_of(cone: KeptCone) -> SemidefiniteCones | None:
    return cone.matrices if isinstance(cone, LogDetSets) else cone if isinstance(cone, SemidefiniteCones) else None
