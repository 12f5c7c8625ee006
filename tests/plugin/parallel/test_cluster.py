"""Data in parts on a local Dask cluster."""

import asyncio
import gc
import os
import pickle
import sys
import threading
import time

import cloudpickle
import cvxpy as cp
import dask
import dask.array as da
import dask.dataframe as dd
import numpy as np
import pandas as pd
import pytest
from dask.distributed import Client, Event, LocalCluster

import support.parts
import volcut
from support.checks import clarabel
from support.parts import SALES, SHOPS, Apart, N, by_shop, huber, model, residuals, rows, within
from volcut.parallel.cluster import OnCluster
from volcut_oracles.from_cvxpy.built_parts import BuiltPart
from volcut_oracles.from_cvxpy.recipes import Recipe
from volcut_oracles.support import clock

DATA = rows()
PARTS = np.array_split(DATA, 4)


@pytest.fixture(scope="module")
def client():
    cloudpickle.register_pickle_by_value(support.parts)
    cloudpickle.register_pickle_by_value(sys.modules[__name__])
    cluster = LocalCluster(n_workers=2, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster, set_as_default=False) as client:
        yield client
    cloudpickle.unregister_pickle_by_value(support.parts)
    cloudpickle.unregister_pickle_by_value(sys.modules[__name__])


@pytest.fixture
def fresh_client(client):
    """The shared cluster holds other tests' tasks, and workers that they have killed."""
    cluster = LocalCluster(n_workers=1, threads_per_worker=1, host="127.0.0.1", dashboard_address=None)
    with cluster, Client(cluster, set_as_default=False) as own:
        yield own


def fit(parts, build=huber):
    return cp.Problem(cp.Minimize(volcut.sum_over(parts, build, cp.Variable(N))))


def answer(problem, **options):
    problem.solve(solver="VOLCUT", warm_start=False, **options)
    assert problem.status == cp.OPTIMAL
    return np.concatenate([np.ravel(variable.value) for variable in problem.variables()])


def eventually(holds):
    deadline = time.monotonic() + 40
    while not holds():
        assert time.monotonic() < deadline
        time.sleep(0.05)


def elsewhere():
    """A loss that refuses to be built in this process."""
    here = os.getpid()
    return lambda part, x: huber(np.asarray(part), x) if os.getpid() != here else None


def parquet(folder):
    for number, part in enumerate(PARTS):
        pd.DataFrame(part, columns=list("abcdy")).to_parquet(folder / f"{number}.parquet")
    return dd.read_parquet(folder)


SOURCES = {
    "arrays": lambda client, folder: PARTS,
    "dask array": lambda client, folder: da.from_array(DATA, chunks=(60, 2)),
    "parquet": lambda client, folder: parquet(folder),
    "delayed": lambda client, folder: [dask.delayed(np.copy)(part) for part in PARTS],
    "futures": lambda client, folder: client.scatter(PARTS),
    "persisted": lambda client, folder: client.persist(da.from_array(DATA, chunks=(60, -1))),
}


@pytest.mark.parametrize("source", SOURCES)
def test_parts_are_built_on_the_workers(source, client, tmp_path):
    expected = answer(fit(PARTS))
    parts = SOURCES[source](client, tmp_path)
    assert np.allclose(answer(fit(parts, elsewhere()), executor=client), expected, rtol=0, atol=1e-12)
    # Futures stay where they are. All else comes to this process if there is no executor.
    build = elsewhere() if source in ("futures", "persisted") else lambda part, x: huber(np.asarray(part), x)
    assert np.allclose(answer(fit(parts, build)), expected, rtol=0, atol=1e-12)


def test_a_part_may_be_a_tuple_of_blocks(client):
    features, responses = da.from_array(DATA[:, :-1], chunks=(60, -1)), da.from_array(DATA[:, -1], chunks=60)
    pairs = list(zip(features.to_delayed().ravel(), responses.to_delayed(), strict=True))
    with pytest.raises(TypeError, match="zip"):
        fit((features, responses))
    for executor in (None, client):
        problem = fit(pairs, lambda part, x: cp.sum(cp.huber(part[0] @ x - part[1])))
        assert np.allclose(answer(problem, executor=executor), answer(fit(PARTS)), rtol=0, atol=1e-12)


@pytest.mark.parametrize("name", ["quantile", "fit_below", "minimax"])
def test_the_answer_is_that_of_one_process(name, client):
    parts = np.array_split(DATA, 21 if name == "fit_below" else 2)
    assert np.array_equal(answer(model(name, Apart(parts)), executor=client), answer(model(name, Apart(parts))))


def test_a_parameter_in_a_closure_reaches_the_workers(client, tmp_path):
    threshold = cp.Parameter(nonneg=True)

    def build(number, x):
        with (tmp_path / "built").open("a") as file:
            file.write(str(number))
        return cp.sum(cp.huber(residuals(PARTS[number], x), threshold))

    problem = fit(range(4), build)
    for threshold.value in (1.0, 0.1):
        problem.solve(solver="VOLCUT", executor=client)
        whole = cp.Problem(cp.Minimize(cp.sum(cp.huber(residuals(DATA, cp.Variable(N)), threshold.value))))
        assert problem.value == pytest.approx(clarabel(whole).solution.opt_val, rel=1e-6)
    assert sorted((tmp_path / "built").read_text()) == list("0123")


def test_a_bad_part_is_named(client):
    broken = [*PARTS[:2], np.where(PARTS[2] > 2, np.nan, PARTS[2])]
    with pytest.raises(volcut.ModelError, match=r"part 2 of sum_over\[huber\].*NaN"):
        answer(fit(broken), executor=client)
    with pytest.raises(volcut.ModelError, match=r"part 1 \(text\).*build raised TypeError"):
        answer(fit([PARTS[0], "text"]), executor=client)
    for executor in (None, client):
        with pytest.raises(volcut.ModelError, match=r"load part 1 .*FileNotFoundError"):
            answer(fit([PARTS[0], dask.delayed(np.load)("missing.npy")]), executor=executor)
    lock = threading.Lock()
    with pytest.raises(TypeError, match="cannot be sent to the workers"):
        answer(fit(PARTS, lambda part, x: lock and huber(part, x)), executor=client)
    lost = client.scatter([PARTS[0] + 1, PARTS[1] + 1])
    client.cancel(lost[1])
    with pytest.raises(volcut.ModelError, match="lost part 1"):
        answer(fit(lost), executor=client)


def test_a_conflict_is_found_with_the_parts_on_the_workers(client):
    x, t = cp.Variable(N, nonneg=True), cp.Variable()
    loss = volcut.sum_over(PARTS, elsewhere(), x)
    constraints = [volcut.for_all(PARTS, within, (x, t)), x[0] <= 5, t <= 0.5, loss <= 1e6]
    conflict = volcut.find_conflict(cp.Problem(cp.Minimize(loss), constraints), executor=client)
    assert conflict.is_irreducible and [member.name for member in conflict] == ["constraint 0", "constraint 2"]


def test_a_time_limit_ends_the_wait_for_the_parts(client):
    problem = fit(PARTS, lambda part, x: time.sleep(1) or huber(part, x))
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver="VOLCUT", executor=client, time_limit=0.1)
    assert problem.status == cp.USER_LIMIT
    assert np.array_equal(answer(problem, executor=client), answer(fit(PARTS)))


def test_a_time_limit_ends_a_round_with_the_best_point(client, monkeypatch):
    def held_up(host, *question):
        if not rounds:
            return submitted(host, *question)
        return client.submit(Event.wait, gate, 60, pure=False)

    submitted, rounds, gate = OnCluster._submitted, [], Event(client=client)
    monkeypatch.setattr(OnCluster, "_submitted", held_up)
    now, wait = time.perf_counter, clock.Clock.wait

    def late(own, future):
        if rounds:
            skipped.append(2000)
        return wait(own, future)

    skipped = []
    monkeypatch.setattr(time, "perf_counter", lambda: now() + sum(skipped))
    monkeypatch.setattr(clock.Clock, "wait", late)
    problem = fit(PARTS)
    with pytest.warns(UserWarning, match="inaccurate"):
        problem.solve(solver="VOLCUT", executor=client, time_limit=1000, callback=rounds.append)
    gate.set()
    assert problem.solver_stats.extra_stats.status == "time_limit"
    assert problem.value == pytest.approx(huber(DATA, problem.variables()[0]).value)


def test_an_asynchronous_client_is_refused_but_for_another_thread(client):
    async def solve():
        async with Client(client.scheduler.address, asynchronous=True, set_as_default=False) as own:
            for problem in (fit(PARTS), cp.Problem(cp.Minimize(cp.norm(cp.Variable(2) - 1)))):
                with pytest.raises(ValueError, match=r"asynchronous.*to_thread"):
                    answer(problem, executor=own, batch=2)
            return await asyncio.to_thread(answer, fit(PARTS), executor=own)

    assert np.array_equal(asyncio.run(solve()), answer(fit(PARTS)))


def test_nothing_stays_on_the_workers(fresh_client):
    client = fresh_client

    def held():
        gc.collect()
        return sum(type(each).__name__ in ("BuiltPart", "PartOracle") for each in gc.get_objects())

    gc.collect()
    problem = model("fit_below", Apart(PARTS))
    answer(problem, executor=client, history=True)
    result = problem.solver_stats.extra_stats
    eventually(lambda: len(client.who_has()) == 2 * len(PARTS))
    assert sum(client.run(held).values())
    del problem
    gc.collect()
    eventually(lambda: not client.who_has() and not any(client.run(held).values()))
    assert result.history


def test_a_spilled_part_takes_the_room_of_its_data_and_answers_the_same():
    data = rows(20_000)
    recipe = Recipe(huber, cp.Variable(N), is_sum=True)
    part = recipe.built(data, "part 0")
    question = (recipe.values(), "query", [np.ones(N)])
    before = part.answer(*question)
    stored = cloudpickle.dumps(part)
    assert len(stored) < 1.1 * data.nbytes and data.nbytes < dask.sizeof.sizeof(part) < 1.1 * data.nbytes
    assert isinstance(back := pickle.loads(stored), BuiltPart)
    assert np.allclose(back.answer(*question).gradient, before.gradient, rtol=1e-13, atol=0)


@pytest.mark.parametrize("count", [5, 17], ids=["single parts", "bundles"])
def test_a_killed_worker_costs_only_time(count, client):
    def kill_a_holder(latest):
        if latest.number == 3:
            address = max(held := client.has_what(), key=lambda worker: len(held[worker]))
            killed.append(client.run(os.getpid, workers=[address])[address])
            os.kill(killed[0], 9)

    killed = []
    parts = [dask.delayed(rows)(300, seed) for seed in range(count)]
    undisturbed = answer(model("quantile", Apart(parts)))
    assert np.array_equal(answer(model("quantile", Apart(parts)), executor=client, callback=kill_a_holder), undisturbed)
    client.wait_for_workers(2)
    assert killed and killed[0] not in client.run(os.getpid).values()


def test_futures_share_their_categories_or_are_refused(client):
    frames = [SHOPS[start : start + 2].astype({"shop": "category"}) for start in range(0, 8, 2)]
    problem = cp.Problem(cp.Minimize(volcut.sum_over(client.scatter(frames), by_shop, cp.Variable(4))))
    assert answer(problem) == pytest.approx(SALES, abs=1e-5)
    frames.append(SHOPS.astype({"shop": pd.CategoricalDtype(list("dcba"))}))
    with pytest.raises(volcut.ModelError, match="no common order"):
        answer(cp.Problem(cp.Minimize(volcut.sum_over(frames, by_shop, cp.Variable(4)))), executor=client)


def test_stop_iteration_on_a_worker(client):
    here = os.getpid()

    def dry(x, *_):
        return (x @ x, 2 * x) if os.getpid() == here else next(iter(()))

    with pytest.raises(StopIteration):
        volcut.minimize(dry, np.ones(2), executor=client)
    with pytest.raises(volcut.ModelError, match="build raised StopIteration"):
        answer(fit(PARTS, dry), executor=client)


def test_parts_are_built_on_the_workers_again_after_a_restart(fresh_client):
    client = fresh_client
    problem, scattered = fit(PARTS, elsewhere()), fit(client.scatter([PARTS[0] + 2]))
    best = answer(problem, executor=client)
    answer(scattered, executor=client)
    client.restart()
    (x,) = problem.variables()
    x.value = np.ones(N)
    assert problem.objective.value == pytest.approx(huber(DATA, x).value)
    assert np.array_equal(answer(problem, executor=client), best)
    with pytest.raises(volcut.ModelError, match="lost part 0"):
        answer(scattered, executor=client)
