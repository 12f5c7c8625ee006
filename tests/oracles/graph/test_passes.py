"""Tall data is not copied, stays sparse if it is, and is read once in each direction of a call."""

import pickle
import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import volcut
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.graph import kernels
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.arrays import by_rows, distinct, is_finite, positions_in

ROWS, N = 10_000, 20
RNG = np.random.default_rng(0)
DENSE = RNG.standard_normal((ROWS, N))
SPARSE = sp.csc_array(DENSE * (RNG.random(DENSE.shape) < 0.15))
TARGET = RNG.standard_normal(ROWS)
WEIGHTS = RNG.random(ROWS)
tables = pytest.mark.parametrize("data", [DENSE, SPARSE], ids=["dense", "sparse"])


def _above(data, x):
    inner = cp.exp(x / 10)
    return cp.sum_squares(cp.pos(abs(data) @ inner - 1)) + cp.log_sum_exp(abs(data) @ inner) + cp.sum(inner)


LOSSES = {
    "quantile": lambda data, x: cp.mean(cp.maximum(0.9 * (TARGET - data @ x), -0.1 * (TARGET - data @ x))),
    "three nodes": lambda data, x: (
        cp.norm1(data @ x - 1) + cp.max(data @ x) + cp.sum(cp.logistic(cp.multiply(WEIGHTS, data @ x)))
    ),
    "poisson": lambda data, x: cp.mean(cp.exp(data @ x) - cp.multiply(WEIGHTS, data @ x)),
    "differences": lambda data, x: cp.sum(cp.huber(cp.diff(data @ x))) + cp.norm1(data @ x),
    "above a node": _above,
}


@tables
@pytest.mark.parametrize("name", LOSSES)
def test_a_call_takes_one_product_each_way(name, data, monkeypatch):
    x = cp.Variable(N)
    loss = LOSSES[name](data, x)
    model = CvxpyTranslator(cp.Problem(cp.Minimize(loss))).model
    program = pickle.loads(pickle.dumps(Program(model, runners_up=False)))
    passes = []
    product, pull = kernels.Core.product, kernels.Core.pull
    monkeypatch.setattr(kernels.Core, "product", lambda c, v: passes.append("f") or product(c, v))
    monkeypatch.setattr(kernels.Core, "pull", lambda c, w: passes.append("b") or pull(c, w))
    point, step = 0.1 * np.random.default_rng(1).standard_normal((2, N))
    answer = program.query(np.r_[point, 0.0], 1)
    assert passes == ["f", "b"]
    values = []
    for x.value in (point, point + 1e-7 * step, point - 1e-7 * step):
        values.append(loss.value)
    assert answer.value == pytest.approx(values[0], rel=1e-12)
    assert answer.gradient[:N] @ step == pytest.approx((values[1] - values[2]) / 2e-7, rel=1e-5)


def test_dense_data_is_not_copied():
    data = np.random.default_rng(0).standard_normal((40_000, 50))
    w = cp.Variable((50, 2))
    loss = cp.sum(cp.logistic(data @ w[:, 0])) + cp.sum(cp.multiply(data[:, :2], data @ w))
    tracemalloc.start()
    try:
        Program(CvxpyTranslator(cp.Problem(cp.Minimize(loss))).model)
        peak = tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()
    assert peak < 0.5 * data.nbytes


def test_the_rows_of_a_sparse_table_stay_sparse():
    x = cp.Variable(N)
    program = Program(CvxpyTranslator(cp.Problem(cp.Minimize(0), [SPARSE @ x >= -1])).model)
    (kernel,) = program.blocks[0].linear.kernels
    rows = program.tape(program.start).pullback(program.blocks[0].linear, sp.eye_array(ROWS, format="csr"))
    assert sp.issparse(kernel.core.matrix) and sp.issparse(rows) and abs(rows - SPARSE).max() == 0


def _limits(x):
    return cp.Problem(cp.Maximize(cp.sum(x)), [SPARSE @ x <= 1 + WEIGHTS])


def _slacks(x):
    excess = cp.Variable(ROWS, nonneg=True)
    return cp.Problem(cp.Minimize(cp.mean(excess) + cp.sum_squares(x - 1)), [excess >= SPARSE @ x - TARGET])


def _from_the_right(x):
    return cp.Problem(cp.Minimize(cp.norm_inf(x @ SPARSE.T + cp.sum(x) - TARGET)))


@pytest.mark.parametrize("method", ["VOLCUT", "VOLCUT_ANALYTIC"])
@pytest.mark.parametrize("build", [_limits, _slacks, _from_the_right])
def test_models_on_a_sparse_table_agree_with_clarabel(build, method):
    problem = build(cp.Variable(N))
    expected = problem.solve(solver="CLARABEL")
    assert problem.solve(solver=method, warm_start=False) == pytest.approx(expected, rel=1e-5)
    assert problem.status == cp.OPTIMAL


def test_a_sparse_table_with_nearly_collinear_columns():
    x = cp.Variable(N + 1)
    data = sp.hstack([SPARSE, SPARSE[:, [0]] + 1e-5 * sp.csc_array(WEIGHTS[:, None])])
    problem = cp.Problem(cp.Minimize(cp.sum(cp.huber(data @ x - TARGET))))
    expected = problem.solve(solver="CLARABEL")
    assert problem.solve(solver="VOLCUT", warm_start=False) == pytest.approx(expected, rel=1e-6)


@tables
def test_a_change_in_place_is_seen(data):
    x, weight = cp.Variable(N), cp.Parameter(nonneg=True, value=1.0)
    table = cp.Constant(data.copy())
    problem = cp.Problem(cp.Minimize(cp.sum_squares(table @ x - TARGET) + weight * cp.sum_squares(x)))
    problem.solve(solver="VOLCUT")
    before = x.value
    (table.value.data if sp.issparse(data) else table.value)[:] *= -1
    problem.solve(solver="VOLCUT")
    assert x.value == pytest.approx(-before, abs=1e-4)


@pytest.mark.parametrize("bad", [np.nan, np.inf])
@tables
def test_bad_data_is_refused(data, bad):
    table = cp.Constant(data.copy())
    (table.value.data if sp.issparse(data) else table.value)[-1] = bad
    with pytest.raises(volcut.ModelError, match="Replace or drop it"):
        CvxpyTranslator(cp.Problem(cp.Minimize(cp.norm1(table @ cp.Variable(N)))))


@pytest.mark.parametrize("form", [sp.csc_array, sp.csr_matrix, sp.coo_array])
def test_a_table_is_stored_by_rows(form):
    rng = np.random.default_rng(0)
    data = rng.random((60_000, 12)) * (rng.random((60_000, 12)) < np.linspace(0, 0.6, 12))
    data[10_000:35_000] = 0
    rows = by_rows(form(data))
    assert rows.format == "csr" and rows.has_canonical_format and np.array_equal(rows.toarray(), data)


@pytest.mark.parametrize("indices", [np.arange(5, 3000), RNG.integers(0, 9000, 3000), RNG.integers(0, 10**6, 3000)])
def test_shortcuts_for_long_indices_agree_with_numpy(indices):
    ordered, positions = np.unique(indices, return_inverse=True)
    assert np.array_equal(distinct(indices), ordered) and np.array_equal(positions_in(ordered, indices), positions)


def test_huge_numbers_are_finite():
    assert is_finite(np.full(5, 1e308)) and not is_finite(np.array([1.0, np.nan])[::-1])
