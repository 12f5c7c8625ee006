"""Planted blocks are found, in any order of the rows and columns."""

import numpy as np
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from volcut_oracles.structure.blocks import FIRST, LINKING, find_split


def planted(seed, count, links):
    """A pattern, and the true blocks of its rows and its columns."""
    rng = np.random.default_rng(seed)
    first, width = rng.integers(1, 5), rng.integers(3, 7)
    chain = sp.eye(width) + sp.eye(width, k=1)
    ties = np.ones((count * width, first)) * (np.arange(count * width) % width < 2)[:, None]
    linking = np.c_[np.zeros((links, first)), np.ones((links, count * width))]
    pattern = sp.vstack([sp.hstack([ties, sp.block_diag([chain] * count)]), linking], format="csr")
    blocks = np.repeat(np.arange(count), width)
    rows, columns = map(rng.permutation, pattern.shape)
    of_rows, of_columns = np.r_[blocks, [LINKING] * links], np.r_[[FIRST] * first, blocks]
    return sp.csr_array(pattern[rows][:, columns] != 0), of_rows[rows], of_columns[columns]


@given(seed=st.integers(0, 10**6), count=st.integers(20, 60), links=st.integers(0, 3))
def test_the_planted_blocks_are_found(seed, count, links):
    pattern, of_rows, of_columns = planted(seed, count, links)
    split = find_split(pattern, 10, least_blocks=10)
    found, true = np.r_[split.rows, split.columns], np.r_[of_rows, of_columns]
    assert split.count == count
    assert np.array_equal(np.minimum(found, 0), np.minimum(true, 0))
    assert len(set(zip(found, true, strict=True))) == len(set(true))


def test_a_tangle_has_no_blocks():
    pattern = sp.csr_array(np.random.default_rng(0).random((600, 400)) < 0.02)
    assert find_split(pattern, 40, least_blocks=5) is None


def test_named_columns_that_leave_a_tie_split_nothing():
    pattern, _, of_columns = planted(0, 20, 0)
    is_named = of_columns == FIRST
    assert find_split(pattern, 10, is_named=is_named, may_join=False).count == 20
    is_named[is_named.argmax()] = False
    assert find_split(pattern, 10, is_named=is_named, may_join=False) is None
