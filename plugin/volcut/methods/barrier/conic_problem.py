"""A problem in the form that the Newton steps take, and its equilibration."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp

from volcut.methods.barrier.cones.linear import Inequalities
from volcut.methods.barrier.cones.product import ConeProduct
from volcut_oracles.linalg.scaling import Units, centring_shifts, or_one
from volcut_oracles.support.arrays import (
    Array,
    Matrix,
    column_sizes,
    for_products,
    row_sizes,
    scale_columns,
    scale_rows,
)

_MEAN_PASSES = 3  # many would let the scales drift apart along a chain of equations
_MOST_PASSES = 12
_BALANCED = 4.0  # the factor within which the rows' and the columns' largest entries may stay
_NO_LIMIT = 1e15  # a limit beyond this stands for infinity
_DISTANT = 100.0  # an inequality this far away, beside the others, is scaled down until it is no further
_LOPSIDED = 100.0  # the steps cope with sizes that are off by less, so those are not why a path has failed
_SIZE_RANGE = (1e-30, 1e30)  # of a row's terms; what lies outside has vanished or run away, and is no unit


class Maps(NamedTuple):
    """P, A and Aᵀ, for products with vectors."""

    p: Matrix
    a: Matrix
    transposed: Matrix


@dataclass(frozen=True)
class ConicProblem:
    """Minimise ½ xᵀPx + qᵀx subject to A x + s = b, with s in the cones."""

    p: Matrix
    q: Array
    a: Matrix
    b: Array
    cones: ConeProduct

    def __post_init__(self) -> None:
        # A scaled copy shares the indices, and SciPy would sort those in place, without this matrix's entries.
        self.p.sum_duplicates()
        self.a.sum_duplicates()

    @cached_property
    def maps(self) -> Maps:
        a = for_products(self.a)
        return Maps(for_products(self.p), a, a.T)

    def without_objective(self) -> "ConicProblem":
        return replace(self, p=sp.csr_array(self.p.shape), q=0 * self.q)

    def with_sides(self, q: Array, b: Array) -> "ConicProblem":
        other = replace(self, q=q, b=b)
        vars(other)["maps"] = self.maps
        return other


@dataclass(frozen=True)
class Equilibration(Units):
    """Unscaled, the multipliers z are `cost * multipliers(z)`."""

    rows: Array
    levelling: Matrix | None = None
    """Applied to the rows before their factors."""

    def multipliers(self, z: Array) -> Array:
        return self.rows * z if self.levelling is None else np.asarray((self.rows * z) @ self.levelling)


def _terms(problem: ConicProblem, x: Array) -> Array:
    """How large each row's terms are. The slack itself may have cancelled."""
    return np.asarray(abs(problem.a) @ np.abs(x) + np.abs(problem.b))


def _as_units(sizes: Array) -> Array:
    return np.clip(or_one(sizes), *_SIZE_RANGE)


def _is_inequality(cones: ConeProduct) -> Array:
    return cones.joined(lambda cone, _: np.full(cone.size, isinstance(cone, Inequalities))) > 0


def _mean_scaling(a: Matrix, owners: Array) -> tuple[Array, Array]:
    """Toward a geometric mean of 1 in each column and in each cone's rows. Unlike Ruiz's, it undoes any units."""
    is_counted = np.abs(a.data) > 0
    groups = a.indices[is_counted], np.repeat(owners, np.diff(a.indptr))[is_counted]
    columns, rows = centring_shifts(np.log(np.abs(a.data[is_counted])), groups, a.shape[::-1], _MEAN_PASSES)
    return np.exp(columns), np.exp(rows[owners])


def _balancing(problem: ConicProblem, is_bound: Array) -> tuple[Array, Array]:
    """Then Ruiz's iteration. A bound says nothing of its variable's unit, and has no say."""
    a = sp.csr_array(scale_rows(problem.a, 1.0 - is_bound))
    columns, rows = _mean_scaling(a, problem.cones.owners)
    a = scale_rows(scale_columns(a, columns), rows)
    is_untied = column_sizes(a) == 0
    for _ in range(_MOST_PASSES):
        row_factors = 1 / np.sqrt(or_one(problem.cones.largest(row_sizes(a))))
        column_factors = 1 / np.sqrt(or_one(column_sizes(a)))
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


def _by_data(problem: ConicProblem, is_bound: Array) -> tuple[Array, Array]:
    columns, rows = _balancing(problem, is_bound)
    b = rows * problem.b
    is_slack = _is_inequality(problem.cones) & (b > 0)
    size = np.abs(b[~is_slack]).max(initial=0.0) or _size_without_demands(problem, columns, b[is_slack])
    rows[is_slack] *= np.minimum(1.0, _DISTANT * size / b[is_slack])
    return columns * size, rows / size


def _by_sizes(problem: ConicProblem, is_bound: Array, x: Array) -> tuple[Array, Array]:
    """Each cone's terms get the size 1, and a variable's unit is the least move that changes some cone by that."""
    rows = 1 / _as_units(problem.cones.largest(_terms(problem, x)))
    entries = column_sizes(scale_rows(problem.a, rows * ~is_bound))
    columns = np.where(entries > 0, 1 / entries, _as_units(np.abs(x)))
    rows[is_bound] = 1 / np.maximum(row_sizes(scale_columns(problem.a, columns)), np.abs(problem.b))[is_bound]
    return columns, rows


def equilibrated(problem: ConicProblem, near: Array | None = None) -> tuple[ConicProblem, Equilibration]:
    """With entries of A, b and the objective that are at most about 1.

    The data alone cannot tell that the entries of one cone differ in size, as a matrix and its inverse do. A point
    `near` the solution can.
    """
    is_bound = _is_inequality(problem.cones) & (np.diff(problem.a.indptr) == 1)
    levelling = None
    if near is None:
        columns, rows = _by_data(problem, is_bound)
    else:
        levelling = problem.cones.levelling(_as_units(_terms(problem, near)))
        problem = replace(problem, a=sp.csr_array(levelling @ problem.a), b=levelling @ problem.b)
        columns, rows = _by_sizes(problem, is_bound, near)

    p = scale_rows(scale_columns(problem.p, columns), columns)
    q = columns * problem.q
    cost = max(np.abs(q).max(initial=0.0), np.abs(p.data).max(initial=0.0)) or 1.0
    a = sp.csr_array(scale_rows(scale_columns(problem.a, columns), rows))
    scaled = ConicProblem(p / cost, q / cost, a, rows * problem.b, problem.cones)
    return scaled, Equilibration(columns, cost, np.zeros(len(columns)), rows, levelling)


def is_lopsided(problem: ConicProblem, x: Array) -> bool:
    """Whether x shows that the equilibration has missed the problem's units."""
    terms = _terms(problem, x)
    factors = problem.cones.levelling(_as_units(terms)).diagonal()
    return bool(np.abs(np.log(np.append(factors, terms.max(initial=1.0)))).max() > np.log(_LOPSIDED))
