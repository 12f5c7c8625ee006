"""The analytic centre method: the paper's steps, `find_matrix`, and semidefinite programs."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

import volcut
from support.checks import assert_matches_clarabel
from support.models import maximise, minimise, symmetric
from volcut.methods.analytic.selection import select_cuts
from volcut.methods.analytic.textbook import ETA, WorkingSet, matrix_barrier, restoring_weights
from volcut_oracles.support.arrays import smat, svec


def spectral_ball(order, radius, seed=0):
    """Central cuts from every eigenvalue that is too far from the centre's, the furthest first."""
    rng = np.random.default_rng(seed)
    basis = np.linalg.qr(rng.standard_normal((order, order)))[0]
    centre = (basis * rng.uniform(0.1, 0.9, order)) @ basis.T

    def separate(Y):
        assert np.linalg.eigvalsh(Y).min() >= -1e-5 and np.linalg.eigvalsh(Y).max() <= 1 + 1e-5
        values, vectors = np.linalg.eigh(Y - centre)
        far = [k for k in np.argsort(-np.abs(values)) if abs(values[k]) > radius]
        cuts = np.array([np.sign(values[k]) * np.outer(vectors[:, k], vectors[:, k]) for k in far])
        return (cuts, (cuts * Y).sum(axis=(1, 2))) if far else None

    return separate


@pytest.mark.parametrize("textbook", [False, True])
def test_ten_cuts_a_call_need_a_third_of_the_calls_of_one(textbook):
    separate = spectral_ball(10, 0.01)
    one, ten = (volcut.find_matrix(separate, 10, max_cuts=cuts, textbook=textbook) for cuts in (1, 10))
    assert one.status == ten.status == "feasible" and separate(one.x) is None and separate(ten.x) is None
    assert 3 * ten.oracle_calls <= one.oracle_calls


@pytest.mark.parametrize("textbook", [False, True])
def test_find_matrix_by_each_method(algorithm, textbook):
    separate = spectral_ball(3, 0.02)
    result = volcut.find_matrix(separate, 3, algorithm=algorithm, textbook=textbook)
    assert result.status == "feasible" and separate(result.x) is None


@pytest.mark.parametrize("textbook", [False, True])
def test_find_matrix_gives_up_on_a_point(textbook):
    assert volcut.find_matrix(spectral_ball(2, 1e-14), 2, textbook=textbook).status == "too_small"


def test_the_matrix_barrier_against_finite_differences():
    def barrier(y):
        return -np.linalg.slogdet(smat(y))[1] - np.linalg.slogdet(np.eye(3) - smat(y))[1]

    y, steps = svec(np.eye(3) / 2 + 0.05 * symmetric(np.random.default_rng(0), 3)), 1e-6 * np.eye(6)
    gradient, root = matrix_barrier(y)
    assert gradient == pytest.approx([(barrier(y + h) - barrier(y - h)) / 2e-6 for h in steps], abs=1e-6)
    differences = np.array([(matrix_barrier(y + h)[0] - matrix_barrier(y - h)[0]) / 2e-6 for h in steps])
    assert root.T @ root == pytest.approx(differences, abs=1e-5)


@given(st.integers(1, 8), st.integers(0, 1000))
def test_the_restoration_problem(p, seed):
    factor = np.random.default_rng(seed).standard_normal((12, p))
    gram = factor.T @ factor
    omega = restoring_weights(gram)
    assert 2 * p * gram @ omega == pytest.approx(1 / omega, rel=1e-5)
    assert omega @ gram @ omega == pytest.approx(0.5, rel=1e-5)


def test_selection_drops_cuts_that_repeat():
    cuts = np.r_[np.ones((8, 1)) * np.eye(6)[0], np.eye(6)[1:]]
    chosen = select_cuts(cuts @ cuts.T, tau=2)
    gram = cuts[chosen] @ cuts[chosen].T
    assert list(chosen) == [0, 1, 8, 9, 10, 11, 12]
    assert np.linalg.eigvalsh(gram)[-1] <= 2 * np.trace(gram) / len(gram)


def test_each_step_stays_inside_and_ends_centred():
    working, separate = WorkingSet(svec(np.eye(4) / 2), matrix_barrier, 8), spectral_ball(4, 1e-3)
    while cuts := separate(smat(working.y)):
        working.restore(svec(cuts[0]), tau=5)
        values = np.linalg.eigvalsh(smat(working.y))
        assert working.slacks.min() > 0 and values.min() > 0 and values.max() < 1
        assert working.recentre() and working.decrement <= ETA < 1 - np.sqrt(3) / 2


def test_opposite_cuts_are_not_taken_together():
    working = WorkingSet(svec(np.eye(2) / 2), matrix_barrier, 4)
    assert list(working.restore(np.array([[1.0, 0, 0], [-1, 0, 0]]), tau=5)) == [0]


def test_a_large_matrix_variable():
    X = cp.Variable((18, 18), PSD=True)
    problem = maximise(cp.trace(symmetric(np.random.default_rng(0), 18) @ X), cp.diag(X) == 1, X[0, 1] >= 0.5)
    assert_matches_clarabel(problem)
    assert problem.solver_stats.extra_stats.algorithm == "analytic"


def test_several_blocks_with_an_unbounded_set_of_optima():
    rng = np.random.default_rng(0)
    P, gain, spare = cp.Variable((8, 8), symmetric=True), cp.Variable(), cp.Variable((3, 3), symmetric=True)
    A, B, C = (rng.standard_normal((8, 8)) - 4 * np.eye(8), rng.standard_normal((8, 2)), rng.standard_normal((2, 8)))
    bounded_real = cp.bmat([[A.T @ P + P @ A + C.T @ C, P @ B], [B.T @ P, -gain * np.eye(2)]])
    assert_matches_clarabel(minimise(gain, bounded_real << 0, P >> 0, spare >> P[:3, :3]), algorithm="analytic")


def test_a_block_too_large_to_keep_is_cut():
    rng, x = np.random.default_rng(0), cp.Variable(2)
    first, second = symmetric(rng, 90), symmetric(rng, 90)
    inequality = np.eye(90) + x[0] * first + x[1] * second >> 0
    problem = maximise(x[0], inequality, x[1] == 0.1 * x[0])
    value = problem.solve(solver="VOLCUT_ANALYTIC")
    assert value == pytest.approx(-1 / np.linalg.eigvalsh(first + 0.1 * second)[0], abs=1e-7)
    assert np.trace(inequality.dual_value) == pytest.approx(value, rel=1e-4)


def test_a_matrix_past_the_size_limit():
    X = cp.Variable((200_000, 200_000), PSD=True)
    with pytest.raises(cp.SolverError, match="GB of memory"):
        minimise(cp.sum(X), cp.diag(X) == 1).solve(solver="VOLCUT")
