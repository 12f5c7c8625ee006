"""The routes for large matrices, on models that are small enough for a test."""

from contextlib import contextmanager

import pytest

from volcut.planning import planner

ROUTES = ("interior", "splitting")


@contextmanager
def forced(route):
    """With `algorithm="analytic"`, a matrix of order 12 or more takes this route, and no other follows."""
    plans_of = planner.Planner._analytic

    def only(self, reason):
        plans = plans_of(self, reason)
        return [plan for plan in plans if plan.method.route == route] or plans  # only small blocks may be left

    with pytest.MonkeyPatch.context() as patch:
        if route == "splitting":
            patch.setattr(planner, "LEAST_VARIABLES", 0)
            patch.setattr("volcut.planning.matrices.fits", lambda _: False)
        if route:
            patch.setattr(planner.Planner, "_analytic", only)
        yield
