"""A search for a model with integers: try the start, relax, and let the two searches take turns."""

from dataclasses import replace

import numpy as np

from volcut.integers import bounding, outer_approximation
from volcut.integers.choice import choose_search, master_form
from volcut.integers.oracle import Oracle
from volcut.integers.rays import whole_ray
from volcut.integers.root import bound_master, solve_relaxation, work_at_root
from volcut.integers.state import SearchState
from volcut.integers.turns import Turns
from volcut.loop.ending import INTERRUPTED, Ending, Finished, with_ray
from volcut.loop.monitor import Monitor
from volcut.planning.compiled import Compiled
from volcut.postsolve import Claim
from volcut.report.events import Subject
from volcut.report.log import Logbook
from volcut.result import Status
from volcut.verify.certificate import Leaves
from volcut_oracles.graph.affine import Affine
from volcut_oracles.support.arrays import Array
from volcut_oracles.support.clock import OutOfTimeError
from volcut_oracles.support.process import one_blas_thread

_SEARCHED = Ending(Status.STALLED, "Rounding errors left a part of the search open. Rescale the model.")
_NO_RAY = Ending(Status.UNBOUNDED_INACCURATE, "No bound was found, but no ray that keeps the integers whole either.")


class Search:
    def __init__(self, compiled: Compiled, monitor: Monitor) -> None:
        self._compiled = compiled
        clock = compiled.presolved.model.clock
        split = clock.run(lambda: master_form(compiled), compiled.program.setup_cost)
        clock.stop()
        oracle = Oracle(compiled, split, monitor)
        self._state = SearchState(compiled, oracle, monitor)
        choice = choose_search(oracle, compiled.options)
        self._turns = Turns(self._state, choice, self._bound_master)
        monitor.log.note(f"Integers: {len(oracle.integers)}. Search: {choice.search}, because {choice.reason}.")
        if split.switched:
            terms = np.concatenate([each.switches for each in split.switched])
            monitor.log.note(f"Switches: {len(set(terms.tolist()))}, which control {len(terms)} convex terms.")

    def run(self) -> Claim:
        compiled = self._compiled
        state = self._state
        bracket = state.bracket
        form = state.oracle.form
        shown = compiled.presolved, form.model, form.program, form.unlifted
        state.monitor.begin(Subject(self._turns.search, bracket, state.pool, *shown, is_search=True))
        state.begin_round_0()
        with one_blas_thread(not compiled.program.is_opaque):
            ending = self._ending()
        state.end_round_0()
        state.monitor.end()
        search = self._turns.search
        is_own_master = state.oracle.is_linear and search == outer_approximation.NAME
        return Claim(
            ending,
            algorithm=search,
            route="master" if is_own_master else search,
            presolved=compiled.presolved,
            program=compiled.program,
            gap=bracket.rule,
            answer=bracket.incumbent,
            point=bracket.best,
            bound=bracket.leaves,
            prices=bracket.prices,
        )

    def _ending(self) -> Ending:
        try:
            with self._state.monitor.waiting():
                self._search()
        except OutOfTimeError:
            return self._state.monitor.out_of_time
        except Finished as finished:
            return finished.ending
        except KeyboardInterrupt:
            return INTERRUPTED
        return _SEARCHED

    def _search(self) -> None:
        state = self._state
        linear = state.pool.linear
        if (linear.lower > linear.upper).any():
            state.monitor.log.note("The bounds of an integer variable hold no whole number.")
            state.bracket.raise_bound(np.inf)
            return
        if not linear.cost.any():  # any point is the best
            state.bracket.raise_bound(state.oracle.program.constant)
        start = self._try_start()
        if not state.oracle.is_linear:
            self._relax()
        self._turns.run(start)

    def _bound_master(self) -> None:
        if not (self._state.oracle.needs_relaxing or bound_master(self._state)):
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
            state.bracket.raise_bound(outcome.bracket.bound)
        if outcome and outcome.point is not None:
            state.try_rounding(outcome.point)
        if not state.bracket.is_done:
            self._bound_master()
        has_own_heuristics = self._turns.search != bounding.NAME and not state.oracle.split.switched  # the master's
        if not (state.bracket.is_done or self._compiled.shows_cuts or has_own_heuristics):
            work_at_root(state)

    def _without_bound(self, direction: Array | None) -> None:
        """The master is unbounded. Unless the relaxation has a bound, the model is then unbounded or infeasible."""
        state = self._state
        bracket = state.bracket
        if np.isfinite(bracket.bound):
            state.pool.add_floor(bracket.bound)
            state.pool.keep_all_for_good()
            return
        x = self._any_point() if bracket.best is None else bracket.best
        bracket.offer(state.oracle.assess(x))
        ray = whole_ray(state, x, direction)
        raise Finished(_NO_RAY if ray is None else with_ray(ray))

    def _any_point(self) -> Array:
        compiled = self._compiled
        monitor = self._state.monitor
        model = compiled.presolved.model.copy()
        model.objective = Affine.constant(0.0)
        options = replace(compiled.options, history=False)
        monitor.log.note("The relaxation has no bound. Looking for any point.")
        with monitor.aside():
            claim = Search(Compiled(model, (), options, compiled.unknowns, Logbook()), monitor).run()
        if claim.point is not None:
            return claim.point
        if isinstance(leaves := claim.bound, Leaves) and leaves.bound == np.inf:
            self._state.bracket.raise_bound(np.inf, leaves.source)
        raise Finished(claim.ending)
