"""Cutting-plane solvers for convex models. Importing this package registers them.

    import volcut
    problem.solve(solver="VOLCUT")

Only the names in `__all__`, here and in `volcut.plots`, are public. The other submodules may change.
"""

from volcut.history import Round
from volcut.interfaces import cvxpy_solver, pyomo_solver
from volcut.interfaces.conflicts import find_conflict
from volcut.interfaces.functions import find_matrix, find_point, minimize
from volcut.interfaces.modeling import convex_function, convex_set
from volcut.interfaces.parts import for_all, sum_over
from volcut.result import Result
from volcut.stored import pickling
from volcut_oracles import ModelError, NonconvexError, OracleError
from volcut_oracles.from_pyomo.memberships import psd

__all__ = [
    "ModelError",
    "NonconvexError",
    "OracleError",
    "Result",
    "Round",
    "convex_function",
    "convex_set",
    "find_conflict",
    "find_matrix",
    "find_point",
    "for_all",
    "minimize",
    "psd",
    "sum_over",
]

for _public in map(globals().get, __all__):
    if _public.__module__ != "volcut_oracles":
        _public.__module__ = __name__  # as pickles name it

cvxpy_solver.register()
pyomo_solver.register()
pickling.register()
