"""What the pictures draw, read back from their axes."""

import io
import pickle
import subprocess
import sys

import cvxpy as cp
import matplotlib.pyplot as plt
import numpy as np
import pytest

import volcut
from support.pictures import area, drawn
from volcut import plots


def on_disc(more=lambda x: [], **options):
    x = cp.Variable(2, name="x")
    problem = cp.Problem(cp.Maximize(x[0] + 2 * x[1]), [(cp.norm(x) <= 1).set_label("disc"), *more(x)])
    problem.solve(solver="VOLCUT", **{"history": True, **options})
    return problem.solver_stats.extra_stats


def test_bounds_close_on_the_maximum():
    _, ax = plt.subplots()
    assert plots.bounds(on_disc(), ax, against="seconds") is ax and ax.get_xlabel() == "seconds"
    best, bound = drawn(ax, "best value")[:, 1], drawn(ax, "bound from the cuts")[:, 1]
    assert (best <= np.sqrt(5) + 1e-6).all() and (bound >= np.sqrt(5) - 1e-6).all()
    assert (best[-1], bound[-1]) == pytest.approx((np.sqrt(5), np.sqrt(5)))


def test_methods_are_compared_in_distinct_styles():
    ax = plots.compare([on_disc(algorithm=name) for name in ("volumetric", "analytic", "kelley")])
    assert [line.get_label() for line in ax.lines] == ["volumetric", "analytic", "kelley"]
    assert len({line.get_linestyle() for line in ax.lines}) == 3
    assert all(line.get_ydata()[-1] < 3e-6 for line in ax.lines)


@pytest.mark.parametrize("textbook", [False, True])
@pytest.mark.parametrize("algorithm", ["volumetric", "analytic", "kelley"])
def test_the_polytope_shrinks_around_the_feasible_set(algorithm, textbook):
    result = on_disc(algorithm=algorithm, textbook=textbook, radius=2)
    early, late = plots.strip(result, [2, 9], limits=((-2, 2), (-2, 2)), contours=False)
    assert area(drawn(early, "feasible set")) == pytest.approx(np.pi, rel=3e-3)
    assert area(drawn(late, "polytope")) < 0.8 * area(drawn(early, "polytope"))
    assert np.allclose(drawn(late, "centre or vertex"), result.history[8].centre)
    late.figure.canvas.draw()


def test_an_equality_leaves_a_segment():
    ax = plots.still(on_disc(lambda x: [x[0] == x[1]]), 2, limits=((-2, 2), (-2, 2)))
    assert np.allclose(np.abs(drawn(ax, "feasible set")), np.sqrt(0.5), atol=3e-3) and ax.get_xlabel() == "x[0]"


def test_the_animation_plays_in_a_notebook():
    page = plots.animate(on_disc(), range(1, 4))._repr_html_()
    assert page.count("data:image/png") == 3
    assert "▶</button>" in page and "https://" not in page
    assert not plt.get_fignums()


def test_kelleys_model_is_the_envelope_of_the_tangents():
    result = volcut.minimize(lambda x: (x @ x, 2 * x), [2.0], (-1, 2), algorithm="kelley", textbook=True, history=True)
    x, model = drawn(plots.kelley_model(result, 2), "Kelley's model").T
    assert np.allclose(model, np.maximum(4 * x - 4, -2 * x - 1))


DEMANDS = np.array([20, 35, 45, 60, 80])


def newsvendor(goods, risk=cp.mean):
    """Half of each demand must be met, so an order under 40 is infeasible."""
    order, sold = cp.Variable(goods, bounds=[0, 100]), cp.Variable((5, goods), nonneg=True)
    rows = [sold <= order[None], sold <= DEMANDS[:, None], 2 * sold >= DEMANDS[:, None]]
    problem = cp.Problem(cp.Minimize(3 * cp.sum(order) + risk(-4 * cp.sum(sold, axis=1))), rows)
    problem.solve(solver="VOLCUT", decompose=order, textbook=True, history=True)
    return problem.solver_stats.extra_stats


@pytest.mark.parametrize("number", [1, 2])
def test_the_expected_cost_stands_beside_its_feasibility_cut(number):
    ax = plots.kelley_model(newsvendor(1), number, limits=(0, 100))
    x, cost = drawn(ax, "objective").T
    assert np.allclose(cost[x >= 40], (3 * x - 4 * np.minimum(x[:, None], DEMANDS).mean(axis=1))[x >= 40])
    assert np.isinf(cost[x < 39.9]).all() and drawn(ax, "infeasible points")[:, 0] == [0]
    (walls,) = ax.collections
    assert walls.get_label() == "feasibility cuts" and walls.get_segments()[0][:, 0] == pytest.approx([40, 40])
    assert max(patch.get_width() for patch in ax.patches) == pytest.approx(40)
    ax.figure.canvas.draw()


def test_a_first_stage_of_two_variables_shows_where_its_blocks_are_feasible():
    ax = plots.still(newsvendor(2), 1, limits=((0, 100), (0, 100)), contours=False)
    assert area(drawn(ax, "feasible set")) == pytest.approx(60**2) and "an infeasible block" in ax.get_title()


@pytest.mark.parametrize(
    ("draw", "error", "words"),
    [
        (lambda: plots.gap(on_disc(history=False)), ValueError, "history=True"),
        (lambda: plots.gap(3.0), TypeError, "extra_stats"),
        (lambda: plots.bounds(on_disc(), against="time"), ValueError, "'seconds'"),
        (lambda: plots.compare([on_disc()], against="nodes"), ValueError, "with integers"),
        (lambda: plots.still(on_disc(), 0), ValueError, "from 1 to"),
        (lambda: plots.still(on_disc(), limits=(0, 1)), ValueError, "x_low"),
        (lambda: plots.kelley_model(on_disc()), ValueError, "this one has 2"),
        (lambda: plots.kelley_model(newsvendor(2)), ValueError, "has 2 in its first stage"),
        (lambda: plots.kelley_model(newsvendor(1, cp.max)), ValueError, "no hidden variables"),
        (lambda: plots.still(pickle.loads(pickle.dumps(newsvendor(2)))), ValueError, "holds no blocks"),
    ],
)
def test_bad_input_opens_no_figure(draw, error, words):
    with pytest.raises(error, match=words):
        draw()
    assert not plt.get_fignums()


def test_a_missing_extra_names_the_install_command():
    code = "import sys; sys.modules['matplotlib'] = None; import volcut; print('solver ready'); import volcut.plots"
    run = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True)
    assert "solver ready" in run.stdout and 'pip install ".[plot]"' in run.stderr


def test_a_linear_objective_cuts_through_the_best_point():
    a, b = cp.Variable(), cp.Variable()
    problem = cp.Problem(cp.Maximize(3 * a + 5 * b), [a >= 0, b >= 0, a <= 4, b <= 6, 3 * a + 2 * b <= 18])
    problem.solve(solver="VOLCUT_VOLUMETRIC", history=True)
    result = problem.solver_stats.extra_stats
    ax = plots.still(result, 2)
    (line,) = [line for line in ax.lines if line.get_linestyle() == "--" and len(line.get_xdata())]
    assert np.allclose(line.get_xydata() @ [3, 5], -result.history[1].fun) and "new best value" in ax.get_title()


def test_frames_suit_the_scales():
    a, b = cp.Variable(bounds=[0, 1e4]), cp.Variable(bounds=[0, 0.1])
    problem = cp.Problem(cp.Minimize(cp.square(a - 5000) / 1e6 + cp.abs(b - 0.02)))
    problem.solve(solver="VOLCUT", history=True)
    assert np.ptp(plots.still(problem.solver_stats.extra_stats, 2).get_ylim()) < 0.3
    problem = cp.Problem(cp.Maximize(cp.log(a) - a), [a <= 4])
    problem.solve(solver="VOLCUT_KELLEY", history=True, textbook=True, warm_start=False)
    assert np.ptp(plots.kelley_model(problem.solver_stats.extra_stats).get_ylim()) < 20


def test_users_names_stay_text():
    x, t = cp.Variable(2, name="US$_per_CA$", bounds=[-2, 2]), cp.Variable(name="$_$", bounds=[-2, 2])
    disc = (cp.norm(x + 0.3) <= 1).set_label("$5 fee, 10% of $50")
    plane, line = cp.Problem(cp.Minimize(cp.sum_squares(x - 1.5)), [disc]), cp.Problem(cp.Minimize(cp.exp(t) - t))
    for problem in (plane, line):
        problem.solve(solver="VOLCUT_KELLEY", history=True)
    result = plane.solver_stats.extra_stats
    compared = plots.compare({"_base": result, "$_$": result})
    for ax in (compared, plots.strip(result)[0], plots.kelley_model(line.solver_stats.extra_stats)):
        ax.figure.savefig(io.BytesIO())  # read as mathematics, each of these names is an error
    assert [text.get_text() for text in compared.get_legend().get_texts()] == ["_base", r"\$_\$"]
