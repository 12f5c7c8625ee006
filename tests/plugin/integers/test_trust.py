"""Whose word a search's bound is, and models past what HiGHS resolves."""

import itertools
from dataclasses import replace

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import master_range
from support.integers import solved
from support.models import minimise
from volcut.integers import outer_approximation
from volcut.integers.tightening import greatest_rests, propagated, switches, with_smaller_m, within
from volcut.masters import highs_mixed
from volcut.masters.base import LinearProgram, Verdict
from volcut.masters.highs_tree import TreeMaster

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning")


def assert_solved(problem, optimum, **options):
    result = solved(problem, time_limit=60, **options)
    assert result.status == "optimal" and problem.value == pytest.approx(optimum, rel=2e-4)
    assert result.lower_bound <= optimum + 1e-7 * abs(optimum)
    return result


def large_equality(rng, size):
    """In cents, as whole numbers or not. One of the latter holds only up to rounding."""
    cents = np.ceil(rng.uniform(0.05, 1, (3, 3)) * size)
    cost, planted, unit = -rng.uniform(1, 9, 3), rng.integers(0, 21, 3), rng.choice([1, 0.01])
    excess = (master_range.lattice(20, 3) - planted) @ cents.T
    x, A = cp.Variable(3, integer=True, bounds=[0, 20]), unit * cents
    holds = (excess <= 0).all(axis=1) & (excess[:, 0] == 0)
    return minimise(cost @ x, A @ x <= A @ planted, A[0] @ x == A[0] @ planted), (
        master_range.lattice(20, 3)[holds] @ cost
    ).min()


@pytest.mark.parametrize("size", [1e4, 1e7, 1e12])
@pytest.mark.parametrize(
    "family", [*itertools.chain(*master_range.FAMILIES.values()), large_equality], ids=lambda each: each.__name__
)
def test_sizes_past_the_range(family, size, search):
    if family is master_range.stock_beside_lots:
        size = min(size, 1e8)  # beyond it, doubles do not hold the optimum's digits
    assert_solved(*family(np.random.default_rng(1), size), search=search)


def test_the_source_of_a_bound():
    def source(family, size, **options):
        return assert_solved(*family(np.random.default_rng(1), size), **options).bound_source

    assert source(master_range.fixed_charges, 1) == "master"
    assert source(master_range.fixed_charges, 1, search="branch_and_cut") == "checked"
    assert source(master_range.fixed_charges, 1e12) == "master"  # the first point's value gives a small M
    assert source(master_range.stock_beside_lots, 1e8) == "checked"
    assert solved(minimise(cp.Variable(integer=True))).bound_source is None


@pytest.mark.parametrize("entry", [1e-9, 1e-12, 1e-15])
def test_an_entry_that_highs_drops(entry):
    x, b = cp.Variable(nonneg=True), cp.Variable(boolean=True)
    result = solved(minimise(entry * x + 2 * b, entry * x + b >= 1))
    assert result.lower_bound <= 1 and (result.status != "optimal" or result.fun == pytest.approx(1))


@pytest.mark.parametrize("lie", ["infeasible", "cut off", "high"])
def test_a_linear_program_that_lies_closes_no_node(lie, monkeypatch):
    solve, calls = TreeMaster.solve, itertools.count()

    def lying(self, cutoff, deadline):
        corner = solve(self, cutoff, deadline)
        if next(calls) % 3 != 2:
            return corner
        verdict = {"infeasible": Verdict.INFEASIBLE, "cut off": Verdict.CUT_OFF, "high": corner.verdict}[lie]
        return replace(corner, verdict=verdict, value=corner.value + 1e6)

    monkeypatch.setattr(TreeMaster, "solve", lying)
    for seed in range(3):
        assert_solved(*master_range.fixed_charges(np.random.default_rng(seed), 1), search="branch_and_cut")


def test_a_partial_start_yields_no_bound():
    rng = np.random.default_rng(1)
    weights, x, b = rng.integers(1, 1000, (10, 60)), cp.Variable(60, boolean=True), cp.Variable(boolean=True)
    gains = weights.mean(axis=0) + 500 * rng.random(60)
    problem = minimise(-gains @ x - 3000 * b, weights @ x + 1500 * b <= weights.sum(axis=1) // 2)
    known = solved(problem, node_limit=1).fun
    x.value, b.value = None, 0
    assert solved(problem, node_limit=1).lower_bound <= known


def test_no_tiny_entry_reaches_a_mixed_integer_master(monkeypatch):
    """HiGHS's presolve has crashed on entries that it keeps only when told to."""
    smallest, searched = [], highs_mixed.solve_mixed

    def noting(program, aim):
        smallest.append(np.abs(program.rows.data[program.rows.data != 0]).min(initial=1.0))
        return searched(program, aim)

    monkeypatch.setattr(outer_approximation.highs_mixed, "solve_mixed", noting)
    x, b = cp.Variable(3, bounds=[-1, 1]), cp.Variable(boolean=True)
    problem = minimise(cp.norm(cp.multiply([1, 1e-10, 1e-11], x) - 2) + 0.5 * b, x[0] <= 0.5 + 2 * b)
    assert_solved(problem, np.sqrt(1.5**2 + 8), search="outer_approximation")
    assert min(smallest) > 1e-9


@given(st.integers(0, 10**6))
def test_tightening_keeps_each_whole_point_and_adds_none(seed):
    rng = np.random.default_rng(seed)
    rows = rng.integers(-4, 5, (3, 4)) * np.where(rng.random((3, 4)) < 0.3, 1e9, 1.0)
    lower, upper = np.array([0.0, 0, -3, 0]), np.array([1.0, 1, 3, 5])
    points = np.array(list(itertools.product(*map(np.arange, lower, upper + 1))))
    sides = rows @ points[rng.integers(len(points))] + rng.integers(0, 3, 3)
    linear = LinearProgram(np.zeros(4), sp.csr_array(rows), np.full(3, -np.inf), sides, lower, upper)
    bounds = propagated(linear, np.zeros((0, 4)), np.zeros(0), np.arange(4))
    tighter = within(linear, *bounds, np.arange(4))
    switch_of = switches(tighter, np.arange(4))
    tighter = with_smaller_m(tighter, switch_of, greatest_rests(tighter, switch_of, *bounds))

    def holds(program):
        within = ((program.lower <= points) & (points <= program.upper)).all(axis=1)
        return within & (points @ program.rows.toarray().T <= program.row_upper).all(axis=1)

    assert (holds(tighter) == holds(linear)).all() and (abs(tighter.rows.toarray()) <= abs(rows)).all()
