"""`sum_over` with a `build` that returns a problem, against the extensive form."""

import pickle
import time
from concurrent.futures import ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest

import volcut
from support.scenarios import (
    PLANTS,
    PRICES,
    apart,
    demands,
    least,
    planning,
    together,
    with_penalty,
    with_squares,
    without_penalty,
)
from volcut.decomposition import parts
from volcut.parallel.hosts import merged
from volcut_oracles.external import remote
from volcut_oracles.external.replies import ByGroup, Grouping

PARTS = [demands(0), demands(1, 3), demands(2, 1)]
FEW = [demands(3, 4), demands(4, 2)]


def solved(problem, status=cp.OPTIMAL, **options):
    problem.solve(solver="VOLCUT", **options)
    assert problem.status == status
    return problem.solver_stats.extra_stats


def agrees(write, **options):
    problem, expected = write(apart), least(write(together))
    result = solved(problem, **options)
    assert problem.value == pytest.approx(expected, rel=2e-6, abs=1e-7)
    assert result.lower_bound <= expected + 1e-7 * (1 + abs(expected))
    return result


def extended(cost=lambda x: 0, rows=lambda x: []):
    def build(demand, x):
        inner = with_penalty(demand, x)
        return cp.Problem(cp.Minimize(inner.objective.expr + cost(x)), [*inner.constraints, *rows(x)])

    return build


def linked(demand, x):
    inner = with_penalty(demand, x)
    return cp.Problem(inner.objective, [*inner.constraints, cp.sum(inner.variables()[0]) <= len(demand)])


def idle(demand, x):
    y = cp.Variable(2, bounds=[1, 2])
    return cp.Problem(cp.Minimize(y[0] - 3 * y[1] - cp.sum(x) * len(demand)), [x[0] + x[1] <= 4, x <= 3])


def untied(demand, x):
    y = cp.Variable(2)
    return cp.Problem(cp.Minimize(cp.norm1(y - demand[0, :2])), [cp.sum(y) == 1])


def with_logarithms(demand, x):
    y = cp.Variable((len(demand), PLANTS))
    return cp.Problem(cp.Minimize(-cp.sum(cp.multiply(demand[:, :PLANTS], cp.log(y)))), [y <= x[None] + 1])


BUILDS = {
    "terms in x": extended(lambda x: 5 + x @ [1, -0.5, 2]),
    "a curved term in x": extended(cp.sum_squares),
    "rows in x": extended(rows=lambda x: [x[0] <= 1, x[1] == x[2] + 1, cp.norm(x) <= 5]),
    "linked scenarios": linked,
    "variables in no row": idle,
    "no x": untied,
    "squares": with_squares,
    "logarithms": with_logarithms,
    "an expression beside it": lambda demand, x: with_penalty(demand, x) if len(demand) > 2 else cp.norm(x - 3),
}


@pytest.mark.parametrize("build", [with_penalty, without_penalty])
def test_each_scenario_is_a_block(build):
    result = agrees(lambda writer: planning(writer, PARTS, build))
    assert (result.blocks, result.algorithm) == (44, "kelley")


@pytest.mark.parametrize("name", BUILDS)
def test_what_a_problem_may_hold(name):
    agrees(lambda writer: planning(writer, FEW, BUILDS[name]))


@pytest.mark.parametrize("build", [with_penalty, without_penalty])
def test_each_method_when_named(build, algorithm):
    agrees(lambda writer: planning(writer, FEW, build), algorithm=algorithm)


@pytest.mark.parametrize("build", [with_penalty, without_penalty])
def test_integers_in_x(build):
    agrees(lambda writer: planning(writer, FEW, build, integer=True))


def test_threads_and_a_fine_tolerance():
    with ThreadPoolExecutor(2) as threads:
        agrees(lambda writer: planning(writer, PARTS, without_penalty), executor=threads, feas_tol=1e-9)


def test_the_sum_in_a_constraint_has_its_dual():
    def limited(writer):
        x = cp.Variable(PLANTS, nonneg=True)
        later, rows = writer(FEW, with_penalty, 2 * x + 0.5)
        return cp.Problem(cp.Minimize(PRICES @ x), [later <= 200, *rows])

    problem, whole = limited(apart), limited(together)
    solved(problem)
    assert problem.value == pytest.approx(least(whole), rel=1e-6)
    assert problem.constraints[0].dual_value == pytest.approx(whole.constraints[0].dual_value, rel=1e-4)


def test_a_parameter_changes_the_problems_without_a_new_build():
    def build(demand, both):
        built.append(demand)
        return with_penalty(demand, *both)

    built, x, penalty = [], cp.Variable(PLANTS, nonneg=True), cp.Parameter(nonneg=True)
    problem = cp.Problem(cp.Minimize(PRICES @ x + volcut.sum_over(FEW, build, (x, penalty)) / 6))
    for penalty.value in (8.0, 3.0):
        solved(problem)
        expected = least(planning(together, FEW, lambda demand, x: with_penalty(demand, x, penalty.value)))
        assert problem.value == pytest.approx(expected, rel=1e-6)
    assert len(built) == len(FEW)


def test_the_value_and_the_gradient_need_no_solve():
    def exact(point):
        later, rows = together(FEW, without_penalty, point)
        return cp.Problem(cp.Minimize(later), rows).solve(solver="HIGHS")

    x = cp.Variable(PLANTS, value=[3.1, 4.2, 9.3])
    total = volcut.sum_over(FEW, without_penalty, x)
    assert total.value == pytest.approx(exact(x.value))
    slopes = [(exact(x.value + step) - exact(x.value)) / 1e-4 for step in 1e-4 * np.eye(PLANTS)]
    assert total.grad[x].toarray().ravel() == pytest.approx(slopes, abs=1e-5)
    x.value = np.ones(PLANTS)
    assert total.value == np.inf and total.grad[x] is None


def test_too_little_capacity_is_infeasible():
    problem = planning(apart, PARTS, without_penalty)
    (x,) = problem.variables()
    solved(cp.Problem(problem.objective, [cp.sum(x) <= 5]), cp.INFEASIBLE)


@pytest.mark.parametrize("rows", [lambda y: [y[0] >= 1, y[0] <= 0], lambda y: [cp.sum(y) == 1, cp.sum(y) == 2]])
def test_a_part_that_no_x_suits_is_infeasible(rows):
    def build(demand, x):
        y = cp.Variable(2, nonneg=True)
        return cp.Problem(cp.Minimize(cp.sum(y)), [y[1] >= x[0], *rows(y)])

    solved(planning(apart, FEW, build), cp.INFEASIBLE)


def test_a_sum_that_falls_along_x_is_unbounded():
    def sales(demand, x):
        y = cp.Variable(len(demand))
        return cp.Problem(cp.Minimize(-2 * cp.sum(y)), [y <= x[0] + demand[:, 0]])

    assert solved(planning(apart, FEW, sales), cp.UNBOUNDED).ray[0] > 0


def own(objective, rows=lambda y, x: [], sense=cp.Minimize, **attributes):
    def build(demand, x):
        y = cp.Variable(2, name="y", **attributes)
        return cp.Problem(sense(objective(y)), rows(y, x)) if len(demand) == 2 else with_penalty(demand, x)

    return build


OUTSIDE = cp.Variable(name="outside")
REFUSED = {
    "has integers": own(cp.sum, lambda y, x: [y >= x[0]], integer=True),
    "has integers, so": own(cp.sum, lambda y, x: [cp.FiniteSet(y, [1, 3])]),
    "a minimisation": own(cp.sum, lambda y, x: [y <= x[0]], cp.Maximize),
    "objective .* is not DCP": own(lambda y: -cp.norm(y)),
    "constraint 0 of build is not DCP": own(cp.sum, lambda y, x: [cp.norm(y) >= x[0]]),
    "unbounded": own(cp.sum, lambda y, x: [y <= x[0]]),
    "unbounded wherever": own(cp.sum),
    "variable outside": own(cp.sum, lambda y, x: [y >= OUTSIDE]),
    "NaN": own(cp.sum, lambda y, x: [y >= x[0] + np.nan]),
}


@pytest.mark.parametrize("message", REFUSED)
def test_a_fault_names_its_part(message):
    with pytest.raises(volcut.ModelError, match=rf"part 1 of sum_over\[.*{message}"):
        planning(apart, FEW, REFUSED[message]).solve(solver="VOLCUT")


def test_the_audit_finds_a_wrong_translation(monkeypatch):
    def shifted(model):
        model = form(model).copy()
        model.objective = model.objective + 1.0
        return model

    form = parts.separable_form
    monkeypatch.setattr(parts, "separable_form", shifted)
    with pytest.warns(UserWarning, match="inaccurate"):
        assert "objective differs" in solved(planning(apart, FEW, with_penalty), cp.USER_LIMIT).message


def test_a_solved_problem_can_be_stored():
    problem = planning(apart, FEW, with_penalty)
    solved(problem)
    opened = pickle.loads(pickle.dumps(problem))
    assert solved(opened).blocks == 6
    assert opened.value == pytest.approx(problem.value, rel=1e-6)


def test_a_time_limit_keeps_the_best_point(monkeypatch):
    def late(latest):
        if latest.number == 3:
            monkeypatch.setattr(time, "perf_counter", lambda: now() + 2000)

    problem, now = planning(apart, PARTS, with_penalty), time.perf_counter
    with pytest.warns(UserWarning, match="inaccurate"):
        result = solved(problem, cp.USER_LIMIT, time_limit=1000, callback=late)
    later, rows = together(PARTS, with_penalty, result.x)
    assert result.status == "time_limit"
    assert result.fun == pytest.approx(PRICES @ result.x + least(cp.Problem(cp.Minimize(later), rows)) / 44, rel=1e-6)


def test_the_groups_of_cuts_save_rounds(monkeypatch):
    grouped = solved(planning(apart, PARTS[:1], with_penalty)).rounds
    monkeypatch.setattr(remote, "_GROUPS", 1)
    assert grouped < 0.6 * solved(planning(apart, PARTS[:1], with_penalty)).rounds


def test_more_parts_than_groups_share_them():
    grouping = Grouping(2, 5)
    tables = [np.full((height, 1), 10.0**number) for number, height in enumerate([2, 0, 2, 1, 2])]
    (total,) = merged(ByGroup(grouping, (table,)) for table in tables).whole()
    assert total.ravel().tolist() == [101, 1001, 0, 10_000, 10_100]
