"""Whether an answer is right, undecided or false."""

import warnings
from dataclasses import replace
from typing import NamedTuple

import cvxpy as cp

import volcut
from support.planted.atoms import LINEAR_ATOMS
from support.planted.cones import LINEAR_CONES
from support.planted.evaluation import flaw_of, objective_at
from support.routes import forced

GAP, LINEAR_INTEGER_GAP = 1e-5, 2e-4
"""Relative to the optimum: the documented gaps, and room for what `feas_tol` buys."""
ABSOLUTE_GAP = 1e-7
"""Relative to the objective's unit."""
BOUND_ROUNDING = 1e-9
"""Relative to the optimum and to the objective's unit."""
VIOLATION = 1e-6
"""Ten times the default `feas_tol`, since there is more than one way to measure the violation of a cone."""
ROUNDING = 1e-14
"""Relative to terms that cancel."""


class Grade(NamedTuple):
    verdict: str
    """One of right, undecided and false."""
    reason: str = ""


def _room(case, relative, absolute):
    return relative * abs(case.optimum) + (absolute + ROUNDING * case.model.reach) * case.model.unit


def _flaw(case, rounding=ROUNDING):
    if case.x.value is None:
        return "is missing"
    return flaw_of(case.model, case.x.value, VIOLATION, rounding)


def _grade_optimum(case, result):
    model = case.model
    if flaw := _flaw(case):
        return Grade("false", f"the optimal point {flaw}")
    is_linear = all(block.kind in LINEAR_CONES + LINEAR_ATOMS for block in model.constraints + model.terms)
    room = _room(case, LINEAR_INTEGER_GAP if is_linear and model.integer.any() else GAP, ABSOLUTE_GAP)
    for name, value in ("the value", result.fun), ("the point's value", objective_at(model, case.x.value, VIOLATION)):
        if not abs(value - case.optimum) <= room:
            return Grade("false", f"{name} is {value:.12g}, but the optimum is {case.optimum:.12g}")
    return Grade("right")


def grade(case, result):
    """For the `volcut.Result` of the last solve of `case.problem`, whose variables still hold the point."""
    if result.status in ("optimal", "infeasible", "unbounded") and result.status != case.status:
        if case.status == "infeasible" and result.status == "optimal" and not _flaw(case, rounding=0.0):
            return Grade("undecided", "the model is infeasible, but the point keeps it within the tolerance")
        return Grade("false", f"the model is {case.status}" + f" at {case.optimum:.12g}" * (case.status == "optimal"))
    room = _room(case, BOUND_ROUNDING, BOUND_ROUNDING) if case.status == "optimal" else 0.0
    if not result.lower_bound <= case.optimum + room:
        return Grade("false", f"the bound {result.lower_bound:.14g} is above the optimum {case.optimum:.14g}")
    if result.status != case.status:
        return Grade("undecided", f"the model is {case.status}")
    return _grade_optimum(case, result) if case.status == "optimal" else Grade("right")


def _solved(case, options):
    with warnings.catch_warnings(), forced(case.route):
        warnings.filterwarnings("ignore", "Solution may be inaccurate")
        options = {"time_limit": 5} | case.options | options
        try:
            case.problem.solve(solver="VOLCUT", **options)
        except volcut.ModelError:
            if not options.pop("decompose", False):
                raise
            case.problem.solve(solver="VOLCUT", **options)  # a change has tied the blocks
    result = case.problem.solver_stats.extra_stats
    return result, grade(case, result)


def solve_and_grade(case, **options):
    """The result and its grade. An infeasible model is also solved with no objective, where any point would do."""
    if case.status == "infeasible":
        aimless = replace(case, problem=cp.Problem(cp.Minimize(0), case.problem.constraints))
        result, (verdict, reason) = _solved(aimless, options)
        if verdict == "false":
            return result, Grade(verdict, f"with no objective, {reason}")
    return _solved(case, options)
