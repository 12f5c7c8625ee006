"""The outer approximation that a whole search shares. Its cuts hold whatever the integers are."""

import numpy as np
import scipy.sparse as sp

from volcut.history import FEW_VARIABLES
from volcut.integers.oracle import Oracle
from volcut.loop.state.pool import CutPool
from volcut.masters.base import LinearProgram
from volcut.report.events import Arrival, Derived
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


class MasterPool(CutPool):
    """The model's linear rows, in the user's scale, and the cuts `normals @ z <= offsets`, with no origins."""

    def __init__(self, oracle: Oracle) -> None:
        self._program = program = oracle.program
        self._is_small = oracle.unlifted.n <= FEW_VARIABLES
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
        super().__init__(len(first))

    def listen(self, arrival: Arrival) -> None:
        self.on_arrival = arrival
        if self._is_small:
            arrival(self.serials, Derived("what is known in advance", self.normals, self.offsets))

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
        normals = rows if self._program.sparse else dense(rows)
        self._append(normals, offsets, Derived(name, normals, offsets))

    def add_floor(self, bound: float) -> None:
        """A bound on the objective as a row, for a master that rounding errors leave unbounded."""
        program = self._program
        self.add_derived(-program.cost[None], np.array([program.constant - bound]), "the bound of the search")

    def _append(self, normals: Matrix, offsets: Array, source: Cuts | Derived) -> None:
        self.normals = stack_rows([self.normals, normals])
        self.offsets = np.concatenate([self.offsets, offsets])
        self._number(len(offsets), lambda: source)

    def keep(self, kept: Array) -> None:
        super().keep(kept)
        self.normals = self.normals[kept]
        self.offsets = self.offsets[kept]

    def lifted(self, z: Array) -> Array | None:
        """The point with the least level that the cuts allow; None if they allow none, or there are several levels."""
        if self._program.levels != 1 or not len(self):
            return None
        point = np.append(z[:-1], 0.0)
        excess, slopes = self.normals @ point - self.offsets, -dense(self.normals[:, [-1]])[:, 0]
        is_tangent = slopes > 0
        if not is_tangent.any() or (excess[~is_tangent] > 0).any():
            return None
        point[-1] = (excess[is_tangent] / slopes[is_tangent]).max()
        return point

    def rows_within(self, serials: Array, integers: Array, lower: Array, upper: Array) -> tuple[Array, Array]:
        """For a trace: the bounds with these on the integers, then the model's rows and these cuts."""
        linear = self.linear
        ends = np.array([linear.lower, linear.upper])
        ends[:, integers] = lower, upper
        identity = np.eye(len(linear.cost))
        rows = dense(linear.rows)
        held = np.isin(self.serials, serials)
        normals = np.concatenate([identity, -identity, rows, -rows, dense(self.normals[held])])
        return normals, np.concatenate([ends[1], -ends[0], linear.row_upper, -linear.row_lower, self.offsets[held]])

    def keep_all_for_good(self) -> None:
        """As those that bound the master must be."""
        self.permanent = len(self)
