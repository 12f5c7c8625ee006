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

from volcut.masters.base import Master, Sides, Verdict, Vertex
from volcut.masters.highs import HighsMaster
from volcut.masters.through_cvxpy import CvxpyMaster
from volcut.methods.base import Method, Step, View
from volcut.options import SAMPLERS
from volcut.proofs.checker import Multipliers
from volcut.search.state import Search
from volcut_oracles.arrays import Array, balancing_scales, normalised, row_norms, stack_rows
from volcut_oracles.cones import Orthant
from volcut_oracles.cuts import Cuts
from volcut_oracles.program import Program

_MOST_IDLE_ROUNDS = 200
"""Among terms that are alike, the vertex may visit one a round, so a cut can be idle for long and still be needed."""
_PRESSING = 1e-3
"""The box grows once the vertex on its face is wrong by less than this share of the box."""


class Kelley(Method):
    name = "kelley"
    growth = 10.0
    is_interior = False
    eager = True
    samplers = tuple(name for name in SAMPLERS if name != "dikin")

    def __init__(self, search: Search, min_radius: float | None = None, master: str = "HIGHS") -> None:
        super().__init__(search, min_radius)
        self._master_name = master
        program = search.program
        self._is_linear = not program.levels and len(search.pool.kept) == len(program.blocks)
        self._vertex: Vertex | None = None
        self._point = program.start
        self._idle = np.zeros(0, dtype=int)
        self._state = (0, 0.0, np.inf)
        self._rebuild()

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        """Linear rows, unless they are so many that it pays to add them as they are violated."""
        few = max(5 * program.n, 500)
        return [i for i, b in enumerate(program.blocks) if b.is_affine and b.cone == Orthant() and b.count <= few]

    @property
    def sampler(self) -> str:
        return "regular" if self.search.program.is_lifted else "special-billiard"

    @property
    def first_point(self) -> Array | None:
        return None if self._is_linear else self.search.program.start

    @property
    def cut_limit(self) -> int:
        return max(self.search.program.size, 20)

    @property
    def round_cost(self) -> float:
        return 1.5e6 + 30 * min(self.search.program.size, 3000) ** 2

    @property
    def patience(self) -> int:
        program = self.search.program
        return 150 if program.is_lifted else super().patience

    def _rebuild(self) -> None:
        """A new master, with its variables scaled to the rows at hand."""
        search = self.search
        self._columns = balancing_scales(stack_rows([search.pool.equalities.normals, search.pool.cuts.normals]))
        self._columns[search.program.lower == search.program.upper] = 1e-200  # a fixed variable may be steep
        equalities, self._equality_factors = normalised(search.pool.equalities.normals, self._columns)
        name = self._master_name
        self._master: Master = (
            HighsMaster(equalities, self._is_linear) if name == "HIGHS" else CvxpyMaster(name, equalities)
        )
        self._factors = np.zeros(0)

    def _solve(self, boxed: bool, magnification: float) -> Vertex:
        search = self.search
        near = self._point
        columns = self._columns
        rows, factors = normalised(search.pool.cuts.normals[len(self._factors) :], columns)
        self._master.add(rows)
        self._factors = np.concatenate([self._factors, factors])
        limits = search.box if boxed else search.program
        unit = magnification
        sides = Sides(
            unit * self._factors * (search.pool.relaxed_offsets(near) - search.pool.cuts.normals @ near),
            -unit * self._equality_factors * search.pool.equalities.violations(near) * (self._equality_factors < 1e100),
            unit * (limits.lower - near) / columns,
            unit * (limits.upper - near) / columns,
        )
        vertex = self._master.solve(search.program.cost * columns, sides, search.deadline)
        return vertex.unscaled(near, columns / unit, self._factors, self._equality_factors)

    def _solve_with_care(self, error: float) -> Vertex:
        """Magnify so that HiGHS sees the newest cuts' violation; step back if that asks too much."""
        finest = float(np.clip(1e-2 / max(error, 1e-300), 1.0, 1e6))
        if self._is_linear and self._state[0] == 1 and (vertex := self._solve(False, finest)).verdict is Verdict.SOLVED:
            return vertex
        for magnification in sorted({finest, max(finest / 1e3, 1.0), 1.0}, reverse=True):
            vertex = self._solve(True, magnification)
            if vertex.verdict is Verdict.SOLVED or self.search.bracket.is_refining:
                return vertex
        if vertex.verdict is not Verdict.INFEASIBLE:
            self._rebuild()
            vertex = self._solve(True, 1.0)
        return vertex

    def propose(self) -> Step:
        search = self.search
        program = self.search.program
        self.rows_held = len(search.pool.cuts)
        rejected = bool(search.pool.latest) and np.inf in (search.pool.latest[0].value, search.pool.latest[0].violation)
        if search.bracket.point is None and rejected and not program.is_lifted:
            return self._deepest()
        fresh = search.pool.cuts[len(self._factors) :]
        error = float(fresh.violations(self._point).max(initial=0.0)) if self._vertex else 1.0
        if self._presses_on_box(fresh):
            return Step(self._point, self._estimate(), pressed=True)
        state = self._state
        self._state = (search.box.version, search.pool.relaxation, search.bracket.upper)
        vertex = self._solve_with_care(error or self._equality_error())
        if vertex.verdict is not Verdict.SOLVED:
            self._vertex = None
            return Step(None, np.inf if vertex.verdict is Verdict.INFEASIBLE else -np.inf)
        point = np.clip(vertex.point, program.lower, program.upper)
        repeated = state == self._state and self._vertex is not None and np.array_equal(point, self._point)
        self._vertex = vertex
        self._point = point
        self._drop_idle(vertex)
        if rejected and search.bracket.point is not None:
            return Step(0.5 * (point + search.bracket.point), self._estimate())
        asked_already = bool(search.pool.latest) and np.array_equal(
            search.pool.latest[0].point[: program.n], point[: program.n]
        )
        return Step(None if repeated and asked_already else point, self._estimate())

    def _equality_error(self) -> float:
        return float(np.abs(self.search.pool.equalities.violations(self._point)).max(initial=0.0))

    def _estimate(self) -> float:
        return float(self.search.program.cost @ self._point) + self.search.program.constant

    def _presses_on_box(self, fresh: Cuts) -> bool:
        search = self.search
        vertex = self._vertex
        if vertex is None or self._state[0] != search.box.version or not search.box.gives_way:
            return False
        if search.box.depth(fresh, self._point) > _PRESSING or not np.array_equal(
            search.pool.latest[0].point[: search.program.n], self._point[: search.program.n]
        ):
            return False
        box = search.box
        weights = np.pad(vertex.weights, (0, len(search.pool.cuts) - len(vertex.weights)))
        reduced = (
            search.program.cost
            + weights @ search.pool.cuts.normals
            + vertex.equality_weights @ search.pool.equalities.normals
        )
        pressed = np.where(reduced > 0, box.artificial_lower, box.artificial_upper) & box.near_faces(self._point, 1e-6)
        return bool(
            np.abs(reduced[pressed]) @ box.radius[pressed]
            > (1e5 if search.bracket.is_refining else 1) * search.bracket.goal
        )

    def _deepest(self) -> Step:
        search = self.search
        offsets, usable = search.pool.feasibility_offsets(search.pool.cuts.offsets)
        cuts = replace(search.pool.cuts, offsets=offsets)[usable]
        lengths = row_norms(cuts.normals) * (cuts.tolerances == 0)
        depth, vertex = search.programs.deepest_point(cuts, self._point, lengths, search.box.width, search.box.limits)
        if vertex.verdict is not Verdict.SOLVED or depth > 0:
            return Step(None, np.inf)
        self._point = vertex.point
        self._vertex = None
        small = self.min_radius is not None and -depth < self.min_radius
        cramped = (
            search.box.is_artificial
            and -depth < 1e-6 * search.box.width
            and search.box.is_near_face(vertex.point, 0.01)
        )
        return Step(vertex.point, pressed=cramped, too_small=small)

    def _drop_idle(self, vertex: Vertex) -> None:
        search = self.search
        program = self.search.program
        idle = (vertex.weights == 0) & (search.pool.cuts.violations(vertex.point) < 0)
        self._idle = (np.pad(self._idle, (0, len(idle) - len(self._idle))) + 1) * idle
        kept = self._idle <= (min(20 + program.size, _MOST_IDLE_ROUNDS) if program.is_lifted else 20 + 5 * program.size)
        kept[: search.pool.permanent] = True
        if (~kept).sum() > max(50, len(kept) // 10):
            self._master.keep(kept)
            search.pool.keep(kept)
            self._idle = self._idle[kept]
            self._factors = self._factors[kept]
            self._vertex = Vertex(vertex.verdict, vertex.point, vertex.weights[kept], vertex.equality_weights)

    def view(self, whole: bool) -> View:
        return View(self._point)

    def multipliers(self) -> Multipliers | None:
        if self._vertex is None:
            return None
        weights = np.pad(self._vertex.weights, (0, len(self.search.pool.cuts) - len(self._vertex.weights)))
        return Multipliers(self.search.pool.cuts, weights, self._vertex.equality_weights)
