"""The hidden variables of long sums cost no model its method. The limits are lowered to the model's own size."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
from volcut.loop import samplers
from volcut.methods import frame

N = 420
WAYS = pytest.mark.parametrize(
    ("module", "options"),
    [(frame, {"algorithm": "volumetric"}), (samplers, {"algorithm": "analytic", "sampler": "gaussian", "batch": 2})],
)


def in_cvxpy(options):
    x = cp.Variable(N)
    constraints = [cp.diff(x, 2) == 0, x - cp.mean(x) <= 1, x[0] == 0]
    return cp.Problem(cp.Minimize(cp.square(x[-1] - 3)), constraints).solve(solver="VOLCUT", **options)


def in_pyomo(options):
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(N))
    m.mean = pyo.Expression(expr=sum(m.x.values()) / N)
    m.line = pyo.Constraint(range(2, N), rule=lambda m, i: m.x[i] - 2 * m.x[i - 1] + m.x[i - 2] == 0)
    m.near = pyo.Constraint(range(N), rule=lambda m, i: m.x[i] - m.mean <= 1)
    m.first = pyo.Constraint(expr=m.x[0] == 0)
    m.cost = pyo.Objective(expr=(m.x[N - 1] - 3) ** 2)
    return pyo.SolverFactory("volcut").solve(m, options=options).volcut.fun


@WAYS
@pytest.mark.parametrize("solve", [in_cvxpy, in_pyomo])
def test_a_model_at_the_limit_is_solved_and_one_beyond_it_refused(solve, module, options, monkeypatch):
    most = N + (module is samplers)  # these count the objective's level
    monkeypatch.setattr(module, "MAX_VARIABLES", most)
    assert np.isclose(solve(options), 1, rtol=1e-5)
    monkeypatch.setattr(module, "MAX_VARIABLES", most - 2)
    with pytest.raises(volcut.ModelError, match="takes at most"):
        solve(options)
