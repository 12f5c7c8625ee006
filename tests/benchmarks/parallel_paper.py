"""The experiments of "Evolutionary cutting planes": textbook Kelley with p points a round.

The functions are the sphere Σ xᵢ² and the cigar x₁² + 1000 Σᵢ≥₂ xᵢ², and runs start on the unit sphere. The box is
[-1, 1]ᵈ, because the paper's [0, 1]ᵈ does not hold those starts. Beside the paper's findings:

- Every sampler gains over one point a round, as in the paper.
- The special variants beat the plain ones at the largest p. At p = 3, `special-billiard` can trail `billiard`.
- On the sphere with d = 3 the paper has both special samplers first. Here `billiard` is second.
- On the sphere with d = 5 and 10 it has both Gaussians first. Here the special one is second and first, the plain last.
- On the cigar with d = 3 and 5 the billiards are best, as in the paper.
- On the cigar with d = 10 it has both special samplers first. Here the Gaussians, which are round, come last.

Usage: python tests/benchmarks/parallel_paper.py [picture.png]
"""

import sys
from concurrent.futures import ProcessPoolExecutor

import numpy as np

import volcut
from timing import table

SIZES = [(3, 15, 5), (5, 50, 6), (10, 100, 7)]  # dimension, rounds, largest p
SAMPLERS = ["regular", "extended-regular", "gaussian", "special-gaussian", "billiard", "special-billiard"]
RUNS = 20
FLOOR = 1e-14  # the solve stops at this gap, so smaller regrets all count as this


def log_regret(function, dimension, rounds, p, sampler, runs=RUNS):
    """The mean over the runs of log₁₀ of the best value. `cheat` takes p sequential steps for each round."""
    weights = np.append(1.0, np.full(dimension - 1, 1e3 if function == "cigar" else 1.0))
    if sampler in ("sequential", "cheat"):
        settings = {"max_iters": rounds * (p if sampler == "cheat" else 1)}
    else:
        settings = {"max_iters": rounds, "batch": p, "sampler": sampler}
    regrets = []
    for run in range(runs):
        start = np.random.default_rng(run).standard_normal(dimension)
        result = volcut.minimize(
            lambda x: (weights @ x**2, 2 * weights * x),
            start / np.linalg.norm(start),
            bounds=(-1, 1),
            **{"algorithm": "kelley", "textbook": True, "tol": FLOOR, "seed": run, **settings},
        )
        regrets.append(max(result.fun, FLOOR))
    return float(np.log10(regrets).mean())


def curves(case):
    function, (dimension, rounds, most) = case
    one = log_regret(function, dimension, rounds, 1, "sequential")
    found = {"sequential": [one] * most}
    for sampler in [*SAMPLERS, "cheat"]:
        found[sampler] = [one, *(log_regret(function, dimension, rounds, p, sampler) for p in range(2, most + 1))]
    return found


def draw(cases, results, path):
    import matplotlib.pyplot as plt

    colours = ["#000000", "#E69F00", "#D55E00", "#56B4E9", "#0072B2", "#009E73", "#CC79A7", "#000000"]
    figure, grid = plt.subplots(2, 3, figsize=(11, 6), layout="constrained")
    for axes, (function, (dimension, rounds, _)), found in zip(grid.flat, cases, results, strict=True):
        for (name, values), colour, marker in zip(found.items(), colours, " osv^DP ", strict=True):
            style = {"sequential": ":", "cheat": "--"}.get(name, "-")
            axes.plot(range(1, len(values) + 1), values, style, color=colour, marker=marker, markersize=4, label=name)
        axes.set(
            title=f"{function}, d = {dimension}, {rounds} rounds",
            xlabel="points a round, p",
            ylabel="mean log₁₀ regret",
        )
        axes.set_xticks(range(1, len(values) + 1))
    figure.legend(*grid.flat[0].get_legend_handles_labels(), loc="outside lower center", ncols=4)
    figure.savefig(path, dpi=90)


if __name__ == "__main__":
    cases = [(function, size) for function in ("sphere", "cigar") for size in SIZES]
    with ProcessPoolExecutor() as pool:
        results = list(pool.map(curves, cases))
    header = ["sampler", *(f"{function} d={d}, p={p}" for function, (d, _, p) in cases)]
    table(header, ([name, *(f"{found[name][-1]:.1f}" for found in results)] for name in results[0]))
    if sys.argv[1:]:
        draw(cases, results, sys.argv[1])
