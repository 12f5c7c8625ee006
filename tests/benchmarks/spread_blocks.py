"""A two-stage model in one process, on one and two workers, written whole and with a problem for each part.

    python tests/benchmarks/spread_blocks.py [scenarios]

Each solve gets a new interpreter, whose peak memory and CPU time are the client's; Dask's scheduler runs in it too.
The bytes of a pass are those of its question and its merged reply.
"""

import multiprocessing
import resource
import sys
import time
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from functools import partial

import cvxpy as cp
import numpy as np
import psutil
from dask.distributed import Client
from scipy.sparse import csr_array

import volcut
from data_in_parts import counted, local_cluster
from timing import table, timed
from volcut.parallel.cluster import OnCluster
from volcut.parallel.hosts import InProcess

PLANTS, MARKETS = 15, 30
PARTS = 8
SHORTAGE = 4.0
RUNS = [("whole", None, 0), *(("whole", kind, count) for kind in ("pool", "Dask") for count in (1, 2))]
RUNS += [("in parts", None, 0), ("in parts", "Dask", 1), ("in parts", "Dask", 2)]


def shipping(count, seed, capacity):
    """So many scenarios of demand, each with its own shipments from the plants to the markets."""
    places = np.random.default_rng(0).random((PLANTS + MARKETS, 2))
    freight = np.linalg.norm(places[:PLANTS, None] - places[PLANTS:], axis=2).ravel()
    demand = np.random.default_rng(seed).lognormal(2, 0.5, (count, MARKETS))
    sent, short = cp.Variable((count, PLANTS * MARKETS), nonneg=True), cp.Variable(demand.shape, nonneg=True)
    leaving, arriving = np.kron(np.eye(PLANTS), np.ones((MARKETS, 1))), np.tile(np.eye(MARKETS), (PLANTS, 1))
    rows = [sent @ csr_array(leaving) <= capacity[None], sent @ csr_array(arriving) + short == demand]
    return cp.Problem(cp.Minimize(cp.sum(sent @ freight) + SHORTAGE * cp.sum(short)), rows)


def model(writing, scenarios):
    capacity, build = cp.Variable(PLANTS, nonneg=True), partial(shipping, scenarios // PARTS)
    if writing == "whole":
        problems = [build(seed, capacity) for seed in range(PARTS)]
        later, rows = sum(each.objective.expr for each in problems), [c for p in problems for c in p.constraints]
    else:
        later, rows = volcut.sum_over(range(PARTS), build, capacity), []
    return cp.Problem(cp.Minimize(np.linspace(0.4, 0.6, PLANTS) @ capacity + later / scenarios), rows)


def workers_seconds():
    return np.array([sum(child.cpu_times()[:2]) for child in psutil.Process().children(recursive=True)])


def measure(scenarios, writing, kind, workers):
    sizes = counted(OnCluster if kind == "Dask" else InProcess)
    with ExitStack() as stack:
        executor = None
        if kind == "Dask":
            executor = stack.enter_context(Client(stack.enter_context(local_cluster(workers))))
            executor.run(lambda: volcut.__name__)  # the imports are no part of a solve
        elif kind:
            executor = stack.enter_context(ProcessPoolExecutor(workers, multiprocessing.get_context("fork")))
            executor.submit(int).result()
        problem = model(writing, scenarios)
        own, others = time.process_time(), workers_seconds()
        seconds = timed(problem, "VOLCUT", executor=executor)
        own, others = time.process_time() - own, workers_seconds()[: len(others)] - others
    result = problem.solver_stats.extra_stats
    assert (problem.status, result.blocks) == (cp.OPTIMAL, scenarios // PARTS * PARTS)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return problem.value, [
        *(writing, f"{kind}, {workers}" if kind else "none", str(result.oracle_calls), f"{seconds:.1f} s"),
        *(f"{own:.1f} s", " + ".join(f"{each:.1f} s" for each in np.sort(others)[::-1][:workers])),
        *(f"{np.max(sizes) / 1e3:,.0f} kB" if kind else "", f"{memory:,.0f} MB"),
    ]


def lines(scenarios):
    values = []
    for run in RUNS:
        with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
            value, line = pool.submit(measure, scenarios, *run).result()
        values.append(value)
        assert np.isclose(value, values[0], rtol=2e-6, atol=0)
        yield line


if __name__ == "__main__":
    header = ["Written", "Executor", "Passes", "Time", "CPU, client", "CPU, workers", "A pass", "Memory, client"]
    table(header, lines(int(sys.argv[1]) if sys.argv[1:] else 4000))
