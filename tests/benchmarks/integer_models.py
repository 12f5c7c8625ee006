"""Mixed-integer convex models in CVXPY, beside the open solver that takes each. Needs pyscipopt."""

import sys

import cvxpy as cp
import numpy as np

from timing import table, timed

LIMIT = 60.0
PEER_OPTIONS = {"SCIP": {"scip_params": {"limits/time": LIMIT, "limits/gap": 1e-6}}, "HIGHS": {"time_limit": LIMIT}}


def _subset(rng, rows, columns, count):
    """Correlated columns in units of their own, and weights of which at most `count` are used."""
    plain = rng.standard_normal((rows, columns)) + 0.7 * rng.standard_normal((rows, 1))
    units = 10.0 ** rng.integers(-2, 4, columns)
    weights = cp.Variable(columns)
    used = cp.Variable(columns, boolean=True)
    truth = plain @ (rng.standard_normal(columns) * 0.8 ** np.arange(columns))
    return plain * units @ weights, truth, [cp.abs(weights) <= cp.multiply(3 / units, used), cp.sum(used) <= count]


def subset_squares(rng):
    fit, truth, rules = _subset(rng, 1000, 30, 6)
    return cp.Problem(cp.Minimize(cp.sum_squares(fit - truth - rng.standard_normal(1000))), rules), "SCIP"


def subset_deviations(rng):
    fit, truth, rules = _subset(rng, 5000, 15, 4)
    return cp.Problem(cp.Minimize(cp.norm1(fit - truth - rng.standard_t(3, 5000))), rules), "HIGHS"


def subset_logistic(rng):
    fit, truth, rules = _subset(rng, 50_000, 20, 5)
    labels = np.sign(truth + rng.logistic(size=50_000))
    return cp.Problem(cp.Minimize(cp.mean(cp.logistic(-cp.multiply(labels, fit)))), rules), None


def experiment_design(rng):
    points = rng.standard_normal((20, 5))
    runs = cp.Variable(20, integer=True, nonneg=True)
    return cp.Problem(cp.Maximize(cp.log_det(points.T @ cp.diag(runs) @ points)), [cp.sum(runs) == 8]), None


def few_assets(rng):
    returns = rng.standard_normal((250, 30)) * rng.uniform(1, 3, 30) + rng.standard_normal((250, 1))
    shares = cp.Variable(30, nonneg=True)
    held = cp.Variable(30, boolean=True)
    rules = [shares <= held, cp.sum(held) <= 5, cp.sum(shares) == 1]
    return cp.Problem(cp.Minimize(cp.quad_form(shares, np.cov(returns.T))), rules), "SCIP"


def closest_point(rng):
    x = cp.Variable(14, integer=True)
    basis = rng.standard_normal((28, 14))
    return cp.Problem(cp.Minimize(cp.sum_squares(basis @ (x - rng.uniform(-50, 50, 14))))), "SCIP"


def unit_commitment(rng):
    power = cp.Variable((10, 24))
    on = cp.Variable((10, 24), boolean=True)
    most = rng.uniform(50, 400, (10, 1))
    fuel = rng.uniform(0.001, 0.01, 10) @ cp.square(power) + rng.uniform(15, 30, 10) @ power
    cost = cp.sum(fuel + rng.uniform(300, 900, 10) @ on) + 500 * cp.sum(cp.pos(cp.diff(on, axis=1)))
    demand = most.sum() * (0.5 + 0.3 * np.sin(np.arange(24) / 4))
    rules = [power <= cp.multiply(most, on), power >= cp.multiply(0.3 * most, on), cp.sum(power, axis=0) == demand]
    return cp.Problem(cp.Minimize(cost), rules), "SCIP"


def depots(rng):
    towns = rng.random((12, 2))
    places = cp.Variable((2, 2), bounds=[0, 1])
    served = cp.Variable((12, 2), boolean=True)
    reach = cp.Variable(12, nonneg=True)
    rules = [cp.norm(towns - places[k][None], axis=1) <= reach + 1.5 * (1 - served[:, k]) for k in range(2)]
    return cp.Problem(cp.Minimize(cp.sum(reach)), [*rules, cp.sum(served, axis=1) == 1, served[0, 0] == 1]), "SCIP"


MODELS = [
    subset_squares,
    subset_deviations,
    subset_logistic,
    experiment_design,
    few_assets,
    closest_point,
    unit_commitment,
    depots,
]


def _seconds(problem, solver, **options):
    try:
        seconds = timed(problem, solver, **options)
    except cp.SolverError:
        return "failed"
    return f"{seconds:.1f}" if seconds < LIMIT else f"over {LIMIT:.0f}"


def compare(build):
    problem, peer = build(np.random.default_rng(0))
    ours = _seconds(problem, "VOLCUT", time_limit=LIMIT)
    result = problem.solver_stats.extra_stats
    value = problem.value
    integers = sum(
        each.size for each in problem.variables() if each.attributes["integer"] or each.attributes["boolean"]
    )
    row = [build.__name__, str(integers), result.algorithm.replace("_", " "), str(result.nodes), ours]
    if peer is None:
        return [*row, "none", "", ""]
    theirs = _seconds(problem, peer, **PEER_OPTIONS[peer])
    return [*row, peer, theirs, f"{(problem.value - value) / abs(value):.0e}"]


if __name__ == "__main__":
    chosen = [build for build in MODELS if build.__name__ in sys.argv[1:]] or MODELS
    header = ["model", "integers", "search", "nodes", "VOLCUT s", "peer", "peer s", "its value above ours"]
    table(header, map(compare, chosen))
