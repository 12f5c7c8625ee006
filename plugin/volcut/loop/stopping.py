"""The tests that end a run: a proof, or a limit."""

from volcut.loop.ending import CLOSED, CUT_OFF, OVERDUE, Ending
from volcut.loop.method import Method
from volcut.loop.monitor import Monitor
from volcut.loop.plan import Budget
from volcut.loop.state import LoopState

_REFINEMENT_BUDGET = 1e8  # in the nanoseconds of `Method.round_cost`
_NANOSECONDS_AN_ENTRY = 5  # of the data, in an oracle call
_MOST_REFINING_ROUNDS = 100  # beyond twice those that the proof took


class Stopping:
    def __init__(self, state: LoopState, method: Method, monitor: Monitor, budget: Budget) -> None:
        """The state's deadline comes before the user's if the budget does."""
        self._state = state
        self._method = method
        self._monitor = monitor
        self._overdue_round = monitor.counts.rounds + budget.rounds
        self._last_round = 0
        """Once the required gap is proved: the round at which refinement must end."""

    def proved(self) -> Ending | None:
        """Stop if the answer is proved, unless more digits are cheap."""
        bracket = self._state.bracket
        rounds = self._monitor.counts.rounds
        if not bracket.is_proved:
            return CUT_OFF if bracket.is_cut_off else None
        if not bracket.is_refining:
            cost = self._method.round_cost + _NANOSECONDS_AN_ENTRY * self._state.program.entries
            affordable = min(int(_REFINEMENT_BUDGET / cost), 2 * rounds + _MOST_REFINING_ROUNDS)
            self._last_round = rounds + bracket.will_refine * affordable
            bracket.refine()
        return CLOSED if bracket.is_fine or rounds >= self._last_round else None

    def limit(self) -> Ending | None:
        if ending := self._monitor.limit():
            return ending
        if self._state.is_out_of_time:
            return self.out_of_time()
        if self._monitor.counts.rounds >= self._overdue_round and not self._state.bracket.is_proved:
            return OVERDUE
        return None

    def out_of_time(self) -> Ending:
        if self._state.deadline < self._monitor.deadline:
            return CLOSED if self._state.bracket.is_proved else OVERDUE
        return self._monitor.out_of_time
