"""Forks, late threads and the interpreter's exit. Each runs in a new interpreter."""

import os
import subprocess
import sys

import pytest

PATIENCE = 120  # seconds; only a failing test waits for them

FORKS_AND_THREADS = """
import os, signal, threading, time
from concurrent.futures import ThreadPoolExecutor
import cvxpy as cp, threadpoolctl, volcut
from volcut.verify import gap
from volcut_oracles.support.clock import NativeThread

def blas():
    return {pool["num_threads"] for pool in threadpoolctl.threadpool_info() if pool["user_api"] == "blas"}

def limited():
    with threadpoolctl.threadpool_limits(1, user_api="blas"):
        return blas()

def solved():
    x = cp.Variable(2, integer=True, bounds=[0, 4])
    whole = cp.Problem(cp.Maximize(cp.sum(x)), [2 * x[0] + 3 * x[1] <= 7]).solve(solver="VOLCUT")
    return round(whole + cp.Problem(cp.Minimize(cp.norm(cp.Variable(2) - 1))).solve(solver="VOLCUT"))

def in_a_child():
    if not (child := os.fork()):
        signal.alarm(60)
        gap.term_sizes = measure
        os._exit(not (blas() == own and solved() == 3 and kept.run(lambda: True, float("inf"))))
    return os.waitpid(child, 0)[1]

def paused(*args):
    is_inside.set()
    may_go_on.wait()
    return measure(*args)

own, measure, kept = blas(), gap.term_sizes, NativeThread()
with ThreadPoolExecutor(1) as pool:
    print("after the import", pool.submit(limited).result())
    kept.run(solved, float("inf"))
    solved()
    print("after a solve", pool.submit(limited).result(), in_a_child())
    is_inside, may_go_on, gap.term_sizes = threading.Event(), threading.Event(), paused
    other = pool.submit(solved)
    print("during a solve", is_inside.wait(60), in_a_child())
    may_go_on.set()
    print("its end", other.result(), blas() == own)
threading.Thread(target=lambda: threading.main_thread().join() or print("late", solved())).start()
"""

LEFT_BEHIND = """
import sys, threading, time
import numpy as np, qdldl, scipy.sparse as sp, scipy.sparse.linalg
from volcut_oracles.support.clock import NativeThread, OutOfTimeError

def repeat(work):
    is_exiting.wait()
    work()
    sys.stdout.write("ended\\n")

is_exiting = threading.Event()
dense = np.random.default_rng(0).random((1500, 1500))
sparse = sp.csc_matrix(dense[:600, :600] + 1000 * np.eye(600))
wide = sp.csc_matrix(sp.random(1500, 1500, 4e-3, random_state=np.random.default_rng(0)) + sp.eye(1500))
for work in (lambda: dense @ dense, lambda: qdldl.Solver(sparse), lambda: scipy.sparse.linalg.splu(wide)):
    try:
        NativeThread().run(lambda work=work: repeat(work), -np.inf)
    except OutOfTimeError:
        print("left")
is_exiting.set()
sys.exit(7)
"""


def ran(script):
    settings = os.environ | {"OPENBLAS_NUM_THREADS": "2", "OMP_NUM_THREADS": "2"}
    command = [sys.executable, "-W", "ignore", "-c", script]
    return subprocess.run(command, capture_output=True, text=True, timeout=PATIENCE, env=settings)


@pytest.mark.skipif(not hasattr(os, "fork"), reason="It forks.")
def test_other_threads_and_forked_children_are_undisturbed():
    done = ran(FORKS_AND_THREADS)
    wanted = ["after the import {1}", "after a solve {1} 0", "during a solve True 0", "its end 3 True", "late 3"]
    assert (done.stdout.splitlines(), done.returncode) == (wanted, 0), done.stderr


def test_work_that_was_left_behind_ends_before_the_exit_and_does_not_spoil_it():
    done = ran(LEFT_BEHIND)
    assert (done.stdout.split(), done.stderr, done.returncode) == (["left"] * 3 + ["ended"] * 3, "", 7)
