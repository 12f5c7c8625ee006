"""Blocks of constraints that are evaluated together, and the order in which the oracle takes them."""

from dataclasses import dataclass
from enum import IntEnum, auto

import numpy as np

from volcut_oracles.cones import Cone, Orthant, Separation, Zero
from volcut_oracles.graph.kernels import Linear, sparse_weights
from volcut_oracles.support.arrays import Array, Matrix

WIDE = 1000  # a cone with more entries may be worth a look at which of them vary
_MOST_NUMBERS = 8_000_000  # in the normals of one batch of cuts from a wide cone


class Stage(IntEnum):
    """The order of evaluation. The user's code is only called where what comes before it holds."""

    DOMAINS = auto()
    CONSTRAINTS = auto()
    SETS = auto()
    FUNCTIONS = auto()
    REST = auto()


@dataclass(frozen=True, eq=False)
class Block:
    """Constraints of one form, evaluated together."""

    linear: Linear
    cone: Cone
    duals: Array
    is_domain: bool
    is_affine: bool
    is_opaque: bool
    entries: int
    varying: Array | None = None
    """For a wide cone in which few entries vary: those of a row that do."""

    @property
    def count(self) -> int:
        return len(self.duals) // self.cone.width

    @property
    def stage(self) -> Stage:
        if self.cone.opaque:
            return Stage.FUNCTIONS if self.is_domain else Stage.SETS
        return Stage.REST if self.is_opaque else Stage.DOMAINS if self.is_domain else Stage.CONSTRAINTS

    @property
    def is_polyhedral(self) -> bool:
        return self.is_affine and isinstance(self.cone, Orthant | Zero)

    @property
    def most_cuts(self) -> int:
        """In one batch."""
        return max(_MOST_NUMBERS // (self.cone.width if self.varying is None else len(self.varying) + 1), 1)

    def weights(self, found: Separation) -> Matrix:
        """The normals of a separation, as weights on the whole expression."""
        cone = self.cone
        entries = self.varying
        normals = cone.normals(found.data) if entries is None else cone.normals_at(found.data, entries)
        if self.count == 1 and entries is None:
            return normals
        count, width = normals.shape
        columns = (found.index[:, None] * cone.width + (np.arange(width) if entries is None else entries)).ravel()
        return sparse_weights((count, len(self.duals)), np.arange(count + 1) * width, columns, normals.ravel())
