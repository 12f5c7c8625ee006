"""Robust fits to Parquet files, on two Dask worker processes and in one process.

    python tests/benchmarks/data_in_parts.py [rows]

The default of 20 million rows needs 2 GB of disk and 6 GB of memory. Each solve gets a new interpreter, whose peak
memory is the client's; the scheduler runs in it too. Traffic is all that crosses the loopback interface in a second
solve, which finds the parts built.
"""

import logging
import multiprocessing
import pickle
import resource
import sys
import tempfile
import timeit
from concurrent.futures import ProcessPoolExecutor
from contextlib import ExitStack
from pathlib import Path

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
import psutil
from dask.distributed import Client, LocalCluster

import volcut
from timing import table, timed
from volcut.parallel.cluster import OnCluster
from volcut.parallel.hosts import InProcess

FEATURES = 10
BLOCK = 20_000  # rows from one seed, so that every split has the same data
RUNS = {10: ["Huber", "L1"], 100: ["Huber"], 1000: ["Huber"]}


def block(number):
    """An intercept, Unix times, skewed amounts in raw units, a rare indicator, and errors with heavy tails."""
    rng = np.random.default_rng(number)
    plain = rng.standard_normal((BLOCK, FEATURES))
    plain[:, 0] = 1
    plain[:, 2] = np.exp(plain[:, 2])
    plain[:, 3] = rng.random(BLOCK) < 1e-3
    plain[:, 4] += 3 * plain[:, 5]
    response = plain @ np.linspace(1, 2, FEATURES) + rng.standard_t(2, BLOCK)
    plain[:, 1:3] = plain[:, 1:3] * [1e7, 1e4] + [1.7e9, 0]
    return np.c_[plain, response]


def write(folder, rows, parts):
    for number, blocks in enumerate(np.array_split(np.arange(rows // BLOCK), parts)):
        data = np.concatenate([np.zeros((0, FEATURES + 1)), *map(block, blocks)])
        frame = pd.DataFrame(data, columns=[*map(str, range(FEATURES)), "y"])
        frame.to_parquet(folder / f"{number:04}.parquet", use_dictionary=False)


def residuals(frame, x):
    return frame.drop(columns="y").to_numpy() @ x - frame["y"].to_numpy()


LOSSES = {
    "Huber": lambda frame, x: cp.sum(cp.huber(residuals(frame, x))),
    "L1": lambda frame, x: cp.norm1(residuals(frame, x)),
}


def traffic():
    return psutil.net_io_counters(pernic=True)["lo"].bytes_sent


def counted(host):
    """The sizes of a host's questions and replies, from now on."""
    sizes = []
    ask = host.ask

    def counting(self, question, *args):
        reply = ask(self, question, *args)
        sizes.append(len(pickle.dumps(question)) + len(pickle.dumps(reply)))
        return reply

    host.ask = counting
    return sizes


def local_cluster(workers):
    return LocalCluster(
        n_workers=workers, threads_per_worker=1, host="127.0.0.1", dashboard_address=None, silence_logs=logging.CRITICAL
    )


def seconds_a_task(count=1000):
    """What Dask itself takes, for a task that does nothing to a future."""
    with local_cluster(2) as cluster, Client(cluster) as client:
        held = client.scatter(list(range(count)))
        return min(timeit.repeat(lambda: client.gather(client.map(abs, held, pure=False)), number=1, repeat=3)) / count


def measure(folder, loss, workers):
    sizes = counted(OnCluster if workers else InProcess)
    with ExitStack() as stack:
        client = None
        if workers:
            client = stack.enter_context(Client(stack.enter_context(local_cluster(workers))))
            client.run(lambda: volcut.__name__)  # the imports are no part of a solve
        problem = cp.Problem(cp.Minimize(volcut.sum_over(dd.read_parquet(folder), LOSSES[loss], cp.Variable(FEATURES))))
        first = timed(problem, "VOLCUT", executor=client)
        assert problem.status == cp.OPTIMAL
        rounds, before = len(sizes), traffic()
        again = timed(problem, "VOLCUT", executor=client)
        sent = (traffic() - before) / (len(sizes) - rounds)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    return problem.value, first, again, rounds, memory, max(sizes), sent


def apart(*arguments):
    with ProcessPoolExecutor(1, mp_context=multiprocessing.get_context("spawn")) as pool:
        return pool.submit(measure, *arguments).result()


def lines(rows):
    for parts, losses in RUNS.items():
        with tempfile.TemporaryDirectory() as folder:
            with ProcessPoolExecutor(1) as pool:  # or its peak memory would pass to the new interpreters
                pool.submit(write, Path(folder), rows, parts).result()
            for loss in losses:
                alone, there = apart(folder, loss, 0), apart(folder, loss, 2)
                assert np.isclose(alone[0], there[0], rtol=1e-6, atol=0)
                _, first, again, rounds, memory, size, sent = there
                yield [
                    *(loss, f"{parts:,}", str(rounds)),
                    *(f"{alone[1]:.1f} s, then {alone[2]:.1f}", f"{first:.1f} s, then {again:.1f}"),
                    *(f"{alone[4]:,.0f} MB", f"{memory:,.0f} MB", f"{size / 1e3:.1f} kB", f"{sent / 1e3:,.0f} kB"),
                ]


if __name__ == "__main__":
    header = ["Loss", "Parts", "Rounds", "One process", "Two workers", "Memory, one process", "Memory, client"]
    table([*header, "Point and reply", "All traffic a round"], lines(int(sys.argv[1]) if sys.argv[1:] else 20_000_000))
    print(f"An empty task takes {1e3 * seconds_a_task():.1f} ms.")
