"""The stated limits of options."""

import numpy as np
import pytest

import volcut
from support.pickled import bowl


@pytest.mark.parametrize("batch", [0, 2.5, 10_001, 10**12])
def test_a_batch_beyond_the_limit_is_refused_before_any_call(batch):
    calls = []
    with pytest.raises(ValueError, match="batch must be a whole number from 1 to 10000"):
        volcut.minimize(calls.append, np.zeros(2), batch=batch)
    assert not calls


def test_the_largest_batch_is_taken():
    result = volcut.minimize(bowl, np.zeros(2), batch=10_000, max_iters=1)
    assert (result.status, result.fun) == ("iteration_limit", 8)
