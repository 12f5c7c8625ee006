"""The invariants that Anstreicher's paper proves."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volcut
from support.checks import assert_matches_clarabel
from support.functions import ball
from support.models import ORDINARY
from volcut.methods.volumetric.barrier import Ellipsoid
from volcut.methods.volumetric.textbook import EPSILON, Polytope


@given(st.integers(0, 1000))
def test_the_hessian_lies_between_q_and_3q(seed):
    rng = np.random.default_rng(seed)
    A, slacks, h = rng.standard_normal((12, 3)), rng.uniform(0.5, 2, 12), 1e-4

    def barrier(x):
        return Ellipsoid(A, slacks + A @ x).barrier

    steps = h * np.eye(3)
    H = np.array([[barrier(a + b) - barrier(a - b) - barrier(b - a) + barrier(-a - b) for a in steps] for b in steps])
    H /= 4 * h * h
    scaled, sigma = A / slacks[:, None], Ellipsoid(A, slacks).leverages
    Q = scaled.T @ (sigma[:, None] * scaled)
    assert barrier(np.zeros(3)) == pytest.approx(np.linalg.slogdet(scaled.T @ scaled)[1] / 2)
    assert [(barrier(a) - barrier(-a)) / (2 * h) for a in steps] == pytest.approx(-scaled.T @ sigma, abs=1e-5)
    assert np.linalg.eigvalsh(H - Q).min() >= -1e-5 and np.linalg.eigvalsh(3 * Q - H).min() >= -1e-5


@pytest.mark.parametrize("n", [2, 5, 10])
def test_the_barrier_rises_with_a_cut_and_hardly_falls_with_a_deletion(n):
    polytope, target, deletions = Polytope(n), np.random.default_rng(n).uniform(-0.9, 0.9, n), 0
    while np.linalg.norm(polytope.x - target) > 1e-6:
        before, leverages = polytope.ellipsoid.barrier, polytope.ellipsoid.leverages
        if leverages.min() >= EPSILON:
            assert polytope.add(target - polytope.x)
            assert polytope.ellipsoid.barrier - before >= 0.0340
        else:
            deletions += 1
            assert polytope.delete(leverages.argmin())
            assert before - polytope.ellipsoid.barrier <= 0.0326
        assert len(polytope.slacks) <= 25 * n + 1
        assert (polytope.slacks + polytope.normals @ (target - polytope.x) >= 0).all()
    assert deletions


def test_find_point_keeps_the_row_bound():
    result = volcut.find_point(ball(np.full(6, 0.3), 1e-5), 6, algorithm="volumetric", textbook=True)
    assert result.status == "feasible" and 12 < result.max_cuts_held <= 151


@pytest.mark.parametrize("name", ["linear_program", "markowitz", "lyapunov", "analytic_centre", "covariance_selection"])
def test_textbook_forms_solve_models(name, algorithm):
    assert_matches_clarabel(
        ORDINARY[name](np.random.default_rng(0)), duals=False, algorithm=algorithm, textbook=True, tol=1e-6
    )
