"""Samplers, executors, and sums of black boxes."""

import multiprocessing
import os
import runpy
import threading
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor
from pathlib import Path

import cvxpy as cp
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import volcut
from parallel_paper import SAMPLERS as PAPER_SAMPLERS
from parallel_paper import log_regret
from support.checks import assert_matches_clarabel
from support.functions import ball, distance_to, sphere
from support.models import ORDINARY, minimise
from volcut.loop.billiard import billiard_walk
from volcut.options import SAMPLERS

BENDERS = runpy.run_path(str(Path(__file__).parents[3] / "examples" / "benders.py"))


@pytest.fixture(scope="module")
def processes():
    with ProcessPoolExecutor(2, mp_context=multiprocessing.get_context("spawn")) as pool:
        yield pool


@pytest.fixture(scope="module")
def client():
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client


@pytest.fixture(params=["threads", "processes", "client"])
def executor(request):
    if request.param == "threads":
        with ThreadPoolExecutor(4) as pool:
            yield pool
    else:
        yield request.getfixturevalue(request.param)


@pytest.mark.parametrize("sampler", SAMPLERS)
def test_each_sampler_on_a_constrained_model(sampler, algorithm):
    def guarded(x):
        assert x.min() >= 0 and abs(x.sum() - 1) < 1e-5 and x[0] + x[1] <= 0.5 + 1e-5
        return sphere(x - [1, 1, 0, 0])

    x = cp.Variable(4, nonneg=True)
    problem = minimise(volcut.convex_function(guarded, x), cp.sum(x) == 1, x[0] + x[1] <= 0.5, cp.norm(x) <= 0.9)
    if (algorithm, sampler) == ("kelley", "dikin"):
        with pytest.raises(ValueError, match="does not suit the kelley method"):
            problem.solve(solver="VOLCUT", algorithm=algorithm, batch=4, sampler=sampler)
        return
    assert problem.solve(solver="VOLCUT", algorithm=algorithm, batch=4, sampler=sampler) == pytest.approx(
        1.25, abs=2e-6
    )
    result = problem.solver_stats.extra_stats
    assert result.rounds < result.oracle_calls <= 4 * result.rounds


@pytest.mark.parametrize("name", ["risk_limit", "lyapunov", "analytic_centre", "linear_program"])
def test_batches_on_ordinary_models(name, algorithm):
    assert_matches_clarabel(ORDINARY[name](np.random.default_rng(0)), algorithm=algorithm, batch=3)


def test_batches_in_the_search_for_a_point(algorithm):
    separate = ball(np.array([0.3, -0.7, 0.1]), 1e-3)
    assert separate(volcut.find_point(separate, 3, algorithm=algorithm, batch=4).x) is None


def test_regular_points_lie_evenly_between_two_vertices():
    points = []
    options = {"algorithm": "kelley", "textbook": True, "batch": 3, "sampler": "regular", "max_iters": 2}
    volcut.minimize(lambda x: points.append(x[0]) or sphere(x), [2.0], (-1, 2), **options)
    assert sorted(points) == pytest.approx([-1, 0, 1, 2])


def test_the_billiard_walk_fills_a_triangle_evenly():
    normals, slacks = np.array([[-1.0, 0], [0, -1], [1, 1]]), np.array([0.1, 0.1, 0.8])
    with np.errstate(all="ignore"):
        points = billiard_walk(normals, slacks, 1.0, 4000, np.random.default_rng(0)) + 0.1
    assert points.min() >= 0 and points.sum(axis=1).max() <= 1
    assert points.mean(axis=0) == pytest.approx([1 / 3, 1 / 3], abs=0.02)
    assert (points.sum(axis=1) < 0.5).mean() == pytest.approx(1 / 4, abs=0.03)


def test_the_gains_on_the_sphere():
    one = log_regret("sphere", 10, 100, 1, "sequential", runs=2)
    gains = {sampler: one - log_regret("sphere", 10, 100, 7, sampler, runs=2) for sampler in PAPER_SAMPLERS}
    assert gains["special-gaussian"] >= 3 and min(gains.values()) > 0


def test_a_seed_gives_the_same_result_on_any_executor(executor):
    parts = [distance_to(np.array([k, 1.0, -k])) for k in range(3)]
    arguments = {"x0": np.zeros(3), "separate": ball(np.ones(3), 1.5), "batch": 4, "seed": 5}
    here, there = volcut.minimize(parts, **arguments), volcut.minimize(parts, executor=executor, **arguments)
    assert here.status == "optimal" and here.rounds == there.rounds and np.array_equal(here.x, there.x)
    assert not np.array_equal(here.x, volcut.minimize(parts, **{**arguments, "seed": 6}).x)
    assert executor.submit(abs, -1).result() == 1


def test_a_graph_on_an_executor(executor):
    here, there = (ORDINARY["risk_limit"](np.random.default_rng(0)) for _ in range(2))
    options = {"solver": "VOLCUT", "batch": 3, "tol": 1e-5}
    assert here.solve(**options) == there.solve(executor=executor, **options)
    assert here.constraints[0].dual_value == there.constraints[0].dual_value


@pytest.mark.parametrize("pool", ["processes", "client"])
def test_an_oracle_goes_to_each_worker_once(pool, request, tmp_path):
    class Heavy:
        def __init__(self):
            self.log = str(tmp_path / "arrivals")

        def __setstate__(self, state):
            self.log = state["log"]
            with open(self.log, "a") as arrivals:
                print(os.getpid(), file=arrivals)

        def __call__(self, x):
            return x @ x, 2 * x

    result = volcut.minimize(Heavy(), np.ones(3), batch=4, executor=request.getfixturevalue(pool))
    arrivals = (tmp_path / "arrivals").read_text().split()
    assert result.rounds > 2 >= len(arrivals) == len(set(arrivals)) > 0


def test_a_workers_exception_arrives_with_its_cause(executor):
    def failing(x):
        raise RuntimeError("the simulation diverged") from OverflowError("too hot")

    with pytest.raises(RuntimeError, match="the simulation diverged") as caught:
        volcut.minimize(failing, np.ones(2), batch=2, executor=executor)
    assert "too hot" in str(caught.value.__cause__)
    assert executor.submit(abs, -1).result() == 1


def test_an_oracle_that_cannot_travel(processes):
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to another process"):
        volcut.minimize(lambda x: lock and sphere(x), np.ones(2), executor=processes)


def test_parts_run_side_by_side():
    meeting = threading.Barrier(3, timeout=30)

    def part(x):
        meeting.wait()
        return sphere(x - 1)

    with ThreadPoolExecutor(3) as threads:
        assert volcut.minimize([part] * 3, np.zeros(2), executor=threads).x == pytest.approx([1, 1], abs=1e-2)


def test_a_cut_for_each_part_saves_rounds(algorithm):
    parts = [distance_to(row) for row in np.random.default_rng(0).standard_normal((15, 6))]

    def whole(x):
        return tuple(sum(column) for column in zip(*(part(x) for part in parts), strict=True))

    split, joined = (volcut.minimize(f, np.zeros(6), algorithm=algorithm) for f in (parts, whole))
    assert split.fun == pytest.approx(joined.fun, rel=1e-6) and split.rounds < joined.rounds


def test_benders_survives_the_death_of_a_worker(client, tmp_path):
    recourse, mark = BENDERS["recourse"], str(tmp_path / "died")

    def fatal_once(demand):
        cost, calls = recourse(demand), []

        def wrapped(capacity):
            calls.append(capacity)
            if len(calls) == 4 and multiprocessing.parent_process() and not os.path.exists(mark):
                open(mark, "w").close()
                os._exit(1)
            return cost(capacity)

        return wrapped

    reference = BENDERS["extensive_form"]()
    assert BENDERS["by_benders"]().value == pytest.approx(reference, rel=1e-6)
    assert BENDERS["by_benders"](client, fatal_once).value == pytest.approx(reference, rel=1e-6)
    assert os.path.exists(mark)
