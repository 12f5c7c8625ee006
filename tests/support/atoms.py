"""One expression for each native rule, in a variable X of shape (3, 4) whose entries are near 1."""

import cvxpy as cp
import numpy as np
import scipy.sparse as sp

_rng = np.random.default_rng(0)
A, B = _rng.standard_normal((5, 3)), _rng.standard_normal((4, 2))
TALL = _rng.standard_normal((1500, 3))
P = A.T @ A


def _definite(X):
    return X[:, :3] + X[:, :3].T + 4 * np.eye(3)


def _cube(X):
    return cp.reshape(X, (2, 3, 2), order="C")


AFFINE = {
    "index": lambda X: X[1:, ::2],
    "fancy_index": lambda X: X[[0, 2, 2], [1, 1, 3]],
    "mask": lambda X: X[np.arange(12).reshape(3, 4) % 3 == 0],
    "reshape_f": lambda X: cp.reshape(X, (2, 6), order="F"),
    "transpose": lambda X: cp.transpose(_cube(X), (2, 0, 1)),
    "left_product": lambda X: A @ X,
    "right_product": lambda X: X @ B,
    "vector_products": lambda X: A[0] @ X @ B[:, 0],
    "sparse_product": lambda X: sp.csc_array(A * (A > 0)) @ X @ sp.csr_array(B),
    "batched_product": lambda X: A @ _cube(X) @ np.arange(8.0).reshape(2, 2, 2),
    "tall_product": lambda X: TALL @ X[:, 0] + X[0, 1],
    "tall_matrix_product": lambda X: TALL @ X - X[0],
    "tall_from_right": lambda X: X.T @ TALL.T,
    "tall_nested": lambda X: TALL.T @ cp.multiply(TALL[:, 0], TALL @ X[:, 0] + 1),
    "tall_sliced": lambda X: cp.hstack([(TALL @ X[:, 0])[::-1], (TALL @ X[:, 1])[:7], (TALL @ X)[3]]),
    "tall_summed": lambda X: cp.sum(TALL @ X, axis=1) + cp.sum(TALL @ X[:, 0]),
    "multiply": lambda X: cp.multiply(X, B[:, 0]) / A[:3, :1],
    "sparse_multiply": lambda X: cp.multiply(sp.csr_array(np.eye(3, 4)), X),
    "sum_axes": lambda X: cp.sum(_cube(X), axis=(0, 2), keepdims=True),
    "stacks": lambda X: cp.vstack([cp.hstack([X, A[:3]]), np.ones((1, 7))]),
    "concatenate": lambda X: cp.concatenate([_cube(X), 2 * _cube(X)], axis=2),
    "diag": lambda X: cp.diag(X[0], 1) + cp.sum(cp.diag(X[:, :3], -1)),
    "trace": lambda X: cp.trace(X[:, 1:]),
    "upper_tri": lambda X: cp.upper_tri(X[:, :3]),
    "cumsum": lambda X: cp.cumsum(X, axis=1) + cp.sum(cp.diff(X, axis=0)),
    "kron": lambda X: cp.kron(A[:2], X) + cp.kron(X, A[:2]),
    "convolve": lambda X: cp.convolve(A[0], X[0]),
    "einsum": lambda X: cp.einsum("ij,jk->ki", A, X),
    "partial_trace": lambda X: cp.partial_trace(cp.vstack([X, X[:1]]), [2, 2]),
}

NONLINEAR = {
    "abs": lambda X: cp.abs(X - 1),
    "pos": lambda X: cp.pos(X - 1) + cp.neg(A[:3] @ X),
    "maximum": lambda X: cp.maximum(X, X[0], 1.1),
    "minimum": lambda X: cp.minimum(X[:, :1], 2 - X),
    "square": lambda X: cp.square(X - 1),
    "fourth_power": lambda X: (X - 1) ** 4,
    "cube": lambda X: X**3,
    "power": lambda X: cp.power(X, 1.7, approx=False),
    "sqrt": lambda X: cp.sqrt(X),
    "root": lambda X: X**0.3,
    "inv_pos": lambda X: cp.inv_pos(X) + X**-2.5,
    "exp": lambda X: cp.exp(X),
    "xexp": lambda X: cp.xexp(cp.abs(X)),
    "log": lambda X: cp.log(X) + cp.log1p(X),
    "logistic": lambda X: cp.logistic(4 * (X - 1)),
    "huber": lambda X: cp.huber(X - 1, 0.2),
    "entr": lambda X: cp.entr(X),
    "rel_entr": lambda X: cp.rel_entr(X, X[::-1]),
    "kl_div": lambda X: cp.kl_div(X[0, 0], X),
    "norm1": lambda X: cp.norm1(X - 1, axis=0),
    "norm2": lambda X: cp.norm(X - 1, 2, axis=1, keepdims=True),
    "frobenius": lambda X: cp.norm(X - 1, "fro"),
    "norm_inf": lambda X: cp.norm_inf(X - 1, axis=1),
    "pnorm": lambda X: cp.pnorm(X - 1, 3),
    "concave_pnorm": lambda X: cp.pnorm(X, 0.5) + cp.harmonic_mean(X[0]),
    "max": lambda X: cp.max(_cube(X), axis=(0, 2)),
    "min": lambda X: cp.min(X, axis=0, keepdims=True),
    "sum_largest": lambda X: cp.sum_largest(X, 2.5, axis=1) + cp.sum_largest(X, 12),
    "sum_smallest": lambda X: cp.sum_smallest(X, 5),
    "dotsort": lambda X: cp.dotsort(X, [3, -1, 2]),
    "log_sum_exp": lambda X: cp.log_sum_exp(_cube(X), axis=1),
    "geo_mean": lambda X: cp.geo_mean(X[0], [1, 0, 2, 5]) + cp.geo_mean(X, axis=0),
    "geo_mean_matrix": lambda X: cp.geo_mean(X[:2, :2], [1, 2, 3, 2]),
    "sum_squares": lambda X: cp.sum_squares(X - 1, axis=0),
    "quad_form": lambda X: cp.quad_form(X[:, 0], P) + cp.quad_form(X[:, 1], sp.eye_array(3).tocsc()),
    "concave_quad_form": lambda X: cp.quad_form(X[:, 0], -P),
    "quad_over_lin": lambda X: cp.quad_over_lin(X - 1, X[0, 0], axis=1),
    "matrix_frac": lambda X: cp.matrix_frac(X[:, 2:], _definite(X)),
    "lambda_max": lambda X: cp.lambda_max(_definite(X)),
    "lambda_min": lambda X: cp.lambda_min(_definite(X)),
    "lambda_sum_largest": lambda X: cp.lambda_sum_largest(_definite(X), 1.5),
    "sigma_max": lambda X: cp.sigma_max(X - 1),
    "nuclear": lambda X: cp.normNuc(X.T - 1),
    "log_det": lambda X: cp.log_det(_definite(X)),
    "tr_inv": lambda X: cp.tr_inv(_definite(X)),
    "von_neumann_entr": lambda X: cp.von_neumann_entr(cp.symmetric_wrap(_definite(X))),
    "nested": lambda X: cp.exp(cp.norm(cp.maximum(cp.square(X - 1), cp.abs(X[0] - 1)), axis=0)),
    "concave_nested": lambda X: cp.log(cp.sqrt(X) + cp.min(X)),
    "cube_of_convex": lambda X: (cp.abs(X) + 0.1) ** 3,
    "tall_rows": lambda X: cp.square(cp.norm(TALL @ X + 1, axis=1)) + cp.abs(TALL @ X[:, 0]),
}
