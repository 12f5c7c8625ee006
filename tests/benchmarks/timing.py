"""What the benchmarks share."""

import time
import warnings

import volcut  # noqa: F401


def timed(problem, solver, **options):
    """Seconds for one cold solve, CVXPY's own work included."""
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        problem.solve(solver=solver, warm_start=False, **options)
    return time.perf_counter() - start


def error(value, reference):
    return abs(value - reference) / max(1.0, abs(reference))


def table(header, rows):
    """Print Markdown, a row at a time."""
    print("| " + " | ".join(header) + " |\n" + "| --- " * len(header) + "|")
    for row in rows:
        print("| " + " | ".join(row) + " |", flush=True)
    print()
