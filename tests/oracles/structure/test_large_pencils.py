"""Eigenvector cuts of a large matrix in which few entries vary need no dense vvᵀ for each cut."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

from support.models import maximise
from volcut_oracles import CvxpyOracle

ORDER = 400
MATRIX_BYTES = 8 * ORDER**2
MOST_MATRICES = 40  # a dense normal for each cut would take ORDER of them


@pytest.fixture
def peak_matrices():
    tracemalloc.start()
    yield lambda: tracemalloc.get_traced_memory()[1] / MATRIX_BYTES
    tracemalloc.stop()


def test_each_negative_eigenvalue_gives_its_cut(peak_matrices):
    x = cp.Variable(ORDER)
    floors = np.linspace(1, 2, ORDER)
    cuts = CvxpyOracle([cp.diag(x - floors) >> 0]).separate({x: np.zeros(ORDER)}, max_cuts=ORDER)
    assert peak_matrices() < MOST_MATRICES
    rows = np.array([cut.coefficients[x] / -cut.bound for cut in cuts])
    assert rows[np.argsort(rows.argmin(axis=1))] == pytest.approx(-np.diag(1 / floors))


def test_a_solve_with_its_dual(algorithm, peak_matrices):
    x = cp.Variable(2)
    angles = 2 * np.pi * np.arange(ORDER) / ORDER
    pencil = sp.eye_array(ORDER) - cp.diag(np.c_[np.cos(angles), np.sin(angles)] @ x) >> 0
    assert maximise(x[0], pencil).solve(solver="VOLCUT", algorithm=algorithm, tol=1e-7) == pytest.approx(1)
    assert peak_matrices() < MOST_MATRICES
    assert np.diag(pencil.dual_value) == pytest.approx(np.eye(ORDER)[0], abs=1e-2)
    assert np.trace(pencil.dual_value) == pytest.approx(1)
