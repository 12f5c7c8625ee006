"""HiGHS's presolve runs only where it is safe, and the user's own HiGHS solves are not affected."""

import cvxpy as cp
import highspy
import numpy as np
import pytest

from support.checks import run_python
from support.models import maximise, minimise

THEN_FOUR_THREADS = """
import cvxpy as cp, highspy, volcut
x = cp.Variable(2, nonneg=True)
cp.Problem(cp.Maximize(x[0]), [cp.sum(x) <= 1]).solve(solver="VOLCUT_KELLEY")
highs = highspy.Highs()
highs.silent()
highs.setOptionValue("threads", 4)
highs.maximize(highs.addVariable(0, 3))
print(highs.getModelStatus().name, highs.getObjectiveValue())
"""


def test_highs_still_takes_threads_after_a_solve():
    assert run_python(THEN_FOUR_THREADS).split() == [b"kOptimal", b"3.0"]


@pytest.fixture
def presolves(monkeypatch):
    """HiGHS's option `presolve` in each of its runs."""
    run = highspy.Highs.run
    settings = []

    def recorded(highs):
        settings.append(highs.getOptions().presolve)
        return run(highs)

    monkeypatch.setattr(highspy.Highs, "run", recorded)
    return settings


@pytest.mark.parametrize("as_row", [False, True])
@pytest.mark.parametrize(("size", "setting"), [(10.0, "on"), (1e12, "off"), (1e18, "off")])
def test_presolve_is_off_with_huge_bounds(size, setting, as_row, presolves):
    x = cp.Variable(2, nonneg=True)
    far = cp.sum(x) <= size if as_row else x <= size
    problem = maximise(cp.sum(x), np.array([[1, 2], [2, 1]]) @ x <= 3, far)
    assert problem.solve(solver="VOLCUT_KELLEY") == pytest.approx(2)
    assert presolves[0] == setting


def test_presolve_is_off_for_programs_over_cuts(algorithm, presolves):
    x = cp.Variable(2)
    assert minimise(x[0], cp.norm(x) <= 1, cp.sum(x) >= 2).solve(solver="VOLCUT", algorithm=algorithm) == np.inf
    assert minimise(x[0], cp.norm(x) <= 1).solve(solver="VOLCUT_KELLEY") == pytest.approx(-1)
    assert set(presolves) == {"off"}
