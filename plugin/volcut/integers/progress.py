"""Counts the work of a search, ends it at a limit, and keeps its log."""

import time
from typing import NoReturn

import numpy as np

from volcut.integers.standing import TreeBracket
from volcut.loop.ending import Ending
from volcut.loop.stopping import reached_limit, time_limit
from volcut.options import Options
from volcut.report.log import Log
from volcut.result import Status


class Finished(Exception):
    """Leaves a search from any depth."""

    def __init__(self, ending: Ending) -> None:
        self.ending = ending


class Progress:
    def __init__(self, options: Options, log: Log, deadline: float) -> None:
        self._options = options
        self.log = log
        self.deadline = deadline
        self.rounds = 0
        """Solves of a master."""
        self.nodes = 0
        self.rows = 0
        self.most_rows = 0
        self.wants_stop = False
        self._shown = np.inf

    @property
    def nodes_left(self) -> int | None:
        limit = self._options.node_limit
        return None if limit is None else limit - self.nodes

    def count_round(self, rows: int) -> None:
        self.rounds += 1
        self.rows = rows
        self.most_rows = max(self.most_rows, rows)

    def check_time(self) -> None:
        if time.perf_counter() >= self.deadline:
            self.time_is_up()

    def time_is_up(self) -> NoReturn:
        raise Finished(time_limit(self._options))

    def check_round(self) -> None:
        """Before each round."""
        if ending := reached_limit(self._options, self.rounds, self.wants_stop):
            raise Finished(ending)
        self.check_time()

    def check_nodes(self) -> None:
        """Before a new node or tree."""
        if (left := self.nodes_left) is not None and left <= 0:
            raise Finished(Ending(Status.NODE_LIMIT, f"The limit of {self._options.node_limit} nodes was reached."))

    def show(self, standing: TreeBracket, always: bool = False) -> None:
        """A row of the log, if one is due or the incumbent is new."""
        if always or standing.value < self._shown or self.log.is_due(self.rounds):
            self._shown = standing.value
            self.log.row(
                self.rounds, ("nodes", self.nodes), standing.value, standing.bound, standing.rule, True, self.rows
            )
