"""The multiple-cut analytic centre method, for optimisation.

Linear rows and matrix inequalities stay whole in the barrier; all else is cut, many cuts a round. The
method asks at the analytic centre with the objective cut weighted heavily. That weight and the cut's
level enter only through their ratio μ, so the method steers μ: down quickly while the oracle accepts,
and in step with the depth of the cuts while it does not. With nothing to cut it is the method of centres.

It departs from the paper in taking cuts as deep as they come. `centring` therefore recentres by
primal-dual steps from an infeasible start, where the paper restores an interior point first.

Source: K.-C. Toh, G. Zhao and J. Sun, "A multiple-cut analytic center cutting plane method for
semidefinite feasibility problems", SIAM J. Optim. 12 (2002). `textbook` has it to the letter.
"""

import time

import numpy as np

from volcut.methods.analytic.centring import Centring
from volcut.methods.analytic.selection import select_cuts
from volcut.methods.base import Method, Step, View
from volcut.proofs.checker import Multipliers
from volcut.search.state import Search
from volcut_oracles.arrays import Array, dense, row_norms, scale_rows
from volcut_oracles.cones import Orthant, Semidefinite
from volcut_oracles.errors import TooLargeError
from volcut_oracles.program import Program
from volcut_oracles.stages import Block

MAX_MATRIX_VARIABLES = 6000
_WARM_STEPS = 40
_COLD_STEPS = 150
_CENTRED = 4.0
_SAMPLES = 8
_LEVEL_WEIGHT = 8.0
_IDLE_LEVERAGE = 1e-3


def _is_kept_matrix(program: Program, block: Block) -> bool:
    """A matrix far larger than the number of variables is cheaper to cut than to keep."""
    return isinstance(block.cone, Semidefinite) and block.cone.order <= max(80, 4 * program.n)


class Analytic(Method):
    name = "analytic"
    first_radius = 100.0
    eager = True

    def __init__(self, search: Search, min_radius: float | None = None, tau: float | None = None) -> None:
        super().__init__(search, min_radius)
        self._tau = tau
        """Where given, the threshold for selecting among the cuts of a call."""
        self._centring = Centring(search)
        self._setting: object = None
        self._is_warm = self._is_empty = False
        self._mu = 1.0
        self._rng = np.random.default_rng(0)
        self._steps = np.zeros((search.program.size, 1))
        """Random steps of the size of the Dikin ellipsoid at the last centre."""
        self._ages = np.zeros(0, dtype=int)

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        few = max(20 * program.n, 1000)
        return [
            index
            for index, block in enumerate(program.blocks)
            if block.is_affine and ((block.cone == Orthant() and block.count <= few) or _is_kept_matrix(program, block))
        ]

    @classmethod
    def check_size(cls, program: Program, free: int | None = None) -> None:
        for index, block in enumerate(program.blocks):
            if _is_kept_matrix(program, block) and min(block.entries // block.count, program.n) > MAX_MATRIX_VARIABLES:
                variables = len(np.unique(program.jacobian(index)[: block.cone.width].indices))
                if variables > MAX_MATRIX_VARIABLES:
                    raise TooLargeError(
                        f"The analytic method takes at most {MAX_MATRIX_VARIABLES} variables in one matrix "
                        f"inequality, and this model has {variables}. Use a first-order solver such as SCS."
                    )
        if program.levels and program.n > MAX_MATRIX_VARIABLES:
            raise TooLargeError(
                f"With dense cuts the analytic method takes at most {MAX_MATRIX_VARIABLES} variables, and this "
                f"model has {program.n}. Use algorithm='kelley'."
            )

    @property
    def cut_limit(self) -> int:
        return max(self.search.program.size, 10)

    @property
    def round_cost(self) -> float:
        size = self.search.program.size
        return 2e6 + 2e4 * size + 0.1 * min(size, 3000) ** 3 * bool(self.search.pool.kept_cones)

    @property
    def patience(self) -> int:
        return 60 if self.search.program.is_lifted else super().patience

    @property
    def _has_cost(self) -> bool:
        """The levels of a nonlinear objective wait for a feasible point, which bounds them."""
        return not self.search.program.levels or self.search.bracket.point is not None

    def _widths(self) -> Array:
        """How far each variable may have to move."""
        box = self.search.box
        z = self._centring.z
        spans = box.upper - box.lower
        return np.minimum(spans, 2 * box.sizes + 10 * np.abs(z))

    def _spans(self) -> Array:
        spans = self.search.box.upper - self.search.box.lower
        return np.where(np.isfinite(spans), spans, self._widths())

    def _set_rows(self, mu: float) -> None:
        search = self.search
        centring = self._centring
        program = self.search.program
        # The relaxation follows the gap down, which keeps the multipliers of a flat set bounded.
        size = max(1.0, abs(float(program.cost @ centring.z) + program.constant))
        centring.shift = max(search.pool.relaxation, 1e-5 * min(1.0, mu * centring.degree / size))
        normals = search.pool.cuts.normals
        offsets = search.pool.relaxed_offsets(centring.z) + centring.shift * search.pool.cuts.tolerances
        if not self._has_cost:
            offsets, usable = search.pool.feasibility_offsets(offsets)
            normals = scale_rows(normals, usable * 1.0)
            offsets = np.where(usable, offsets, 1.0)
        centring.hold_levels(not self._has_cost)
        centring.set_rows(normals, offsets)

    def propose(self) -> Step:
        search = self.search
        centring = self._centring
        setting = self._setting
        self._setting = (search.box.version, search.pool.relaxation, self._has_cost)
        if self._is_warm and setting == self._setting and self._presses_on_box():
            return Step(centring.z, pressed=True)
        centred = self._is_warm and setting == self._setting and self._recentre(self._take_cuts(), _WARM_STEPS)
        if not centred and not (self._is_warm and setting == self._setting and self._is_empty):
            centred = self._recentre(self._cold_start(), _COLD_STEPS)
        self.rows_held = len(centring.s)
        self._is_warm = centred
        if not centred:
            return Step(None, np.inf if self._is_empty else -np.inf)
        program = search.program
        point = centring.z
        estimate = float(program.cost @ point) + program.constant - centring.gap if self._has_cost else -np.inf
        too_small = self._is_too_small()
        if len(search.pool.kept) < len(program.blocks) or program.levels:
            self._steps = centring.sampled_steps(_SAMPLES, self._rng)
            self._drop_idle()
        return Step(point, estimate, too_small=too_small)

    def _presses_on_box(self) -> bool:
        """Whether the last centre was near a face although the oracle found little wrong with it."""
        search = self.search
        z = self._centring.z
        if not (search.box.gives_way and search.box.is_near_face(z, 0.01)):
            return False
        return all(search.box.depth(answer.cuts, z) <= 0.01 for answer in search.pool.latest)

    def _cold_start(self) -> float:
        search = self.search
        centring = self._centring
        centring.z = search.box.centre if search.bracket.point is None else search.bracket.point
        self._set_rows(np.inf)
        widths = 0.1 * self._widths()
        mu = float((np.abs(centring.cost) * widths).max()) or 1.0
        if search.program.levels and search.pool.latest:
            mu = (
                max(
                    mu,
                    float((abs(search.pool.cuts.normals[-1:]) @ widths)[0] * search.pool.cuts.origins[-1].scales[-1]),
                )
                if len(search.pool.cuts)
                else mu
            )
        centring.restart(widths, mu)
        self._ages = np.zeros(len(search.pool.cuts), dtype=int)
        return 0.1 * (min(mu, self._mu) if self._is_warm else mu)

    def _take_cuts(self) -> float:
        """Give each new cut a slack as wide as the Dikin ellipsoid, and choose the next μ."""
        search = self.search
        centring = self._centring
        program = self.search.program
        old = len(centring.s) - centring.first_cut
        if self._tau is not None and len(search.pool.cuts) > old + 1:
            self._select(old, self._tau)
        fresh = search.pool.cuts[old:]
        mu = centring.gap / centring.degree
        degree = centring.degree
        widths = np.sqrt(((fresh.normals @ self._steps) ** 2).mean(axis=1))
        depths = fresh.violations(centring.z)
        widths = np.maximum(widths, 1e-15 * (1 + np.abs(fresh.offsets)))
        known_gap = search.bracket.upper - (float(program.cost @ centring.z) + program.constant - centring.gap)
        deepest = float((depths / widths).max(initial=1.0))
        slacks = np.maximum(widths, np.abs(depths) / deepest**0.7)
        centring.s = np.concatenate([centring.s, slacks])
        centring.y = np.concatenate([centring.y, mu / widths])
        centring.inflate(deepest**0.7, deepest**0.3)
        self._ages = np.concatenate([self._ages + 1, np.zeros(len(fresh), dtype=int)])
        error = float((np.maximum(depths, 0.0) / widths).sum()) / degree
        if not len(fresh):
            aim = 0.03 * mu
        elif program.is_lifted:
            aim = 0.2 * min(mu * min(1 + error, 15.0), known_gap / degree)
        elif centring.cost.any():
            # One cut a round: stay at the centre of the set with the cut `cost <= best value` in it.
            aim = min(known_gap / (degree + _LEVEL_WEIGHT), 2 * mu) if known_gap < np.inf else mu
        else:
            aim = mu
        return max(aim, 0.2 * search.bracket.goal / degree, 1e-3 * mu)

    def _select(self, old: int, tau: float) -> None:
        system = self._centring.system
        search = self.search
        assert system is not None
        normals = dense(search.pool.cuts.normals[old:])
        normals = normals / row_norms(normals)[:, None]
        kept = np.arange(len(search.pool.cuts)) < old
        kept[old + select_cuts(normals @ system.solve_roughly(normals.T), tau)] = True
        search.pool.keep(kept)

    def _recentre(self, mu: float, steps: int) -> bool:
        centring = self._centring
        self._mu = mu
        self._is_empty = False
        self._set_rows(mu)
        primal_left = dual_left = centring.residual_share = 1.0
        try:
            for step in range(steps):
                spread = centring.spread()
                reached = centring.gap / centring.degree
                if max(primal_left, dual_left) < 1e-9 and spread < _CENTRED and reached < 2 * mu:
                    return True
                if step > 3 and primal_left > 1e-9 and centring.contradiction(self._spans()) > 1e3:
                    break
                if time.perf_counter() > self.search.deadline:
                    return False
                primal, dual = centring.step(mu)
                primal_left = primal_left * (1 - primal)
                dual_left = dual_left * (1 - dual)
                self.newton_steps += 1
        except np.linalg.LinAlgError:
            pass  # rounding has used up the slacks
        self._is_empty = primal_left > 1e-9 and centring.contradiction(self._spans()) > 1
        return False

    def _is_too_small(self) -> bool:
        """Σ y s is the same on the whole set, so no slack exceeds it divided by that row's y."""
        search = self.search
        centring = self._centring
        if self.min_radius is None or not len(search.pool.cuts):
            return False
        steepest = (centring.y[centring.first_cut :] * row_norms(search.pool.cuts.normals)).max()
        return bool(centring.gap < 2 * self.min_radius * steepest)

    def _drop_idle(self) -> None:
        search = self.search
        centring = self._centring
        first = self._centring.first_cut
        leverages = ((search.pool.cuts.normals @ self._steps) ** 2).mean(axis=1) / centring.s[first:] ** 2
        kept = (leverages >= _IDLE_LEVERAGE) | (self._ages < 3)
        kept[: search.pool.permanent] = True
        if not kept.all() and self._has_cost:
            search.pool.keep(kept)
            rows = np.pad(kept, (first, 0), constant_values=True)
            centring.s = centring.s[rows]
            centring.y = centring.y[rows]
            self._ages = self._ages[kept]
            centring.set_rows(search.pool.cuts.normals, centring.offsets[kept])

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        steps = self._centring.sampled_steps(count, rng).T
        return self._centring.z + steps * rng.uniform(1, 2, (count, 1)) / np.sqrt(self.search.program.size)

    def view(self, whole: bool) -> View:
        """The Hessian is that of the last Newton step, so its ellipsoid is shrunk to fit the box and the cuts."""
        centring = self._centring
        search = self.search
        z = self._centring.z
        if not (whole and self._is_warm and centring.system is not None):
            return View()
        inverse = centring.gap / centring.degree * centring.system.solve_roughly(np.eye(len(z)))
        normals = np.concatenate([np.eye(len(z)), dense(search.pool.cuts.normals)])
        slacks = np.r_[np.minimum(search.box.upper - z, z - search.box.lower), -search.pool.cuts.violations(z)]
        overshoots = np.einsum("ij,jk,ik->i", normals, inverse, normals) / slacks**2
        return View(z, inverse / overshoots[slacks > 0].max(initial=1.0))

    def multipliers(self) -> Multipliers | None:
        centring = self._centring
        if not (self._is_warm or self._is_empty):
            return None
        try:
            return centring.multipliers(centring.cost * (not self._is_empty))
        except np.linalg.LinAlgError:
            return None
