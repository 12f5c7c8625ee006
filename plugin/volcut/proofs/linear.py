"""Linear programs over the cuts. They find multipliers, points and rays; nothing that they find is trusted."""

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sp

from volcut.masters.base import Sides, Verdict, Vertex
from volcut.masters.highs import HighsMaster
from volcut.proofs.corrections import Limits
from volcut.proofs.multipliers import Bounder, Multipliers, Proof
from volcut.proofs.scaled_master import ScaledMaster
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, Matrix, column_sizes, row_norms, row_sizes, scale_rows, stack_rows

_EQUALITY_PRICE = 1e3  # of missing an equality, beside that of missing a cut
_DEPTH_UNITS = (1.0, 1e-5)  # the second try magnifies a contradiction that HiGHS's tolerances hid
_CLEAR_DEPTH = 1e-8  # in such a unit: a point this deep inside the cuts is no artefact of those tolerances
_LEVEL_REACH = 1e9  # how far a ray may move the variables that were added, for a unit move of the user's
_LEAST_DESCENT = 1e-12  # a smaller fall of the cost along a unit ray is rounding error
_LOCAL_RANGE = 1e14  # of the scales for a local linear program, around 1
_LEAST_SLACK = 1e-15  # beside the point's largest entry, a smaller slack is rounding error
_BOXED_UNIT = 1e-2  # the largest unit within a box, which is wide beside the set that is sought in it
_EQUALITIES_MET = 1e-9  # in such a unit: a miss within HiGHS's tolerance


def _local_units(cuts: Cuts, slacks: Array, near: Array) -> Array:
    """For each variable, about how far it can move before it meets one of the nearest cuts."""
    sizes = np.sort(np.abs(slacks[slacks != 0]))
    if not len(sizes):
        return np.ones(len(near))
    floor = max(sizes[min(len(near), len(sizes) // 2)], _LEAST_SLACK * np.abs(near).max(initial=0.0))
    steepness = column_sizes(scale_rows(cuts.normals, 1 / np.maximum(np.abs(slacks), floor)))
    return np.clip(1 / np.where(steepness > 0, steepness, 1 / floor), 1 / _LOCAL_RANGE, _LOCAL_RANGE)


def _padded(matrix: Matrix, columns: int) -> Matrix:
    return sp.hstack([sp.csr_array(matrix), sp.csr_array((matrix.shape[0], columns))], format="csr")


@dataclass(frozen=True)
class CutLPs:
    program: Program
    equalities: Cuts
    deadline: float

    def _solve(
        self, cost: Array, normals: Matrix, equalities: Matrix, sides: Sides, columns: Array, near: Array | None = None
    ) -> Vertex:
        """A linear program whose sides are those of z - near, solved in the units `columns`."""
        master = ScaledMaster(HighsMaster, equalities, np.where((sides.lower == 0) & (sides.upper == 0), 0.0, columns))
        master.add(normals)
        return master.solve(cost, sides, 0 * cost if near is None else near, self.deadline)

    def lowest_vertex(self, cuts: Cuts, near: Array, box: Limits | None = None, local: bool = True) -> Vertex:
        """Minimise the cost over the cuts, in the true bounds or in a box."""
        lower, upper = box or (self.program.lower, self.program.upper)
        sides = Sides(-cuts.violations(near), -self.equalities.violations(near), lower - near, upper - near)
        columns = _local_units(cuts, sides.offsets, near) if local else np.ones(len(near))
        return self._solve(self.program.cost, cuts.normals, self.equalities.normals, sides, columns, near)

    def boxed_bound(self, cuts: Cuts, near: Array, box: Limits) -> float:
        """The least cost over the cuts within the box. It proves nothing, but tells when to try a proof."""
        vertex = self.lowest_vertex(cuts, near, box)
        if vertex.verdict is Verdict.SOLVED:
            return float(self.program.cost @ vertex.point) + self.program.constant
        return np.inf if vertex.verdict is Verdict.INFEASIBLE else -np.inf

    def least_point(self, cuts: Cuts, level: float, n: int) -> Array | None:
        """The point of the cuts with a cost of at most `level` whose first n entries have the least absolute sum."""
        program = self.program
        axes = sp.eye_array(n, program.size)
        sizes = -sp.eye_array(n)
        rows = sp.csr_array(stack_rows([cuts.normals, program.cost[None]]))
        normals = sp.block_array([[rows, None], [axes, sizes], [-axes, sizes]], format="csr")
        sides = Sides(
            np.r_[cuts.offsets, level - program.constant, np.zeros(2 * n)],
            self.equalities.offsets,
            np.r_[program.lower, np.zeros(n)],
            np.r_[program.upper, np.full(n, np.inf)],
        )
        cost = np.r_[np.zeros(program.size), np.ones(n)]
        vertex = self._solve(cost, normals, _padded(self.equalities.normals, n), sides, np.ones(len(cost)))
        return vertex.point[: program.size] if vertex.verdict is Verdict.SOLVED else None

    def deepest_point(
        self, cuts: Cuts, near: Array, lengths: Array, unit: float, box: Limits | None = None
    ) -> tuple[float, Vertex]:
        """The least σ >= -unit for which `A z <= b + σ lengths` has a solution in the true bounds.

        Equalities may be missed too, at a high price. The multipliers of a positive σ are Farkas multipliers.
        The faces of a `box` count as cuts.
        """
        program = self.program
        equalities = self.equalities
        low, high = box or (near, near)
        faces = np.flatnonzero(np.isfinite(high - low) & (low < high))
        axes = sp.eye_array(program.size, format="csr")[faces]
        elastic = np.ones((len(equalities), 1))
        inward = -np.ones((len(faces), 1))
        blocks = [
            [sp.csr_array(cuts.normals), -lengths[:, None], np.zeros((len(cuts), 1))],
            [sp.csr_array(equalities.normals), 0 * elastic, -elastic],
            [-sp.csr_array(equalities.normals), 0 * elastic, -elastic],
            [axes, inward, 0 * inward],
            [-axes, inward, 0 * inward],
        ]
        misses = equalities.violations(near)
        sides = Sides(
            np.r_[-cuts.violations(near), -misses, misses, (high - near)[faces], (near - low)[faces]],
            np.zeros(0),
            np.r_[program.lower - near, -unit, 0.0],
            np.r_[program.upper - near, np.inf, np.inf],
        )
        cost = np.r_[np.zeros(program.size), 1.0, _EQUALITY_PRICE]
        columns = np.full(len(cost), min(unit, _BOXED_UNIT if box else 1.0))
        vertex = self._solve(cost, sp.block_array(blocks, format="csr"), sp.csr_array((0, len(cost))), sides, columns)
        if vertex.verdict is not Verdict.SOLVED:
            return np.nan, vertex

        weights, above, below, _ = np.split(vertex.weights, len(cuts) + len(equalities) * np.arange(3))
        meets_equalities = vertex.point[-1] <= _EQUALITIES_MET * min(unit, 1.0)
        depth = vertex.point[-2] if meets_equalities else max(vertex.point[-2:])
        return float(depth), Vertex(vertex.verdict, near + vertex.point[:-2], weights, above - below)

    def farkas(self, cuts: Cuts, near: Array, feas_tol: float) -> tuple[Proof | None, Array | None]:
        """A checked proof of infeasibility from the cuts, or else a point that they allow, or neither."""
        program = self.program
        cuts = cuts[row_sizes(cuts.normals[:, program.n :]) == 0]
        for unit in _DEPTH_UNITS:
            depth, vertex = self.deepest_point(cuts, near, np.ones(len(cuts)), unit)
            if vertex.verdict is Verdict.SOLVED:
                near = np.clip(vertex.point, program.lower, program.upper)
                if depth < -_CLEAR_DEPTH * unit or (depth <= 0 and unit < 1):
                    return None, near
                multipliers = Multipliers(cuts, vertex.weights, vertex.equality_weights)
                if proof := Bounder(program, self.equalities, self.deadline).infeasibility(multipliers, near, feas_tol):
                    return proof, None
        return None, None

    def holds_no_ball(self, cuts: Cuts, near: Array, radius: float) -> bool:
        depth, _ = self.deepest_point(cuts, near, row_norms(cuts.normals), 2 * radius)
        return bool(-depth < radius)

    def descending_ray(self, cuts: Cuts, n: int, margins: Array | None = None) -> Array | None:
        """A direction of falling cost that no cut or bound opposes, with its first n entries at most 1.

        It is the steepest one, or else the one that leaves the most room to the cost and the `margins` cuts.
        """
        program = self.program
        reach = np.where(np.arange(program.size) < n, 1.0, _LEVEL_REACH)
        lower = np.append(np.where(np.isfinite(program.lower), 0.0, -reach), 0.0)
        upper = np.append(np.where(np.isfinite(program.upper), 0.0, reach), np.inf)
        slope = program.cost[None] / (np.abs(program.cost).max(initial=0.0) or 1.0)
        room = np.append(np.zeros(len(cuts)) if margins is None else margins, 1.0)
        normals = sp.hstack([sp.csr_array(stack_rows([cuts.normals, slope])), room[:, None]], format="csr")
        sides = Sides(np.zeros(len(room)), np.zeros(len(self.equalities)), lower, upper)
        cost = -np.eye(1, len(lower), program.size)[0]
        vertex = self._solve(cost, normals, _padded(self.equalities.normals, 1), sides, np.ones(len(lower)))
        return vertex.point[:-1] if vertex.verdict is Verdict.SOLVED and vertex.point[-1] > _LEAST_DESCENT else None
