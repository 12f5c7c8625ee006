"""The stated limits of options."""

import cvxpy as cp
import numpy as np
import pytest

import volcut
from support.pickled import bowl
from volcut.options import parse_options


@pytest.mark.parametrize("batch", [0, 2.5, 10_001, 10**12])
def test_a_batch_beyond_the_limit_is_refused_before_any_call(batch):
    calls = []
    with pytest.raises(ValueError, match="batch must be a whole number from 1 to 10000"):
        volcut.minimize(calls.append, np.zeros(2), batch=batch)
    assert not calls


def test_the_largest_batch_is_taken():
    result = volcut.minimize(bowl, np.zeros(2), batch=10_000, max_iters=1)
    assert (result.status, result.fun) == ("iteration_limit", 8)


@pytest.mark.parametrize(
    ("word", "name", "value"),
    [
        ("max_iter", "max_iters", 5),
        ("eps", "tol", 1e-3),
        ("MIPGap", "rel_gap", 0.1),
        ("mip_rel_gap", "rel_gap", 0.1),
        ("mip_abs_gap", "abs_gap", 2),
        ("TimeLimit", "time_limit", 9),
    ],
)
def test_the_words_of_libraries(word, name, value):
    assert parse_options({word: value}) == parse_options({name: value}) != parse_options({})
    assert parse_options({word: value, name: value}) == parse_options({word: value, name: None})
    with pytest.raises(ValueError, match=f"{word}={value} and {name}={2 * value} are two names for one option"):
        parse_options({word: value, name: 2 * value})
    with pytest.raises(ValueError, match=f"The option {word} must be"):
        parse_options({word: -1})


@pytest.mark.filterwarnings("ignore:Solution may be")
def test_they_reach_a_solve():
    problem = cp.Problem(cp.Minimize(cp.log_sum_exp(x := cp.Variable(3)) + cp.norm(x - [1, 2, 3], 3)))
    problem.solve(solver="VOLCUT_VOLUMETRIC", max_iter=2, eps=1e-7)
    assert (problem.status, problem.solver_stats.num_iters) == ("user_limit", 2)


@pytest.mark.parametrize(
    ("word", "hint"),
    [("feastol", "feas_tol"), ("Verbose", "verbose"), ("tolerance", "tol"), ("mipgp", "rel_gap")]
    + [(word, None) for word in ("presolve", "threads", "scale", "alpha", "solver", "msg", "print_level", 3)],
)
def test_a_hint_is_given_only_when_it_is_close(word, hint):
    with pytest.raises(ValueError, match="no option") as error:
        parse_options({word: 1})
    assert f"Did you mean '{hint}'" in str(error.value) if hint else "Did you mean" not in str(error.value)
