"""Both least moves agree with the pseudoinverse."""

import numpy as np
import pytest
import scipy.sparse as sp
import scipy.sparse.linalg

from volcut_oracles.linalg import least_moves
from volcut_oracles.linalg.least_moves import factored_least_move, least_move, least_norm


@pytest.mark.parametrize("routine", [least_move, factored_least_move])
@pytest.mark.parametrize("size", [1e-30, 1e-15, 1.0, 1e10])
def test_against_the_pseudoinverse(routine, size):
    rng = np.random.default_rng(0)
    rows, changes = rng.normal(size=(4, 9)), rng.normal(size=4)
    mobility = np.r_[0.0, 0.0, rng.uniform(0.5, 2, 7)]
    expected = mobility * (np.linalg.pinv(rows * mobility) @ changes)
    index = [0, 1, 2, 3, 0]  # a repeated row, and scales far apart, change nothing
    scales = 10.0 ** rng.integers(-8, 9, 5)
    move = routine(sp.csr_array(rows[index] * scales[:, None]), size * changes[index] * scales, mobility) / size
    assert move == pytest.approx(expected, abs=1e-5) and not move[:2].any()


def test_a_long_row_does_not_fill_the_factors(monkeypatch):
    n, rng = 600, np.random.default_rng(0)
    chain = sp.eye_array(n - 100, n) / 2 - sp.eye_array(n - 100, n, k=1) / 3
    matrix, right = sp.vstack([chain, sp.csr_array(rng.uniform(1, 2, (1, n)))], format="csr"), rng.normal(size=n)
    factors, factorise = [], scipy.sparse.linalg.splu
    monkeypatch.setattr(scipy.sparse.linalg, "splu", lambda system: factors.append(factorise(system)) or factors[-1])
    assert least_norm(matrix, right) == pytest.approx(np.linalg.lstsq(matrix.toarray().T, right)[0], abs=1e-7)
    assert factors[0].nnz < 15 * n


@pytest.mark.parametrize("most_locked", [0, np.inf])
def test_the_least_norm_with_repeated_rows(most_locked, monkeypatch):
    monkeypatch.setattr(least_moves, "_MOST_LOCKED", most_locked)
    rng = np.random.default_rng(0)
    matrix, right = rng.normal(size=(3, 5))[[0, 1, 2, 0]], rng.normal(size=5)
    assert least_moves.least_norm(matrix, right) == pytest.approx(right @ np.linalg.pinv(matrix))
