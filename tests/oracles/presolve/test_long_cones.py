"""A long second-order cone in few variables becomes a short one, and gets the duals of all its rows back."""

import cvxpy as cp
import numpy as np
import pytest

import volcut  # noqa: F401
from support.checks import assert_matches_clarabel
from support.models import minimise
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.presolve.long_cones import compress_cones

RNG = np.random.default_rng(0)
A = RNG.standard_normal((300, 5))
B = A @ RNG.standard_normal(5) + RNG.standard_normal(300)

CONES = {
    "plain": lambda x, t: cp.SOC(t, A @ x - B),
    "no offset": lambda x, t: cp.SOC(t + 30 * x[0], A @ x),
    "exact fit": lambda x, t: cp.SOC(t, A @ x - A.sum(axis=1)),
    "repeated column": lambda x, t: cp.SOC(t, A[:, [0, 1, 2, 3, 0]] @ x - B),
    "far units": lambda x, t: cp.SOC(t, (A * np.logspace(-3, 3, 5)) @ x - B),
    "rotated": lambda x, t: cp.SOC(t + 1, cp.hstack([t - 1, (A @ x - B) / 10])),
    "two cones": lambda x, t: cp.SOC(cp.hstack([t, t + 1]), cp.reshape(A @ x - B, (150, 2), "F")),
}


@pytest.mark.filterwarnings("ignore:divide by zero")
@pytest.mark.parametrize("name", CONES)
def test_values_and_duals(name, algorithm):
    x, t = cp.Variable(5), cp.Variable()
    problem = minimise(t + cp.sum(x), CONES[name](x, t), x >= 0, x[0] == 1)
    assert max(each.cone.width for each in compress_cones(CvxpyTranslator(problem).model, None).model.constraints) <= 8
    assert_matches_clarabel(problem, algorithm=algorithm)


def test_the_proof_of_infeasibility():
    x = cp.Variable(5)
    problem = minimise(0, cone := cp.SOC(cp.Constant(1.0), A @ x - B))
    problem.solve(solver="VOLCUT")
    head, rows = (np.ravel(each) for each in cone.dual_value)
    assert problem.status == "infeasible" and np.linalg.norm(rows) <= head[0] * (1 + 1e-9) < rows @ B
    assert A.T @ rows == pytest.approx(0, abs=1e-6 * head[0])
