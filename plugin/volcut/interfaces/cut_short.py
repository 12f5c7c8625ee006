"""The result of a solve that a limit ended before any method ran."""

import time
from collections.abc import Sequence
from typing import TextIO

from volcut.loop.ending import Ending
from volcut.options import Options
from volcut.postsolve import Solution, unjudged
from volcut.result import Status


def cut_short(status: Status, options: Options, streams: Sequence[TextIO], started: float) -> Solution:
    message = "The solve ended before a method gave any point."
    for stream in streams:
        stream.write(f"Status: {status}. {message}\n")
    result = unjudged(
        Ending(status, message),
        algorithm=options.algorithm,
        rounds=0,
        oracle_calls=0,
        newton_steps=0,
        max_cuts_held=0,
        seconds=time.perf_counter() - started,
    )
    return Solution(result, None, None, None)
