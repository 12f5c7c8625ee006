"""Statuses, limits, starts, the choice of search and what is reported."""

import cvxpy as cp
import highspy
import numpy as np
import pytest
from cvxpy.reductions.solvers import defines

import volcut
from support.integers import solved
from support.models import maximise, minimise
from volcut.integers import node_lp, tree, turns
from volcut.integers.pool import MasterPool
from volcut.masters.session import Session

INFEASIBLE = {
    "parity": lambda x: minimise(x[0], 2 * x[0] - 2 * x[1] == 1),
    "endless strip": lambda x: minimise(x[0], cp.square(x[0] - x[1] - 0.5) <= 0.09),
    "ball between points": lambda x: minimise(0, cp.norm(x - 0.5) <= 0.7),
    "bounds": lambda x: minimise(cp.norm(x), x[0] >= 0.2, x[0] <= 0.8),
    "relaxation": lambda x: minimise(0, cp.norm(x) <= 1, cp.sum(x) >= 2),
}
UNBOUNDED = {
    "line": lambda x: maximise(x[0], 3 * x[0] == 7 * x[1]),
    "narrow cone": lambda x: maximise(cp.sum(x), cp.norm(x) <= 1.01 * x[0]),
    "valley": lambda x: minimise(cp.square(x[0] - 3 * x[1] + 0.3) - x[0]),
    "in a real": lambda x: minimise(cp.norm(x) + cp.Variable()),
    "black box": lambda x: maximise(x[0], volcut.convex_set(lambda v: None if v[0] <= v[1] else ([1, -1], 0), x)),
}


@pytest.mark.parametrize("case", INFEASIBLE)
def test_infeasible_with_free_integers(case, search):
    result = solved(INFEASIBLE[case](cp.Variable(2, integer=True)), search=search)
    assert (result.status, result.x, result.lower_bound) == ("infeasible", None, np.inf)


@pytest.mark.parametrize("case", UNBOUNDED)
def test_unbounded_along_a_whole_ray(case, search):
    x = cp.Variable(2, integer=True)
    problem = UNBOUNDED[case](x)
    result = solved(problem, search=search)
    assert problem.status == "unbounded"
    assert np.array_equal(result.ray[:2], result.ray[:2].round())


def test_an_irrational_ray_is_no_proof():
    x = cp.Variable(2, integer=True)
    with pytest.warns(UserWarning, match="inaccurate"):
        result = solved(maximise(x[0], cp.norm(x[[0, 0]]) <= x[1], cp.norm(x[[1, 1]]) <= 2 * x[0]))
    assert result.status == "unbounded_inaccurate"


def closest_point(size=6):
    rng = np.random.default_rng(0)
    x = cp.Variable(size, integer=True)
    return minimise(cp.sum_squares(rng.standard_normal((size, size)) @ (x - rng.uniform(-9, 9, size)))), x


def knapsack(size=30):
    weights = np.random.default_rng(0).integers(20, 200, size)
    x = cp.Variable(size, boolean=True)
    best = np.zeros(901)
    for weight in weights:
        best[weight:] = np.maximum(best[weight:], best[:-weight] + weight + 10)
    return maximise((weights + 10) @ x, weights @ x <= 900), best[-1]


def interrupt(latest):
    raise KeyboardInterrupt


LIMITS = {
    "node_limit": {"node_limit": 2},
    "iteration_limit": {"max_iters": 2},
    "stopped": {"callback": lambda latest: True},
    "interrupted": {"callback": interrupt},
}


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("status", LIMITS)
def test_a_limit_keeps_the_incumbent_and_the_bound(status, search):
    optimum = solved(closest_point()[0]).fun
    problem, x = closest_point()
    result = solved(problem, search=search, **LIMITS[status])
    assert (result.status, problem.status) == (status, "user_limit")
    assert -1e-9 < result.lower_bound < optimum <= result.fun == pytest.approx(problem.objective.value)
    assert np.array_equal(x.value, x.value.round())


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_ctrl_c_in_a_master_keeps_its_solutions(monkeypatch):
    def one_glance(session, deadline, cancel):
        session.run(deadline)
        yield
        raise KeyboardInterrupt

    monkeypatch.setattr(Session, "glances", one_glance)
    problem, optimum = knapsack()
    result = solved(problem)
    assert result.status == "interrupted"
    assert result.lower_bound <= -optimum <= result.fun < 0


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_values_serve_as_a_start(search):
    problem = closest_point()[0]
    optimum = solved(problem).fun
    assert solved(problem, search=search, max_iters=1).fun == pytest.approx(optimum)
    assert solved(problem, search=search, max_iters=1, warm_start=False).fun > optimum


def test_a_linear_model_is_its_own_master(monkeypatch):
    runs = []
    run = highspy.Highs.run
    monkeypatch.setattr(highspy.Highs, "run", lambda highs: runs.append(1) or run(highs))
    problem, optimum = knapsack()
    result = solved(problem)
    assert (problem.value, result.rounds, len(runs)) == (optimum, 1, 1)


def test_tol_is_the_gap(search):
    tight = solved(closest_point()[0], search=search)
    loose = solved(closest_point()[0], search=search, tol=0.5)
    assert tight.fun - tight.lower_bound <= 1e-6 * tight.fun
    assert loose.lower_bound <= tight.fun <= loose.fun <= loose.lower_bound + 0.5 * max(1, loose.fun)
    assert loose.algorithm == search and loose.lower_bound < tight.lower_bound


def test_the_log_and_the_history_show_the_search(search, capsys):
    result = solved(closest_point(3)[0], search=search, verbose=True, history=True)
    log = capsys.readouterr().out
    assert f"Search: {search}, because the options name it." in log
    assert "nodes       best value            bound       gap" in log
    last = result.history[-1]
    assert (last.fun, last.lower_bound, last.nodes) == (result.fun, result.lower_bound, result.nodes)
    assert last.gap == result.fun - result.lower_bound
    assert (np.diff([each.nodes for each in result.history]) >= 0).all()


def test_auto_chooses_by_the_count_of_integers():
    def search_for(size):
        x = cp.Variable(size, integer=True, bounds=[0, 2])
        return solved(minimise(cp.sum_squares(x - np.linspace(0, 0.9, size)))).algorithm

    assert [search_for(4), search_for(40)] == ["branch_and_cut", "outer_approximation"]


def test_the_searches_take_turns(monkeypatch, capsys):
    monkeypatch.setattr(turns, "_TREE_ROUNDS", 1)
    monkeypatch.setattr(turns, "_MASTERS", 1)
    monkeypatch.setattr("volcut.integers.search.work_at_root", lambda state: None)  # it would leave too little to do
    x = cp.Variable(5, integer=True)
    result = solved(maximise(np.arange(1, 6) @ x, cp.norm(x) <= 4.3), verbose=True)
    grid = np.stack(np.meshgrid(*[np.arange(5)] * 5), axis=-1).reshape(-1, 5)
    log = capsys.readouterr().out
    assert "Going on by outer_approximation" in log and "Going on by branch_and_cut" in log
    assert -result.fun == (grid[np.linalg.norm(grid, axis=1) <= 4.3] @ np.arange(1, 6)).max()


def test_little_memory_changes_no_answer(monkeypatch):
    optimum = solved(closest_point()[0], search="outer_approximation").fun
    monkeypatch.setattr(tree, "_MOST_BYTES", 2000)
    monkeypatch.setattr(node_lp, "_POOL_ROWS", (4, 4))
    monkeypatch.setattr(node_lp, "_IDLE_SOLVES", 2)
    result = solved(closest_point()[0], search="branch_and_cut")
    assert (result.status, result.fun) == ("optimal", pytest.approx(optimum))


def test_a_master_that_learns_nothing_does_not_cycle(monkeypatch):
    monkeypatch.setattr(MasterPool, "add", lambda self, cuts: None)
    x = cp.Variable(2, integer=True, bounds=[0, 2])
    z = cp.Variable()
    result = solved(minimise(cp.sum_squares(x - [0.8, 1.7]) + cp.square(z - x[0])), search="outer_approximation")
    assert (result.status, x.value.tolist()) == ("optimal", [1, 2])


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_leaves_above_the_incumbent_prove_no_optimum(monkeypatch):
    add = MasterPool.add

    def add_a_false_one(self, cuts):
        add(self, cuts)
        self.add_floor(1e3)

    monkeypatch.setattr(MasterPool, "add", add_a_false_one)
    assert solved(closest_point()[0], search="branch_and_cut").status == "stalled"


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"master": "CLARABEL"}, "takes no integers"),
        ({"master": "SCIPY", "search": "branch_and_cut"}, "outer_approximation"),
        ({"search": "bnb"}, "must be one of"),
        ({"node_limit": 0}, "at least 1"),
    ],
)
def test_bad_options(options, message):
    with pytest.raises((ValueError, cp.SolverError), match=message):
        solved(knapsack()[0], **options)


def test_libraries_find_the_solver_among_those_for_integers():
    assert "VOLCUT" in defines.MI_SOLVERS
    problem = knapsack()[0]
    problem.solve()
    assert not problem.solver_stats.solver_name.startswith("VOLCUT")
