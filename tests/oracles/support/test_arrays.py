"""Long sums of equal terms stay within the rounding that the judge allows for."""

import math

import numpy as np
import pytest
import scipy.sparse as sp

from volcut_oracles.support.arrays import times


@pytest.mark.parametrize("storage", [np.ascontiguousarray, np.asfortranarray, sp.csr_array])
@pytest.mark.parametrize("rows", [5000, 327_346])
def test_indicator_columns_under_equal_weights(storage, rows):
    rng = np.random.default_rng(0)
    matrix = np.c_[np.ones(rows), rng.random(rows) < 0.3, rng.integers(0, 2400, rows)]
    weights = np.where(rng.random(rows) < 0.9, 0.1 / rows, 0.9 / rows)
    exact = [math.fsum(weights * column) for column in matrix.T]
    assert times(weights[None], storage(matrix))[0] == pytest.approx(exact, rel=1e-14, abs=0)
