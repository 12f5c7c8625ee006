"""From a model with integers to its solution: presolve, relax, search, postsolve, audit."""

from dataclasses import replace

import numpy as np

from volcut.driver.compiled import Compiled
from volcut.driver.ending import INTERRUPTED, Ending, unbounded
from volcut.driver.planning import shows_cuts
from volcut.driver.postsolve import Solution, audited, explained
from volcut.driver.request import Request, Unknowns
from volcut.driver.solver import Solver
from volcut.driver.threads import one_blas_thread
from volcut.driver.tracer import Tracer
from volcut.integers import bounding
from volcut.integers.choice import choose_search, master_form
from volcut.integers.oracle import Oracle
from volcut.integers.progress import Finished, Progress
from volcut.integers.rays import whole_ray
from volcut.integers.root import bound_master, overrates_incumbent, solve_relaxation
from volcut.integers.scaling import RESOLUTION
from volcut.integers.standing import Standing
from volcut.integers.state import State
from volcut.integers.subproblems import Subproblems
from volcut.integers.trace import Trace
from volcut.integers.turns import Turns
from volcut.masters.through_cvxpy import check_mixed_integer
from volcut.options import Options
from volcut.result import Result, Status
from volcut_oracles.arrays import Array
from volcut_oracles.domains import pull_inside
from volcut_oracles.graph.affine import Affine
from volcut_oracles.model import Model
from volcut_oracles.presolve.pipeline import INTEGER_STEPS, SAFE_STEPS

_OPTIMAL = Ending(Status.OPTIMAL, "A feasible point and the bound of the search agree within the tolerance.")
_DOUBTFUL = Ending(Status.OPTIMAL_INACCURATE, "The best point may owe its value to the feasibility tolerance.")
_INFEASIBLE = Ending(Status.INFEASIBLE, "The search ruled out every value of the integers.")
_UNSETTLED = Ending(Status.STALLED, "Rounding errors left a part of the search open. Rescale the model.")
_NO_RAY = Ending(Status.UNBOUNDED_INACCURATE, "No bound was found, but no ray that keeps the integers whole either.")


def solve(model: Model, options: Options, unknowns: Unknowns, request: Request) -> Solution:
    """Any model, with integers or without."""
    if not len(model.integers):
        return Solver(model, options, unknowns, request).solve()
    if options.master != "HIGHS":
        check_mixed_integer(options.master)
    log = request.log(options)
    progress = Progress(options, log, request.deadline(options, log.started))
    for steps in (INTEGER_STEPS, SAFE_STEPS):
        with np.errstate(all="ignore"):
            with one_blas_thread():
                compiled = Compiled(model, steps, options, unknowns)
            with one_blas_thread(not compiled.program.is_opaque):
                solution = _Solve(compiled, options, unknowns, request, progress).solution()
        if not (solution.failed_audit and compiled.presolved.reductions):
            break
        log.note(f"{solution.result.message} Solving again without presolve.")
    solution = explained(solution, model, unknowns)
    log.note(f"Status: {solution.result.status}. {solution.result.message}")
    return solution


class _Solve:
    def __init__(
        self, compiled: Compiled, options: Options, unknowns: Unknowns, request: Request, progress: Progress
    ) -> None:
        self._compiled = compiled
        self._options = options
        self._unknowns = unknowns
        self._request = request
        clock = compiled.presolved.model.clock
        split = clock.run(
            lambda: master_form(compiled, options, shows_cuts(options, unknowns)), compiled.program.setup_cost
        )
        clock.stop()
        oracle = Oracle(compiled, split, options)
        standing = Standing(options.tol, request.absolute_gap, oracle.is_linear)
        subproblems = Subproblems(compiled, oracle, options, unknowns, progress.deadline)
        self._state = state = State(oracle, subproblems, standing, progress, options)
        if options.history or options.callback is not None:
            tracer = Tracer(unknowns, compiled.presolved, oracle.form)
            state.trace = Trace(options, tracer, oracle, state.polyhedron, standing, progress)
        if oracle.is_linear:
            standing.least_gap = max(standing.least_gap, RESOLUTION * state.scaling().cost)
        choice = choose_search(oracle, options)
        self._turns = Turns(state, choice, self._bound_master)
        for note in compiled.notes:
            progress.log.note(note)
        progress.log.note(f"Integers: {len(oracle.integers)}. Search: {choice.search}, because {choice.reason}.")

    def solution(self) -> Solution:
        state = self._state
        solution = self._postsolve(self.ending())
        state.progress.show(state.standing, always=True)
        return audited(solution, self._unknowns, state.standing.accuracy, self._options.feas_tol)

    def ending(self) -> Ending:
        standing = self._state.standing
        try:
            self._run()
        except Finished as finished:
            return finished.ending
        except KeyboardInterrupt:
            return INTERRUPTED
        if not standing.is_settled:
            return _UNSETTLED
        return _INFEASIBLE if standing.point is None else _DOUBTFUL if standing.is_doubtful else _OPTIMAL

    def _run(self) -> None:
        state = self._state
        linear = state.polyhedron.linear
        if (linear.lower > linear.upper).any():
            raise Finished(Ending(Status.INFEASIBLE, "The bounds of an integer variable hold no whole number."))
        start = self._try_start()
        if not state.oracle.is_linear:
            self._relax()
        first_bound = state.standing.bound
        self._turns.run(start)
        if overrates_incumbent(state):
            state.standing.distrust(first_bound)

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
        if outcome and outcome.ending.status in (Status.UNBOUNDED, Status.UNBOUNDED_INACCURATE):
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
        state.offer(x)
        ray = whole_ray(state, x, direction)
        raise Finished(_NO_RAY if ray is None else unbounded(ray))

    def _any_point(self) -> Array:
        model = self._compiled.presolved.model.copy()
        model.objective = Affine.constant(0.0)
        options = replace(self._options, history=False, callback=None)
        self._state.progress.log.note("The relaxation has no bound. Looking for any point.")
        compiled = Compiled(model, (), options, self._unknowns)
        other = _Solve(compiled, options, self._unknowns, self._request, self._state.progress)
        ending = other.ending()
        if other._state.standing.point is None:
            raise Finished(ending)
        return other._state.standing.point

    def _inside_domains(self, x: Array) -> Array:
        program = self._compiled.program
        is_integer = np.isin(np.arange(len(x)), self._state.oracle.integers)
        fixed = program.within(np.where(is_integer, x, -np.inf), np.where(is_integer, x, np.inf))
        return pull_inside(fixed, np.pad(x, (0, program.levels)))[: len(x)]

    def _postsolve(self, ending: Ending) -> Solution:
        state = self._state
        standing = state.standing
        presolved = self._compiled.presolved
        unknowns = self._unknowns
        x = None if standing.point is None else self._inside_domains(standing.point)
        values = None if x is None else presolved.values(x)
        ray = None if ending.ray is None or x is None else presolved.ray(x, ending.ray)
        bounds = {Status.INFEASIBLE: np.inf, Status.UNBOUNDED: -np.inf, Status.UNBOUNDED_INACCURATE: -np.inf}
        monitor = state.subproblems.monitor
        result = Result(
            status=ending.status,
            message=ending.message,
            x=None if values is None else unknowns.arrange(values[unknowns.slots]),
            fun=standing.value,
            lower_bound=bounds.get(ending.status, standing.bound),
            ray=None if ray is None else unknowns.arrange(ray[unknowns.slots]),
            algorithm=self._turns.search,
            rounds=state.progress.rounds,
            oracle_calls=state.oracle.calls + monitor.calls,
            newton_steps=monitor.newton_steps,
            max_cuts_held=state.progress.most_rows,
            seconds=state.progress.log.seconds,
            nodes=state.progress.nodes,
            history=state.trace.history() if state.trace else None,
        )
        return Solution(result, values, ray, None)
