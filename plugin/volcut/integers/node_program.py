"""The linear program of a tree. It holds the cuts that are in use, and the pool keeps others in reserve."""

from dataclasses import replace

import numpy as np

from volcut.integers.state import State
from volcut.masters.base import Verdict
from volcut.masters.highs_warm import Corner, WarmMaster
from volcut_oracles.arrays import Array, row_sizes, scale_columns

_TILT = 0.05  # the share of the gap that is spread as a cost over the binaries that have none
_SWEEP = 10  # solves between looks for idle cuts
_IDLE_SOLVES = 20  # a cut leaves the program after this many solves in which it was slack
_SLACK = 1e-7  # in the master's units
_MOST_RECALLED = 10  # cuts from the reserve in a round, beside one for each ten variables
_POOL_ENTRIES = 400_000  # looking through a larger pool would cost as much as a round,
_POOL_ROWS = (2000, 20_000)  # within these counts of cuts in reserve


class NodeProgram:
    def __init__(self, state: State) -> None:
        self._state = state
        self._pool = state.polyhedron
        self._held = self._pool.serials.copy()
        """The serials of the program's cuts, in the order of its rows."""
        self._seen = self._pool.arrived
        self._lasting = self._pool.serials[: self._pool.permanent]
        self._solves = 0
        self._last_used = np.zeros(len(self._pool))
        """For each cut of the pool."""
        self._load()

    @property
    def serials(self) -> Array:
        return self._held

    def _places(self) -> Array:
        return np.searchsorted(self._pool.serials, self._held)

    def _load(self) -> None:
        """The tilt keeps a switch as low as it may be, so that its fraction means something. Bounds allow for it."""
        self.scaling = self._state.scaling()
        self._value = self._state.standing.value
        program = self.scaling.master(self._pool, self._places())
        integers = self._state.oracle.integers
        idle = integers[(program.cost[integers] == 0) & (program.lower[integers] == 0) & (program.upper[integers] == 1)]
        self._tilt = np.nan_to_num(_TILT * self._state.standing.gap)
        cost = program.cost.copy()
        cost[idle] = self._tilt / self.scaling.cost / max(len(idle), 1)
        self._master = WarmMaster(replace(program, cost=cost))
        self._sizes = self._row_sizes(slice(len(self._last_used)))

    def _row_sizes(self, rows: slice) -> Array:
        return np.maximum(row_sizes(scale_columns(self._pool.normals[rows], self.scaling.columns)), 1e-300)

    def _enter(self, places: Array) -> None:
        self._master.add(*self.scaling.cuts(self._pool.normals[places], self._pool.offsets[places]))
        self._held = np.concatenate([self._held, self._pool.serials[places]])
        self._last_used[places] = self._solves

    def update(self) -> None:
        """Take in the pool's new cuts, and units that suit a new incumbent."""
        if self._value != self._state.standing.value:
            self._value = self._state.standing.value
            if not self.scaling.is_near(self._state.scaling()):
                self._load()
        if count := self._pool.arrived - self._seen:
            self._seen = self._pool.arrived
            self._sizes = np.concatenate([self._sizes, self._row_sizes(slice(-count, None))])
            self._last_used = np.pad(self._last_used, (0, count))
            self._enter(np.arange(len(self._pool) - count, len(self._pool)))
        if self._solves % _SWEEP == 0:
            self._drop_idle()

    def solve(self, columns: Array, lower: Array, upper: Array, cutoff: float = np.inf) -> Corner:
        """With new bounds on these variables. All is in the model's units."""
        scaling = self.scaling
        progress = self._state.progress
        constant = self._state.oracle.program.constant - self._tilt
        self._master.bound(columns, lower / scaling.columns[columns], upper / scaling.columns[columns])
        corner = self._master.solve((cutoff - constant) / scaling.cost, progress.deadline)
        self._solves += 1
        if corner.verdict is Verdict.LIMIT:
            progress.time_is_up()
        if corner.verdict is not Verdict.SOLVED:
            return corner
        z = corner.point * scaling.columns
        self._violations = (self._pool.normals @ z - self._pool.offsets) / self._sizes
        self._last_used[np.abs(self._violations) <= _SLACK] = self._solves
        value = corner.value * scaling.cost + constant
        return replace(
            corner, value=value, point=z, reduced_costs=corner.reduced_costs * scaling.cost / scaling.columns
        )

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
            self._master.drop(len(pool.linear.row_upper) + np.flatnonzero(is_idle))
            self._held = self._held[~is_idle]
        room = int(np.clip(_POOL_ENTRIES * len(pool) / max(pool.normals.size, 1), *_POOL_ROWS))
        if len(pool) - len(self._held) > room:
            recency = self._last_used.copy()
            recency[self._places()] = np.inf
            kept = np.sort(np.argsort(-recency, kind="stable")[: len(self._held) + room * 3 // 4])
            pool.keep(kept)
            self._last_used = self._last_used[kept]
            self._sizes = self._sizes[kept]
