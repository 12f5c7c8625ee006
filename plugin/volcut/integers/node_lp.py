"""The linear program of a tree. It holds the cuts that are in use, and the pool keeps others in reserve."""

from dataclasses import replace

import numpy as np

from volcut.integers.node_bounds import NodeBounds
from volcut.integers.pool import MasterPool
from volcut.integers.state import SearchState
from volcut.masters.base import Verdict
from volcut.masters.highs_tree import Corner, TreeMaster
from volcut.verify.bounds import Bound
from volcut_oracles.support.arrays import Array, padded, row_sizes, scale_columns

_TILT = 0.05  # the share of the gap that is spread as a cost over the binaries that have none
_SWEEP = 10  # solves between looks for idle cuts
_IDLE_SOLVES = 20  # a cut leaves the program after this many solves in which it was slack
_SLACK = 1e-7  # in the master's units
_MOST_RECALLED = 10  # cuts from the reserve in a round, beside one for each ten variables
_POOL_ENTRIES = 400_000  # looking through a larger pool would cost as much as a round,
_POOL_ROWS = (2000, 20_000)  # within these counts of cuts in reserve


class NodeLP:
    def __init__(self, state: SearchState, pool: MasterPool) -> None:
        self._state = state
        self._pool = pool
        self._held = self._pool.serials.copy()
        """The serials of the program's cuts, in the order of its rows."""
        self._seen = self._pool.arrived
        self._lasting = self._pool.serials[: self._pool.permanent]
        self._solves = 0
        self._last_used = np.zeros(len(self._pool))
        """For each cut of the pool."""
        self._bounds = NodeBounds(self._pool, state.options.feas_tol, state.monitor.deadline)
        self._load()

    @property
    def serials(self) -> Array:
        return self._held

    def _places(self) -> Array:
        return np.searchsorted(self._pool.serials, self._held)

    def _load(self) -> None:
        """The tilt keeps a switch as low as it may be, so that its fraction means something. Bounds allow for it."""
        self.scaling = self._state.scaling()
        self._value = self._state.bracket.value
        program, self._factors = self.scaling.master(self._pool, self._places())
        integers = self._state.oracle.integers
        idle = integers[(program.cost[integers] == 0) & (program.lower[integers] == 0) & (program.upper[integers] == 1)]
        self._tilt = np.nan_to_num(_TILT * self._state.bracket.gap)
        cost = program.cost.copy()
        cost[idle] = self._tilt / self.scaling.cost / max(len(idle), 1)
        self._master = TreeMaster(replace(program, cost=cost))
        self._sizes = self._row_sizes(slice(len(self._last_used)))

    def _row_sizes(self, rows: slice) -> Array:
        return np.maximum(row_sizes(scale_columns(self._pool.normals[rows], self.scaling.columns)), 1e-300)

    def _enter(self, places: Array) -> None:
        normals, offsets, factors = self.scaling.cuts(self._pool.normals[places], self._pool.offsets[places])
        self._master.session.add_cuts(normals, offsets)
        self._factors = np.concatenate([self._factors, factors])
        self._held = np.concatenate([self._held, self._pool.serials[places]])
        self._last_used[places] = self._solves

    def update(self) -> None:
        """Take in the pool's new cuts, and units that suit a new incumbent."""
        if self._value != self._state.bracket.value:
            self._value = self._state.bracket.value
            if not self.scaling.is_near(self._state.scaling()):
                self._load()
        if count := self._pool.arrived - self._seen:
            self._seen = self._pool.arrived
            self._sizes = np.concatenate([self._sizes, self._row_sizes(slice(-count, None))])
            self._last_used = padded(self._last_used, len(self._last_used) + count)
            self._enter(np.arange(len(self._pool) - count, len(self._pool)))
        if self._solves % _SWEEP == 0:
            self._drop_idle()

    def solve(self, columns: Array, lower: Array, upper: Array, cutoff: float = np.inf) -> Corner:
        """With new bounds on these variables. All is in the model's units, and is only HiGHS's word."""
        scaling = self.scaling
        monitor = self._state.monitor
        linear = self._pool.linear
        constant = self._state.oracle.program.constant + linear.cost @ scaling.origin - self._tilt
        self._limits = linear.lower.copy(), linear.upper.copy()
        self._limits[0][columns], self._limits[1][columns] = lower, upper
        self._master.session.set_bounds(scaling.scaled(lower, columns), scaling.scaled(upper, columns), columns)
        corner = self._master.solve((cutoff - constant) / scaling.cost, monitor.deadline)
        self._solves += 1
        if corner.verdict is Verdict.LIMIT:
            monitor.time_is_up()
        corner = replace(corner, weights=corner.weights * self._factors[: len(corner.weights)] * scaling.cost)
        if corner.verdict is not Verdict.SOLVED:
            return corner
        z = scaling.unscaled(corner.point)
        self._violations = (self._pool.normals @ z - self._pool.offsets) / self._sizes
        self._last_used[np.abs(self._violations) <= _SLACK] = self._solves
        return replace(corner, value=corner.value * scaling.cost + constant, point=z)

    def proved(self, corner: Corner) -> Bound:
        """What the multipliers of the last solve prove about the objective. A contradiction gives an infinite bound."""
        cost = self._pool.linear.cost
        if not len(corner.weights) and corner.verdict is not Verdict.SOLVED:
            return Bound(-np.inf, 0 * cost, 0 * cost)
        weights = padded(corner.weights, len(self._factors))
        near = corner.point if corner.verdict is Verdict.SOLVED else self._state.sizes.centre
        if corner.verdict is Verdict.INFEASIBLE:
            is_empty = self._bounds.is_empty(self._places(), weights, self._limits, near)
            return Bound(np.inf if is_empty else -np.inf, 0 * cost, 0 * cost)
        found = self._bounds.bound(cost, self._places(), weights, self._limits, near)
        return found._replace(value=found.value + self._state.oracle.program.constant)

    def least(self, direction: Array) -> float:
        """A proved bound on `direction @ z`. The program is then of no use for the objective."""
        cost = direction * self.scaling.columns
        unit = np.abs(cost).max() or 1.0
        self._master.session.set_cost(cost / unit)
        corner = self.solve(np.zeros(0, dtype=np.intp), np.zeros(0), np.zeros(0))
        if corner.verdict is not Verdict.SOLVED:
            return -np.inf
        weights = corner.weights * unit / self.scaling.cost
        return self._bounds.bound(direction, self._places(), weights, self._limits, corner.point).value

    def hold_for_good(self, serials: Array) -> None:
        self._lasting = np.concatenate([self._lasting, serials])

    def recall(self) -> bool:
        """Bring back the cuts in reserve that the last point violates most. False if it violates none."""
        violations = self._violations.copy()
        violations[self._places()] = 0.0
        places = np.flatnonzero(violations > _SLACK)
        most = _MOST_RECALLED + len(self.scaling.columns) // 10
        if len(places):
            self._enter(places[np.argsort(-violations[places])[:most]])
        return bool(len(places))

    def _drop_idle(self) -> None:
        pool = self._pool
        places = self._places()
        is_idle = (self._last_used[places] < self._solves - _IDLE_SOLVES) & ~np.isin(self._held, self._lasting)
        if is_idle.any():
            rows = len(pool.linear.row_upper) + np.flatnonzero(is_idle)
            self._master.session.drop_rows(rows)
            self._factors = np.delete(self._factors, rows)
            self._held = self._held[~is_idle]
        room = int(np.clip(_POOL_ENTRIES * len(pool) / max(pool.normals.size, 1), *_POOL_ROWS))
        if len(pool) - len(self._held) > room:
            recency = self._last_used.copy()
            recency[self._places()] = np.inf
            kept = np.sort(np.argsort(-recency, kind="stable")[: len(self._held) + room * 3 // 4])
            pool.keep(kept)
            self._last_used = self._last_used[kept]
            self._sizes = self._sizes[kept]
