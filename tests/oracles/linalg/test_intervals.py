"""Propagated bounds lose no point, in exact arithmetic, and are tight where one row decides."""

from fractions import Fraction

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st
from scipy.optimize import linprog

from volcut_oracles.linalg.intervals import clashing_rows, outer_bounds

NONE = np.zeros(0, dtype=np.intp)


@pytest.mark.parametrize("seed", range(20))
def test_one_row_against_fractions(seed):
    rng = np.random.default_rng(seed)
    row = 10 ** rng.uniform(-8, 8, 5)
    lower = rng.normal(size=5)
    side = row @ lower + row.max()
    upper = outer_bounds(sp.coo_array(row[None]), np.array([side]), lower, np.full(5, np.inf), NONE, 3, 0.5)[1]
    terms = [Fraction(a) * Fraction(b) for a, b in zip(row, lower, strict=True)]
    for entry, term, found in zip(row, terms, upper, strict=True):
        exact = (Fraction(side) - sum(terms) + term) / Fraction(entry)
        assert exact <= Fraction(found) <= exact + Fraction(1e-10 * row.max() / entry)


def test_each_pass_carries_a_bound_one_row_further():
    rows = sp.coo_array(np.eye(4) - np.eye(4, k=-1))  # x[0] <= 1.5, and x[k] <= x[k - 1] + 1.5
    far = np.full(4, np.inf)
    assert outer_bounds(rows, np.full(4, 1.5), -far, far, NONE, 3, 0.5)[1] == pytest.approx([1.5, 3, 4.5, np.inf])
    assert outer_bounds(rows, np.full(4, 1.5), -far, far, np.arange(4), 9, 0.5)[1].tolist() == [1, 2, 3, 4]


@given(st.integers(0, 10_000))
def test_clashing_rows_have_no_solution(seed):
    rng = np.random.default_rng(seed)
    rows = np.r_[np.eye(6), -np.eye(6), rng.integers(-3, 4, (12, 6)) * (rng.random((12, 6)) < 0.4)]
    sides = np.r_[rng.integers(1, 5, 12), rng.integers(-4, 9, 12)].astype(float)
    found = clashing_rows(sp.coo_array(rows), sides, 8)
    if len(found):
        assert linprog(np.zeros(6), rows[found], sides[found], bounds=(None, None)).status == 2


def test_the_shortest_chain_clashes_first():
    rows = np.array([[-1, 0, 0], [1, -1, 0], [0, 1, -1], [0, 0, 1], [0, 1, 0.0]])
    assert clashing_rows(sp.coo_array(rows), np.array([0, -1, -1, -50, 0.5]), 8).tolist() == [0, 1, 4]
