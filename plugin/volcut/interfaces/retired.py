"""Module names that pickles made with earlier releases hold, and where their classes are now.

A class that a pickled `Result` or solved problem can hold must stay reachable under every name that it has had.
"""

import importlib
import sys

_MOVED = {
    "volcut.cvxpy_solver": "volcut.interfaces.cvxpy_solver",
    "volcut.secants": "volcut_oracles.linalg.secants",
    "volcut_oracles.presolve.bounds": "volcut_oracles.model.bounds",
}


def register() -> None:
    for retired, current in _MOVED.items():
        sys.modules[retired] = importlib.import_module(current)
