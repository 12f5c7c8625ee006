"""Checks of a solved CVXPY problem that do not rely on VOLCUT."""

import os
import re
import subprocess
import sys
import warnings
from typing import NamedTuple

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp


def clarabel(problem, **options):
    """Solve a problem that shares the variables, and leave their values and the duals as they were."""
    leaves = [*problem.variables(), *(dual for c in problem.constraints for dual in c.dual_variables)]
    saved = [leaf._value for leaf in leaves]
    for leaf in leaves:
        leaf._value = None
    twin = cp.Problem(problem.objective, problem.constraints)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        twin.solve(solver="CLARABEL", canon_backend="SCIPY", **options)
    for leaf, value in zip(leaves, saved, strict=True):
        leaf._value = value
    return twin


def _pairing(constraint):
    """The constraint's term in the Lagrangian, by CVXPY's convention."""
    dual = constraint.dual_value
    if isinstance(constraint, cp.constraints.Inequality):
        assert np.min(dual) >= -1e-9
        return cp.sum(cp.multiply(np.maximum(dual, 0), constraint.expr))
    if isinstance(constraint, cp.constraints.Equality | cp.Zero):
        return cp.sum(cp.multiply(dual, constraint.expr))
    if isinstance(constraint, cp.NonNeg):
        assert np.min(dual) >= -1e-9
        return -cp.sum(cp.multiply(np.maximum(dual, 0), constraint.expr))
    if isinstance(constraint, cp.constraints.PSD):
        assert np.linalg.eigvalsh(dual).min() >= -1e-7 * (1 + np.abs(dual).max())
    if isinstance(constraint, cp.SOC):
        assert np.max(constraint.dual_residual) <= 1e-6
    duals = dual if isinstance(dual, list) else [dual]
    return -sum(cp.sum(cp.multiply(np.reshape(d, a.shape), a)) for d, a in zip(duals, constraint.args, strict=True))


def assert_duals_are_optimal(problem, tolerance=1e-5):
    """The answer must minimise the Lagrangian. Unlike a comparison, this holds when duals are not unique."""
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        lagrangian = sign * problem.objective.expr + sum(_pairing(c) for c in problem.constraints if c.size)
        values = [v.value.toarray() if sp.issparse(v.value) else v.value for v in problem.variables()]
    nearby = [cp.abs(v - value) <= 1 for v, value in zip(problem.variables(), values, strict=True)]
    least = clarabel(cp.Problem(cp.Minimize(lagrangian), nearby)).solution.opt_val
    assert least == pytest.approx(sign * problem.value, rel=tolerance, abs=tolerance)


def assert_matches_clarabel(problem, duals=True, tolerance=2e-6, **options):
    problem.solve(solver="VOLCUT", **options)
    reference = clarabel(problem, gp=options.get("gp", False))
    assert problem.status == reference.status.removesuffix("_inaccurate"), problem.solver_stats.extra_stats
    if problem.status == "optimal":
        assert problem.value == pytest.approx(reference.solution.opt_val, rel=tolerance, abs=tolerance)
        for constraint in problem.constraints:
            if not isinstance(constraint, cp.ExpCone | cp.PowCone3D | cp.PowConeND) and constraint.size:
                assert np.max(constraint.violation()) <= 1e-6
        if duals:
            assert_duals_are_optimal(problem)


class LoggedPlan(NamedTuple):
    method: str
    kept: str
    cut: str


def plans_in(log):
    """The runs of a solve, as its log tells them."""
    return [
        LoggedPlan(*each)
        for each in re.findall(r"Method: (?:\w+ \(for )?(\w+)\)?,.*\n.*Kept whole: (.*)\. Cut: (.*)\.", log)
    ]


def run_python(code, data=b""):
    """What the code prints in a fresh interpreter."""
    environment = {**os.environ, "PYTHONPATH": os.pathsep.join(sys.path)}
    ended = subprocess.run([sys.executable, "-c", code], input=data, capture_output=True, env=environment)
    assert not ended.returncode, ended.stderr.decode()
    return ended.stdout
