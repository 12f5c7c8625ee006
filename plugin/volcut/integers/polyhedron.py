"""The outer approximation that a whole search shares. Its cuts hold whatever the integers are."""

from collections.abc import Callable

import numpy as np
import scipy.sparse as sp

from volcut.integers.oracle import Oracle
from volcut.masters.base import LinearProgram
from volcut.verify.bounds import reach
from volcut_oracles.cones import Zero
from volcut_oracles.oracle.cuts import ERROR, Cuts, join
from volcut_oracles.oracle.fixed_cuts import first_cuts, floor_cuts, pair_cuts
from volcut_oracles.support.arrays import Array, Matrix, dense, stack_rows

_LARGEST_PAIRED = 12  # the order of a matrix, whose first cuts then grow with its square
_WHOLE = 1e-9  # beside 1 or itself, the rounding error of an integer's bound


def _whole_bounds(lower: Array, upper: Array, integers: Array) -> tuple[Array, Array]:
    lower = lower.copy()
    upper = upper.copy()
    lower[integers] = np.ceil(lower[integers] - _WHOLE)
    upper[integers] = np.floor(upper[integers] + _WHOLE)
    return lower + 0.0, upper + 0.0


class Polyhedron:
    """The model's linear rows, in the user's scale, and the cuts `normals @ z <= offsets`."""

    def __init__(self, oracle: Oracle) -> None:
        self._program = program = oracle.program
        blocks = sorted(oracle.row_blocks, key=lambda index: program.blocks[index].cone != Zero())
        rows = stack_rows([sp.csr_array((0, program.size)), *(-program.jacobian(index) for index in blocks)])
        upper = np.concatenate([[], *(program.blocks[index].linear.offset for index in blocks)])
        equalities = sum(program.blocks[index].count for index in program.equality_blocks())
        lower = np.where(np.arange(len(upper)) < equalities, upper, -np.inf)
        bounds = _whole_bounds(program.lower, program.upper, oracle.integers)
        self.linear = LinearProgram(program.cost, rows, lower, upper, *bounds)
        self.sizes = np.zeros(program.size)
        """How large each variable gets, for the rounding that new cuts are charged with."""

        curved = [index for index in range(len(program.blocks)) if index not in oracle.row_blocks]
        first = join([floor_cuts(program), first_cuts(program, curved), pair_cuts(program, _LARGEST_PAIRED)])
        self.normals: Matrix = first.normals
        self.offsets = first.offsets
        self.serials = np.arange(len(first))
        """A number for each cut, rising in the order of arrival."""
        self.arrived = self.permanent = len(first)
        self.on_arrival: Callable[[Array, Cuts | str], None] = lambda serials, source: None
        """Gets the serials of new cuts, and the cuts or the name of a derived one."""

    def __len__(self) -> int:
        return len(self.offsets)

    def add(self, cuts: Cuts) -> None:
        """Each gives way by the rounding of its oracle's sums, over the variables' ranges."""
        if not len(cuts):
            return
        n = self._program.n
        distances = reach(np.zeros(n), self.sizes[:n], self.linear.lower[:n], self.linear.upper[:n])
        offsets = cuts.offsets.copy()
        for members, terms, scales in cuts.cancelled():
            offsets[members] += ERROR * (terms @ distances) / scales
        self._append(cuts.normals, offsets, cuts)

    def add_derived(self, normals: Matrix, offsets: Array, name: str) -> None:
        """Cuts that no single constraint gave. They may have fewer columns than the master."""
        rows = sp.csr_array(normals)
        rows = sp.csr_array((rows.data, rows.indices, rows.indptr), (len(offsets), self._program.size))
        self._append(rows if self._program.sparse else dense(rows), offsets, name)

    def add_floor(self, bound: float) -> None:
        """A bound on the objective as a row, for a master that rounding errors leave unbounded."""
        program = self._program
        self.add_derived(-program.cost[None], np.array([program.constant - bound]), "the bound of the search")

    def _append(self, normals: Matrix, offsets: Array, source: Cuts | str) -> None:
        serials = np.arange(self.arrived, self.arrived + len(offsets))
        self.normals = stack_rows([self.normals, normals])
        self.offsets = np.concatenate([self.offsets, offsets])
        self.serials = np.concatenate([self.serials, serials])
        self.arrived += len(offsets)
        self.on_arrival(serials, source)

    def keep(self, kept: Array) -> None:
        self.normals = self.normals[kept]
        self.offsets = self.offsets[kept]
        self.serials = self.serials[kept]

    def keep_all_for_good(self) -> None:
        """As those that bound the master must be."""
        self.permanent = len(self)
