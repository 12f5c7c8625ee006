"""Rounds of each sampler with each method, and the time that eight threads save on a slow oracle."""

import sys
import time
from concurrent.futures import ThreadPoolExecutor

import numpy as np

import volcut
from timing import table
from volcut.options import SAMPLERS

N, WAIT = 10, 0.05


def functions():
    rng = np.random.default_rng(0)
    A, b = rng.standard_normal((200, N)) * np.logspace(0, 1, N), rng.standard_normal(200)
    M = rng.standard_normal((N + 1, 20, 20))
    M, scales = M + M.transpose(0, 2, 1), np.logspace(0, 3, N)

    def eigenvalue(x):
        values, vectors = np.linalg.eigh(M[0] + np.tensordot(x, M[1:], 1))
        return values[-1], M[1:] @ vectors[:, -1] @ vectors[:, -1]

    def minimax(x):
        worst = np.abs(A @ x - b).argmax()
        return abs(A[worst] @ x - b[worst]), np.sign(A[worst] @ x - b[worst]) * A[worst]

    return {
        "least deviation": lambda x: (np.abs(A @ x - b).mean(), np.sign(A @ x - b) @ A / len(b)),
        "minimax": minimax,
        "eigenvalue": eigenvalue,
        "logistic": lambda x: (np.logaddexp(0, A @ x + b).mean(), 1 / (1 + np.exp(-(A @ x + b))) @ A / len(b)),
        "quadratic": lambda x: (scales @ (x - 0.3) ** 2, 2 * scales * (x - 0.3)),
    }


def mean_rounds(**options):
    """The geometric mean over the functions and three seeds."""
    results = [
        volcut.minimize(f, np.ones(N), (-5, 5), seed=seed, **options) for f in functions().values() for seed in range(3)
    ]
    assert all(result.status == "optimal" for result in results)
    return f"{np.exp(np.mean([np.log(result.rounds) for result in results])):.0f}"


def by_sampler(algorithm):
    usable = [name for name in SAMPLERS if (algorithm, name) != ("kelley", "dikin")]
    cells = [mean_rounds(algorithm=algorithm, batch=8, sampler=name) if name in usable else "" for name in SAMPLERS]
    return [algorithm, mean_rounds(algorithm=algorithm), *cells]


def on_threads(name, f):
    def slow(x):
        time.sleep(WAIT)
        return f(x)

    with ThreadPoolExecutor(8) as threads:
        one, eight = (volcut.minimize(slow, np.ones(N), (-5, 5), batch=batch, executor=threads) for batch in (1, 8))
    return [name, f"{one.seconds:.1f}", f"{eight.seconds:.1f}", f"{one.seconds / eight.seconds:.1f}"]


if __name__ == "__main__":
    if sys.argv[1:] != ["threads"]:
        table(["method", "one point", *SAMPLERS], map(by_sampler, ("volumetric", "analytic", "kelley")))
    if sys.argv[1:] != ["samplers"]:
        table(["function", "batch=1 s", "batch=8 s", "ratio"], (on_threads(*item) for item in functions().items()))
