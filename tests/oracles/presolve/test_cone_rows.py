"""Slacks that cones bound are eliminated, and the cones' values, duals and rays come back."""

import cvxpy as cp
import numpy as np
import pyomo.kernel as pmo
import pytest

from support.checks import assert_matches_clarabel
from support.models import maximise, minimise

ROWS = 200
ONES = np.ones(ROWS)
MODELS = {}


def written_with_cones(build):
    MODELS[build.__name__] = build
    return build


def entropic_risk(x, u, r, share):
    scale, level = cp.Variable(), cp.Variable()
    cone = cp.ExpCone(r - level, scale * ONES, u)
    return minimise(level - scale * np.log(share * ROWS), cp.sum(u) <= scale, cone, cp.sum(x) == 1)


@written_with_cones
def entropic_value_at_risk(x, u, r):
    return entropic_risk(x, u, r, 0.3)


@written_with_cones
def scale_of_zero(x, u, r):
    return entropic_risk(x, u, r, 0.1 / ROWS)


@written_with_cones
def exponentials_with_a_floor(x, u, r):
    return minimise(cp.sum(u), cp.ExpCone(r, 2 * ONES, 3 * u + x[0]), u >= 0.5)


@written_with_cones
def defined_exponents(x, u, r):
    v = cp.Variable(ROWS)
    return minimise(cp.sum(u), cp.ExpCone(v, ONES, u), 2 * v == r)


@written_with_cones
def logarithms(x, u, r):
    return maximise(cp.sum(u), cp.ExpCone(u, (1 + x[0]) * ONES, 5 + r))


@written_with_cones
def distances(x, u, r):
    return minimise(cp.sum(u), cp.SOC(2 * u, cp.vstack([r, r[::-1] + 1])))


@written_with_cones
def rotated(x, u, r):
    scale = cp.Variable()
    return minimise(cp.sum(u) + ROWS * scale, cp.SOC(u + scale, cp.vstack([2 * r, scale - u])))


@written_with_cones
def first_base(x, u, r):
    scale = cp.Variable()
    return minimise(cp.sum(u) + ROWS * scale, cp.PowCone3D(u, scale * ONES, r, np.tile([0.4, 0.5], ROWS // 2)))


@written_with_cones
def second_base(x, u, r):
    return maximise(x[0], cp.PowCone3D(ONES, u, r, 0.6), cp.sum(u) <= 3 * ROWS)


@written_with_cones
def means(x, u, r):
    return maximise(cp.sum(u), cp.PowCone3D(5 + r, 6 - r[::-1], u, 0.4))


@written_with_cones
def means_pushed_down(x, u, r):
    return minimise(cp.sum(u), cp.PowCone3D(5 + r, 6 - r[::-1], -u, 0.4))


def build(make):
    rng, x, u = np.random.default_rng(0), cp.Variable(3), cp.Variable(ROWS)
    return make(x, u, rng.standard_normal((ROWS, 3)) @ x - rng.standard_normal(ROWS))


def assert_in_the_dual_cone(constraint):
    if isinstance(constraint, cp.ExpCone):
        u, v, w = constraint.dual_value
        assert u.max() <= 0 <= w.min()
        pressed = u < -1e-12
        assert (v[pressed] >= u[pressed] * (1 - np.log(-u[pressed] / w[pressed])) - 1e-9).all()
        assert (v[~pressed] >= -1e-9).all()
    if isinstance(constraint, cp.PowCone3D):
        (u, v, w), alpha = constraint.dual_value, constraint.alpha.value
        assert ((u / alpha) ** alpha * (v / (1 - alpha)) ** (1 - alpha) >= np.abs(w) - 1e-9).all()


@pytest.mark.parametrize("name", MODELS)
def test_values_and_duals_come_back(name, capsys):
    problem = build(MODELS[name])
    assert_matches_clarabel(problem, algorithm="volumetric", solver_verbose=True)
    log = capsys.readouterr().out
    assert "slack variables eliminated" in log and "again without presolve" not in log
    for constraint in problem.constraints:
        assert_in_the_dual_cone(constraint)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize(
    "make",
    [
        lambda x, u, r: minimise(cp.sum_squares(u - 3), cp.ExpCone(r, ONES, u)),
        lambda x, u, r: minimise(cp.sum(u), cp.ExpCone(r - u, ONES, u)),
        lambda x, u, r: minimise(cp.sum(u) + cp.norm(x), cp.ExpCone(r - x[0] - 5, 0 * ONES, u)),
        lambda x, u, r: minimise(x[0] - cp.sum(u), cp.PowCone3D(5 + r, ONES, u, 0.5), u <= -1),
    ],
    ids=["pushed both ways", "in two entries", "on the edge of the domain", "held away from the mean"],
)
def test_other_cones_stay(make, capsys):
    assert_matches_clarabel(build(make), algorithm="auto", duals=False, tolerance=1e-4)
    build(make).solve(solver="VOLCUT", algorithm="volumetric", max_iters=1, solver_verbose=True)
    assert "eliminated" not in capsys.readouterr().out


def test_farkas_multipliers_cover_the_cones_that_went(capsys):
    x, u, slopes = cp.Variable(), cp.Variable(ROWS), np.linspace(-1, 2, ROWS)
    cone, total = cp.ExpCone(x * slopes, ONES, u), cp.sum(u) <= ROWS / 2
    assert minimise(x, cone, total).solve(solver="VOLCUT", algorithm="volumetric", solver_verbose=True) == np.inf
    assert "eliminated" in capsys.readouterr().out
    assert_in_the_dual_cone(cone)
    of_x, of_y, of_z = cone.dual_value
    assert of_x @ slopes == pytest.approx(0, abs=1e-9) and of_z == pytest.approx(total.dual_value * ONES)
    assert of_y.sum() + total.dual_value * ROWS / 2 == pytest.approx(-1)


def test_what_cuts_cannot_prove_is_left_to_the_cones():
    """The first tangent is flat but for rounding, so it rules out every box and not the whole line."""
    x, u = cp.Variable(), cp.Variable(4000)
    problem = minimise(x, cp.ExpCone(x * np.linspace(-1, 1, u.size), np.ones(u.size), u), cp.sum(u) <= u.size / 2)
    problem.solve(solver="VOLCUT")
    assert problem.status == "infeasible"


def test_the_ray_covers_the_slacks():
    x, u, slopes = cp.Variable(), cp.Variable(ROWS), np.linspace(-1, 1, ROWS)
    problem = minimise(cp.sum(u) / ROWS - 2 * x, cp.ExpCone(x * slopes, (x + 1) * ONES, u))
    assert problem.solve(solver="VOLCUT", algorithm="volumetric") == -np.inf
    ray = problem.solver_stats.extra_stats.ray
    assert ray / ray[-1] == pytest.approx([*np.exp(slopes), 1])


def test_in_pyomo(capsys):
    """The least sum of exp(a x - b) over a = ±1 has a closed form."""
    offsets = np.random.default_rng(0).standard_normal((2, ROWS))
    m = pmo.block()
    m.x, m.u, m.cones = pmo.variable(), pmo.variable_list(), pmo.block_list()
    for sign, offset in zip(np.repeat([1, -1], ROWS).tolist(), offsets.ravel().tolist(), strict=True):
        m.u.append(pmo.variable())
        m.cones.append(pmo.conic.primal_exponential.as_domain(r=m.u[-1], x1=1, x2=sign * m.x - offset))
    m.cost = pmo.objective(sum(m.u))
    pmo.SolverFactory("volcut").solve(m, tee=True, options={"algorithm": "volumetric"})
    assert "slack variables eliminated" in capsys.readouterr().out
    assert m.cost() == pytest.approx(2 * np.sqrt(np.exp(-offsets).sum(axis=1).prod()))
