"""What both searches share, and the two things that both do with a point: cut it off, and settle its integers."""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from volcut.driver.ending import UNPROVED
from volcut.driver.run import Outcome
from volcut.integers.certificates import add_proof, master_point
from volcut.integers.fixing import Fixing
from volcut.integers.oracle import Oracle
from volcut.integers.polyhedron import Polyhedron
from volcut.integers.progress import Finished, Progress
from volcut.integers.scaling import Scaling, Sizes
from volcut.integers.standing import Standing
from volcut.integers.subproblems import Subproblems
from volcut.integers.trace import Trace
from volcut.options import Options
from volcut.result import Status
from volcut_oracles.arrays import Array, row_sizes, scale_columns
from volcut_oracles.program import Answer

_STRICT = 1e-2  # the share of the feasibility tolerance that a master's point may use as it stands
_OWN_SHARE = 0.5  # of the gap at a value of zero, for a subproblem, whose own values may show no scale
_VISIBLE = 1e-9  # the least violation of a cut, in the master's units, that is worth a row
_SLOPE_ERROR = 1e-13  # beside its largest entry, in a cut's normal. The cut gives way by that, times the distance
_NEAR = 100.0  # of its point from this many times the size of the good points,
_FAR = 1e4  # if that distance is this large in the master's units
_MOST_REMEMBERED = 100_000  # assignments


@dataclass(frozen=True)
class Settled:
    """What is known of the points with one assignment of the integers."""

    bound: float
    is_optimum: bool = True
    """Whether the bound proves a point optimal among them. If not, it counts only for what it is."""


class State:
    def __init__(
        self, oracle: Oracle, subproblems: Subproblems, standing: Standing, progress: Progress, options: Options
    ) -> None:
        self.oracle = oracle
        self.subproblems = subproblems
        self.standing = standing
        self.progress = progress
        self.options = options
        self.polyhedron = Polyhedron(oracle)
        self.sizes = Sizes(oracle, self.polyhedron.linear)
        self.trace: Trace | None = None
        self._settled: dict[bytes, Settled] = {}

    @cached_property
    def _fixing(self) -> Fixing:
        return Fixing(self.polyhedron.linear, self.oracle.integers, self.oracle.unlifted.n)

    def scaling(self) -> Scaling:
        return self.sizes.scaling(self.standing.estimate, self.standing.gap)

    def separate(self, z: Array, scaling: Scaling, vertex: Array | None = None) -> Answer:
        """Ask at z. Keep the cuts that the master will see its `vertex` violate, which is z by default."""
        answer = self.oracle.separate(z)
        cuts = answer.cuts
        sizes = row_sizes(scale_columns(cuts.normals, scaling.columns))
        distances = np.maximum(np.abs(z) - _NEAR * self.sizes.seen, 0.0) / scaling.columns
        distance = distances[: self.oracle.program.n].sum()
        cuts = replace(cuts, offsets=cuts.offsets + _SLOPE_ERROR * sizes * distance * (distance > _FAR))
        answer = replace(answer, cuts=cuts[cuts.violations(z if vertex is None else vertex) > _VISIBLE * sizes])
        self.polyhedron.add(answer.cuts)
        if self.trace:
            self.trace.note_point(answer)
        return answer

    def _assignment(self, z: Array) -> Array:
        linear = self.polyhedron.linear
        integers = self.oracle.integers
        return np.clip(np.round(z[integers]), linear.lower[integers], linear.upper[integers]) + 0.0

    def known(self, z: Array) -> Settled | None:
        return self._settled.get(self._assignment(z).tobytes())

    def offer(self, z: Array) -> float:
        """The value of the point as it stands, but for its integers and what they fix; infinite if infeasible."""
        lower, upper = self._fixing.bounds(self._assignment(z))
        answer = self.oracle.assess(np.clip(z[: len(lower)], lower, upper))
        if self.trace:
            self.trace.note_point(answer)
        allowed = self.options.feas_tol * (1.0 if (lower == upper).all() else _STRICT)
        return self._take(answer) if answer.violation <= allowed else np.inf

    def _take(self, answer: Answer) -> float:
        if answer.value < np.inf and self.standing.offer(answer.point[: self.oracle.unlifted.n], answer.value):
            self.sizes.note(answer.point[: self.oracle.unlifted.n])
            self.progress.show(self.standing)
        return answer.value

    def settle(self, z: Array) -> Settled:
        """Solve for the other variables with the integers of z, and keep the cuts of that solve's proof."""
        assignment = self._assignment(z)
        key = assignment.tobytes()
        if key not in self._settled:
            if len(self._settled) >= _MOST_REMEMBERED:
                del self._settled[next(iter(self._settled))]
            lower, upper = self._fixing.bounds(assignment)
            self._settled[key] = Settled(self.offer(z)) if (lower == upper).all() else self._solved(z, lower, upper)
        return self._settled[key]

    def try_rounding(self, z: Array) -> None:
        """Settle the nearest integers, unless the rows that hold only integers rule them out."""
        if self._fixing.allows(self._assignment(z)):
            self.settle(z)

    def _solved(self, z: Array, lower: Array, upper: Array) -> Settled:
        reach = _NEAR * self.sizes.typical[: len(lower)]  # a far vertex would only blur the objective's scale
        start = np.clip(np.clip(np.nan_to_num(z[: len(lower)]), -reach, reach), lower, upper)
        standing = self.standing
        cutoff = standing.value + np.nan_to_num(standing.gap)
        outcome = self.subproblems.solve(lower, upper, _OWN_SHARE * standing.gap_at(0.0), start, cutoff)
        bracket = outcome.bracket
        if bracket.incumbent and bracket.has_feasible_point:
            self._take(bracket.incumbent)
            if outcome.ending.status in UNPROVED and bracket.point is None and standing.value == bracket.value:
                standing.doubt_incumbent()
            if self.trace:
                self.trace.note_point(bracket.incumbent)
        if outcome.ending.status in (Status.UNBOUNDED, Status.UNBOUNDED_INACCURATE):
            raise Finished(outcome.ending)
        self.learn_from(outcome)
        bound = np.inf if outcome.ending.certificate else bracket.lower
        return Settled(bound, is_optimum=outcome.ending.status is Status.OPTIMAL)

    def learn_from(self, outcome: Outcome) -> None:
        if outcome.bracket.value <= self.standing.value:
            self.sizes.note(master_point(self.oracle, outcome))
        if not self.oracle.is_linear:
            add_proof(self.oracle, self.polyhedron, outcome)

    def exclude(self, settled: Settled, bound: float = -np.inf) -> None:
        """The search will not look at a settled assignment again. `bound` is the master's on it."""
        (self.standing.close if settled.is_optimum else self.standing.leave_unsettled)(max(settled.bound, bound))
