"""From a model with integers to its solution: presolve, relax, search, postsolve, verify."""

from dataclasses import replace

import numpy as np

from volcut.integers import bounding
from volcut.integers.choice import choose_search, master_form
from volcut.integers.oracle import Oracle
from volcut.integers.progress import Finished, Progress
from volcut.integers.rays import whole_ray
from volcut.integers.root import bound_master, solve_relaxation
from volcut.integers.standing import TreeBracket
from volcut.integers.state import SearchState
from volcut.integers.subproblems import Subproblems
from volcut.integers.trace import Trace
from volcut.integers.turns import Turns
from volcut.loop.ending import INTERRUPTED, Ending, with_ray
from volcut.masters.through_cvxpy import check_mixed_integer
from volcut.options import DEFAULT_TOL, Options
from volcut.planning.compiled import Compiled
from volcut.planning.planner import shows_cuts
from volcut.postsolve import Case, Solution, explained, next_steps, unjudged
from volcut.report.tracer import Tracer
from volcut.request import Request, Unknowns
from volcut.result import Status
from volcut.solve import Solver
from volcut.verify.certificate import Certificate
from volcut.verify.gap import LINEAR_GAP, Gap
from volcut.verify.judge import Judge
from volcut_oracles.graph.affine import Affine
from volcut_oracles.model import Model
from volcut_oracles.oracle.repairs import pull_inside
from volcut_oracles.presolve.pipeline import INTEGER_STEPS
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.process import one_blas_thread

_SEARCHED = Ending(Status.STALLED, "Rounding errors left a part of the search open. Rescale the model.")
_NO_RAY = Ending(Status.UNBOUNDED_INACCURATE, "No bound was found, but no ray that keeps the integers whole either.")


def solve(model: Model, options: Options, unknowns: Unknowns, request: Request) -> Solution:
    """Any model, with integers or without."""
    if not len(model.integers):
        return Solver(model, options, unknowns, request).solve()
    if options.master != "HIGHS":
        check_mixed_integer(options.master)
    log = request.log(options)
    progress = Progress(options, log, request.deadline(options, log.started))
    steps = INTEGER_STEPS
    while True:
        with np.errstate(all="ignore"):
            with one_blas_thread():
                compiled = Compiled(model, steps, options, unknowns)
            with one_blas_thread(not compiled.program.is_opaque):
                solution = _Solve(compiled, options, unknowns, progress).case(model).judged()
        if not (again := next_steps(solution, compiled.presolved, steps)):
            break
        steps, how = again
        log.note(f"{solution.result.message} Solving again {how}.")
    solution = explained(solution, model, unknowns)
    log.note(f"Status: {solution.result.status}. {solution.result.message}")
    return solution


class _Solve:
    def __init__(self, compiled: Compiled, options: Options, unknowns: Unknowns, progress: Progress) -> None:
        self._compiled = compiled
        self._options = options
        self._unknowns = unknowns
        clock = compiled.presolved.model.clock
        split = clock.run(
            lambda: master_form(compiled, options, shows_cuts(options, unknowns)), compiled.program.setup_cost
        )
        clock.stop()
        oracle = Oracle(compiled, split, options)
        gap = Gap(options, compiled.scale, LINEAR_GAP if oracle.is_linear else DEFAULT_TOL)
        standing = TreeBracket(gap, compiled.program.n, oracle.is_linear)
        subproblems = Subproblems(compiled, oracle, options, unknowns, progress.deadline)
        self._state = state = SearchState(oracle, subproblems, standing, progress, options)
        if options.history or options.callback is not None:
            tracer = Tracer(unknowns, compiled.presolved, oracle.form)
            state.trace = Trace(options, tracer, oracle, state.polyhedron, standing, progress)
        choice = choose_search(oracle, options)
        self._turns = Turns(state, choice, self._bound_master)
        for note in compiled.notes:
            progress.log.note(note)
        progress.log.note(f"Integers: {len(oracle.integers)}. Search: {choice.search}, because {choice.reason}.")

    def ending(self) -> Ending:
        try:
            self._run()
        except Finished as finished:
            return finished.ending
        except KeyboardInterrupt:
            return INTERRUPTED
        return _SEARCHED

    def _run(self) -> None:
        state = self._state
        linear = state.polyhedron.linear
        if (linear.lower > linear.upper).any():
            state.progress.log.note("The bounds of an integer variable hold no whole number.")
            state.standing.raise_bound(np.inf)
            return
        if not linear.cost.any():  # any point is the best
            state.standing.raise_bound(state.oracle.program.constant)
        start = self._try_start()
        if not state.oracle.is_linear:
            self._relax()
        self._turns.run(start)

    def _bound_master(self) -> None:
        if not bound_master(self._state):
            self._without_bound(None)

    def _try_start(self) -> Array | None:
        """The variables' values, as a point of the master with NaN for those that have none."""
        state = self._state
        given = self._compiled.presolved.model.start
        known = np.isfinite(given[state.oracle.integers])
        if not known.any():
            return None
        start = np.pad(given, (0, state.oracle.program.size - len(given)), constant_values=np.nan)
        if known.all() and np.isfinite(given).all():
            state.offer(start)
        if known.all() and not state.oracle.is_linear:
            state.try_rounding(np.where(np.isnan(start), state.oracle.program.start, start))
        return state.oracle.rounded(start)

    def _relax(self) -> None:
        state = self._state
        outcome = solve_relaxation(state)
        if outcome and outcome.ending.status is Status.UNBOUNDED_INACCURATE:
            self._without_bound(outcome.ending.ray)
        if outcome:
            state.standing.raise_bound(outcome.bracket.lower)
        if outcome and outcome.point is not None:
            state.try_rounding(outcome.point)
        if self._turns.search != bounding.NAME and not state.standing.is_done:
            self._bound_master()

    def _without_bound(self, direction: Array | None) -> None:
        """The master is unbounded. Unless the relaxation has a bound, the model is then unbounded or infeasible."""
        state = self._state
        standing = state.standing
        if np.isfinite(standing.bound):
            state.polyhedron.add_floor(standing.bound)
            state.polyhedron.keep_all_for_good()
            return
        x = self._any_point() if standing.point is None else standing.point
        standing.offer(state.oracle.assess(x))
        ray = whole_ray(state, x, direction)
        raise Finished(_NO_RAY if ray is None else with_ray(ray))

    def _any_point(self) -> Array:
        model = self._compiled.presolved.model.copy()
        model.objective = Affine.constant(0.0)
        options = replace(self._options, history=False, callback=None)
        self._state.progress.log.note("The relaxation has no bound. Looking for any point.")
        compiled = Compiled(model, (), options, self._unknowns)
        other = _Solve(compiled, options, self._unknowns, self._state.progress)
        ending = other.ending()
        standing = other._state.standing
        if standing.point is not None:
            return standing.point
        if standing.bound == np.inf:
            self._state.standing.raise_bound(np.inf, standing.leaves.source)
        raise Finished(ending)

    def _inside_domains(self, x: Array) -> Array:
        program = self._compiled.program
        is_integer = np.isin(np.arange(len(x)), self._state.oracle.integers)
        fixed = program.within(np.where(is_integer, x, -np.inf), np.where(is_integer, x, np.inf))
        return pull_inside(fixed, np.pad(x, (0, program.levels)))[: len(x)]

    def _certificate(self, ending: Ending) -> Certificate:
        state = self._state
        standing = state.standing
        presolved = self._compiled.presolved
        if standing.point is None:
            contradiction = ending.contradiction.evidence if ending.contradiction else None
            return Certificate(bound=standing.leaves, contradiction=contradiction)
        x = self._inside_domains(standing.point)
        values = self._unknowns.finish(presolved.values(x))
        slot_ray = None if ending.ray is None else presolved.ray(x, ending.ray)
        answer = standing.incumbent and presolved.valued(standing.incumbent, values)
        return Certificate(answer, values, standing.leaves, standing.prices, None, ending.ray, slot_ray)

    def case(self, model: Model) -> Case:
        state = self._state
        standing = state.standing
        ending = self.ending()
        state.progress.show(standing, always=True)
        monitor = state.subproblems.monitor
        work = unjudged(
            ending,
            algorithm=self._turns.search,
            rounds=state.progress.rounds,
            oracle_calls=state.oracle.calls + monitor.calls,
            newton_steps=monitor.newton_steps,
            max_cuts_held=state.progress.most_rows,
            seconds=state.progress.log.seconds,
            nodes=state.progress.nodes,
            history=state.trace.history() if state.trace else None,
        )
        program = self._compiled.program
        judge = Judge(
            model, program, state.oracle.integers, standing.rule, self._options.feas_tol, self._unknowns.original
        )
        return Case(judge, self._certificate(ending), ending, self._unknowns, work)
