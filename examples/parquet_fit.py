"""A robust fit to Parquet files, whose rows stay on two Dask workers.

Delivery times grow with the distance and the load, and fall over the years. One record in twenty is far off.
"""

import tempfile
from pathlib import Path

import cvxpy as cp
import dask.dataframe as dd
import numpy as np
import pandas as pd
from dask.distributed import Client, LocalCluster

import volcut

FILES, ROWS = 8, 50_000
FEATURES = ["metres", "kilograms", "is_night", "unix_time"]
TRUTH, INTERCEPT = np.array([2e-3, 0.5, -4.0, -3e-8]), 70.0


def write_files(folder):
    rng = np.random.default_rng(0)
    for number in range(FILES):
        table = pd.DataFrame(
            {
                "metres": rng.lognormal(8, 0.7, ROWS),
                "kilograms": rng.exponential(4, ROWS),
                "is_night": rng.random(ROWS) < 0.1,
                "unix_time": 1.6e9 + 1e7 * (number + rng.random(ROWS)),
            }
        )
        errors = rng.standard_normal(ROWS) + (rng.random(ROWS) < 0.05) * rng.normal(0, 500, ROWS)
        table["minutes"] = table.to_numpy(float) @ TRUTH + INTERCEPT + errors
        table.to_parquet(folder / f"{number}.parquet")


def loss(table, unknowns):
    """Runs on a worker, once for each file."""
    slopes, intercept = unknowns
    return cp.sum(cp.huber(table[FEATURES].to_numpy(float) @ slopes + intercept - table["minutes"].to_numpy()))


if __name__ == "__main__":
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster) as client, tempfile.TemporaryDirectory() as folder:
        write_files(Path(folder))
        slopes, intercept = cp.Variable(len(FEATURES)), cp.Variable()
        total = volcut.sum_over(dd.read_parquet(folder), loss, (slopes, intercept))
        problem = cp.Problem(cp.Minimize(total / (FILES * ROWS)), [slopes[:2] >= 0])
        problem.solve(solver="VOLCUT", executor=client)

    result = problem.solver_stats.extra_stats
    print(f"{problem.status}: mean loss {problem.value:.6f}, proved to be at least {result.lower_bound:.6f}")
    for name, found, true in zip(FEATURES, slopes.value, TRUTH, strict=True):
        print(f"{name:>10} {found:11.4g} (true {true:.4g})")
    assert problem.status == cp.OPTIMAL and np.allclose(slopes.value, TRUTH, rtol=0.02, atol=0)
