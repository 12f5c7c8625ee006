"""No false claim on models with a planted truth; and the truth and the grading are themselves sound."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest

from support.planted import grade, planted, solve_and_grade
from support.planted.cases import FAMILIES, FIRST_SEEDS, first_seed, label_of


def plain_cases(family):
    seeds = itertools.count(first_seed(family))
    return (planted(seed) for seed in seeds if label_of(seed).startswith(f"{family} plain"))


@pytest.mark.parametrize("first", [0, 100, 200])
def test_no_claim_is_false_and_few_models_are_undecided(first):
    found = {"right": [], "undecided": [], "false": []}
    for case in map(planted, range(first, first + 100)):
        result, (verdict, reason) = solve_and_grade(case)
        found[verdict].append(f"{case.seed} {case.label}: {result.status}; {reason}")
    assert not found["false"], "\n".join(found["false"])
    assert len(found["undecided"]) <= 6, "\n".join(found["undecided"])


def test_no_claim_on_a_matrix_variable_is_false():
    cases = list(map(planted, range(FIRST_SEEDS["matrix"], FIRST_SEEDS["matrix"] + 24)))
    grades = {case.seed: solve_and_grade(case, time_limit=1)[1] for case in cases}
    assert not {seed: reason for seed, (verdict, reason) in grades.items() if verdict == "false"}
    assert all(grades[case.seed].verdict == "right" for case in cases if case.route == "interior" and not case.changes)


@pytest.mark.parametrize("kind", ["stages", "switches"])
def test_no_claim_on_blocks_or_switches_is_false(kind):
    cases = map(planted, range(FIRST_SEEDS[kind], FIRST_SEEDS[kind] + 20))
    grades = {case.seed: solve_and_grade(case)[1] for case in cases}
    assert not {seed: reason for seed, (verdict, reason) in grades.items() if verdict == "false"}
    assert sum(verdict == "right" for verdict, _ in grades.values()) >= 18


@pytest.mark.parametrize("seed", [1453, 2226, 3932, 5445, 5982, 7341, 9652, 21156, 24120])
def test_a_far_row_an_offset_or_a_large_entry_does_not_widen_the_gap(seed):
    _, (verdict, reason) = solve_and_grade(planted(seed), max_iters=150, time_limit=2)
    assert verdict != "false", reason


HUGE = {
    "far inequality": lambda x, y: [],
    "equality": lambda x, y: [cp.sum(y) == 1e15, y >= 0],
    "demand": lambda x, y: [cp.sum(y) >= 1e15],
    "unit": lambda x, y: [1e-9 * cp.sum(y) == 1, 1e-9 * y[0] - 2e-9 * y[1] >= 1],
    "atom": lambda x, y: [cp.norm(y - 1e15) <= 1e15],
    "tied equality": lambda x, y: [cp.sum(x) + y[0] == 1e15],
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("kind", HUGE)
def test_huge_data_excuses_no_point_of_an_infeasible_model(algorithm, kind):
    case = planted(7341)
    problem = cp.Problem(cp.Minimize(0), case.problem.constraints + HUGE[kind](case.x, cp.Variable(2)))
    problem.solve(solver="VOLCUT", algorithm=algorithm, max_iters=100)
    assert problem.solver_stats.extra_stats.status != "optimal"


def is_moderate(case):
    """Within what the other solvers resolve."""
    sizes = [abs(block.A).max() for block in case.model.constraints]
    return max(sizes, default=0) <= 1e4 and (case.model.integer.any() or abs(case.model.point).max() <= 1e4)


LINEAR_INTEGERS = ("int-knapsack", "int-equality", "int-fixed-charge", "int-subset-absolute", "int-large-cover")


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "family", [name for name in FAMILIES if "int" not in name.split("-") or name in LINEAR_INTEGERS]
)
def test_the_truth_agrees_with_other_solvers(family):
    for case in itertools.islice(filter(is_moderate, plain_cases(family)), 6):
        peer = {"solver": "SCIPY", "scipy_options": {"mip_rel_gap": 0}} if "int-" in family else {"solver": "CLARABEL"}
        peer = {"solver": "SCS"} if family == "matrix-farkas" else peer  # Clarabel fails on some of these
        assert case.problem.solve(**peer) == pytest.approx(case.optimum, rel=1e-4, abs=1e-5), case.seed


def test_a_seed_gives_one_model():
    first, second = planted(7), planted(7)
    assert first.label == second.label == label_of(7)
    assert first.optimum == second.optimum and np.array_equal(first.model.cost, second.model.cost)


def test_spoiled_answers_are_graded_as_such():
    case = next(plain_cases("int-knapsack"))
    result, (verdict, _) = solve_and_grade(case)
    assert verdict == "right"
    assert grade(case, replace(result, status="stalled")).verdict == "undecided"
    for spoiled in (
        {"status": "infeasible"},
        {"status": "unbounded"},
        {"fun": result.fun + 1},
        {"fun": np.nan},
        {"status": "stalled", "lower_bound": case.optimum + 1e-4},
    ):
        assert grade(case, replace(result, **spoiled)).verdict == "false", spoiled
    for step, flaw in (1e-9, "not whole"), (5, "breaks a bound"):
        case.x.save_value(case.model.point.astype(float) + step)
        assert flaw in grade(case, result).reason
