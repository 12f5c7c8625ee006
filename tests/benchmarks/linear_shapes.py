"""Where HiGHS wins on a linear model, and where our own methods do. `Shape.is_made_of_data` rests on this.

python tests/benchmarks/linear_shapes.py [part of a name]
"""

import sys
import time
import warnings
from functools import partial
from unittest.mock import patch

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

import volcut  # noqa: F401  (registers the solver)
from volcut.planning.costs import Shape

LIMIT = 5.0


def lowest(objective, *constraints):
    return cp.Problem(cp.Minimize(objective), list(constraints))


def median_fit(rng, rows, columns, density=1.0):
    A = rng.lognormal(size=(rows, columns)) * (rng.random((rows, columns)) < density)
    A = A if density == 1 else sp.csr_array(A)
    return lowest(cp.norm1(A @ cp.Variable(columns) - A @ rng.normal(size=columns) - rng.standard_t(3, rows)))


def packing(rng, rows, columns, density=1.0):
    A = sp.csr_array(rng.uniform(1, 9, (rows, columns)) * (rng.random((rows, columns)) < density))
    x = cp.Variable(columns, bounds=[0, 10])
    return lowest(-rng.uniform(1, 2, columns) @ x, A @ x <= A.sum(axis=1) * rng.uniform(0.5, 1, rows))


def assignment(rng, size):
    X = cp.Variable((size, size), nonneg=True)
    return lowest(cp.sum(cp.multiply(rng.integers(1, 99, X.shape), X)), cp.sum(X, 0) == 1, cp.sum(X, 1) == 1)


def denoising(rng, side):
    U = cp.Variable((side, side))
    edges = cp.sum(cp.abs(cp.diff(U, axis=0))) + cp.sum(cp.abs(cp.diff(U, axis=1)))
    return lowest(cp.sum(cp.abs(U - rng.normal(size=U.shape) - 3 * np.tri(side))) + 0.7 * edges)


def drawdown(rng, days, assets):
    gains = rng.normal(0.0008, 0.012, (days, 1)) + rng.normal(0, 0.015, (days, assets))
    mix, fall = cp.Variable(assets, nonneg=True), cp.Variable(days + 1, nonneg=True)
    return lowest(cp.sum(fall), fall[0] == 0, fall[1:] >= fall[:-1] - gains @ mix, cp.sum(mix) == 1)


SIZES = {
    median_fit: [(400, 10), (2000, 5), (1000, 100), (3000, 100, 0.05), (5000, 500, 0.01)],
    packing: [(100, 100), (300, 300), (800, 800), (30, 5000), (5000, 50), (1000, 1000, 0.05), (2000, 2000, 0.005)],
    assignment: [(60,), (250,)],
    denoising: [(60,)],
    drawdown: [(1000, 20), (3000, 20), (1000, 200)],
}


def timed(build, is_ours):
    problem = build(np.random.default_rng(0))
    with patch.object(Shape, "is_made_of_data", Shape.is_made_of_data if is_ours is None else is_ours):
        start = time.process_time()
        problem.solve(solver="VOLCUT", time_limit=LIMIT)
    result = problem.solver_stats.extra_stats
    return f"{time.process_time() - start:5.2f} s {result.route if result.status == 'optimal' else result.status:10}"


def main(part=""):
    warnings.simplefilter("ignore")
    print(f"{'':34}{'HiGHS':19}{'our own':19}auto")
    for family, sizes in SIZES.items():
        for size in sizes:
            if part in (name := f"{family.__name__}{size}"):
                build = partial(lambda size, rng, family=family: family(rng, *size), size)
                print(f"{name:32}", *(timed(build, is_ours) for is_ours in (False, True, None)), flush=True)


if __name__ == "__main__":
    main(*sys.argv[1:])
