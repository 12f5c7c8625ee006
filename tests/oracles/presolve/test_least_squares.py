"""The small triangle has the norm of the tall expression, as CVXPY evaluates it."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import volcut  # noqa: F401
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.presolve import least_squares

ROWS, N = 12_000, 12
RNG = np.random.default_rng(0)
DATA = RNG.standard_normal((ROWS, N)) * np.logspace(-4, 6, N)
TRUTH = RNG.standard_normal(N) / np.logspace(-4, 6, N)
NOISE = RNG.standard_normal(ROWS)
TARGET = DATA @ TRUTH + NOISE
WEIGHTS = RNG.random(ROWS)
SPARSE = sp.csc_array(DATA * (RNG.random(DATA.shape) < 0.25))
THIN = sp.csc_array(DATA * (RNG.random(DATA.shape) < 0.05))
OTHER = RNG.standard_normal((ROWS, 3))

BY_GRAM = {
    "plain": lambda x: DATA @ x - TARGET,
    "no offset": lambda x: DATA @ x,
    "scaled": lambda x: TARGET - 3 * (DATA @ x),
    "weighted": lambda x: cp.multiply(WEIGHTS, DATA @ x - TARGET),
    "intercept": lambda x: DATA[:, 1:] @ x[1:] + x[0] - TARGET,
    "two tables": lambda x: DATA[:, 3:] @ x[3:] - cp.multiply(WEIGHTS, OTHER @ x[:3]) - TARGET,
    "mixed variables": lambda x: DATA @ (cp.cumsum(x[::-1]) + TRUTH) - TARGET,
    "fewer variables": lambda x: DATA @ cp.hstack([x[:10], x[:2]]) - TARGET,
    "column of zeros": lambda x: (DATA * (np.arange(N) != 2)) @ x - TARGET,
    "sparse": lambda x: SPARSE @ x - TARGET,
    "sparse and weighted": lambda x: cp.multiply(WEIGHTS, SPARSE[:, 1:] @ x[1:] + x[0] - TARGET),
    "very sparse": lambda x: THIN @ x - TARGET,
}
BY_QR = {
    "exact fit": lambda x: DATA @ x - DATA @ TRUTH,
    "repeated column": lambda x: np.c_[DATA[:, 1:], DATA[:, 1]] @ x - TARGET,
    "nearly collinear": lambda x: np.c_[DATA[:, :-1], DATA[:, -2] + 1e-2 * NOISE[::-1]] @ x - TARGET,
    "sparse and collinear": lambda x: sp.hstack([SPARSE[:, 1:], SPARSE[:, [1]]]) @ x - TARGET,
    "weighted twice": lambda x: cp.multiply(WEIGHTS, DATA @ x) + cp.multiply(2 * WEIGHTS, DATA @ x[::-1]),
    "huge": lambda x: (1e110 * DATA) @ x - TARGET,
    "stacked": lambda x: cp.hstack([DATA @ x - TARGET, x]),
    "matrix variable": lambda x: DATA[:, :4] @ cp.reshape(x, (4, 3), order="C") - OTHER,
}


@pytest.mark.parametrize("name", [*BY_GRAM, *BY_QR])
def test_the_norm_is_kept(name, monkeypatch):
    x = cp.Variable(N)
    residual = (BY_GRAM | BY_QR)[name](x)
    model = CvxpyTranslator(cp.Problem(cp.Minimize(cp.sum_squares(residual)))).model
    factored = []
    by_qr = least_squares._by_qr
    monkeypatch.setattr(least_squares, "_by_qr", lambda rows, clock: factored.append(rows) or by_qr(rows, clock))
    (small,) = least_squares.compress_norms(model, None).model.nodes[0].args
    assert small.size <= N + 1 and bool(factored) == (name in BY_QR)
    for x.value in (np.zeros(N), 1.001 * TRUTH, np.linspace(-1, 1, N)):
        assert np.linalg.norm(small.at(x.value)) == pytest.approx(np.linalg.norm(residual.value), rel=1e-10)


@pytest.mark.parametrize("noise", [1.0, 1e-2, 1e-4, 1e-7])
def test_a_small_residual_keeps_its_digits(noise):
    x = cp.Variable(N)
    target = DATA @ TRUTH + noise * NOISE
    model = CvxpyTranslator(cp.Problem(cp.Minimize(cp.norm(DATA @ x - target)))).model
    (small,) = least_squares.compress_norms(model, None).model.nodes[0].args
    assert np.linalg.norm(small.at(TRUTH)) == pytest.approx(noise * np.linalg.norm(NOISE), rel=1e-7)


@pytest.mark.parametrize("data", [DATA, SPARSE], ids=["dense", "sparse"])
def test_a_fit_agrees_with_lapack(data):
    x = cp.Variable(N)
    data = data / np.logspace(-4, 6, N)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(data @ x - TARGET)))
    problem.solve(solver="VOLCUT")
    least = np.linalg.lstsq(data.toarray() if sp.issparse(data) else data, TARGET)[1][0]
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(least, rel=1e-7)
