"""Kelley's method: ask where the cuts promise the least cost, which is a linear program.

`textbook` does just that. This form also drops cuts that have long been idle, and runs on the
lifted model where that pays. Both keep the master bounded by the artificial box, which grows when the
answer presses on it.

A vertex is useless to a function that is infinite there, or to a black-box set that gives no measure of
violation. After such a point the method asks halfway between the vertex and the best point, or at the
point deepest inside the cuts if no point is feasible yet.

Source: J. E. Kelley, "The cutting-plane method for solving convex programs", J. SIAM 8 (1960).
"""

from dataclasses import replace

import numpy as np

from volcut.loop.method import Method, Proposal, View
from volcut.loop.state import LoopState
from volcut.masters.base import Master, Sides, Verdict, Vertex
from volcut.masters.highs import HighsMaster
from volcut.masters.through_cvxpy import CvxpyMaster
from volcut.options import SAMPLERS
from volcut.proofs.multipliers import Multipliers
from volcut.proofs.scaled_master import ScaledMaster
from volcut_oracles.cones import Orthant
from volcut_oracles.linalg.scaling import balancing_scales
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, Matrix, padded, row_norms, stack_rows, weighted_sums

_MOST_IDLE_ROUNDS = 200
"""Among terms that are alike, the vertex may visit one a round, so a cut can be idle for long and still be needed."""
_PRESSING = 1e-3
"""The box grows once the vertex on its face is wrong by less than this share of the box."""

_IDLE_ROUNDS = 20  # a cut may be idle this long, and a round more for each variable,
_UNLIFTED_IDLE_ROUNDS = 5  # or this many more if a round adds only a cut or two
_LEAST_DROPPED = 50  # deleting rows disturbs the master, so they go this many at a time,
_DROPPED_ONE_IN = 10  # and at least one in this many
_KEPT_ROWS = 500  # a block of this many linear rows costs the master less than rounds to find them would,
_KEPT_ROWS_A_VARIABLE = 5  # and so does one of which a fair share will be active
_LEAST_CUT_LIMIT = 20  # with few variables, further cuts cost less than further rounds
_LIFTED_PATIENCE = 150  # rounds; each cuts every term, so progress does not slow with the size
_ROUND_OVERHEAD = 1.5e6  # nanoseconds of a round in Python and in setting up the master,
_ROUND_PER_SQUARE = 30  # and in its pivots, for each n²,
_SPARSE_MASTER = 3000  # up to this n, beyond which a master is sparse
_FIXED_UNIT = 1e-200  # of a fixed variable, which may be steep; a row of such alone gets a huge factor
_VISIBLE_ERROR = 1e-2  # a violation is magnified to this size, far above the master's tolerances
_MOST_MAGNIFICATION = 1e6  # more would make the box's faces too distant for the master
_STEP_BACK = 1e3  # the factor by which the magnification falls after a failure
_ON_FACE = 1e-6  # a vertex within this share of the radius lies on the face
_REFINED_GOAL = 1e5  # the required gap beside the fine one: further digits are no reason to grow the box
_CRAMPED = 1e-6  # the box is in the way if the largest ball in the cuts is this small beside it,
_CRAMPED_NEAR = 0.01  # and lies within this share of the radius from a face


class Kelley(Method):
    name = "kelley"
    growth = 10.0
    is_interior = False
    eager = True
    samplers = tuple(name for name in SAMPLERS if name != "dikin")

    def __init__(self, state: LoopState, min_radius: float | None = None, master: str = "HIGHS") -> None:
        super().__init__(state, min_radius)
        self._master_name = master
        program = state.program
        self._is_linear = not program.levels and len(state.pool.kept) == len(program.blocks)
        self._vertex: Vertex | None = None
        self._point = program.start
        self._idle = np.zeros(0, dtype=int)
        self._stamp = (0, 0.0, np.inf)
        """The box's version, the relaxation and the best value at the last vertex."""
        self._rebuild()

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        """Linear rows, unless they are so many that it pays to add them as they are violated."""
        few = max(_KEPT_ROWS_A_VARIABLE * program.n, _KEPT_ROWS)
        return [i for i, b in enumerate(program.blocks) if b.is_affine and b.cone == Orthant() and b.count <= few]

    @property
    def route(self) -> str:
        """A linear program is its own master, and gets no cut."""
        return self.name if not self._is_linear else "simplex" if self._master_name == "HIGHS" else "master"

    @property
    def sampler(self) -> str:
        return "regular" if self.state.program.is_lifted else "special-billiard"

    @property
    def first_point(self) -> Array | None:
        return None if self._is_linear else self.state.program.start

    @property
    def cut_limit(self) -> int:
        return max(self.state.program.size, _LEAST_CUT_LIMIT)

    @property
    def round_cost(self) -> float:
        return _ROUND_OVERHEAD + _ROUND_PER_SQUARE * min(self.state.program.size, _SPARSE_MASTER) ** 2

    @property
    def patience(self) -> int:
        program = self.state.program
        return _LIFTED_PATIENCE if program.is_lifted else super().patience

    def _rebuild(self) -> None:
        """A new master, with its variables scaled to the rows at hand."""
        program = self.state.program
        pool = self.state.pool
        columns = balancing_scales(stack_rows([pool.equalities.normals, pool.cuts.normals]))
        columns[program.lower == program.upper] = _FIXED_UNIT
        self._master = ScaledMaster(self._master_of, pool.equalities.normals, columns)

    def _master_of(self, equalities: Matrix) -> Master:
        name = self._master_name
        return HighsMaster(equalities, self._is_linear) if name == "HIGHS" else CvxpyMaster(name, equalities)

    @property
    def _limits(self) -> tuple[Array, Array]:
        """Within which the master looks."""
        return self.state.box.limits

    @property
    def _most_idle(self) -> int:
        """The rounds for which a cut may be idle."""
        program = self.state.program
        if program.is_lifted:
            return min(_IDLE_ROUNDS + program.size, _MOST_IDLE_ROUNDS)
        return _IDLE_ROUNDS + _UNLIFTED_IDLE_ROUNDS * program.size

    def _solve(self, boxed: bool, magnification: float) -> Vertex:
        program = self.state.program
        pool = self.state.pool
        master = self._master
        near = self._point
        master.add(pool.cuts.normals[master.row_count :])
        lower, upper = self._limits if boxed else (program.lower, program.upper)
        offsets = pool.relaxed_offsets(near) - pool.cuts.normals @ near
        targets = -pool.equalities.violations(near) * (master.equality_factors < _FIXED_UNIT**-0.5)
        sides = Sides(offsets, targets, lower - near, upper - near)
        return master.solve(program.cost, sides, near, self.state.deadline, magnification)

    def _is_final(self, vertex: Vertex) -> bool:
        """Past the deadline, each further try would leave one more solver running."""
        return vertex.verdict is Verdict.SOLVED or self.state.is_out_of_time

    def _solve_with_care(self, error: float) -> Vertex:
        """Magnify so that HiGHS sees the newest cuts' violation; step back if that asks too much."""
        finest = float(np.clip(_VISIBLE_ERROR / max(error, 1e-300), 1.0, _MOST_MAGNIFICATION))
        if self._is_linear and self._stamp[0] == 1 and self._is_final(vertex := self._solve(False, finest)):
            return vertex
        for magnification in sorted({finest, max(finest / _STEP_BACK, 1.0), 1.0}, reverse=True):
            vertex = self._solve(True, magnification)
            if self._is_final(vertex) or self.state.bracket.is_refining:
                return vertex
        if vertex.verdict is not Verdict.INFEASIBLE:
            self._rebuild()
            vertex = self._solve(True, 1.0)
        return vertex

    def propose(self) -> Proposal:
        program = self.state.program
        pool = self.state.pool
        bracket = self.state.bracket
        self.rows_held = len(pool.cuts)
        rejected = bool(pool.latest) and np.inf in (pool.latest[0].value, pool.latest[0].violation)
        if bracket.point is None and rejected and not program.is_lifted:
            return self._deepest()
        fresh = pool.cuts[self._master.row_count :]
        error = float(fresh.violations(self._point).max(initial=0.0)) if self._vertex else 1.0
        if self._presses_on_box(fresh):
            return Proposal(self._point, self._estimate(), pressed=True)
        stamp = self._stamp
        self._stamp = (self.state.box.version, pool.relaxation, bracket.upper)
        vertex = self._solve_with_care(error or self._equality_error())
        if vertex.verdict is not Verdict.SOLVED:
            self._vertex = None
            return Proposal(None, np.inf if vertex.verdict is Verdict.INFEASIBLE else -np.inf)
        point = np.clip(vertex.point, program.lower, program.upper)
        repeated = stamp == self._stamp and self._vertex is not None and np.array_equal(point, self._point)
        self._vertex = vertex
        self._point = point
        self._drop_idle(vertex)
        if rejected and bracket.point is not None:
            return Proposal(0.5 * (point + bracket.point), self._estimate())
        return Proposal(None if repeated and self._was_asked() else point, self._estimate())

    def _was_asked(self) -> bool:
        """Whether the last round asked at the current point."""
        latest = self.state.pool.latest
        n = self.state.program.n
        return bool(latest) and np.array_equal(latest[0].point[:n], self._point[:n])

    def _equality_error(self) -> float:
        return float(np.abs(self.state.pool.equalities.violations(self._point)).max(initial=0.0))

    def _estimate(self) -> float:
        program = self.state.program
        return float(program.cost @ self._point) + program.constant

    def _reduced_costs(self, vertex: Vertex) -> tuple[Array, Array]:
        """And the sizes of their terms."""
        pool, cost = self.state.pool, self.state.program.cost
        of_cuts = weighted_sums(padded(vertex.weights, len(pool.cuts)), pool.cuts.normals)
        of_equalities = weighted_sums(vertex.equality_weights, pool.equalities.normals)
        return cost + of_cuts[0] + of_equalities[0], np.abs(cost) + of_cuts[1] + of_equalities[1]

    def _presses_on_box(self, fresh: Cuts) -> bool:
        box = self.state.box
        bracket = self.state.bracket
        vertex = self._vertex
        if vertex is None or self._stamp[0] != box.version or not box.gives_way:
            return False
        if box.depth(fresh, self._point) > _PRESSING or not self._was_asked():
            return False
        reduced, _ = self._reduced_costs(vertex)
        is_artificial = np.where(reduced > 0, box.artificial_lower, box.artificial_upper)
        pressed = is_artificial & box.near_faces(self._point, _ON_FACE)
        least_gain = (_REFINED_GOAL if bracket.is_refining else 1) * bracket.goal
        return bool(np.abs(reduced[pressed]) @ box.radius[pressed] > least_gain)

    def _deepest(self) -> Proposal:
        pool = self.state.pool
        box = self.state.box
        offsets, usable = pool.feasibility_offsets(pool.cuts.offsets)
        cuts = replace(pool.cuts, offsets=offsets)[usable]
        lengths = row_norms(cuts.normals) * (cuts.tolerances == 0)
        depth, vertex = self.state.lps.deepest_point(cuts, self._point, lengths, box.width, self._limits)
        if vertex.verdict is not Verdict.SOLVED or depth > 0:
            return Proposal(None, np.inf)
        self._point = vertex.point
        self._vertex = None
        small = self.min_radius is not None and -depth < self.min_radius
        cramped = -depth < _CRAMPED * box.width and box.is_near_face(vertex.point, _CRAMPED_NEAR)
        return Proposal(vertex.point, pressed=cramped, too_small=small)

    def _drop_idle(self, vertex: Vertex) -> None:
        pool = self.state.pool
        idle = (vertex.weights == 0) & (pool.cuts.violations(vertex.point) < 0)
        self._idle = (np.pad(self._idle, (0, len(idle) - len(self._idle))) + 1) * idle
        kept = self._idle <= self._most_idle
        kept[: pool.permanent] = True
        if (~kept).sum() > max(_LEAST_DROPPED, len(kept) // _DROPPED_ONE_IN):
            self._master.keep(kept)
            pool.keep(kept)
            self._idle = self._idle[kept]
            self._vertex = Vertex(vertex.verdict, vertex.point, vertex.weights[kept], vertex.equality_weights)

    def view(self, whole: bool) -> View:
        return View(self._point)

    def multipliers(self) -> Multipliers | None:
        pool = self.state.pool
        if self._vertex is None:
            return None
        weights = np.pad(self._vertex.weights, (0, len(pool.cuts) - len(self._vertex.weights)))
        return Multipliers(pool.cuts, weights, self._vertex.equality_weights)
