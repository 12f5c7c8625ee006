"""Long vectors with a pattern take no memory, so that a tall solve adds little to its data."""

import gc
import tracemalloc
import weakref

import cvxpy as cp
import numpy as np
import pytest

from support.models import minimise
from volcut_oracles.graph.compact import LONG, compact

ROWS = 100_000


def test_only_a_whole_pattern_is_shared():
    ones, steps = np.ones(LONG), np.arange(5, LONG + 5)
    assert compact(ones).strides == (0,) and np.array_equal(compact(ones), ones)
    first, second = compact(steps), compact(steps - 3)
    assert np.shares_memory(first, second) and np.array_equal(first, steps) and np.array_equal(second, steps - 3)
    ones[7], steps[7] = 2, 0
    assert compact(ones) is ones and compact(steps) is steps


def test_the_shared_integers_go_with_their_last_view():
    integers = weakref.ref(compact(np.arange(100 * LONG)).base)
    gc.collect()
    assert integers() is None


def a_slack_for_each_row(rng):
    table = rng.standard_normal((ROWS, 24))
    w, level, excess = cp.Variable(24), cp.Variable(), cp.Variable(ROWS)
    risk = level + cp.sum(excess) / (0.1 * ROWS)
    return table, minimise(risk, w >= 0, cp.sum(w) == 1, excess >= 0, excess >= table @ w - level)


def a_norm_for_each_row(rng):
    table = rng.standard_normal((ROWS // 4, 16))
    centre, radius = cp.Variable((1, 16)), cp.Variable()
    return table, minimise(radius, cp.norm(table - np.ones((len(table), 1)) @ centre, axis=1) <= radius)


@pytest.mark.parametrize("build", [a_slack_for_each_row, a_norm_for_each_row])
def test_a_solve_adds_at_most_twice_the_data(build):
    table, problem = build(np.random.default_rng(0))
    before = table.copy()
    tracemalloc.start()
    try:
        problem.solve(solver="VOLCUT", tol=1e-2)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert problem.status == "optimal" and peak <= 2 * table.nbytes
    assert np.array_equal(table, before)
