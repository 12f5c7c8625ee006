"""The result of a solve that a limit ended before any method ran."""

from volcut.loop.ending import Ending
from volcut.options import Options
from volcut.postsolve import Solution, unjudged
from volcut.report.events import Counts
from volcut.report.log import Logbook
from volcut.result import Status


def cut_short(status: Status, options: Options, log: Logbook) -> Solution:
    message = "The solve ended before a method gave any point."
    log.note(f"Status: {status}. {message}")
    result = unjudged(Ending(status, message), options.algorithm, None, Counts(), log.seconds)
    return Solution(result)
