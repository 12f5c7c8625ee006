"""What both searches share, and the two things that both do with a point: cut it off, and settle its integers."""

from dataclasses import replace
from functools import cached_property, partial

import numpy as np

from volcut.integers.bracket import TreeBracket
from volcut.integers.certificates import add_proof, master_point
from volcut.integers.fixing import Fixing
from volcut.integers.oracle import Oracle
from volcut.integers.pool import MasterPool
from volcut.integers.scaling import MasterUnits, Sizes
from volcut.integers.subproblems import Subproblems
from volcut.loop.ending import CLOSED, Finished
from volcut.loop.monitor import Monitor
from volcut.loop.run import Outcome
from volcut.masters.base import LinearProgram
from volcut.options import DEFAULT_TOL
from volcut.planning.compiled import Compiled
from volcut.report.events import View
from volcut.result import Status
from volcut.verify.certificate import Combination
from volcut.verify.gap import LINEAR_GAP, Gap
from volcut.verify.judge import NEGLIGIBLE
from volcut_oracles.oracle.program import Answer
from volcut_oracles.support.arrays import Array, row_sizes, scale_columns

_OWN_SHARE = 0.5  # of the gap at a value of zero, for a subproblem, whose own values may show no scale
_VISIBLE = 1e-9  # the least violation of a cut, in the master's units, that is worth a row
_NEAR = 100.0  # times the size of the good points, within which a subproblem starts
_MOST_REMEMBERED = 100_000  # assignments


class SearchState:
    def __init__(self, compiled: Compiled, oracle: Oracle, monitor: Monitor) -> None:
        self.oracle = oracle
        self.monitor = monitor
        self.options = compiled.options
        self.subproblems = Subproblems(compiled, oracle, monitor)
        gap = Gap(self.options, compiled.scale, LINEAR_GAP if oracle.is_linear else DEFAULT_TOL)
        self.bracket = TreeBracket(gap, compiled.program.n, oracle.is_linear)
        self.pool = MasterPool(oracle)
        self.sizes = Sizes(oracle, self.pool.linear)
        self.relaxed: Array | None = None
        """The optimum of the relaxation, if that was solved."""
        self._is_in_round_0 = False
        self._settled: dict[bytes, float] = {}
        """For each assignment, a bound on the points that have it."""
        self._model_rows = self.pool.linear
        self.pool.sizes = self.sizes.known

    @cached_property
    def _fixing(self) -> Fixing:
        return Fixing(self._model_rows, self.oracle.integers, self.oracle.unlifted.n)

    def _view(self, serials: Array, lower: Array, upper: Array, whole: bool) -> View:
        rows = self.pool.rows_within(serials, self.oracle.integers, lower, upper) if whole else None
        return View(polytope=rows, ceiling=self.bracket.value)

    def whole_limits(self) -> tuple[Array, Array]:
        linear = self.pool.linear
        return linear.lower[self.oracle.integers], linear.upper[self.oracle.integers]

    def begin_round_0(self) -> None:
        """It holds what comes before the solve's first master: the start, the relaxation, and their cuts."""
        if not self.monitor.counts.rounds:
            self._is_in_round_0 = True
            none = self.pool.serials[:0]
            self.monitor.begin_round(
                "relaxation", none, partial(self._view, none, *self.whole_limits()), is_counted=False
            )

    def end_round_0(self) -> None:
        if self._is_in_round_0:
            self._is_in_round_0 = False
            self.monitor.end_round(self.bracket.bound, self.relaxed)

    def begin_round(self, name: str, serials: Array, limits: tuple[Array, Array] | None = None) -> None:
        """Of a master that holds these cuts, and these bounds on the integers."""
        self.end_round_0()
        self.monitor.check_round()
        self.monitor.count_rows(len(serials))
        self.monitor.begin_round(name, serials, partial(self._view, serials, *(limits or self.whole_limits())))

    def scaling(self) -> MasterUnits:
        return self.sizes.scaling(self.bracket.estimate, self.bracket.gap)

    def separate(self, z: Array, scaling: MasterUnits, vertex: Array | None = None) -> Answer:
        """Ask at z. Keep the cuts that the master will see its `vertex` violate, which is z by default."""
        answer = self.oracle.separate(z)
        self.bracket.rule.scale.note_start(answer)
        cuts = answer.cuts
        sizes = row_sizes(scale_columns(cuts.normals, scaling.columns))
        answer = replace(answer, cuts=cuts[cuts.violations(z if vertex is None else vertex) > _VISIBLE * sizes])
        self.pool.add(answer.cuts)
        self.monitor.asked([answer])
        return answer

    def _assignment(self, z: Array) -> Array:
        linear = self.pool.linear
        integers = self.oracle.integers
        return np.clip(np.round(z[integers]), linear.lower[integers], linear.upper[integers]) + 0.0

    def is_settled(self, z: Array) -> bool:
        return self._assignment(z).tobytes() in self._settled

    def offer(self, z: Array) -> float:
        """The value of the point as it stands, but for its integers and what they fix; infinite if infeasible."""
        lower, upper = self._fixing.bounds(self._assignment(z))
        answer = self.oracle.assess(np.clip(z[: len(lower)], lower, upper))
        self.monitor.asked([answer])
        allowed = self.options.feas_tol * (1.0 if (lower == upper).all() else NEGLIGIBLE)
        return self._take(answer) if answer.violation <= allowed else np.inf

    def _note_size(self, z: Array) -> None:
        self.sizes.note(z)
        self.pool.sizes = self.sizes.known

    def _take(self, answer: Answer, prices: Combination | None = None) -> float:
        if answer.value < np.inf and self.bracket.offer(answer, prices):
            self._note_size(answer.point[: self.oracle.unlifted.n])
            self.monitor.advance()
        return answer.value

    def settle(self, z: Array) -> float:
        """Solve for the other variables with the integers of z. Keep the cuts of that proof, and give its bound."""
        assignment = self._assignment(z)
        key = assignment.tobytes()
        if key not in self._settled:
            if len(self._settled) >= _MOST_REMEMBERED:
                del self._settled[next(iter(self._settled))]
            lower, upper = self._fixing.bounds(assignment)
            self._settled[key] = self.offer(z) if (lower == upper).all() else self._solved(z, lower, upper)
        return self._settled[key]

    def try_rounding(self, z: Array) -> None:
        """Settle the nearest integers, unless the rows that hold only integers rule them out."""
        if self._fixing.allows(self._assignment(z)):
            self.settle(z)

    def _solved(self, z: Array, lower: Array, upper: Array) -> float:
        reach = _NEAR * self.sizes.typical[: len(lower)]  # a far vertex would only blur the objective's scale
        start = np.clip(np.clip(np.nan_to_num(z[: len(lower)]), -reach, reach), lower, upper)
        bracket = self.bracket
        cutoff = bracket.value + np.nan_to_num(bracket.gap)
        outcome = self.subproblems.solve(lower, upper, _OWN_SHARE * bracket.gap_at(0.0), start, cutoff)
        found = outcome.bracket
        if found.incumbent and found.has_feasible_point:
            self._take(found.incumbent, found.proof.evidence if found.proof and outcome.ending is CLOSED else None)
            self.monitor.asked([found.incumbent])
        if outcome.ending.status is Status.UNBOUNDED_INACCURATE:
            raise Finished(outcome.ending)
        self.learn_from(outcome)
        return np.inf if outcome.ending.contradiction else found.bound

    def learn_from(self, outcome: Outcome) -> None:
        if outcome.bracket.value <= self.bracket.value:
            self._note_size(master_point(self.oracle, outcome))
        if not (self.oracle.is_linear or self.oracle.needs_relaxing):
            add_proof(self.oracle, self.pool, outcome)

    def replace_rows(self, linear: LinearProgram) -> None:
        """With ones that keep every point that is better than the incumbent."""
        self.pool.linear = linear
        self.sizes = self.sizes.of_rows(linear)
