"""Blocks on threads, on a pool of processes and on a local Dask cluster."""

import gc
import multiprocessing
import os
import pickle
import sys
import threading
import time
from concurrent.futures import Executor, ProcessPoolExecutor, ThreadPoolExecutor

import cloudpickle
import cvxpy as cp
import numpy as np
import pytest
from dask.distributed import Client, LocalCluster

import support.scenarios
import volcut
from support.scenarios import (
    apart,
    demands,
    least,
    planning,
    together,
    with_penalty,
    with_squares,
    without_penalty,
)
from volcut.decomposition.solver import BlockSolver
from volcut.decomposition.spread import Shard, SpreadSolver
from volcut.parallel import pool
from volcut.parallel.hosts import InProcess
from volcut_oracles.support.clock import NativeThread

PARTS = [demands(0, 70), demands(1, 3)]


@pytest.fixture(scope="module")
def client():
    modules = support.scenarios, sys.modules[__name__]
    for module in modules:
        cloudpickle.register_pickle_by_value(module)
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client
    for module in modules:
        cloudpickle.unregister_pickle_by_value(module)


@pytest.fixture
def processes():
    with ProcessPoolExecutor(2, multiprocessing.get_context("fork")) as executor:
        yield executor


@pytest.fixture
def threads():
    with ThreadPoolExecutor(2) as executor:
        yield executor


@pytest.fixture(params=["threads", "processes", "client"])
def executor(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def made_here(monkeypatch):
    """The solvers of this process, by their number of blocks."""
    made, make = [], BlockSolver.__init__
    monkeypatch.setattr(BlockSolver, "__init__", lambda self, *args: made.append(len(args[0])) or make(self, *args))
    return made


def whole(build=with_penalty, parts=PARTS):
    return planning(together, parts, build)


def first_stage(problem):
    return [problem.var_dict["capacity"]]


def right(problem, expected=None, **options):
    expected = least(problem) if expected is None else expected
    problem.solve(solver="VOLCUT", warm_start=False, **({"decompose": first_stage(problem)} | options))
    assert problem.status == cp.OPTIMAL
    assert problem.value == pytest.approx(expected, rel=2e-6)
    return problem.solver_stats.extra_stats


def held():
    gc.collect()
    return sum(type(each).__name__ in ("Shard", "BlockSolver", "Blocks") for each in gc.get_objects())


def eventually(holds):
    deadline = time.monotonic() + 40
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


@pytest.mark.parametrize("build", [with_penalty, without_penalty])
def test_the_answer_is_right_wherever_the_blocks_are(build, executor, made_here):
    problem = whole(build)
    assert right(problem, executor=executor).blocks == 73
    assert max(np.max(each.violation()) for each in problem.constraints) < 1e-6
    assert sorted(made_here) == ([36, 37] if isinstance(executor, ThreadPoolExecutor) else [])


def test_curved_blocks(processes):
    right(whole(with_squares, [demands(0, 4)]), executor=processes)


def test_a_linking_row_has_costs_of_its_own(threads):
    x, level, short = cp.Variable(name="capacity"), cp.Variable(), cp.Variable(40, nonneg=True)
    rows = [short >= demands(0)[:, 0] - x, level + cp.mean(cp.pos(3 * short - level)) / 0.25 <= 1.5]
    problem = cp.Problem(cp.Minimize(x + cp.mean(short)), rows)
    assert right(problem, decompose=[x, level], executor=threads).blocks == 40


def test_a_ray_runs_through_all_shards(threads):
    x, y = cp.Variable(nonneg=True), cp.Variable(9)
    problem = cp.Problem(cp.Minimize(x - cp.mean(2 * y)), [y <= x + np.arange(9), y <= 2 * x])
    problem.solve(solver="VOLCUT", decompose=[x], executor=threads)
    assert (problem.status, problem.solver_stats.extra_stats.blocks) == (cp.UNBOUNDED, 9)


def test_more_workers_than_blocks():
    with ThreadPoolExecutor(9) as threads:
        right(whole(parts=[demands(0, 3)]), executor=threads)


def test_with_any_other_executor_the_blocks_stay_here(made_here):
    right(whole(), executor=Executor())
    assert made_here == [73]


def test_a_pass_sends_a_point_and_gets_less_than_dense_vectors(processes, monkeypatch):
    def counting(host, question, *args):
        reply = ask(host, question, *args)
        sizes.append((len(pickle.dumps(question)), len(pickle.dumps(reply))))
        return reply

    sizes, ask = [], InProcess.ask
    monkeypatch.setattr(InProcess, "ask", counting)
    problem = whole(parts=[demands(0, 400)])
    right(problem, executor=processes)
    sent, received = np.max(sizes, axis=0)
    assert sent < 400 and received < 8 * 400 * 23 / 2  # 16 columns and 7 rows


def test_a_process_keeps_its_shard_and_its_bases(processes, monkeypatch, tmp_path):
    def noted(solver, *args):
        with (tmp_path / f"{os.getpid()}").open("a") as file:
            print(id(solver), file=file)
        return at(solver, *args)

    at = BlockSolver.at
    monkeypatch.setattr(BlockSolver, "at", noted)
    right(whole(), executor=processes)
    first, second = (path.read_text().split() for path in tmp_path.iterdir())
    assert len(first) == len(second) > 2 and len(set(first)) == len(set(second)) == 1


def test_nothing_stays_on_the_workers(client):
    during = []
    right(whole(), executor=client, callback=lambda _: during.append(client.has_what()))
    assert all(during[0].values())
    eventually(lambda: not client.who_has() and not any(client.run(held).values()))


def test_a_pool_is_free_and_empty_afterwards():
    with ProcessPoolExecutor(1, multiprocessing.get_context("fork")) as one:
        count = "sum(type(each).__name__ == 'Shard' for each in __import__('gc').get_objects())"
        before = one.submit(eval, count).result(40)
        right(whole(), executor=one)
        assert one.submit(eval, count).result(40) == before


def test_a_busy_pool_costs_only_time(processes, made_here, monkeypatch):
    monkeypatch.setattr(pool, "_PATIENCE", 0.0)
    ours, theirs = multiprocessing.Pipe()
    busy = processes.submit(theirs.poll, 60)
    right(whole(), executor=processes)
    assert made_here and not busy.done()
    ours.send(None)


def test_a_killed_process_costs_only_time(processes, made_here):
    def kill(latest):
        if latest.number == 2:
            os.kill(victim, 9)

    victim = processes.submit(os.getpid).result()
    right(whole(), executor=processes, callback=kill)
    assert made_here
    right(whole(), executor=processes)  # the pool is broken for good


@pytest.mark.parametrize("writer", [together, apart])
def test_a_killed_dask_worker_costs_only_time(writer, client, made_here):
    def kill_a_holder(latest):
        if latest.number == 2:
            address = max(has := client.has_what(), key=lambda worker: len(has[worker]))
            killed.append(client.run(os.getpid, workers=[address])[address])
            os.kill(killed[0], 9)

    killed, options = [], {} if writer is together else {"decompose": "auto"}
    problem = planning(writer, PARTS, without_penalty)
    result = right(problem, least(whole(without_penalty)), executor=client, callback=kill_a_holder, **options)
    client.wait_for_workers(2)
    assert killed and result.blocks == 73 and not made_here


def test_a_variable_of_the_client_is_no_parts_own(client):
    def build(demand, x):
        y = cp.Variable(1000)
        return cp.Problem(cp.Minimize(cp.sum(y)), [y >= outside])

    *_, outside = (cp.Variable(name="outside") for _ in range(20_000))
    with pytest.raises(volcut.ModelError, match=r"part \d of .* variable outside"):
        planning(apart, PARTS, build).solve(solver="VOLCUT", executor=client)


@pytest.mark.parametrize("kind", ["threads", "processes"])
@pytest.mark.parametrize("status", ["time_limit", "interrupted"])
def test_a_limit_ends_a_pass_here_and_on_the_workers(kind, status, request, monkeypatch):
    def endless(solver, x, *args):
        if np.isnan(x).any():
            is_left = threading.Event()
            NativeThread().run(is_left.wait, np.inf, is_left.set)
        return at(solver, x, *args)

    def held_up(solver, question, x, *args):
        if not rounds:
            return asked(solver, question, x, *args)
        monkeypatch.setattr("volcut_oracles.support.clock.Clock.wait", stop)
        return asked(solver, question, np.nan * x, *args)

    def stop(clock, future):
        eventually(future.running)
        if status == "interrupted":
            raise KeyboardInterrupt
        monkeypatch.setattr(time, "perf_counter", lambda: now() + 2000)
        clock.check()

    rounds, at, asked, now = [], BlockSolver.at, SpreadSolver._pass, time.perf_counter
    monkeypatch.setattr(BlockSolver, "at", endless)
    monkeypatch.setattr(SpreadSolver, "_pass", held_up)
    problem, executor = whole(), request.getfixturevalue(kind)
    optimum = least(problem)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(
            solver="VOLCUT", decompose=first_stage(problem), executor=executor, time_limit=1000, callback=rounds.append
        )
    result = problem.solver_stats.extra_stats
    assert result.status == status and result.lower_bound <= optimum <= result.fun < np.inf
    executor.shutdown()  # it waits for the workers


def test_a_shard_travels_with_its_own_blocks_and_no_bases(threads, monkeypatch):
    shards, answer = set(), Shard.answer
    monkeypatch.setattr(Shard, "answer", lambda shard, *args: shards.add(shard) or answer(shard, *args))
    right(whole(), executor=threads)
    copies = [pickle.loads(pickle.dumps(shard)) for shard in shards]
    assert sorted(len(each._blocks) for each in copies) == [36, 37] and not any(each._solver for each in copies)
