"""Solve models with a planted truth. Fails on a false claim, on a crash, or if over 3% are left undecided."""

import argparse
import itertools
import multiprocessing
import sys
import time
import traceback
from collections import Counter, defaultdict
from multiprocessing.connection import wait
from pathlib import Path
from typing import NamedTuple

sys.path.insert(0, str(Path(__file__).parents[1]))

from support.planted import planted, solve_and_grade
from support.planted.cases import FAMILIES, FIRST_SEEDS, label_of

VERDICTS = ("right", "undecided", "false", "crash")
HANG = 30.0
"""The seconds after which a solve with a time limit of 5 counts as hung."""
MOST_UNDECIDED = 0.03
MOST_MISSES = 100_000
"""If so many seeds in a row have other labels, `--only` is taken to match no more."""


class Outcome(NamedTuple):
    seed: int
    verdict: str
    status: str
    reason: str
    seconds: float


def serve(pipe, shows_log):
    while True:
        seed = pipe.recv()
        try:
            result, (verdict, reason) = solve_and_grade(planted(seed), verbose=shows_log)
            pipe.send((verdict, str(result.status), reason))
        except Exception as error:  # noqa: BLE001
            place = traceback.extract_tb(error.__traceback__)[-1]
            if shows_log:
                traceback.print_exc()
            pipe.send(("crash", type(error).__name__, f"{error} ({Path(place.filename).name}:{place.lineno})"))


class Worker:
    """A process that solves one seed at a time, and is replaced if it dies or hangs."""

    def __init__(self, shows_log):
        self._shows_log = shows_log
        self._start()

    def _start(self):
        self.pipe, far_end = multiprocessing.Pipe()
        self._process = multiprocessing.Process(target=serve, args=(far_end, self._shows_log), daemon=True)
        self._process.start()
        far_end.close()

    def stop(self):
        self._process.kill()
        self._process.join()
        self.pipe.close()

    def give(self, seed):
        self._seed, self._began = seed, time.monotonic()
        self.pipe.send(seed)

    def outcome(self):
        """None while the solve goes on."""
        seconds = time.monotonic() - self._began
        if self.pipe.poll():
            try:
                return Outcome(self._seed, *self.pipe.recv(), seconds)
            except (EOFError, ConnectionError):
                status = "died"
        elif seconds > HANG:
            status = "hung"
        else:
            return None
        self.stop()
        reason = f"the process ended with code {self._process.exitcode}"
        self._start()
        return Outcome(self._seed, "crash", status, reason, seconds)


def outcomes(seeds, jobs, shows_log):
    waiting, workers = seeds[::-1], [Worker(shows_log) for _ in range(min(jobs, len(seeds)))]
    idle, busy = list(workers), []
    try:
        while waiting or busy:
            while waiting and idle:
                busy.append(idle.pop())
                busy[-1].give(waiting.pop())
            wait([worker.pipe for worker in busy], timeout=1)
            for worker in list(busy):
                if outcome := worker.outcome():
                    busy.remove(worker)
                    idle.append(worker)
                    yield outcome
    finally:
        for worker in workers:
            worker.stop()


def matching(first, part):
    last = first
    for seed in itertools.count(first):
        if part in label_of(seed):
            yield (last := seed)
        elif seed - last > MOST_MISSES:
            return


def arguments():
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("count", nargs="?", type=int, default=1000, help="how many models to solve")
    parser.add_argument("--first", type=int, default=0, help=f"the first seed; some kinds begin at {FIRST_SEEDS}")
    parser.add_argument("--jobs", type=int, default=1, help="how many worker processes")
    parser.add_argument("--only", default="", help="take only models whose label holds this text")
    parser.add_argument("--seeds", type=int, nargs="+", help="solve just these")
    parser.add_argument("--verbose", action="store_true", help="list right answers too; with --seeds, show the logs")
    given = parser.parse_args()
    seeds = given.seeds or list(itertools.islice(matching(given.first, given.only), max(given.count, 0)))
    if not seeds or given.jobs < 1:
        parser.error("There must be a model to solve, and a job to solve it.")
    return seeds, given.jobs, given.verbose, given.verbose and bool(given.seeds)


def main():
    seeds, jobs, verbose, shows_log = arguments()
    began, tallies = time.monotonic(), defaultdict(Counter)
    for seed, verdict, status, reason, seconds in outcomes(seeds, jobs, shows_log):
        label = label_of(seed)
        tallies[label.split()[0]].update({verdict: 1, "seconds": seconds})
        if verbose or verdict != "right":
            print(f"{verdict:9} {seed:6} {label}: {status}, {seconds:.2f} s. {reason}", flush=True)
    print(f"\n{'family':22}" + "".join(f"{name:>10}" for name in (*VERDICTS, "seconds")))
    for family in filter(tallies.__contains__, FAMILIES):
        tally = tallies[family]
        print(f"{family:22}" + "".join(f"{tally[name]:10}" for name in VERDICTS) + f"{tally['seconds']:10.1f}")
    total = sum(tallies.values(), Counter())
    counts, share = ", ".join(f"{total[name]} {name}" for name in VERDICTS), total["undecided"] / len(seeds)
    print(f"\n{len(seeds)} models in {time.monotonic() - began:.0f} s: {counts}; {share:.1%} undecided")
    return int(total["false"] + total["crash"] > 0 or share > MOST_UNDECIDED)


if __name__ == "__main__":
    sys.exit(main())
