"""Ctrl-C and the time limit end a solve while a master solver is still at work.

The solver's first run is kept from going on until the solve has returned, so it is as long as any test needs.
"""

import _thread
import signal
import threading
import time

import cvxpy as cp
import highspy
import numpy as np
import pytest
from cvxpy.reductions.solvers.defines import SOLVER_MAP_CONIC

from support.models import maximise
from volcut_oracles.support import clock as waiting

LIMIT = 1000.0
PATIENCE = 60  # seconds; only a failing test waits for them

pytestmark = pytest.mark.filterwarnings("ignore:Solution may be inaccurate")


class LongRun:
    def __init__(self, ending):
        self.ending = ending
        self.skipped_seconds = 0.0
        self.is_awaited = threading.Event()
        self.has_begun = threading.Event()
        self.may_go_on = threading.Event()
        self.has_ended = threading.Event()

    def pause(self):
        """Called on the solver's thread."""
        if self.has_begun.is_set():
            return
        self.has_begun.set()
        self.is_awaited.wait(PATIENCE)
        if self.ending == "interrupted":
            _thread.interrupt_main()
        else:
            self.skipped_seconds = 2 * LIMIT
        self.may_go_on.wait(PATIENCE)

    def check(self, **options):
        x = cp.Variable(250, nonneg=True)
        problem = maximise(cp.sum(x), np.random.default_rng(0).uniform(size=(250, 250)) @ x <= 1)
        problem.solve(solver="VOLCUT", algorithm="kelley", time_limit=LIMIT, **options)
        assert self.has_begun.is_set() and not self.has_ended.is_set()
        assert (problem.status, problem.solver_stats.extra_stats.status) == ("user_limit", self.ending)
        self.may_go_on.set()
        assert self.has_ended.wait(PATIENCE)


@pytest.fixture(params=["interrupted", "time_limit"])
def long_run(request, monkeypatch):
    run = LongRun(request.param)
    clock = time.perf_counter
    wait = waiting._is_done_soon

    def announced_wait(*args):
        run.is_awaited.set()
        return wait(*args)

    monkeypatch.setattr(time, "perf_counter", lambda: clock() + run.skipped_seconds)
    monkeypatch.setattr(waiting, "_is_done_soon", announced_wait)
    handler = signal.signal(signal.SIGINT, signal.default_int_handler)  # a background job starts with it ignored
    yield run
    run.may_go_on.set()
    signal.signal(signal.SIGINT, handler)


def test_highs_is_left_and_cancelled(long_run, monkeypatch):
    run = highspy.Highs.run
    endings = []

    def paused_among_pivots(highs):
        if long_run.has_begun.is_set():
            return run(highs)
        highs.cbSimplexInterrupt.subscribe(lambda event: long_run.pause())
        status = run(highs)
        endings.append(highs.getModelStatus())
        long_run.has_ended.set()
        return status

    monkeypatch.setattr(highspy.Highs, "run", paused_among_pivots)
    long_run.check()
    assert endings == [highspy.HighsModelStatus.kInterrupt]


@pytest.mark.parametrize("master", ["CLARABEL", "SCIPY"])
def test_another_master_is_left_with_a_limit_of_its_own(master, long_run, monkeypatch):
    kind = type(SOLVER_MAP_CONIC[master])
    solve = kind.solve_via_data
    limits = []

    def paused(solver, data, warm_start, verbose, solver_opts, solver_cache=None):
        limits.append(solver_opts.get("scipy_options", solver_opts)["time_limit"])
        long_run.pause()
        answer = solve(solver, data, warm_start, verbose, solver_opts, solver_cache)
        long_run.has_ended.set()
        return answer

    monkeypatch.setattr(kind, "solve_via_data", paused)
    long_run.check(master=master)
    assert len(limits) == 1 and 0 < limits[0] <= LIMIT
