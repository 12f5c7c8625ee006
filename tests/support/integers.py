"""Small random models with integers, and their optima by enumeration."""

import itertools

import cvxpy as cp
import numpy as np

SEARCHES = ("outer_approximation", "branch_and_cut")


def _symmetric(affine, order):
    square = cp.reshape(affine(order**2), (order, order), order="C")
    return (square + square.T) / 2


# Each gives an objective and constraints, from a source of random affine expressions.
KINDS = {
    "linear": lambda a: (cp.sum(a(1)), [a(3) <= 1.013]),
    "kinks": lambda a: (cp.norm1(a(3)), [cp.max(a(2)) <= 1.013]),
    "squares": lambda a: (cp.sum_squares(a(4)), [cp.sum_squares(a(2)) <= 4.013]),
    "second order": lambda a: (cp.norm(a(4)), [cp.SOC(a(1)[0] + 3.013, a(3)), cp.norm(a(2)) <= 3.013]),
    "exponential": lambda a: (cp.sum(cp.logistic(a(3))), [cp.ExpCone(a(1), a(1) + 2.013, a(1) + 4)]),
    "power": lambda a: (cp.pnorm(a(3), 3), [cp.PowCone3D(a(1) + 2.013, a(1) + 2.013, a(1), 0.3)]),
    "semidefinite": lambda a: (cp.lambda_max(_symmetric(a, 3)), [_symmetric(a, 3) + 2.013 * np.eye(3) >> 0]),
    "log_det": lambda a: (-cp.log_det(_symmetric(a, 2) + 3.013 * np.eye(2)), []),
    "tall": lambda a: (cp.mean(cp.abs(a(600))), [cp.mean(cp.logistic(a(600))) <= 1.013]),
}


def parts(kind, seed, integers, reals):
    rng = np.random.default_rng(seed)
    both = cp.hstack([integers, reals])

    def affine(rows):
        return rng.standard_normal((rows, both.size)).round(1) @ both + rng.standard_normal(rows).round(1)

    objective, constraints = KINDS[kind](affine)
    return objective, [*constraints, reals >= -2, reals <= 2]


def enumerated(kind, seed):
    """The optimum over two integers from -1 to 1 and two reals, by Clarabel."""
    fixed = cp.Parameter(2)
    integers = cp.Variable(2)
    objective, constraints = parts(kind, seed, integers, cp.Variable(2))
    problem = cp.Problem(cp.Minimize(objective), [*constraints, integers == fixed])
    values = []
    for fixed.value in np.array(list(itertools.product((-1, 0, 1), repeat=2))):
        problem.solve(solver="CLARABEL")
        assert problem.status in ("optimal", "infeasible")
        values.append(problem.solution.opt_val)
    return min(values)


def solved(problem, **options):
    problem.solve(solver="VOLCUT", **options)
    return problem.solver_stats.extra_stats
