"""Where HiGHS's bound on a mixed-integer master turns false. The limits in volcut/integers/resolution.py rest on this.

Each family has a truth by enumeration, and is pushed along one measure of its scaled master. For these runs every
master is believed and no M is cut down. The table counts false claims, and crashes, by the decade of that measure.

    python tests/benchmarks/master_range.py [models for each decade]
"""

import itertools
import sys
import warnings
from collections import Counter
from concurrent.futures import ProcessPoolExecutor
from concurrent.futures.process import BrokenProcessPool

import cvxpy as cp
import numpy as np

import volcut  # noqa: F401  (registers the solver)
from volcut.integers import resolution, scaling


def lowest(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def lattice(most, count):
    return np.indices((most + 1,) * count).reshape(count, -1).T


def one_of_four_columns(rng, size):
    """An L1 fit on correlated columns in mixed units. Its optimum passes through a row."""
    X = (rng.normal(size=(15, 4)) + 10 * rng.normal(size=(15, 1))) * 10.0 ** rng.integers(0, 3, 4)
    y = X[:, 0] / X[:, 0].std() + 0.01 * rng.normal(size=15)
    slopes = y[:, None] / X
    w, used = cp.Variable(4), cp.Variable(4, boolean=True)
    misses = np.abs(X[:, None] * slopes - y[:, None, None]).sum(axis=0)
    most = size * abs(slopes.ravel()[misses.argmin()])
    optimum = misses[np.abs(slopes) <= most * (1 + 1e-9)].min()
    return lowest(cp.norm1(X @ w - y), cp.abs(w) <= most * used, cp.sum(used) <= 1), optimum


def two_of_five_columns(rng, size):
    """The same with squares, which outer approximation cuts."""
    X = rng.normal(size=(30, 5)) + 3 * rng.normal(size=(30, 1))
    y = X[:, :3] @ rng.normal(size=3) + 0.1 * rng.normal(size=30)
    optimum = min(np.linalg.lstsq(X[:, pair], y)[1][0] for pair in itertools.combinations(range(5), 2))
    w, used = cp.Variable(5), cp.Variable(5, boolean=True)
    return lowest(cp.sum_squares(X @ w - y), cp.abs(w) <= 10 * size * used, cp.sum(used) <= 2), optimum


def fixed_charges(rng, size):
    opening, carrying = rng.uniform(5, 20, 5), rng.uniform(1, 10, (5, 6))
    optimum = min(opening @ each + carrying[each > 0].min(axis=0).sum() for each in lattice(1, 5)[1:])
    flow, is_open = cp.Variable((5, 6), nonneg=True), cp.Variable(5, boolean=True)
    total = opening @ is_open + cp.sum(cp.multiply(carrying, flow))
    return lowest(total, cp.sum(flow, axis=0) >= 1, cp.sum(flow, axis=1) <= 6 * size * is_open), optimum


def stock_beside_lots(rng, size):
    """A continuous variable that is `size` times as large as the integers' terms makes up for what they leave."""
    lots, prices, need = rng.uniform(1, 9, 4), rng.uniform(1, 9, 4), size * rng.uniform(40, 80)
    points = lattice(4, 4)
    points = points[points.sum(axis=1) <= 7]
    x, rest = cp.Variable(4, integer=True, bounds=[0, 4]), cp.Variable(nonneg=True)
    problem = lowest(prices @ x + rest - need, lots @ x + rest >= need, cp.sum(x) <= 7, rest <= 2 * need)
    return problem, (points @ (prices - lots)).min()


def large_integers(rng, size):
    A, centre = rng.integers(1, 30, (3, 3)).astype(float), np.ceil(rng.uniform(0.3, 1, 3) * size)
    cost, room = -rng.integers(1, 30, 3), A.sum(axis=1) * 4 + rng.integers(0, 9, 3)
    points = lattice(8, 3)
    x = cp.Variable(3, integer=True, bounds=[centre, centre + 8])
    return lowest(cost @ (x - centre), A @ x <= A @ centre + room), (
        points[(points @ A.T <= room).all(axis=1)] @ cost
    ).min()


FAMILIES = {
    "m": (one_of_four_columns, two_of_five_columns, fixed_charges),
    "row": (stock_beside_lots,),
    "integer": (large_integers,),
}
DECADES = range(1, 13)


def believe_every_master():
    warnings.simplefilter("ignore")
    resolution.Spread.is_resolved = lambda self, gap: SEEN.append(self) or True
    scaling._FAR_INTEGER = np.inf


SEEN = []


def trial(measure, family, decade, seed):
    """The decade of the measure as the solver saw it, and whether a claim was false."""
    problem, optimum = family(np.random.default_rng([decade, seed]), 10.0**decade)
    SEEN.clear()
    problem.solve(solver="VOLCUT", search="outer_approximation", time_limit=5, max_iters=30)
    result = problem.solver_stats.extra_stats
    seen = min(max([1.0, *(getattr(spread, measure) for spread in SEEN)]), 1e20)
    return int(np.ceil(np.log10(seen))), result.lower_bound > optimum + 2e-4 * abs(optimum) + 1e-6


def main(count):
    pool = ProcessPoolExecutor(1, initializer=believe_every_master)
    for measure, families in FAMILIES.items():
        runs, false = Counter(), Counter()
        for family, decade, seed in itertools.product(families, DECADES, range(count)):
            try:
                seen, is_false = pool.submit(trial, measure, family, decade, seed).result()
            except BrokenProcessPool:
                pool = ProcessPoolExecutor(1, initializer=believe_every_master)
                seen, is_false = decade, True
            runs[seen] += 1
            false[seen] += is_false
        print(f"{measure}:", ", ".join(f"up to 1e{k} {false[k]}/{runs[k]}" for k in sorted(runs)), flush=True)
    pool.shutdown()


if __name__ == "__main__":
    main(int(sys.argv[1]) if len(sys.argv) > 1 else 100)
