"""The volumetric method in its practical form: deep cuts, and primal-dual recentring.

The polytope `A u <= b` lives in the variables and the objective's levels. Its rows are: the level cut
`cost <= best value`, the box, and the cuts. The method asks near the polytope's volumetric centre, where

    Aᵀy = 0,   y ∘ s = w,   s = r,      r = b - A u,   w = σ + 0.001,

and σ holds the leverages of the rows. The level cut has 2√n more weight, which draws the centre toward
low costs and saves up to half the calls when the objective is linear. Newton's method solves this from
a start with s ≠ r, so a cut may be as deep as the oracle makes it. The multipliers y give a lower bound
at no cost.

Source: K. M. Anstreicher, "Towards a practical volumetric cutting plane method for convex programming",
SIAM J. Optim. 9 (1998). `textbook` has the paper's algorithm to the letter.
"""

from collections.abc import Callable

import numpy as np

from volcut.loop.method import Method, Proposal, View
from volcut.loop.state import LoopState
from volcut.methods.frame import NEAR_FACE, Frame, check_dense_size
from volcut.methods.mehrotra import longest_step, step_length
from volcut.methods.volumetric.barrier import Ellipsoid
from volcut.methods.volumetric.probes import Probes
from volcut_oracles.cones import Orthant
from volcut_oracles.linalg.scaling import or_one
from volcut_oracles.linalg.secants import Secants
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import ROUNDING, Array, row_sizes

_LEAST_WEIGHT = 1e-3  # keeps the multiplier of a row without leverage positive
_IDLE_LEVERAGE = 0.04  # the paper's ε: a row below it hardly shapes the polytope
_PROXIMITY = 0.6  # a rough centre cuts about as well as an exact one, for fewer Newton steps
_LEVEL_WEIGHT = 2.0  # times √n, as above
_WARM_STEPS = 30  # if these do not reach the centre from the last one, a cold start is the better bet
_COLD_STEPS = 120  # if these do not reach it either, rounding has left no interior
_TO_BOUNDARY = 0.9  # the share of a slack or a multiplier that one step may use up
_UNDAMPED_STEPS = 3  # after these the target weights are damped, since the leverages move with the point
_STEPS_BEFORE_DOUBT = 5  # still outside after these, the method asks whether there is an inside
_SPARE_ROWS = 10  # beyond the 2n of a box: so few linear rows cost less than the calls to find them
_LEAST_CUT_LIMIT = 4  # with few variables, further cuts cost less than further calls
_ROUND_OVERHEAD = 3e5  # nanoseconds of a round in Python,
_ROUND_PER_CUBE = 4  # and in its factorisations, for each n³
_NEW_WEIGHT = 0.5  # the leverage of a new row whose slack is the ellipsoid's width
_COLD_WEIGHT = 0.3  # a typical leverage, with about three rows for each variable
_COLD_SLACK = 0.05  # the least first slack, as a share of how much its row varies across the box
_MOST_RISE = 1e3  # beside the best value: a steep cut must not put the first level far from it
_DROPPED_A_ROUND = 3  # idle cuts go a few at a time, so that the centre moves little,
_CUTS_A_VARIABLE = 4  # but all go that are beyond this many for each variable


class Volumetric(Method):
    name = "volumetric"
    takes_forecasts = True
    shortcuts = ("secants", "may_descend")

    def __init__(
        self,
        state: LoopState,
        min_radius: float | None = None,
        secants: Secants | None = None,
        may_descend: bool = False,
    ) -> None:
        super().__init__(state, min_radius)
        self._frame = Frame(state, self.check_size)
        self._first_cut = 1 + len(self._frame.box_normals)
        self._normals = np.concatenate([self._frame.cost[None], self._frame.box_normals])
        self._u = np.zeros(self._frame.subspace.dimension)
        self._s = self._y = np.zeros(0)
        self._ellipsoid: Ellipsoid | None = None
        self._setting: object = None
        self._is_descending = False
        self._probes = Probes(state, self._frame, secants or Secants(), may_descend)

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        """Linear rows go in from the start if they are few."""
        few = 2 * program.n + _SPARE_ROWS
        return [i for i, b in enumerate(program.blocks) if b.is_affine and b.cone == Orthant() and b.count <= few]

    @classmethod
    def check_size(cls, program: Program, free: int | None = None) -> None:
        check_dense_size(program, "volumetric method", free)

    @property
    def took_shortcuts(self) -> bool:
        return self._probes.has_descended

    @property
    def cut_limit(self) -> int:
        """Twice what the last call gave: eigenvectors that give no cut are costly to look for."""
        most = max(_LEAST_CUT_LIMIT, len(self._u) // 2)
        return min(most, max((2 * len(answer.cuts) or 2 for answer in self.state.pool.latest), default=most))

    @property
    def round_cost(self) -> float:
        return _ROUND_OVERHEAD + _ROUND_PER_CUBE * len(self._u) ** 3

    def propose(self) -> Proposal:
        frame = self._frame
        step = self._probes.descend()
        self._is_descending = step is not None
        if step:
            return step
        self._normals = np.concatenate([self._normals, frame.normals(len(self._normals) - self._first_cut)])
        self.rows_held = len(self._normals)
        normals, live = self._rows_in_force()
        z = frame.subspace.point(self._u)
        if not frame.is_consistent or (not live[1:].all() and self._fails_a_constant_row(z)):
            return Proposal(None, np.inf)
        if not normals.shape[1]:
            return Proposal(None if self._setting else z, self._settle(z))
        setting = (self.state.bracket.point is None, self.state.pool.relaxation)
        warm = self._setting == setting and self._ellipsoid is not None
        self._setting = setting
        estimate = self._recentre(normals, live, self._warm_start, _WARM_STEPS) if warm else None
        if estimate is None:
            estimate = self._recentre(normals, live, self._cold_start, _COLD_STEPS)
        if estimate is None or self._ellipsoid is None:
            self._ellipsoid = None
            return Proposal(None, -np.inf if estimate is None else estimate)
        centre = frame.subspace.point(self._u)
        too_small = self._is_too_small(self._ellipsoid)
        point = self._probes.choose(centre, estimate)
        self._drop_idle(self._ellipsoid.leverages)
        return Proposal(point, estimate, self.state.box.is_near_face(centre, NEAR_FACE), too_small)

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        if self._ellipsoid is None:
            return np.zeros((0, self.state.program.size))
        return self._probes.spread(self._ellipsoid, count, rng)

    def view(self, whole: bool) -> View:
        if self._ellipsoid is None or self._is_descending:
            return View()
        subspace = self._frame.subspace
        return View(subspace.point(self._u), subspace.ellipsoid(np.linalg.inv(self._ellipsoid.r)) if whole else None)

    def _fails_a_constant_row(self, z: Array) -> bool:
        """Whether a row that the equalities make constant is violated beyond the tolerance."""
        cuts = self.state.pool.cuts
        tolerance = self.state.bracket.feas_tol
        of_box = self._frame.box_slacks(z) + tolerance + ROUNDING * np.abs(z).max(initial=0.0)
        of_cuts = tolerance * or_one(cuts.tolerances) + cuts.rounding(z) - cuts.violations(z)
        return bool((np.concatenate([of_box, of_cuts])[row_sizes(self._normals[1:]) == 0] < 0).any())

    def _settle(self, z: Array) -> float:
        """With no freedom left, one call decides."""
        bracket = self.state.bracket
        self._setting = True
        return bracket.upper if bracket.point is not None else -np.inf

    def _rows_in_force(self) -> tuple[Array, Array]:
        """The normals, and which are not zero. The objective plays no part until a point is feasible."""
        pool = self.state.pool
        normals = self._normals
        if self.state.bracket.point is None:
            free = normals.shape[1] - self.state.program.levels
            usable = np.ones(len(normals), dtype=bool)
            usable[self._first_cut :] = pool.feasibility_offsets(pool.cuts.offsets)[1]
            normals = normals[:, :free] * usable[:, None]
            normals[0] = 0.0
        return normals, np.asarray(normals.any(axis=1))

    def _true_slacks(self, live: Array) -> Array:
        """r at the current point. A row that plays no part has 1."""
        program = self.state.program
        pool = self.state.pool
        bracket = self.state.bracket
        frame = self._frame
        z = frame.subspace.point(self._u)
        offsets = pool.relaxed_offsets(z)
        box = frame.box_slacks(z)
        if bracket.point is None:
            offsets = pool.feasibility_offsets(offsets)[0]
        if pool.relaxation:
            box += pool.relaxation * frame.box_tolerances()
        level = bracket.upper - program.constant - program.cost @ z
        return np.where(live, np.concatenate([[level], box, offsets - pool.cuts.normals @ z]), 1.0)

    def _warm_start(self, normals: Array, live: Array) -> Array:
        """Stay at the last centre, and give each new row a slack as wide as the old ellipsoid."""
        assert self._ellipsoid is not None
        r = self._true_slacks(live)
        old = len(self._s)
        fresh = np.maximum(np.maximum(r[old:], self._ellipsoid.widths(normals[old:])), -r[old:] / 2)
        kept = np.maximum(self._s, r[:old])
        self._y = np.concatenate([self._y * self._s / kept, _NEW_WEIGHT / fresh])
        self._s = np.concatenate([kept, fresh])
        return r

    def _cold_start(self, normals: Array, live: Array) -> Array:
        """Start from the best point, or the box's centre, with slacks that are a share of the box."""
        box = self.state.box
        bracket = self.state.bracket
        subspace = self._frame.subspace
        z = box.centre if bracket.point is None else bracket.point
        self._u = subspace.coordinates(z)
        r = self._true_slacks(live)
        free = len(self._u) - self.state.program.levels
        widths = (box.upper - box.lower)[subspace.free[:free]]
        floors = _COLD_SLACK * (np.abs(normals[:, :free]) @ widths)
        if normals.shape[1] > free:
            # A level moves as far as the cut that is nearest below the best point rises across the box.
            on_levels = np.abs(normals[:, free:]).sum(axis=1)
            sloped = np.flatnonzero((on_levels > 0) & (floors > 0))
            rise = 1.0
            if len(sloped):
                nearest = sloped[np.argmin(r[sloped] / on_levels[sloped])]
                rise = min(floors[nearest] / on_levels[nearest], _MOST_RISE * (1 + abs(bracket.upper)))
            floors += on_levels * rise
        self._s = np.maximum(np.abs(r), floors)
        self._y = _COLD_WEIGHT / self._s
        return r

    def _recentre(
        self, normals: Array, live: Array, start: Callable[[Array, Array], Array], steps: int
    ) -> float | None:
        """Newton's method for the centre. Returns the bound within the box, or None on failure.

        It stops early, with no ellipsoid, if the multipliers show that the gap is closed or the set empty.
        """
        r = start(normals, live)
        s = self._s
        y = self._y
        u = self._u.copy()
        columns = normals.shape[1]
        inside = balanced = False
        level_weight = _LEVEL_WEIGHT * np.sqrt(columns) * live[0]
        for step in range(steps):
            ellipsoid = Ellipsoid(normals, s)
            products = y * s
            w = ellipsoid.leverages + _LEAST_WEIGHT
            w[0] += level_weight
            if inside and balanced and ((products - w) ** 2 / w).sum() < _PROXIMITY**2:
                self._u = u
                self._s = s
                self._y = y
                self._ellipsoid = ellipsoid
                return self._estimate(y, r, live)
            if step >= _UNDAMPED_STEPS:
                w = 0.5 * (w + products)
            gaps = r / s - 1
            move = ellipsoid.solve(products, products * gaps - w)
            ds = gaps - ellipsoid.u @ move  # both relative to the current values
            dy = w / products - 1 - ds
            self.newton_steps += 1
            if not np.isfinite(ds.sum()):
                return None
            primal = step_length(longest_step(ds), _TO_BOUNDARY)
            dual = step_length(longest_step(dy), _TO_BOUNDARY)
            du = primal * ellipsoid.direction(move)
            u[:columns] += du
            r = r - normals @ du
            s = s * (1 + primal * ds)
            y = y * (1 + dual * dy)
            inside = inside or primal == 1
            balanced = balanced or dual == 1
            if inside:
                if r.min() <= 0:
                    return None  # the slacks are lost in rounding
                s = r
            elif balanced and step >= _STEPS_BEFORE_DOUBT and self._is_closed(y, r, live):
                self._ellipsoid = None
                return np.inf if self.state.bracket.point is None else self._estimate(y, r, live)
        return None

    def _is_closed(self, y: Array, r: Array, live: Array) -> bool:
        bracket = self.state.bracket
        return bool(y @ r < 0 or self._estimate(y, r, live) >= bracket.upper - bracket.goal)

    def _estimate(self, y: Array, r: Array, live: Array) -> float:
        bracket = self.state.bracket
        if bracket.point is None:
            return -np.inf
        return bracket.upper - (float(y @ (r * live) / y[0]) if live[0] else 0.0)

    def _is_too_small(self, ellipsoid: Ellipsoid) -> bool:
        """Since Σ w r / s is constant on the polytope, a multiple of the ellipsoid holds all of it."""
        if self.min_radius is None:
            return False
        w = self._y * self._s
        multiple = w.sum() / w.min() + np.sqrt(len(w))
        return bool(ellipsoid.barrier >= len(ellipsoid.r) * np.log(multiple / self.min_radius))

    def _drop_idle(self, leverages: Array) -> None:
        pool = self.state.pool
        first = self._first_cut + pool.permanent
        idle = first + np.flatnonzero(leverages[first:] < _IDLE_LEVERAGE)
        most = max(_DROPPED_A_ROUND, len(leverages) - first - _CUTS_A_VARIABLE * len(self._u))
        if len(idle):
            kept = np.ones(len(leverages), dtype=bool)
            kept[idle[np.argsort(leverages[idle])[:most]]] = False
            self._normals = self._normals[kept]
            self._s = self._s[kept]
            self._y = self._y[kept]
            pool.keep(kept[self._first_cut :])
