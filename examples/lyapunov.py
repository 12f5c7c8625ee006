"""Prove that a system stays stable however it switches between its modes, by linear matrix inequalities.

If AᵀP + PA ⪯ -I for each mode A, with P ⪰ 0, then xᵀPx falls along every path of dx/dt = A x.
"""

import cvxpy as cp
import numpy as np
from scipy.linalg import solve_continuous_lyapunov

import volcut  # noqa: F401  (importing it registers the solver)

IDENTITY = np.eye(4)


def two_masses(stiffness, damping=1.0):
    """Two unit masses in a chain from a wall. The state is their positions, then their speeds."""
    springs = np.array([[1 + stiffness, -stiffness], [-stiffness, stiffness]])
    return np.block([[np.zeros((2, 2)), np.eye(2)], [-springs, -damping * np.eye(2)]])


def common_lyapunov(modes):
    P = cp.Variable((4, 4), PSD=True)
    problem = cp.Problem(cp.Minimize(cp.trace(P)), [A.T @ P + P @ A << -IDENTITY for A in modes])
    problem.solve(solver="VOLCUT")
    return problem.status, P.value


# With one mode, the least P solves Lyapunov's equation.
status, P = common_lyapunov([two_masses(1.0)])
assert status == "optimal" and np.allclose(P, solve_continuous_lyapunov(two_masses(1.0).T, -IDENTITY), atol=1e-3)

modes = [two_masses(1.0), two_masses(2.0)]
status, P = common_lyapunov(modes)
print(f"stiffness 1 or 2: {status}, with P =\n{P.round(3)}")
assert status == "optimal" and np.linalg.eigvalsh(P)[0] > 0
assert all(np.linalg.eigvalsh(A.T @ P + P @ A)[-1] < -1 + 1e-5 for A in modes)

# Each of these modes is stable alone, but no quadratic function falls along both.
soft, stiff = two_masses(1.0), two_masses(10.0)
status, _ = common_lyapunov([soft, stiff])
print(f"stiffness 1 or 10: {status}")
# A common P would serve soft + c * inv(stiff) for all c > 0 too. A negative eigenvalue here makes one of them singular.
eigenvalues = np.linalg.eigvals(soft @ stiff)
assert status == "infeasible" and (np.isreal(eigenvalues) & (eigenvalues.real < 0)).any()
