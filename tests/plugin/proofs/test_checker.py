"""A slope is not rounding error for being small."""

import cvxpy as cp
import numpy as np
import pytest

from support.models import maximise
from volcut.proofs.checker import Checker, Multipliers
from volcut_oracles.cuts import join
from volcut_oracles.from_cvxpy.translator import Translator
from volcut_oracles.program import Program

UNBOUNDED = {
    "log_det": lambda x: cp.log_det(cp.diag(x)),
    "log": lambda x: cp.sum(cp.log(x)),
    "sqrt": lambda x: cp.sum(cp.sqrt(x)),
    "geo_mean": cp.geo_mean,
}


@pytest.mark.parametrize("name", UNBOUNDED)
def test_a_far_tangent_of_a_tiny_multiple_proves_no_bound(name):
    x = cp.Variable(2)
    program = Program(Translator(maximise(1e-9 * UNBOUNDED[name](x), x[0] <= 1)).model)
    far, steep = (program.query(np.array([1.0, entry, 0.0]), 1, eager=True) for entry in (1e16, 1e-12))
    multipliers = Multipliers(join([far.cuts, steep.cuts]), np.r_[far.cuts.scales, 0.0], np.zeros(0))
    assert Checker(program, program.no_cuts()).lower_bound(multipliers, far.point).bound == -np.inf


@pytest.mark.filterwarnings("ignore::UserWarning")
def test_a_run_that_ends_far_out_keeps_no_bound_that_excused_a_slope():
    x = cp.Variable(3)
    problem = maximise(1e-6 * cp.log(x[0]) + x[1], x[1] <= 1, x[0] <= x[2])
    problem.solve(solver="VOLCUT", algorithm="kelley", max_iters=20)
    assert problem.solver_stats.extra_stats.lower_bound == -np.inf
