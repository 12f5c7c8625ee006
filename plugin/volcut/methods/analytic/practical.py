"""The multiple-cut analytic centre method, for optimisation.

What is small and known stays whole in the barrier; all else is cut, many cuts a round. The method asks at
the analytic centre with the objective cut weighted heavily. That weight and the cut's level enter only
through their ratio μ, so the method steers μ: down quickly while the oracle accepts, and in step with the
known gap while it does not. `interior` takes over where nothing is left to cut.

It departs from the paper in taking cuts as deep as they come. `centring` therefore recentres by
primal-dual steps from an infeasible start, where the paper restores an interior point first.

Source: K.-C. Toh, G. Zhao and J. Sun, "A multiple-cut analytic center cutting plane method for
semidefinite feasibility problems", SIAM J. Optim. 12 (2002). `textbook` has it to the letter.
"""

import numpy as np

from volcut.loop.method import Method, Proposal, View
from volcut.loop.state import LoopState
from volcut.methods.analytic.centring import Centring
from volcut.methods.analytic.selection import select_cuts
from volcut.methods.barrier.assembly import has_barrier
from volcut.methods.barrier.limits import MAX_DENSE_VARIABLES, check_matrix_sizes, has_large_algebra
from volcut.proofs.multipliers import Multipliers
from volcut_oracles.cones import Orthant, Semidefinite
from volcut_oracles.forms.conic import is_large_matrix
from volcut_oracles.oracle.program import Program
from volcut_oracles.oracle.stages import Block
from volcut_oracles.support.arrays import Array, dense, row_norms, scale_rows
from volcut_oracles.support.errors import TooLargeError
from volcut_oracles.support.tall import pays_to_cut

_WARM_STEPS = 40
_COLD_STEPS = 150
_CENTRED = 4.0  # the spread of a point that counts as the centre
_REMOVED = 1e-9  # the share of the infeasibility that it may have left
_CLEARLY_EMPTY = 1e3  # a contradiction at which recentring stops early
_LARGEST_SHIFT = 1e-5  # by which the rows are relaxed while the gap is wide
_PRESSING = 0.01  # the share of the box within which a centre is at a face, and a cut shallow
_COLD_SHARE = 0.1  # of the box, for the first slacks; and of the first μ, for the first centre
_SAMPLES = 8
_LEVEL_WEIGHT = 8.0  # of the cut `cost <= best value`, beside that of any other
_PRIMAL_INFLATION = 0.7  # of a deep cut's depth, as an exponent: the part that the slacks make up for
_FREE_FALL = 0.03  # the factor on μ in a round with no new cut
_FASTEST_FALL = 1e-3
_LEAST_GAP = 0.2  # the share of the goal below which μ does not take the gap
_IDLE_LEVERAGE = 1e-3
_LEAST_AGE = 3  # rounds for which a cut is safe from being dropped


class Analytic(Method):
    """Keeps linear rows and matrix inequalities whole, as the paper does, and cuts all else."""

    name = "analytic"
    first_radius = 100.0
    eager = True

    def __init__(self, state: LoopState, min_radius: float | None = None, tau: float | None = None) -> None:
        super().__init__(state, min_radius)
        self._tau = tau
        """Where given, the threshold for selecting among the cuts of a call."""
        self._centring = Centring(state)
        self._setting: object = None
        self._is_warm = self._is_empty = False
        self._mu = 1.0
        self._rng = np.random.default_rng(0)
        self._steps = np.zeros((1, state.program.size))
        """Random steps of the size of the Dikin ellipsoid at the last centre."""
        self._ages = np.zeros(0, dtype=int)

    @classmethod
    def _keeps(cls, block: Block, variables: int) -> bool:
        if isinstance(block.cone, Semidefinite):
            return not is_large_matrix(block.cone.order, variables)
        return block.cone == Orthant() and not pays_to_cut(block.count, variables)

    @classmethod
    def kept_blocks(cls, program: Program) -> list[int]:
        return [index for index, block in enumerate(program.blocks) if block.is_affine and cls._keeps(block, program.n)]

    @classmethod
    def check_size(cls, program: Program, free: int | None = None) -> None:
        check_matrix_sizes(program, cls.kept_blocks(program))
        if program.levels and program.n > MAX_DENSE_VARIABLES and cls is Analytic:
            raise TooLargeError(
                f"With dense cuts the analytic method takes at most {MAX_DENSE_VARIABLES} variables, and this "
                f"model has {program.n}. Use algorithm='kelley'.",
                program.n - MAX_DENSE_VARIABLES,
            )

    @property
    def cut_limit(self) -> int:
        return max(self.state.program.size, 10)

    @property
    def round_cost(self) -> float:
        size = self.state.program.size
        return 2e6 + 2e4 * size + 0.1 * min(size, 3000) ** 3 * bool(self.state.pool.kept_cones)

    @property
    def gains_from_threads(self) -> bool:
        return has_large_algebra(self.state.program)

    @property
    def _cuts_anything(self) -> bool:
        return bool(self.state.program.levels) or len(self.state.pool.kept) < len(self.state.program.blocks)

    @property
    def patience(self) -> int:
        return super().patience if self._cuts_anything else 20

    @property
    def _has_cost(self) -> bool:
        """The levels of a nonlinear objective wait for a feasible point, which bounds them."""
        return not self.state.program.levels or self.state.bracket.point is not None

    @property
    def _estimate(self) -> float:
        program = self.state.program
        return float(program.cost @ self._centring.x) + program.constant - self._centring.gap

    def _widths(self) -> Array:
        """How far each variable may have to move."""
        box = self.state.box
        return np.minimum(box.upper - box.lower, 2 * box.sizes + 10 * np.abs(self._centring.x))

    def _contradiction(self) -> float:
        spans = self.state.box.upper - self.state.box.lower
        return self._centring.contradiction(np.where(np.isfinite(spans), spans, self._widths()))

    def _set_rows(self, mu: float) -> None:
        pool = self.state.pool
        program = self.state.program
        centring = self._centring
        # The relaxation follows the gap down, which keeps the multipliers of a flat set bounded.
        size = max(1.0, abs(float(program.cost @ centring.x) + program.constant))
        shift = max(pool.relaxation, _LARGEST_SHIFT * min(1.0, mu * centring.degree / size))
        normals = pool.cuts.normals
        offsets = pool.relaxed_offsets(centring.x) + shift * pool.cuts.tolerances
        if not self._has_cost:
            offsets, usable = pool.feasibility_offsets(offsets)
            normals = scale_rows(normals, usable * 1.0)
            offsets = np.where(usable, offsets, 1.0)
        centring.set_rows(normals, offsets, shift, holds_levels=not self._has_cost)

    def propose(self) -> Proposal:
        state = self.state
        setting = (state.box.version, state.pool.relaxation, self._has_cost)
        goes_on = self._is_warm and setting == self._setting
        self._setting = setting
        if goes_on and self._presses_on_box():
            return Proposal(self._centring.x, pressed=True)
        centred = goes_on and self._recentre(self._take_cuts(), _WARM_STEPS)
        if not centred and not (goes_on and self._is_empty):
            centred = self._recentre(self._cold_start(), _COLD_STEPS)
        self.rows_held = len(state.pool.cuts) + 2 * state.program.n
        self._is_warm = centred
        if not centred:
            return Proposal(None, np.inf if self._is_empty else -np.inf)

        step = Proposal(self._centring.x, self._estimate if self._has_cost else -np.inf, too_small=self._is_too_small())
        if self._cuts_anything:
            self._steps = self._centring.sampled_steps(_SAMPLES, self._rng)
            self._drop_idle()
        return step

    def _presses_on_box(self) -> bool:
        """Whether the last centre was near a face although the oracle found little wrong with it."""
        box = self.state.box
        x = self._centring.x
        if not (box.gives_way and box.is_near_face(x, _PRESSING)):
            return False
        return all(box.depth(answer.cuts, x) <= _PRESSING for answer in self.state.pool.latest)

    def _cold_start(self) -> float:
        state = self.state
        cuts = state.pool.cuts
        self._centring.x = state.box.centre if state.bracket.point is None else state.bracket.point
        self._set_rows(np.inf)
        widths = _COLD_SHARE * self._widths()
        mu = float((np.abs(self._centring.cost) * widths).max()) or 1.0
        if state.program.levels and state.pool.latest and len(cuts):
            mu = max(mu, float((abs(cuts.normals[-1:]) @ widths)[0] * cuts.origins[-1].scales[-1]))
        self._centring.restart(widths, mu)
        self._ages = np.zeros(len(cuts), dtype=int)
        return _COLD_SHARE * (min(mu, self._mu) if self._is_warm else mu)

    def _dikin_widths(self, normals: Array) -> Array:
        return np.sqrt(((normals @ self._steps.T) ** 2).mean(axis=1))

    def _take_cuts(self) -> float:
        """Give each new cut a slack as wide as the Dikin ellipsoid, and choose the next μ."""
        state = self.state
        centring = self._centring
        old = len(centring.s) - centring.first_cut
        if self._tau is not None and len(state.pool.cuts) > old + 1:
            self._select(old, self._tau)
        fresh = state.pool.cuts[old:]
        mu = centring.mu
        degree = centring.degree
        known_gap = state.bracket.upper - self._estimate

        widths = np.maximum(self._dikin_widths(fresh.normals), 1e-15 * (1 + np.abs(fresh.offsets)))
        depths = fresh.violations(centring.x)
        deepest = float((depths / widths).max(initial=1.0))
        inflation = deepest**_PRIMAL_INFLATION
        centring.add_cuts(np.maximum(widths, np.abs(depths) / inflation), mu / widths)
        centring.inflate(inflation, deepest / inflation)
        self._ages = np.concatenate([self._ages + 1, np.zeros(len(fresh), dtype=int)])

        if not len(fresh):
            aim = _FREE_FALL * mu
        elif centring.cost.any() and known_gap < np.inf:
            # Stay at the centre of the set with the cut `cost <= best value` in it.
            aim = min(known_gap / (degree + _LEVEL_WEIGHT), 2 * mu)
        else:
            aim = mu
        return max(aim, _LEAST_GAP * state.bracket.goal / degree, _FASTEST_FALL * mu)

    def _select(self, old: int, tau: float) -> None:
        pool = self.state.pool
        normals = dense(pool.cuts.normals[old:])
        normals = normals / row_norms(normals)[:, None]
        kept = np.arange(len(pool.cuts)) < old
        kept[old + select_cuts(normals @ self._centring.inverse_hessian_times(normals).T, tau)] = True
        pool.keep(kept)

    def _recentre(self, mu: float, steps: int) -> bool:
        centring = self._centring
        self._mu = mu
        self._is_empty = False
        self._set_rows(mu)
        primal_left = dual_left = 1.0
        try:
            for step in range(steps):
                is_centred = centring.spread() < _CENTRED and centring.mu < 2 * mu
                if is_centred and max(primal_left, dual_left) < _REMOVED:
                    return True
                if step > 3 and primal_left > _REMOVED and self._contradiction() > _CLEARLY_EMPTY:
                    break
                if self.state.is_out_of_time:
                    return False
                primal, dual = centring.step(mu)
                primal_left *= 1 - primal
                dual_left *= 1 - dual
                self.newton_steps += 1
        except np.linalg.LinAlgError:
            pass  # rounding has used up the slacks
        self._is_empty = primal_left > _REMOVED and self._contradiction() > 1
        return False

    def _is_too_small(self) -> bool:
        """sᵀz is the same on the whole set, so no slack exceeds it divided by that row's z."""
        cuts = self.state.pool.cuts
        centring = self._centring
        if self.min_radius is None or not len(cuts):
            return False
        steepest = (centring.z[centring.first_cut :] * row_norms(cuts.normals)).max()
        return bool(centring.gap < 2 * self.min_radius * steepest)

    def _drop_idle(self) -> None:
        pool = self.state.pool
        centring = self._centring
        leverages = (self._dikin_widths(pool.cuts.normals) / centring.s[centring.first_cut :]) ** 2
        kept = (leverages >= _IDLE_LEVERAGE) | (self._ages < _LEAST_AGE)
        kept[: pool.permanent] = True
        if not kept.all() and self._has_cost:
            pool.keep(kept)
            centring.keep_cuts(kept)
            self._ages = self._ages[kept]

    def spread(self, count: int, rng: np.random.Generator) -> Array:
        steps = self._centring.sampled_steps(count, rng)
        return self._centring.x + steps * rng.uniform(1, 2, (count, 1)) / np.sqrt(self.state.program.size)

    def view(self, whole: bool) -> View:
        """The Hessian is that of the last Newton step, so its ellipsoid is shrunk to fit the box and the cuts."""
        box = self.state.box
        cuts = self.state.pool.cuts
        x = self._centring.x
        if not (whole and self._is_warm and self._centring.has_hessian):
            return View()
        inverse = self._centring.inverse_hessian_times(np.eye(len(x)))
        normals = np.concatenate([np.eye(len(x)), dense(cuts.normals)])
        slacks = np.r_[np.minimum(box.upper - x, x - box.lower), -cuts.violations(x)]
        overshoots = np.einsum("ij,jk,ik->i", normals, inverse, normals) / slacks**2
        return View(x, inverse / overshoots[slacks > 0].max(initial=1.0))

    def multipliers(self) -> Multipliers | None:
        if not (self._is_warm or self._is_empty):
            return None
        try:
            return self._centring.multipliers(with_cost=not self._is_empty)
        except np.linalg.LinAlgError:
            return None


class AnalyticWithCones(Analytic):
    """Keeps second-order, exponential and power cones whole as well."""

    @classmethod
    def _keeps(cls, block: Block, variables: int) -> bool:
        if isinstance(block.cone, Semidefinite | Orthant):
            return super()._keeps(block, variables)
        return has_barrier(block.cone) and not pays_to_cut(block.count, variables)
