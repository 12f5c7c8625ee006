"""Whether a subset of a model's conditions is feasible, by a solve with no objective."""

import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property, partial

import numpy as np

from volcut.conflicts.filter import Decision, Finding
from volcut.loop.request import Request
from volcut.options import Options
from volcut.postsolve import Solution
from volcut.report.log import Logbook
from volcut.report.unknowns import Unknowns
from volcut.result import Status
from volcut.solve import solve
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.elementwise import InversePower, Log
from volcut_oracles.model import Constraint, Model
from volcut_oracles.model.audit import Measurement, Original
from volcut_oracles.model.bounds import extract_bounds
from volcut_oracles.model.conditions import NOBODY, Conditions, Subset, by_owner
from volcut_oracles.structure.blame import Violations, local_contradiction, shares
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import OutOfTimeError
from volcut_oracles.support.errors import ModelError, NonconvexError, OracleError

_LEAST_NODES = 20_000  # for a subset, whose search may never end if its integers have lost their bounds;
_NODES_BESIDE_WHOLE = 20  # or this many times what the whole model took


class Stopped(Exception):
    """The user's callback asked to stop."""


_ENDINGS = {Status.TIME_LIMIT: OutOfTimeError, Status.INTERRUPTED: KeyboardInterrupt, Status.STOPPED: Stopped}


@dataclass(frozen=True)
class _WithoutObjective:
    """The objective counts as zero wherever it has a value."""

    original: Original

    def evaluate(self, slot_values: Array) -> Measurement:
        found = self.original.evaluate(slot_values)
        return replace(found, objective=np.nan if np.isnan(found.objective) else 0.0)

    def name(self, index: int) -> str:
        return self.original.name(index)


def _off_poles(model: Model) -> list[Constraint]:
    """The constraints, in which an argument of log or of 1 / u that takes only whole values is at least 1."""
    poles = {node.args[0]: node for node in model.nodes if isinstance(node.atom, Log | InversePower)}
    if not (poles and len(model.integers)):
        return model.constraints
    used = [each.expanded().merged().slots for each in model.expressions if not model.is_affine(each)]

    def moved(domain: Constraint) -> Constraint:
        rows = domain.expression.expanded()
        is_fractional = ~np.isin(rows.slots, model.integers) | (rows.coefficients % 1 != 0)
        is_whole = (np.bincount(rows.rows, is_fractional, rows.size) == 0) & (rows.offset % 1 == 0)
        has_weight = np.isin(poles[domain.expression].slots, np.concatenate([[], *used]))
        return replace(domain, expression=domain.expression - 1.0 * (is_whole & has_weight))

    return [moved(each) if each.is_domain and each.expression in poles else each for each in model.constraints]


def _without_objective(part: Subset) -> Subset:
    """Its domain stays among the constraints."""
    model = part.model.copy()
    model.constraints = _off_poles(model)
    model.objective = Affine.constant(0.0)
    return replace(part, model=model, original=_WithoutObjective(part.original))


def _relaxed(part: Subset) -> Subset:
    model = part.model.copy()
    model.integers = model.integers[:0]
    return replace(part, model=model)


class Subsets:
    """A limit on the whole search is raised: `OutOfTimeError`, `KeyboardInterrupt` or `Stopped`."""

    def __init__(self, conditions: Conditions, options: Options, log: Logbook) -> None:
        self._conditions = conditions
        self._count = len(conditions.is_bound)
        self._options = replace(options, verbose=False, history=False, prices=False)
        self._log = log
        self._deadline = options.deadline(log.started)
        self._whole_nodes: int | None = None
        self._relaxes = True
        """Until an infeasible subset has a feasible relaxation. All later ones lie within it, and so have one too."""

    def decide_whole(self) -> Decision:
        """What is wrong with the model itself is raised, as a solve would."""
        part = self._conditions.whole
        try:
            decision = self._decision(part, self._options)
        except NonconvexError as error:
            decision = Decision(Finding.UNDECIDED, reason=error)
        if decision.finding is Finding.UNDECIDED:  # the objective may lead to a point, or make a relaxation tight
            solution = self._solve(part, self._options)
            if solution.result.status is Status.OPTIMAL:
                decision = self._guarded(partial(self._at_point, part, solution))
        return self._logged(self._count, decision)

    def suspects(self) -> Array:
        whole = self._conditions.whole
        return np.asarray(by_owner(local_contradiction(whole.model), whole.owners, self._count) > 0)

    def decide(self, kept: Array, dropped: int | None) -> Decision:
        options = self._options
        if options.node_limit is None:
            options = replace(options, node_limit=max(_LEAST_NODES, _NODES_BESIDE_WHOLE * (self._whole_nodes or 0)))

        def attempt(translate: Callable[[], Subset]) -> Decision:
            self._time_left()
            return self._guarded(lambda: self._decision(translate(), options))

        decision = attempt(partial(self._conditions.subset, kept))
        if decision.finding is Finding.UNDECIDED and dropped is not None:
            cases = self._conditions.cases(kept, dropped)
            is_refuted = cases.cover
            for case in map(attempt, cases.subsets):
                if case.finding is Finding.FEASIBLE:
                    return self._logged(int(kept.sum()), case)
                is_refuted &= case.finding is Finding.INFEASIBLE
            decision = Decision(Finding.INFEASIBLE) if is_refuted else decision
        return self._logged(int(kept.sum()), decision)

    def _logged(self, size: int, decision: Decision) -> Decision:
        why = f" {decision.reason}" if decision.reason else ""
        self._log.note(f"{self._log.seconds:8.2f} s {size:9,} conditions: {decision.finding.name.lower()}.{why}")
        return decision

    @staticmethod
    def _guarded(decide: Callable[[], Decision]) -> Decision:
        try:
            return decide()
        except (ModelError, NonconvexError, OracleError) as error:
            return Decision(Finding.UNDECIDED, reason=error)

    def _time_left(self) -> float | None:
        if (left := self._deadline - time.perf_counter()) <= 0:
            raise OutOfTimeError
        return left if left < np.inf else None

    def _solve(self, part: Subset, options: Options, is_audited: bool = True) -> Solution:
        unknowns = Unknowns(part.slots, part.names, original=part.original if is_audited else None)
        solution = solve(part.model, replace(options, time_limit=self._time_left()), unknowns, Request())
        if ending := _ENDINGS.get(solution.result.status):
            raise ending
        return solution

    def _decision(self, part: Subset, options: Options) -> Decision:
        """The relaxation comes first, since only it has multipliers."""
        part = _without_objective(part)
        has_integers = bool(len(part.model.integers))
        relaxed = self._solve(_relaxed(part), options, is_audited=False) if has_integers and self._relaxes else None
        if relaxed and relaxed.result.status is Status.INFEASIBLE:
            solution = relaxed
        else:
            solution = self._solve(part, options)
            self._relaxes &= not (has_integers and solution.result.status is Status.INFEASIBLE)
            self._whole_nodes = solution.result.nodes if self._whole_nodes is None else self._whole_nodes
        result = solution.result
        if result.status is Status.OPTIMAL:
            return self._at_point(part, solution)
        if result.status is not Status.INFEASIBLE:
            return Decision(
                Finding.UNDECIDED, reason=RuntimeError(f"A solve ended as {result.status}. {result.message}")
            )
        if part.doubt:
            return Decision(Finding.UNDECIDED, reason=NonconvexError(part.doubt))
        if solution.duals is None:
            needs_integers = bool(np.isin(part.slots, part.model.integers).any())
            return Decision(Finding.INFEASIBLE, self._linked(part), needs_integers=needs_integers)
        weights = by_owner(shares(part.model, solution.duals), part.owners, self._count)
        return Decision(
            Finding.INFEASIBLE, weights, bool(weights.any()), is_basic=result.route in ("simplex", "crossover")
        )

    def _at_point(self, part: Subset, solution: Solution) -> Decision:
        point = solution.slot_values
        assert point is not None
        part.confirm(point, self._options.feas_tol)
        return Decision(Finding.FEASIBLE, violations=partial(self._violations, part, point))

    def _linked(self, part: Subset) -> Array:
        """1 for each constraint, and for each bound of a variable that occurs in one."""
        model = part.model
        is_bound = self._conditions.is_bound
        is_bound_row = np.append(is_bound, False)[part.owners]
        is_used = np.zeros(model.slot_count)
        others = [each.expression for each in model.constraints if not is_bound_row[each.duals].all()]
        for expression in (*others, *(arg for node in model.nodes for arg in node.args)):
            is_used[expression.support] = 1.0
        rows = np.zeros(model.dual_count)
        for each in model.constraints:
            rows[each.duals[each.expression.rows]] = is_used[each.expression.slots]
        return np.where(is_bound, by_owner(rows, part.owners, self._count), 1.0)

    @cached_property
    def _measure(self) -> tuple[Violations, Array]:
        """Of the whole model; and a point with each variable that a subset lacks inside its bounds."""
        whole = self._conditions.whole
        model = whole.model
        bounds, _ = extract_bounds(model, model.constraints)
        point = np.full(model.slot_count, np.nan)
        point[model.variables] = np.clip(0.0, bounds.lower.values, bounds.upper.values)
        return Violations(model), point

    def _violations(self, part: Subset, point: Array) -> Array:
        measure, default = self._measure
        owners = self._conditions.whole.owners
        values = default.copy()
        part.copy_values(point, values)
        rows = measure.at(values)
        found = by_owner(np.where(rows > self._options.feas_tol, rows, 0.0), owners, self._count)
        is_unknown = by_owner(np.isnan(rows), owners, self._count) > 0
        is_unknown |= np.bincount(owners[owners != NOBODY], minlength=self._count) == 0
        return np.where(is_unknown & (found == 0), np.nan, found)
