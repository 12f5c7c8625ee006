"""The sets t <= ln det X, which splitting takes whole. They have no barrier here, and are no cones.

s holds all the matrices by `svec`, and then all levels t. A level may be rescaled apart from its matrix.
"""

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.base import KeptCone
from volcut.methods.barrier.cones.semidefinite import SemidefiniteCones
from volcut_oracles.support.arrays import Array, Matrix


class LogDetSets(KeptCone):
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
