"""Separation oracles for convex models, with no algorithm attached.

    oracle = CvxpyOracle([cp.norm(x) <= 1, x >= 0])
    for cut in oracle.separate({x: [2.0, -1.0]}):
        print(cut.constraint, cut.coefficients[x], cut.bound)

Only the names in `__all__` are public. The submodules serve the solver and may change.
"""

from volcut_oracles.from_cvxpy.oracle import Cut, CvxpyOracle
from volcut_oracles.support.errors import ModelError, NonconvexError, OracleError

__all__ = ["Cut", "CvxpyOracle", "ModelError", "NonconvexError", "OracleError"]

for _public in (Cut, ModelError, NonconvexError, OracleError):
    _public.__module__ = __name__  # as pickles name them
