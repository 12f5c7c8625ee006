"""Solve the first stage by the loop or a search, and turn what that finds into a claim about the whole model."""

from dataclasses import replace
from functools import partial

import numpy as np

from volcut.decomposition.choice import Choice, is_asked, refuse_link, row_name
from volcut.decomposition.first_stage import FirstStage
from volcut.decomposition.oracle import BlockOracle, RivalAimsError, TooManyPassesError, UnboundedBlockError
from volcut.decomposition.rows import multipliers
from volcut.decomposition.sample import sampled_start
from volcut.decomposition.solver import BlockSolver
from volcut.decomposition.spread import block_solver
from volcut.integers.search import Search
from volcut.loop.ending import CUT_SHORT, INTERRUPTED, LIMITS, STALLED, Ending, Finished, with_contradiction, with_ray
from volcut.loop.monitor import Monitor
from volcut.loop.request import Request
from volcut.options import DEFAULT_TOL
from volcut.planning.attempts import run_plans
from volcut.planning.compiled import Compiled
from volcut.planning.planner import Planner
from volcut.postsolve import Claim, claim_of, duals_of
from volcut.proofs.multipliers import Bounder, Proof
from volcut.report.events import Listener, Subject
from volcut.report.log import Logbook
from volcut.report.unknowns import Unknowns
from volcut.verify.certificate import Combination, Leaves
from volcut.verify.gap import LINEAR_GAP, Gap
from volcut_oracles.oracle.cuts import join
from volcut_oracles.oracle.repairs import with_zero_numerators
from volcut_oracles.support.arrays import Array, padded
from volcut_oracles.support.clock import OutOfTimeError, in_force

_GAP_SHARE = 0.9  # for the first stage; the rest is for the rounding of the whole
_MOST_PASSES = 300  # unless the user asks for blocks; a model that gains from them takes 5 to 60


class _Keeper(Listener):
    """Completes each new incumbent at once, so that a limit finds a whole plan."""

    def __init__(self, choice: Choice, oracle: BlockOracle) -> None:
        self._stages = choice.stages
        self._oracle = oracle
        self._x: Array | None = None
        self.point: Array | None = None

    def advanced(self, subject: Subject, estimate: float) -> None:
        self.keep(subject.bracket.best)

    def keep(self, x: Array | None) -> None:
        if x is None or (self._x is not None and np.array_equal(x, self._x)):
            return
        if (y := self._oracle.solution(x[self._stages.linked])) is not None:
            self._x, self.point = x, self._stages.point(x, y)

    def known(self, x: Array) -> Array:
        """With NaN for the blocks' variables, unless those are at hand."""
        if self._x is not None and self.point is not None and np.array_equal(x, self._x):
            return self.point
        y = self._oracle.known_solution(x[self._stages.linked])
        return self._stages.point(x, np.full(len(self._stages.block_columns), np.nan) if y is None else y)


class Decomposition:
    def __init__(self, compiled: Compiled, choice: Choice, monitor: Monitor) -> None:
        self._compiled = compiled
        self._choice = choice
        self._monitor = monitor
        self._whole = choice.form.program
        self._options = options = compiled.options
        is_linear = len(choice.integers) and compiled.program.is_piecewise_linear
        self._gap = Gap(options, compiled.scale, LINEAR_GAP if is_linear else DEFAULT_TOL)

    def run(self) -> Claim:
        stages = self._choice.stages
        self._monitor.log.note(
            f"Decomposed into {len(stages.blocks):,} blocks, a first stage of {len(stages.cost):,} variables and "
            f"{len(stages.link_rows)} linking rows, because {self._choice.reason}."
        )
        self._compiled.presolved.model.clock.stop()
        try:
            return self._solved(self._choice)
        except UnboundedBlockError as error:
            return self._unbounded(stages.point(0 * stages.cost, error.ray, is_ray=True))
        except TooManyPassesError:
            return self._claim(replace(STALLED, message=f"{_MOST_PASSES} passes did not suffice."), None)
        except RivalAimsError as error:
            row = int(stages.link_rows[error.aim - 1])
            if is_asked(self._options):
                refuse_link(self._choice.form, row)
            message = f"The blocks are no oracles, since {row_name(self._choice.form, row)} links them."
            return self._claim(replace(STALLED, message=message), None)

    def _unbounded(self, ray: Array) -> Claim:
        """All that is missing is a feasible point."""
        stages = self._choice.stages
        blocks = replace(stages.blocks, costs=np.vstack([0 * stages.blocks.costs[0], stages.blocks.costs[1:]]))
        idle = replace(stages, blocks=blocks, cost=0 * stages.cost)
        try:
            claim = self._solved(replace(self._choice, stages=idle), has_objective=False)
        except (RivalAimsError, TooManyPassesError):
            return self._claim(STALLED, None)
        if claim.answer is None or claim.ending.status in LIMITS:
            return claim
        return replace(claim, ending=with_ray(ray[: self._compiled.program.n]))

    def _start(self, choice: Choice) -> Array:
        columns = choice.stages.first_columns
        given = choice.form.model.start[columns]
        if self._options.textbook or (len(choice.integers) and np.isfinite(given).all()):
            return given
        limits = self._whole.lower[columns], self._whole.upper[columns]
        sampled = sampled_start(choice.stages, *limits, self._options.feas_tol)
        return given if sampled is None else sampled

    def _unknowns(self, choice: Choice, keeper: _Keeper) -> Unknowns:
        """A history is in the user's variables of the first stage. A callback alone gets whole points."""
        compiled = self._compiled
        outer = compiled.unknowns
        if not self._options.history:

            def whole(x: Array) -> Array:
                values = compiled.presolved.values(keeper.known(x)[: compiled.program.n])
                return outer.arrange(values[outer.slots])

            return Unknowns(np.zeros(0, dtype=np.intp), list, maximises=outer.maximises, whole=whole)
        model = choice.form.model
        places = model.places(model.variables[choice.stages.first_columns])[outer.slots]
        own = np.flatnonzero(places >= 0)
        return Unknowns(places[own], lambda: np.array(outer.names())[own].tolist(), maximises=outer.maximises)

    def _solved(self, choice: Choice, has_objective: bool = True) -> Claim:
        options, blocks = self._options, choice.stages.blocks
        most_passes = np.inf if is_asked(options) or len(choice.integers) else _MOST_PASSES
        with block_solver(blocks, options.feas_tol, options.executor) as solver:
            oracle = BlockOracle(blocks, solver, most_passes)
            claim = self._solved_by(oracle, choice, has_objective)
        if options.history:  # a picture may ask it when the workers are gone
            oracle.solver, oracle.passes_left = BlockSolver(blocks, options.feas_tol), np.inf
        return claim

    def _solved_by(self, oracle: BlockOracle, choice: Choice, has_objective: bool) -> Claim:
        options, monitor = self._options, self._monitor
        keeper = _Keeper(choice, oracle)
        is_lifted = options.algorithm in ("auto", "kelley") and not options.textbook
        try:
            with in_force(monitor.deadline):
                stage = FirstStage(choice.stages, oracle, self._whole, self._start(choice), is_lifted)
        except CUT_SHORT as limit:
            return self._claim(self._ending_at(limit), None)
        stage.model.require_integers(stage.model.variables[choice.integers])
        gap = _GAP_SHARE * self._gap.tolerance if self._gap.is_default else options.rel_gap
        unknowns = self._unknowns(choice, keeper)
        compiled = Compiled(stage.model, (), replace(options, executor=None, rel_gap=gap), unknowns, Logbook())
        with monitor.watching(unknowns, keeper):
            if len(choice.integers):
                first = Search(compiled, monitor).run()
            else:
                task = compiled.task(compiled.options, Request(monitor.log), monitor)
                first = claim_of(run_plans(compiled, task, Planner(compiled, task).plans()))
        ending = first.ending
        if first.answer and first.answer.value < np.inf and ending.status not in LIMITS:
            try:
                with in_force(monitor.deadline):
                    keeper.keep(first.point)
                    if ending.ray is not None:
                        ray = choice.stages.point(ending.ray, oracle.ray(ending.ray[choice.stages.linked]), is_ray=True)
                        ending = with_ray(ray[: self._compiled.program.n])
            except CUT_SHORT as limit:
                ending = self._ending_at(limit)
        return self._translated(replace(first, ending=ending), stage, keeper.point, has_objective)

    def _ending_at(self, limit: BaseException) -> Ending:
        if isinstance(limit, Finished):
            return limit.ending
        return self._monitor.out_of_time if isinstance(limit, OutOfTimeError) else INTERRUPTED

    def _proof(self, stage: FirstStage, evidence: Combination, point: Array | None, is_farkas: bool) -> Proof | None:
        """The first stage's multipliers, as ones on the rows of the whole program."""
        found, equalities = multipliers(self._whole, stage.multipliers(evidence, 1.0 - is_farkas))
        bounder = Bounder(self._whole, equalities, deadline=None)
        stages = self._choice.stages
        near = stages.point(evidence.near, np.zeros(len(stages.block_columns))) if point is None else point
        if is_farkas:
            return bounder.infeasibility(found, near, self._options.feas_tol)
        return bounder.lower_bound(found, near)

    def _translated(self, first: Claim, stage: FirstStage, point: Array | None, has_objective: bool) -> Claim:
        ending, proof, bound = first.ending, None, first.bound
        if ending.contradiction:
            proof = self._proof(stage, ending.contradiction.evidence, None, is_farkas=True)
            ending, point, bound = with_contradiction(proof) if proof else STALLED, None, None
        elif not has_objective:
            bound = bound if isinstance(bound, Leaves) and bound.bound == np.inf else None
        elif isinstance(bound, Combination):
            proof = self._proof(stage, bound, point, is_farkas=False)
            bound = proof.evidence if proof else None
        claim = replace(self._claim(ending, point), algorithm=first.algorithm, route=first.route, bound=bound)
        if isinstance(bound, Leaves):
            return replace(claim, prices=self._prices(first, stage, point))
        if proof is None or ending.ray is not None or not proof.bound > -np.inf:
            return claim
        compiled = self._compiled
        duals = partial(duals_of, proof, self._whole, compiled.program, compiled.presolved, bool(ending.contradiction))
        return replace(claim, prices=bound, duals=duals)

    def _prices(self, first: Claim, stage: FirstStage, point: Array | None) -> Combination | None:
        """They only say what the point's violations are worth."""
        if first.prices is None or point is None:
            return None
        found, equalities = multipliers(self._whole, stage.multipliers(first.prices, 1.0))
        return Combination(
            self._whole, join([found.cuts, equalities]), np.append(found.weights, found.equality_weights), point
        )

    def _claim(self, ending: Ending, point: Array | None) -> Claim:
        compiled = self._compiled
        program = compiled.program
        answer = None
        if point is not None:
            answer = program.assess(with_zero_numerators(program, padded(point[: program.n], program.size)))
        x = None if answer is None else answer.point[: program.n]
        blocks = len(self._choice.stages.blocks)
        return Claim(
            ending, "kelley", "kelley", compiled.presolved, program, self._gap, answer, x, None, None, blocks=blocks
        )
