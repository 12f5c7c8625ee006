"""The pipeline: running it again with new bounds or a cutoff, as a search does, and what follows a failed audit."""

import sys
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from support.models import minimise
from volcut.loop.monitor import Monitor
from volcut.loop.request import Request
from volcut.options import Options
from volcut.planning import attempts, compiled
from volcut.planning.planner import Planner
from volcut.postsolve import claim_of, postsolve
from volcut.report.log import Logbook
from volcut.report.unknowns import Unknowns
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.presolve.pipeline import STEPS
from volcut_oracles.presolve.step import Reduction

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")

FEATURES, TARGET = np.random.default_rng(0).normal(size=(40, 3)), np.random.default_rng(1).normal(size=40)
OPEN = np.full(3, np.inf)


def fit(lower=-OPEN, upper=OPEN):
    x = cp.Variable(3)
    limits = [x >= np.maximum(lower, -9), x <= np.minimum(upper, 9), cp.norm(x) <= 2]
    return minimise(cp.sum(cp.huber(FEATURES @ x - TARGET)), *limits)


class Reusable:
    """The bounds are on the last three variables, which presolve leaves alone as it does integers."""

    def __init__(self, problem, **options):
        translator = CvxpyTranslator(problem)
        self.model = translator.model
        self.slots = translator.user_slots[-3:]
        self.options = Options(**options)
        self.unknowns = Unknowns(translator.user_slots, translator.names)
        self.model.integers = self.slots
        self.compiled = compiled.Compiled(self.model, STEPS, self.options, self.unknowns, Logbook())
        self.compiled.presolved.model.integers = self.model.integers = self.slots[:0]

    def solve(self, lower=-OPEN, upper=OPEN, cutoff=np.inf):
        limits = np.outer([-1, 1], np.full(self.compiled.program.n, np.inf))
        limits[:, self.compiled.presolved.model.columns()[self.slots]] = lower, upper
        monitor = Monitor(self.options, self.unknowns, Logbook())
        task = self.compiled.task(self.options, Request(), monitor, tuple(limits), cutoff)
        with np.errstate(all="ignore"):
            outcome = attempts.run_plans(self.compiled, task, Planner(self.compiled, task).plans())
            return postsolve(claim_of(outcome), self.model, self.options, self.unknowns, monitor).judged()


def test_new_bounds_in_turn(algorithm):
    again = Reusable(fit(), algorithm=algorithm)
    for lower, upper in [([0.5, -9, -9], OPEN), (-OPEN, [9, -1, 9]), (-OPEN, OPEN), ([1, 0, 0], [1, 0, 9])]:
        result = again.solve(np.array(lower, float), np.array(upper, float)).result
        assert result.status == "optimal"
        assert result.fun == pytest.approx(fit(lower, upper).solve(solver="CLARABEL"), rel=2e-6)
    assert again.solve(np.full(3, 1.5), OPEN).result.status == "infeasible"


def test_the_cuts_and_the_program_are_kept(monkeypatch):
    again = Reusable(fit(), algorithm="kelley", tol=1e-6)
    first = again.solve().result
    monkeypatch.setattr(compiled, "Program", None)
    assert 2 * again.solve(np.full(3, -1.0), OPEN).result.rounds < first.rounds


def test_a_cutoff_ends_the_solve_early(algorithm):
    whole = Reusable(fit(), algorithm=algorithm).solve().result
    below = Reusable(fit(), algorithm=algorithm).solve(cutoff=0.9 * whole.fun).result
    assert below.status in ("cut_off", "optimal") and 0.899 * whole.fun <= below.lower_bound <= whole.fun
    assert below.oracle_calls <= whole.oracle_calls
    above = Reusable(fit(), algorithm=algorithm).solve(cutoff=1.1 * whole.fun).result
    assert above.status == "optimal" and above.fun == pytest.approx(whole.fun)


def test_presolve_keeps_the_variables_whose_bounds_change():
    x, u = cp.Variable(), cp.Variable(900)
    again = Reusable(minimise(0 * x + cp.sum(u), u >= x - 1, u >= 1 - x))
    assert again.solve(np.array([1.0, 2, 3]), OPEN).result.fun == pytest.approx(6)


def without_the_last_constraint(model, aims):
    changed = model.copy()
    changed.constraints.pop()
    return Reduction(changed)


def with_another_objective(model, aims):
    changed = model.copy()
    changed.objective = replace(model.objective, offset=model.objective.offset + 1)
    return Reduction(changed)


@pytest.mark.parametrize("fault", [without_the_last_constraint, with_another_objective])
@pytest.mark.parametrize("floor", [-5, -np.inf])
def test_a_faulty_presolve_step_is_caught_and_left_out(fault, floor, monkeypatch):
    monkeypatch.setattr(sys.modules["volcut.solve"], "STEPS", (fault,))
    x = cp.Variable(2)
    problem = minimise(cp.sum(x), x >= floor, cp.norm(x) <= 1)
    assert problem.solve(solver="VOLCUT") == pytest.approx(-np.sqrt(2))
    assert problem.status == "optimal"


def test_a_fault_on_every_route_gives_a_lesser_status_and_its_reason(monkeypatch):
    monkeypatch.setattr(sys.modules["volcut.solve"], "STEPS", (without_the_last_constraint,))
    monkeypatch.setattr(attempts, "SAFE_STEPS", (without_the_last_constraint,))
    x = cp.Variable(2)
    problem = minimise(cp.sum(x), x >= -5, (cp.norm(x) <= 1).set_label("disc"))
    problem.solve(solver="VOLCUT")
    result = problem.solver_stats.extra_stats
    assert (problem.status, result.status, result.lower_bound) == ("user_limit", "stalled", -np.inf)
    assert "'disc' is violated" in result.message
