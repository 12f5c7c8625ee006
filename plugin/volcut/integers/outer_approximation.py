"""Outer approximation: a mixed-integer linear master proposes integers, and continuous solves give it cuts.

It suits many integers. Each solution that the master meets is settled while the master goes on. A linear model is
its own master, and ends in one round. An assignment that comes again is ruled out by a row if the integers are
binary; otherwise branch and cut takes over. So the search cannot cycle.

The master's bound counts only while the master lies within what its solver resolves. Outside that range it still
proposes points, whose values may bring it inside. If they do not, branch and cut gives the proof.

Sources: M. A. Duran and I. E. Grossmann, "An outer-approximation algorithm for a class of mixed-integer nonlinear
programs", Math. Prog. 36 (1986); C. Coey, M. Lubin and J. P. Vielma, "Outer approximation with conic certificates
for mixed-integer convex problems", Math. Prog. Comp. 12 (2020).
"""

from collections.abc import Generator
from contextlib import closing
from dataclasses import dataclass

import numpy as np

from volcut.integers.big_m import tighten_master
from volcut.integers.resolution import MOST_CANCELLED, Spread, spread_of, without_tiny_entries
from volcut.integers.scaling import RESOLUTION, MasterUnits
from volcut.integers.state import SearchState
from volcut.masters import highs_mixed, through_cvxpy
from volcut.masters.base import Aim, LinearProgram, Report, Verdict
from volcut_oracles.support.arrays import Array

NAME = "outer_approximation"

_LOOSEST_GAP = 0.1  # of an early master,
_GAP_SHARE = 0.25  # and beside the search's own gap
_FINAL_SHARE = {True: 0.8, False: 0.4}  # of the gap that is wanted, for the last masters: if linear, and if not
_UNDERRATED = 0.1  # the share of the gap by which a master may take a point for better than it is
_HEADROOM = 0.05  # the share of the gap by which a master's cutoff lies above the incumbent, so that it takes the start
_CLOSE = 2e-3  # the relative gap below which a master's heuristics cost far more than they find
_TOLERANCES = (1e-7, 1e-9)  # of a master with cuts; and of any whose point has not held up
_PROPOSING_NODES = (200, None)  # of the masters that only propose: a quick one for a first value, and a whole one
_MOST_REPEATS = {True: 12, False: 3}  # before branch and cut takes over: if a row can rule them out, and if not


@dataclass
class _Round:
    """One master: what it was given, and what has come of it."""

    scaling: MasterUnits
    master: LinearProgram
    cutoff: float
    value_before: float
    is_believed: bool = False
    best: Array | None = None
    has_news: bool = False
    """Whether it met an assignment that no master had."""


class OuterApproximation:
    def __init__(self, state: SearchState, start: Array | None) -> None:
        """`start` has a value or NaN for each of the master's variables."""
        self._state = state
        self._bracket = state.bracket
        self._oracle = state.oracle
        self._start = start
        self._tolerance = np.inf if state.oracle.is_linear else _TOLERANCES[0]
        self._is_final = state.oracle.is_linear
        self._repeats = 0
        self._proposals = 0
        self._tightened_at = np.nan
        self._met: set[bytes] = set()

    def run(self, most_rounds: float = np.inf) -> Verdict:
        """SOLVED if the search is done, LIMIT after these further rounds, and else why another search must go on."""
        monitor = self._state.monitor
        last = monitor.counts.rounds + most_rounds
        while not self._bracket.is_done:
            if monitor.counts.rounds >= last:
                return Verdict.LIMIT
            monitor.check_round()
            monitor.check_nodes()
            if (verdict := self._round()) in (Verdict.UNBOUNDED, Verdict.FAILED):
                return verdict
        return Verdict.SOLVED

    def _aim(self, current: _Round) -> Aim:
        bracket = self._bracket
        scaling = current.scaling
        share = _FINAL_SHARE[self._oracle.is_linear]
        relative = share * bracket.rule.tolerance
        absolute = share * (bracket.rule.asked(0.0) if bracket.best is None else bracket.gap)
        distance = bracket.value - bracket.bound
        if not self._is_final:
            relative = max(relative, _LOOSEST_GAP * (distance == np.inf))
            absolute = max(absolute, _GAP_SHARE * distance if distance < np.inf else 0.0)
        start = self._start
        if bracket.best is not None:
            start = np.pad(bracket.best, (0, len(scaling.columns) - len(bracket.best)), constant_values=np.nan)
        most_nodes = self._state.monitor.nodes_left
        if not current.is_believed and (nodes := _PROPOSING_NODES[self._proposals]):
            most_nodes = min(most_nodes or nodes, nodes)
        tolerance = min(self._tolerance, self._spread(current).tolerance)
        return Aim(
            self._oracle.integers,
            constant=self._value(scaling.origin) / scaling.cost,
            gap=relative,
            absolute_gap=absolute / scaling.cost,
            cutoff=current.cutoff / scaling.cost,
            start=None if start is None else scaling.scaled(start),
            tolerance=tolerance,
            seeks_points=not distance < _CLOSE * abs(bracket.value),
            most_nodes=most_nodes,
            deadline=self._state.monitor.deadline,
        )

    def _reports(self, current: _Round) -> Generator[Report, None, None]:
        state = self._state
        sizes = state.sizes.typical / current.scaling.columns
        program = without_tiny_entries(current.master, len(state.pool.linear.row_upper), sizes)
        if (master := state.options.master) == "HIGHS":
            return highs_mixed.solve_mixed(program, self._aim(current))
        return through_cvxpy.solve_mixed(master, program, self._aim(current))

    def _spread(self, current: _Round) -> Spread:
        """By the sizes that the variables have shown so far."""
        state = self._state
        scaling = current.scaling
        count = len(state.pool.linear.row_upper)
        sizes = state.sizes.beside_switches / scaling.columns
        return spread_of(current.master, count, sizes, scaling.scaled(state.sizes.centre), self._oracle.integers)

    def _is_resolved(self, current: _Round) -> bool:
        spread = self._spread(current)
        bracket = self._bracket
        scaling = current.scaling
        if self._oracle.is_linear and bracket.best is not None:
            of_atoms = slice(len(bracket.best), None)
            terms = np.abs(current.master.cost[of_atoms]) @ (scaling.columns[of_atoms] > 1) * scaling.cost
            if spread.m * terms > MOST_CANCELLED * abs(bracket.value):
                return False
        return spread.is_resolved(_UNDERRATED * bracket.gap / scaling.cost)

    def _prepared(self) -> _Round:
        """With a smaller M, if the master needs one and the incumbent is new."""
        state = self._state
        bracket = self._bracket
        scaling = state.scaling()
        cutoff = np.inf if bracket.best is None else bracket.value + _HEADROOM * bracket.gap
        current = _Round(scaling, scaling.master(state.pool)[0], cutoff, bracket.value)
        current.is_believed = self._is_resolved(current)
        if current.is_believed or self._tightened_at == bracket.value:
            return current
        self._tightened_at = bracket.value
        tighten_master(state)
        return self._prepared()

    def _round(self) -> Verdict:
        state = self._state
        current = self._prepared()
        if not current.is_believed and self._proposals >= len(_PROPOSING_NODES):
            return Verdict.FAILED
        state.begin_round(NAME, state.pool.serials)
        nodes = state.monitor.counts.nodes
        with closing(self._reports(current)) as reports:
            for report in reports:
                state.monitor.counts.nodes = nodes + max(report.nodes, report.verdict is not None)
                for point in report.points:
                    self._examine(current, current.scaling.unscaled(point))
                if report.points or report.verdict is not None:  # a point may show larger integers, or a finer gap
                    current.is_believed &= self._is_resolved(current)
                bound = self._take_bound(current, report)
                state.monitor.advance()
        verdict = self._conclude(current, report.verdict)
        state.monitor.end_round(bound, current.best)
        return verdict

    def _take_bound(self, current: _Round, report: Report) -> float:
        """The master looks only below the cutoff, and tells no finer differences than its resolution."""
        unit = current.scaling.cost
        has_none = report.verdict in (Verdict.INFEASIBLE, Verdict.CUT_OFF)
        bound = min(np.inf if has_none else report.bound * unit, current.cutoff)
        if current.is_believed and not RESOLUTION * unit > self._bracket.gap_at(bound):
            self._bracket.raise_bound(bound, "master")
        return bound

    def _value(self, z: Array) -> float:
        program = self._oracle.program
        return float(program.cost @ z) + program.constant

    def _examine(self, current: _Round, z: Array) -> None:
        state = self._state
        value = self._value(z)
        if current.best is None or value <= self._value(current.best):
            current.best = z
        key = self._oracle.rounded(z)[self._oracle.integers].tobytes()
        if value >= current.cutoff or key in self._met:
            return
        if not self._oracle.is_linear:
            self._met.add(key)
            current.has_news = True
            state.separate(z, current.scaling)
            state.offer(z)
            state.settle(z)
        elif value < self._bracket.value:
            loss = state.offer(z) - value  # by rounding its integers
            if loss > _UNDERRATED * self._bracket.gap_at(value):
                state.settle(z)

    def _conclude(self, current: _Round, verdict: Verdict | None) -> Verdict:
        """See to it that the next master differs from this one."""
        state = self._state
        bracket = self._bracket
        if verdict is Verdict.LIMIT and not bracket.is_done:
            state.monitor.check_nodes()
            state.monitor.check_time()
            if current.is_believed:
                state.monitor.time_is_up()
        if not current.is_believed and verdict is not Verdict.UNBOUNDED:
            self._proposals += 1
            return Verdict.LIMIT
        if verdict is None or verdict in (Verdict.UNBOUNDED, Verdict.FAILED):
            return verdict or Verdict.FAILED
        if bracket.is_done or current.has_news or not current.scaling.cost <= state.scaling().cost:
            return verdict
        z = current.best
        if z is None or self._value(z) >= bracket.value - _UNDERRATED * bracket.gap:
            was_final = self._is_final
            self._is_final = True
            if was_final and current.value_before == bracket.value:
                return Verdict.FAILED
            return verdict
        return verdict if self._rules_out(current, z) else Verdict.FAILED

    def _rules_out(self, current: _Round, z: Array) -> bool:
        """For a point whose integers are settled, and which the master still takes for better than it is."""
        state = self._state
        linear = state.pool.linear
        integers = self._oracle.integers
        if self._oracle.is_linear or self._repeats:
            self._tolerance = _TOLERANCES[1]
        if not self._oracle.is_linear:
            state.separate(z, current.scaling)
        self._repeats += 1
        values = np.round(z[integers])
        signs = 1.0 * (values == linear.upper[integers]) - (values == linear.lower[integers])
        if ((signs == 0) & (linear.lower[integers] < linear.upper[integers])).any():
            return self._repeats <= _MOST_REPEATS[False]
        self._bracket.close(state.settle(z))
        normal = np.zeros((1, len(z)))
        normal[0, integers] = signs
        state.pool.add_derived(normal, np.array([signs @ values - 1]), "an assignment that is settled")
        return self._repeats <= _MOST_REPEATS[True]
