"""A problem in the form that the Newton steps take, and its equilibration."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut.methods.analytic.cones.linear import Inequalities
from volcut.methods.analytic.cones.product import ConeProduct
from volcut_oracles.arrays import Array, Matrix, column_sizes, row_sizes, scale_columns, scale_rows

_MEAN_PASSES = 3  # many would let the scales drift apart along a chain of equations
_MOST_PASSES = 12
_BALANCED = 4.0  # the factor within which the rows' and the columns' largest entries may stay
_NO_LIMIT = 1e15  # a limit beyond this stands for infinity
_DISTANT = 100.0  # an inequality this far away, beside the others, is scaled down until it is no further


@dataclass(frozen=True)
class ConicProblem:
    """Minimise ½ xᵀPx + qᵀx subject to A x + s = b, with s in the cones."""

    p: Matrix
    q: Array
    a: Matrix
    b: Array
    cones: ConeProduct

    @cached_property
    def a_transposed(self) -> Matrix:
        return self.a.T


@dataclass(frozen=True)
class Scaling:
    """Unscaled, x is `columns * x` and z is `cost * rows * z`. The objective is `cost` times its own."""

    columns: Array
    rows: Array
    cost: float


def _inverse_roots(sizes: Array) -> Array:
    return 1 / np.sqrt(np.where(sizes > 0, sizes, 1.0))


def _is_inequality(cones: ConeProduct) -> Array:
    return cones.joined(lambda cone, _: np.full(cone.size, isinstance(cone, Inequalities))) > 0


def _mean_scaling(a: Matrix, owners: Array) -> tuple[Array, Array]:
    """Toward a geometric mean of 1 in each column and in each cone's rows. Unlike Ruiz's, it undoes any units."""
    height, width = a.shape
    sizes = np.abs(a.data)
    is_counted = sizes > 0
    of_row = np.repeat(owners, np.diff(a.indptr))[is_counted]
    of_column = a.indices[is_counted]
    logs = np.log(sizes[is_counted])
    row_counts = np.maximum(np.bincount(of_row, minlength=height), 1)
    column_counts = np.maximum(np.bincount(of_column, minlength=width), 1)
    rows = np.zeros(height)
    columns = np.zeros(width)
    for _ in range(_MEAN_PASSES):
        columns = -np.bincount(of_column, logs + rows[of_row], width) / column_counts
        rows = -np.bincount(of_row, logs + columns[of_column], height) / row_counts
    return np.exp(columns), np.exp(rows[owners])


def _balancing(problem: ConicProblem, is_bound: Array) -> tuple[Array, Array]:
    """Then Ruiz's iteration. A bound says nothing of its variable's unit, and has no say."""
    owners = problem.cones.owners()
    a = sp.csr_array(scale_rows(problem.a, 1.0 - is_bound))
    columns, rows = _mean_scaling(a, owners)
    a = scale_rows(scale_columns(a, columns), rows)
    is_untied = column_sizes(a) == 0
    for _ in range(_MOST_PASSES):
        of_cones = np.zeros(len(rows))
        np.maximum.at(of_cones, owners, row_sizes(a))
        row_factors = _inverse_roots(of_cones[owners])
        column_factors = _inverse_roots(column_sizes(a))
        if np.abs(np.log(np.append(row_factors, column_factors))).max(initial=0.0) < np.log(_BALANCED) / 2:
            break
        a = scale_rows(scale_columns(a, column_factors), row_factors)
        rows *= row_factors
        columns *= column_factors
    diagonal = problem.p.diagonal()
    is_curved = is_untied & (diagonal > 0)
    if is_curved.any():
        typical = (diagonal * columns**2)[~is_untied].max(initial=0.0) or diagonal.max()
        columns[is_curved] = np.sqrt(typical / diagonal[is_curved])
    rows[is_bound] = 1 / row_sizes(scale_columns(problem.a, columns))[is_bound]
    return columns, rows


def _size_without_demands(problem: ConicProblem, columns: Array, slacks: Array) -> float:
    """With x = 0 feasible, x is about as large as the nearer limits allow, or as the objective wants."""
    slacks = slacks[slacks < _NO_LIMIT]
    sizes = [np.quantile(slacks, 0.1, method="lower")] if len(slacks) else []
    if problem.p.nnz and problem.q.any():
        sizes.append(np.abs(columns * problem.q).max() / (problem.p.diagonal() * columns**2).max())
    return float(min(sizes, default=1.0))


def equilibrated(problem: ConicProblem) -> tuple[ConicProblem, Scaling]:
    """With entries of A, b and the objective that are at most about 1."""
    is_inequality = _is_inequality(problem.cones)
    columns, rows = _balancing(problem, is_inequality & (np.diff(problem.a.indptr) == 1))

    b = rows * problem.b
    is_slack = is_inequality & (b > 0)
    size = np.abs(b[~is_slack]).max(initial=0.0) or _size_without_demands(problem, columns, b[is_slack])
    rows[is_slack] *= np.minimum(1.0, _DISTANT * size / b[is_slack])
    columns *= size
    rows /= size

    p = scale_rows(scale_columns(problem.p, columns), columns)
    q = columns * problem.q
    cost = max(np.abs(q).max(initial=0.0), np.abs(p.data).max(initial=0.0)) or 1.0
    a = sp.csr_array(scale_rows(scale_columns(problem.a, columns), rows))
    return ConicProblem(p / cost, q / cost, a, rows * problem.b, problem.cones), Scaling(columns, rows, cost)
