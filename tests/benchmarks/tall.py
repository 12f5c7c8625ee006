"""The tall models: VOLCUT beside the fastest open solver, and how its cost grows.

Usage: python tests/benchmarks/tall.py [peers] [oracle] [rows] [variables] [pyomo]
The peers take about five minutes, and SDPA comes from `pip install sdpa-python`.
"""

import multiprocessing
import resource
import sys
import time
import timeit
import tracemalloc

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo

import tall_models
from timing import error, table, timed
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.oracle.program import Program

EIGENVALUE_MODELS = ("max_eigenvalue", "matrix_inequality")
# The fastest of Clarabel, SCS, HiGHS and SDPA on each model. Clarabel needs over 10 GB for the eigenvalue ones.
PEERS = {"lowpass_filter": "HIGHS", **dict.fromkeys(EIGENVALUE_MODELS, "SDPA")}


def _solve(name, solver, scale):
    problem = tall_models.build(name, scale=scale)
    seconds = timed(problem, solver)
    assert problem.status == "optimal" or solver != "VOLCUT"  # a peer is judged by the column of errors
    return (
        seconds,
        resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024,
        problem.value,
        problem.solver_stats.num_iters,
    )


def in_new_process(function, *args):
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(function, args)


def peers():
    ratios = []
    for name in tall_models.MODELS:
        peer = PEERS.get(name, "CLARABEL")
        ours, theirs = (in_new_process(_solve, name, solver, 1.0) for solver in ("VOLCUT", peer))
        ratios.append(theirs[0] / ours[0])
        sizes = [f"{ours[0]:.2f}", f"{ours[1]:.0f}", peer, f"{theirs[0]:.2f}", f"{theirs[1]:.0f}"]
        yield [name, str(ours[3]), *sizes, f"{ratios[-1]:.1f}", f"{error(ours[2], theirs[2]):.0e}"]
    yield ["geometric mean", *[""] * 6, f"{np.exp(np.log(ratios).mean()):.1f}", ""]


def largest_array(problem):
    return max((constant.value for constant in problem.constants()), key=np.size)


def oracle():
    for name in ("l1_regression", "huber_lasso", "logistic", "svm"):
        problem = tall_models.build(name)
        A, program = largest_array(problem), Program(CvxpyTranslator(problem).model)
        x, y, z = np.ones(A.shape[1]), np.ones(len(A)), np.full(program.size, 0.1)
        calls = (lambda p=program, z=z: p.query(z, 1)), (lambda A=A, x=x, y=y: (A @ x, A.T @ y))
        ours, bare = (min(timeit.repeat(call, number=20, repeat=10)) / 20 for call in calls)
        yield [name, f"{1e3 * ours:.2f}", f"{1e3 * bare:.2f}", f"{ours / bare:.1f}"]


def _added_memory(name, scale):
    """The peak of all that the solve allocates, over the size of the model's data."""
    problem = tall_models.build(name, scale=scale)
    sizes = {(c.shape, c.value.flat[-1]): c.value.nbytes for c in problem.constants()}
    tracemalloc.start()
    problem.solve(solver="VOLCUT")
    return tracemalloc.get_traced_memory()[1] / sum(sizes.values())


def rows():
    for name in tall_models.MODELS:
        if name not in EIGENVALUE_MODELS:
            small, large = (
                min(in_new_process(_solve, name, "VOLCUT", scale)[0] for _ in range(2)) for scale in (1.0, 10.0)
            )
            memory = in_new_process(_added_memory, name, 10.0)
            yield [name, f"{small:.2f}", f"{large:.2f}", f"{large / small:.1f}", f"{memory:.1f}"]


def variables():
    for n in (5, 10, 20, 50, 100):
        rng = np.random.default_rng(0)
        A = rng.standard_normal((20_000, n))
        problem = cp.Problem(cp.Minimize(cp.norm1(A @ cp.Variable(n) - A.sum(axis=1) - rng.standard_t(3, 20_000))))
        ours = timed(problem, "VOLCUT")
        rounds, theirs = problem.solver_stats.num_iters, timed(problem, "CLARABEL")
        yield [str(n), str(rounds), f"{ours:.2f}", f"{theirs:.2f}", f"{theirs / ours:.0f}"]


def least_deviation_in_pyomo(count=20_000, n=10):
    rng, m = np.random.default_rng(0), pyo.ConcreteModel()
    A = rng.standard_normal((count, n))
    A, b = A.tolist(), (A.sum(axis=1) + rng.standard_t(3, count)).tolist()
    m.x, m.u = pyo.Var(range(n)), pyo.Var(range(count))
    m.above = pyo.Constraint(range(count), rule=lambda m, i: sum(A[i][j] * m.x[j] for j in range(n)) - b[i] <= m.u[i])
    m.below = pyo.Constraint(range(count), rule=lambda m, i: -m.u[i] <= sum(A[i][j] * m.x[j] for j in range(n)) - b[i])
    m.cost = pyo.Objective(expr=sum(m.u.values()))
    return m


def pyomo():
    seconds, values = [], []
    for solver in ("volcut", "highs"):
        model = least_deviation_in_pyomo()
        start = time.perf_counter()
        pyo.assert_optimal_termination(pyo.SolverFactory(solver).solve(model))
        seconds.append(time.perf_counter() - start)
        values.append(pyo.value(model.cost))
    yield [f"{seconds[0]:.2f}", f"{seconds[1]:.2f}", f"{seconds[1] / seconds[0]:.1f}", f"{error(*values):.0e}"]


TABLES = {
    peers: ["model", "rounds", "VOLCUT s", "MB", "peer", "peer s", "MB", "ratio", "error"],
    oracle: ["model", "oracle call ms", "bare products ms", "ratio"],
    rows: ["model", "1× rows s", "10× rows s", "growth", "added memory / data"],
    variables: ["variables", "rounds", "VOLCUT s", "Clarabel s", "ratio"],
    pyomo: ["volcut s", "highs s", "ratio", "error"],
}

if __name__ == "__main__":
    for measure, header in TABLES.items():
        if measure.__name__ in (sys.argv[1:] or [measure.__name__]):
            table(header, measure())
