"""Values, duals and statuses of CVXPY models, by every method."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from support.atoms import NONLINEAR
from support.checks import assert_matches_clarabel, clarabel
from support.models import HARD, ORDINARY, maximise, minimise, random_model
from volcut.options import ALGORITHMS

pytestmark = pytest.mark.filterwarnings("ignore::UserWarning", "ignore:Reading from a sparse")


@pytest.mark.parametrize("name", ORDINARY)
def test_ordinary_model(name, algorithm):
    assert_matches_clarabel(ORDINARY[name](np.random.default_rng(0)), algorithm=algorithm)


@pytest.mark.parametrize("name", [name for name in NONLINEAR if name != "tall_rows"])
def test_each_atom_in_a_model(name, algorithm):
    X = cp.Variable((3, 4))
    terms = NONLINEAR[name](X)
    pull = cp.sum(cp.multiply(np.random.default_rng(0).standard_normal((3, 4)), X))
    objective = pull + cp.sum(terms if terms.is_convex() else -terms)
    assert_matches_clarabel(minimise(objective, X >= 0.1, X <= 3), duals=False, algorithm=algorithm, tol=1e-7)


@pytest.mark.parametrize("name", HARD)
def test_hard_model(name, algorithm):
    build, optimum = HARD[name]
    problem = build()
    problem.solve(solver="VOLCUT", algorithm=algorithm)
    result = problem.solver_stats.extra_stats
    assert problem.status == (optimum if isinstance(optimum, str) else "optimal"), result
    if problem.status == "optimal":
        assert problem.value == pytest.approx(optimum, rel=1e-6, abs=1e-6)
        sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
        assert result.lower_bound <= sign * optimum + 1e-9 * max(1, abs(optimum))


@pytest.mark.parametrize("method", ALGORITHMS)
@given(st.integers(0, 10**6))
def test_random_model(method, seed):
    assert_matches_clarabel(random_model(np.random.default_rng(seed)), algorithm=method)


def test_a_linear_program_ends_at_its_vertex(algorithm):
    x = cp.Variable(2)
    rows = [2 * x[0] + x[1] <= 3, x[0] + 2 * x[1] <= 3]
    maximise(4 * x[0] + 5 * x[1], *rows).solve(solver="VOLCUT", algorithm=algorithm)
    assert x.value == pytest.approx([1, 1], abs=1e-13)
    assert [row.dual_value for row in rows] == pytest.approx([1, 2], abs=1e-13)


def test_a_small_objective_still_gives_an_accurate_point(algorithm):
    x = cp.Variable(3)
    minimise(1e-5 * cp.sum_squares(x - [1, 2, 3]), cp.sum(x) <= 3).solve(solver="VOLCUT", algorithm=algorithm)
    assert x.value == pytest.approx([0, 1, 2], abs=1e-3)


def test_farkas_multipliers(algorithm):
    rng = np.random.default_rng(0)
    x, A, E = cp.Variable(4), rng.standard_normal((30, 4)), rng.standard_normal((1, 4))
    rows, equality = A @ x <= -1, E @ x == 2
    problem = minimise(cp.norm(x), rows, equality)
    assert problem.solve(solver="VOLCUT", algorithm=algorithm) == np.inf
    y, v = rows.dual_value, equality.dual_value
    assert y.min() >= 0
    assert A.T @ y + E.T @ v == pytest.approx(np.zeros(4), abs=1e-8)
    assert -y.sum() + 2 * v[0] == pytest.approx(-1)


def test_the_ray_of_an_unbounded_model(algorithm):
    x = cp.Variable(3)
    problem = maximise(x[0], cp.norm(x[:2]) <= x[2], x[1] == x[0] + 1)
    assert problem.solve(solver="VOLCUT", algorithm=algorithm) == np.inf
    ray = problem.solver_stats.extra_stats.ray
    assert x.value is None
    assert ray[0] > 0 and ray[1] == pytest.approx(ray[0]) and np.linalg.norm(ray[:2]) <= ray[2] + 1e-9


@pytest.mark.parametrize(
    "convert",
    [
        np.float32,
        np.int64,
        np.asfortranarray,
        sp.csr_matrix,
        sp.coo_array,
        sp.csc_array,
        lambda A: np.repeat(A, 2, 0)[::2],
    ],
)
def test_the_type_of_the_data_does_not_matter(convert):
    rng = np.random.default_rng(0)
    A, b = rng.integers(-3, 4, (2000, 3)).astype(float), rng.integers(-9, 9, 2000)
    x = cp.Variable(3)
    minimise(cp.sum_squares(convert(A) @ x - b.tolist())).solve(solver="VOLCUT")
    assert x.value == pytest.approx(np.linalg.lstsq(A, b)[0], abs=1e-5)


def test_complex_and_hermitian_variables(algorithm):
    z, H = cp.Variable(2, complex=True), cp.Variable((2, 2), hermitian=True)
    C = np.array([[1, 2 + 1j], [2 - 1j, -1]])
    inequality = H >> 0
    problem = minimise(cp.real(cp.trace(C @ H)) + cp.norm(z - [1j, 2]), inequality, cp.trace(H) == 1, cp.sum(z) == 1j)
    assert problem.solve(solver="VOLCUT", algorithm=algorithm) == pytest.approx(np.sqrt(2) - np.sqrt(6), abs=1e-6)
    assert z.value == pytest.approx([1j - 1, 1], abs=1e-4)
    assert inequality.dual_value == pytest.approx(C + np.sqrt(6) * np.eye(2), abs=1e-4)


def test_parameters():
    x, target, cap = cp.Variable(2), cp.Parameter(2), cp.Parameter(nonneg=True)
    y = cp.Variable(bounds=[0, cap])
    problem = minimise(cp.sum_squares(x - target) - cap * cap * y)
    for value in (1.0, 2.0):
        target.value, cap.value = np.array([value, -value]), value
        assert problem.solve(solver="VOLCUT") == pytest.approx(-(value**3))
        assert x.value == pytest.approx(target.value, abs=1e-4)


def test_geometric_program(algorithm):
    h, w, d = (cp.Variable(pos=True) for _ in range(3))
    wall = cp.Parameter(pos=True, value=100.0)
    problem = maximise(h * w * d, 2 * (h * w + h * d) <= wall, w * d <= 10, h / w >= 0.5, h / w <= 2, d / w <= 2)
    for wall.value in (100.0, 50.0):
        assert_matches_clarabel(problem, duals=False, gp=True, algorithm=algorithm)


def test_quasiconvex_program():
    x, y = cp.Variable(), cp.Variable(pos=True)
    problem = minimise(-cp.sqrt(x) / y, cp.exp(x) <= y)
    assert problem.solve(solver="VOLCUT", qcp=True) == pytest.approx(-np.sqrt(0.5 / np.e), abs=1e-5)


def test_partial_optimisation_and_quadrature_cones():
    from cvxpy.transforms.partial_optimize import partial_optimize

    x, t, z = cp.Variable(), cp.Variable(), cp.Variable()
    inner = partial_optimize(minimise(t, t >= x, t >= -x), opt_vars=[t], solver="CLARABEL")
    problem = minimise(inner + z, cp.RelEntrConeQuad(x, cp.Constant(1.0), z, 2, 2))
    assert problem.solve(solver="VOLCUT") == pytest.approx(clarabel(problem).value, abs=1e-6)


def test_a_long_cumulative_sum():
    x = cp.Variable()
    assert minimise(cp.norm_inf(cp.cumsum(x * np.ones(600))[-2:] - 1199)).solve(solver="VOLCUT") == pytest.approx(
        1199 / 1199
    )
