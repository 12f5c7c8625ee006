"""A memo gives an old result only for the very same inputs."""

import itertools

import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from volcut_oracles.graph.affine import Affine
from volcut_oracles.support.arrays import distinct, largest_size, padded, weighted_sums
from volcut_oracles.support.memo import Memo


def test_only_equal_inputs_share_a_result():
    def inputs():
        flat = np.arange(4.0)
        square = flat.reshape(2, 2)
        arrays = [flat, square, square.T, flat.view(np.int64), sp.csr_array(square), sp.csc_array(square.T)]
        return [*arrays, 1, 1.0, [1, [2]], [[1], 2], slice(1, 2), Affine.constant(flat), Affine.constant(flat + 1)]

    memo, counter = Memo(20), itertools.count()
    for _ in range(2):
        assert [memo.get(each, counter.__next__) for each in inputs()] == list(range(len(inputs())))


def test_a_change_in_place_is_seen():
    memo, data = Memo(), np.ones(3)
    assert memo.get(data, data.sum) == 3
    data[0] = 5
    assert memo.get(data, data.sum) == 7


@pytest.mark.parametrize("inputs", [np.zeros(100_000), object(), np.array([None])])
def test_what_is_large_or_unreadable_is_not_kept(inputs):
    memo, counter = Memo(), itertools.count()
    assert [memo.get(inputs, counter.__next__) for _ in range(2)] == [0, 1]


@given(st.lists(st.integers(0, 9)))
def test_the_quick_forms_of_numpys_routines(numbers):
    numbers = np.array(numbers, dtype=int)
    assert np.array_equal(distinct(numbers), np.unique(numbers))
    assert np.array_equal(padded(numbers, len(numbers) + 2, 7), np.pad(numbers, (0, 2), constant_values=7))
    assert largest_size(numbers - 5.0) == np.abs(numbers - 5.0).max(initial=0.0)
    assert np.isnan(largest_size(np.append(numbers, np.nan)))
    weights, matrix = numbers - 4.0, np.subtract.outer(numbers, np.arange(3.0))
    for each in (matrix, sp.csr_array(matrix)):
        assert np.array_equal(weighted_sums(weights, each), [weights @ matrix, np.abs(weights) @ np.abs(matrix)])
