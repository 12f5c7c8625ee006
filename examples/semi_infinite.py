"""A design with infinitely many constraints: the best cubic approximation of t⁴ on all of [-1, 1].

The separation routine finds the worst t exactly, among the roots of the error's derivative.
"""

import cvxpy as cp
import numpy as np
from numpy.polynomial import Polynomial

import volcut


def worst_point(design):
    """None if |t⁴ - p(t)| <= bound everywhere; otherwise a cut for each t that is a violating extreme."""
    coefficients, bound = design[:4], design[4]
    error = Polynomial([*-coefficients, 1])
    extremes = np.clip([-1, 1, *error.deriv().roots().real], -1, 1)
    violating = extremes[np.abs(error(extremes)) > bound]
    if not len(violating):
        return None
    signs = np.sign(error(violating))
    normals = np.column_stack([-signs[:, None] * violating[:, None] ** np.arange(4), -np.ones(len(signs))])
    return normals, -signs * violating**4


coefficients, bound = cp.Variable(4), cp.Variable()
everywhere = volcut.convex_set(worst_point, cp.hstack([coefficients, bound]))
problem = cp.Problem(cp.Minimize(bound), [everywhere])
problem.solve(solver="VOLCUT")

print(f"largest error {problem.value:.6f} with coefficients {coefficients.value.round(4)}")
# Chebyshev: the error is T₄(t) / 8, so p(t) = t² - 1/8.
assert abs(problem.value - 1 / 8) < 1e-6 and np.allclose(coefficients.value, [-1 / 8, 0, 1, 0], atol=1e-4)
