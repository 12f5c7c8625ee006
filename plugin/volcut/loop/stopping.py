"""The tests that end a run: a proof, or a limit."""

import math
from typing import NamedTuple

from volcut.loop.ending import CLOSED, CUT_OFF, OVERDUE, Ending
from volcut.loop.method import Method
from volcut.loop.state import LoopState
from volcut.options import Options
from volcut.report.monitor import Monitor
from volcut.result import Status

_REFINEMENT_BUDGET = 1e8  # in the nanoseconds of `Method.round_cost`
_NANOSECONDS_AN_ENTRY = 5  # of the data, in an oracle call
_MOST_REFINING_ROUNDS = 100  # beyond twice those that the proof took


class Budget(NamedTuple):
    rounds: float = math.inf
    seconds: float = math.inf


def reached_limit(options: Options, rounds: int, wants_stop: bool) -> Ending | None:
    if wants_stop:
        return Ending(Status.STOPPED, "The callback stopped the solve.")
    if options.max_iters is not None and rounds >= options.max_iters:
        return Ending(Status.ITERATION_LIMIT, f"The limit of {options.max_iters} rounds was reached.")
    return None


def time_limit(options: Options) -> Ending:
    return Ending(Status.TIME_LIMIT, f"The time limit of {options.time_limit} s was reached.")


class Stopping:
    def __init__(
        self, state: LoopState, method: Method, options: Options, monitor: Monitor, budget: Budget, deadline: float
    ) -> None:
        """`deadline` is the user's. The search's own comes sooner if the budget does."""
        self._state = state
        self._method = method
        self._options = options
        self._monitor = monitor
        self._overdue_round = monitor.rounds + budget.rounds
        self._deadline = deadline
        self._last_round = 0
        """Once the required gap is proved: the round at which refinement must end."""

    def proved(self) -> Ending | None:
        """Stop if the answer is proved, unless more digits are cheap."""
        bracket = self._state.bracket
        rounds = self._monitor.rounds
        if not bracket.is_proved:
            return CUT_OFF if bracket.is_cut_off else None
        if not bracket.is_refining:
            cost = self._method.round_cost + _NANOSECONDS_AN_ENTRY * self._state.program.entries
            affordable = min(int(_REFINEMENT_BUDGET / cost), 2 * rounds + _MOST_REFINING_ROUNDS)
            self._last_round = rounds + bracket.will_refine * affordable
            bracket.refine()
        return CLOSED if bracket.is_fine or rounds >= self._last_round else None

    def limit(self) -> Ending | None:
        if ending := reached_limit(self._options, self._monitor.rounds, self._monitor.wants_stop):
            return ending
        if self._state.is_out_of_time:
            return self.out_of_time()
        if self._monitor.rounds >= self._overdue_round and not self._state.bracket.is_proved:
            return OVERDUE
        return None

    def out_of_time(self) -> Ending:
        if self._state.deadline < self._deadline:
            return CLOSED if self._state.bracket.is_proved else OVERDUE
        return time_limit(self._options)
