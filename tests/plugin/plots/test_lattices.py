"""The trace and the pictures of a search with integers."""

import pickle
from functools import cache
from itertools import product

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
from support.pictures import area, drawn
from volcut import plots

each_search = pytest.mark.parametrize("search", ["branch_and_cut", "outer_approximation"])
SHAPE, MIDDLE = np.array([[1, 1], [-3, 3]]), np.array([3.3, 2.7])
GRID = np.array(list(product(range(8), repeat=2)))
INSIDE = GRID[np.linalg.norm((GRID - MIDDLE) @ SHAPE.T, axis=1) <= 4.8]
SQUARE = ((-0.5, 7.5), (-0.5, 7.5))
ROWS, SIDES = np.array([[1.0, 2], [3, 1], [1, 1]]), np.array([11.0, 14, 6])


def solved(objective, constraints=(), **options):
    problem = cp.Problem(objective, list(constraints))
    problem.solve(solver="VOLCUT", history=True, **options)
    return problem.solver_stats.extra_stats


@cache
def on_ellipse(search, **options):
    x = cp.Variable(2, name="x", integer=True, bounds=[0, 7])
    return solved(cp.Maximize(3 * x[0] - x[1]), [cp.norm(SHAPE @ (x - MIDDLE)) <= 4.8], search=search, **options)


def linear(**options):
    x = cp.Variable(2, name="x", integer=True, nonneg=True)
    return solved(cp.Maximize(5 * x[0] + 8 * x[1]), [cp.sum(x) <= 6, 5 * x[0] + 9 * x[1] <= 45], **options)


def lazy_rows(point):
    """It sees only the first row at a fractional point."""
    seen = 3 if (point == point.round()).all() else 1
    broken = np.flatnonzero(ROWS[:seen] @ point > SIDES[:seen])
    return ROWS[broken], SIDES[broken]


def as_set(points):
    return set(map(tuple, points))


@each_search
def test_round_0_is_the_relaxation_and_later_rounds_start_from_its_cuts(search):
    result = on_ellipse(search)
    first, second, *_ = history = result.history
    direction = np.linalg.solve(SHAPE.T, [3, -1])
    optimum = MIDDLE + 4.8 * np.linalg.solve(SHAPE, direction) / np.linalg.norm(direction)
    assert [each.number for each in history] == list(range(result.rounds + 1))
    assert np.allclose(first.centre, optimum, atol=1e-2) and first.nodes == 0
    assert first.lower_bound == pytest.approx(-optimum @ [3, -1], rel=1e-5)
    assert first.added and all(cut.normal @ second.centre <= cut.offset + 1e-6 for cut in first.added)
    assert all((INSIDE @ cut.normal <= cut.offset + 1e-9).all() for each in history for cut in each.added)
    assert np.array_equal(drawn(plots.still(result, contours=False), "relaxation's optimum"), [first.centre])


@each_search
def test_the_lattice_and_the_master_are_drawn(search):
    result = on_ellipse(search)
    first, last = plots.strip(result, [1, result.rounds], limits=SQUARE, contours=False)
    assert as_set(drawn(first, "feasible lattice point")) == as_set(INSIDE)
    assert as_set(drawn(first, "other lattice point")) == as_set(GRID) - as_set(INSIDE)
    assert area(drawn(first, "relaxation")) == pytest.approx(np.pi * 4.8**2 / np.linalg.det(SHAPE), rel=1e-2)
    assert np.array_equal(drawn(first, "master's point"), [result.history[1].centre])
    assert drawn(last, "best point").tolist() == [[5, 3]]
    assert np.allclose(drawn(last, "as good as the best point") @ [3, -1], 12)


def test_titles_tell_the_story_of_a_tree():
    result = linear(search="branch_and_cut")
    titles = [ax.get_title() for ax in plots.strip(result, contours=False)]
    assert titles[0] == "round 1, node 1\nthe point is fractional"
    assert any("≥" in title or "≤" in title for title in titles)
    found = next(each.number for each in result.history if each.fun == -40)
    assert "new best value 40" in plots.still(result, found, contours=False).get_title()


def test_progress_shows_the_bound_of_the_search_and_not_of_a_node():
    result = linear(search="branch_and_cut")
    ax = plots.bounds(result, against="nodes")
    nodes, bound = drawn(ax, "bound from the cuts").T
    assert nodes[-1] == result.nodes and (bound >= 40).all() and drawn(ax, "best value")[-1, 1] == 40
    assert np.allclose(plots.gap(result).lines[0].get_ydata(), [each.gap for each in result.history], atol=1e-9)


def test_the_polytope_of_a_curved_objective_holds_the_better_points():
    x = cp.Variable(2, integer=True, bounds=[0, 7])
    history = solved(cp.Minimize(cp.sum_squares(SHAPE @ (x - [2.5, 1.4]))), search="outer_approximation").history
    values = (((GRID - [2.5, 1.4]) @ SHAPE.T) ** 2).sum(axis=1)
    held = [(each.polytope[1] + 1e-9 >= GRID @ each.polytope[0].T).all(axis=1) for each in history]
    assert all(mask[values <= each.fun].all() for mask, each in zip(held, history, strict=True))
    assert held[-1].sum() < len(GRID) / 4


def test_one_integer_of_two_gives_lines_in_pyomo_too():
    model = pyo.ConcreteModel()
    model.a = pyo.Var()
    model.n = pyo.Var(domain=pyo.Integers)
    model.gain = pyo.Objective(expr=model.a + 2 * model.n, sense=pyo.maximize)
    model.disc = pyo.Constraint(expr=model.a**2 + model.n**2 <= 7)
    result = pyo.SolverFactory("volcut").solve(model, options={"history": True}).volcut
    ends = drawn(plots.still(result, contours=False), "feasible lattice lines")
    ends = ends[np.isfinite(ends).all(axis=1)]
    assert sorted(ends[:, result.history.names.index("n")]) == sorted(2 * [-2, -1, 0, 1, 2])
    assert np.allclose((ends**2).sum(axis=1), 7, rtol=1e-2)


@each_search
def test_lazy_code_is_drawn_without_a_contradiction_even_from_a_pickle(search):
    x = cp.Variable(2, integer=True, bounds=[0, 7])
    result = solved(cp.Maximize(2 * x[0] + 3 * x[1]), [volcut.convex_set(lazy_rows, x)], search=search)
    ax = plots.still(pickle.loads(pickle.dumps(result)), limits=SQUARE)
    assert as_set(drawn(ax, "feasible lattice point")) == as_set(GRID[(GRID @ ROWS.T <= SIDES).all(axis=1)])
    assert (drawn(ax, "relaxation") @ ROWS.T <= SIDES + 1e-9).all()


def test_a_large_lattice_is_left_out_and_points_on_the_edge_count():
    x = cp.Variable(2, integer=True)
    result = solved(cp.Maximize(3 * x[0] + 4 * x[1]), [cp.norm(x) <= 500])
    wide = plots.still(result, limits=((-1e9, 1e9), (-1e9, 1e9)), contours=False)
    assert "too fine" in wide.texts[0].get_text() and max(len(line.get_xdata()) for line in wide.lines) < 10
    assert (300, 400) in as_set(drawn(plots.still(result, contours=False), "feasible lattice point"))


@each_search
def test_an_infeasible_model_has_a_relaxation_and_no_black_point(search):
    x = cp.Variable(2, integer=True)
    last = plots.strip(solved(cp.Minimize(x[0]), [cp.norm(x - 0.5) <= 0.6], search=search), contours=False)[-1]
    assert area(drawn(last, "relaxation")) > 1 and not len(drawn(last, "feasible lattice point"))
    assert "no point is left" in last.get_title()


def test_a_model_that_its_relaxation_settles_has_one_round():
    x = cp.Variable(2, integer=True)
    result = solved(cp.Minimize(cp.sum_squares(x - [1, 2])))
    (ax,) = plots.strip(result, contours=False)
    assert drawn(ax, "best point").tolist() == [[1, 2]]
    with pytest.raises(ValueError, match="from 0 to 0"):
        plots.still(result, 1)


def test_one_integer_lies_on_the_objectives_curve():
    n = cp.Variable(integer=True, bounds=[1, 12])
    result = solved(cp.Maximize(-22 * cp.inv_pos(n) - n), [cp.square(n) <= 40], search="branch_and_cut")
    ax = plots.kelley_model(result, result.rounds, limits=(0, 9))
    whole, heights = drawn(ax, "feasible lattice point").T
    assert whole.tolist() == [1, 2, 3, 4, 5, 6] and np.allclose(heights, -22 / whole - whole)
    assert np.allclose(drawn(ax, "best point"), [[5, -9.4]])


def test_a_film_may_begin_at_round_0():
    assert plots.animate(on_ellipse("branch_and_cut"), [0, 1], contours=False).to_jshtml().count("data:image/png") == 2


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_callback_sees_round_0_and_can_stop_there():
    seen = []
    result = on_ellipse("branch_and_cut", callback=lambda each: seen.append(each.number) or True)
    assert seen == [0] and len(result.history) == 1 and result.status != "optimal"


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_round_that_a_limit_cuts_short_is_kept():
    weights = np.random.default_rng(0).integers(100, 1000, (3, 25))
    x = cp.Variable(25, boolean=True)
    result = solved(cp.Maximize(weights.sum(axis=0) @ x), [weights @ x <= weights.sum(axis=1) // 2], node_limit=1)
    assert result.status == "node_limit" and result.history[-1].gap == result.fun - result.lower_bound > 0


def test_the_edge_of_a_logarithms_domain_is_infeasible():
    x = cp.Variable(2, integer=True, bounds=[0, 7])
    ax = plots.still(solved(cp.Minimize(cp.sum(x)), [cp.sum(cp.log(x)) >= 1]), limits=SQUARE, contours=False)
    assert as_set(drawn(ax, "feasible lattice point")) == as_set(GRID[GRID.prod(axis=1) >= 3])
    assert drawn(ax, "relaxation").prod(axis=1).min() == pytest.approx(np.e, rel=2e-2)


def test_hidden_integers_have_progress_but_no_lattice():
    x = cp.Variable(2)
    result = solved(cp.Minimize(cp.sum_squares(x)), [cp.FiniteSet(x, [-1.5, 0.5, 2.7])], tol=1e-2)
    assert np.nanmax(drawn(plots.bounds(result, against="nodes"), "bound from the cuts")[:, 1]) <= 0.5 + 1e-9
    with pytest.raises(ValueError, match="FiniteSet"):
        plots.still(result)
