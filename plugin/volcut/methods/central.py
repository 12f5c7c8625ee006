"""What the textbook centre methods share: they work in a unit cube and put each cut through the centre.

The loop keeps the oracle's own, deeper cuts beside them. Those prove the bound.
"""

import numpy as np

from volcut.loop.method import Method, Proposal, View
from volcut.loop.state import LoopState
from volcut.methods.frame import NEAR_FACE, Frame, check_dense_size
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import Array, dense

_RESOLUTION = 2.0**-50  # a smaller ball is lost in the rounding of a point of the unit cube
_MOST_BOX_CUTS = 1000  # if so many do not bring the centre within the bounds, those leave no room
_ROUND_OVERHEAD = 6e5  # nanoseconds of a round in Python,
_ROUND_PER_CUBE = 20  # and in its factorisations, for each n³
_HARMLESS_MISS = 1e-15  # beside the largest entry of a point, a miss of a bound that needs no cut
_RECENT_CUTS = 25  # for each variable: as many as the volumetric method needs. The pool may grow to twice that.


class CentralCuts(Method):
    """A subclass keeps a set in the cube ‖x‖∞ <= 1, which this class maps onto the box."""

    samplers = ()

    def __init__(self, state: LoopState, min_radius: float | None = None) -> None:
        super().__init__(state, min_radius)
        self._frame = Frame(state, self.check_size)
        self._n = self._frame.subspace.dimension - state.program.levels
        self._version = self._seen = self._rounds = 0
        self._middle = self._half = np.zeros(0)
        self._least_radius = _RESOLUTION
        self._estimate = -np.inf

    def _restart(self, n: int) -> None:
        """Begin again with the whole cube."""
        raise NotImplementedError

    def _cut(self, normals: Array, serials: Array) -> bool:
        """Keep the side `a @ y <= a @ x` of some of these rows, which come deepest first, and recentre."""
        raise NotImplementedError

    def _position(self) -> Array:
        raise NotImplementedError

    def _is_too_small(self) -> bool:
        raise NotImplementedError

    def _geometry(self) -> tuple[Array, Array, Array]:
        """The rows a with `a @ (y - x) <= slack`, those slacks, and the R whose RᵀR is the barrier's Hessian."""
        raise NotImplementedError

    def view(self, whole: bool) -> View:
        if not (whole and self._version):
            return View()
        rows, slacks, root = self._geometry()
        subspace = self._frame.subspace
        centre = self._point()
        normals = np.zeros((len(rows), len(centre)))
        normals[:, subspace.free[: self._n]] = rows / self._half
        axes = self._half[:, None] * np.linalg.inv(root)
        return View(centre, subspace.ellipsoid(axes), (normals, normals @ centre + slacks))

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        return []

    @classmethod
    def check_size(cls, program: Program, free: int | None = None) -> None:
        check_dense_size(program, f"textbook {cls.name} method", free)

    @property
    def cut_limit(self) -> int:
        return 1

    @property
    def round_cost(self) -> float:
        return _ROUND_OVERHEAD + _ROUND_PER_CUBE * self._n**3

    def _cube(self) -> tuple[Array, Array]:
        """The point that stands for the cube's centre, and the half-widths of the free variables."""
        box = self.state.box
        free = self._frame.subspace.free[: self._n]
        return (box.lower + box.upper) / 2, (box.upper - box.lower)[free] / 2

    def _point(self) -> Array:
        u = np.zeros(self._frame.subspace.dimension)
        u[: self._n] = self._middle + self._half * self._position()
        return self._frame.subspace.point(u)

    def propose(self) -> Proposal:
        box = self.state.box
        bracket = self.state.bracket
        self._rounds += 1
        if not self._frame.is_consistent:
            return Proposal(None, np.inf)
        if not self._n:
            return Proposal(self._frame.subspace.origin if self._rounds == 1 else None)
        if self._version != box.version and self._begin():
            return Proposal(self._point()) if self._enter_box() else Proposal(None)
        if not (self._take_answer() and self._enter_box()):
            return Proposal(None)
        if self._is_too_small():
            return Proposal(None, too_small=self.min_radius is not None)
        point = self._point()
        if self.min_radius is None and self._rounds % (1 + self._n // 2) == 0:
            near = point if bracket.point is None else bracket.point
            self._estimate = self.state.lps.boxed_bound(self.state.pool.cuts, near, box.limits)
            self._forget()
        return Proposal(point, self._estimate, box.is_near_face(point, NEAR_FACE))

    def _begin(self) -> bool:
        """Start in a new box. Returns False if the last answer was about its centre already."""
        pool = self.state.pool
        middle, self._half = self._cube()
        self._middle = self._frame.subspace.coordinates(middle)[: self._n]
        self._version = self.state.box.version
        self._estimate = -np.inf
        self._least_radius = (self.min_radius or _RESOLUTION) / self._half.max()
        self._restart(self._n)
        n = self.state.program.n
        return not (pool.latest and np.array_equal(pool.latest[0].point[:n], self._point()[:n]))

    def _take_answer(self) -> bool:
        """Cut with the violated constraints, or else with the objective."""
        program = self.state.program
        pool = self.state.pool
        answer = pool.latest[0]
        cuts = answer.cuts
        n = program.n
        normals = dense(cuts.normals)
        serials = pool.arrived - sum(len(a.cuts) for a in pool.latest) + np.arange(len(cuts))
        on_levels = normals[:, n:].any(axis=1)
        if not on_levels.all() and (answer.value < self.state.bracket.upper or answer.value == np.inf):
            chosen = np.flatnonzero(~on_levels)
            chosen = chosen[np.argsort(-cuts.violations(answer.point)[chosen], kind="stable")]
            normals = normals[chosen]
            serials = serials[chosen]
        elif on_levels.any():
            slopes = normals[on_levels] / -normals[on_levels, n:].sum(axis=1, keepdims=True)
            normals = slopes.sum(axis=0, keepdims=True)
            serials = serials[on_levels][-1:]
        else:
            normals = program.cost[None]
            serials = np.array([-1])
        return self._cut_in_cube(self._frame.subspace.restricted(normals), serials)

    def _cut_in_cube(self, normals: Array, serials: Array) -> bool:
        normals = normals[:, : self._n] * self._half
        sizes = np.abs(normals).max(axis=1, initial=0.0)
        usable = sizes > 0
        return bool(usable.any()) and self._cut(normals[usable] / sizes[usable, None], serials[usable])

    def _enter_box(self) -> bool:
        """Bounds that are not rows of the method separate a point as any constraint would."""
        frame = self._frame
        for _ in range(_MOST_BOX_CUTS):
            point = self._point()
            relaxed = frame.box_slacks(point) + self.state.pool.relaxation * frame.box_tolerances()
            slacks = relaxed + _HARMLESS_MISS * np.abs(point).max()
            if slacks.min() >= 0:
                return True
            if not self._cut_in_cube(frame.box_normals[[slacks.argmin()]], np.array([-1])):
                break
        return False

    def _forget(self) -> None:
        pool = self.state.pool
        if len(pool.cuts) > 2 * _RECENT_CUTS * self._n:
            is_recent = pool.serials >= pool.arrived - _RECENT_CUTS * self._n
            kept = np.isin(pool.serials, self.serials_held()) | is_recent
            kept[: pool.permanent] = True
            pool.keep(kept)
