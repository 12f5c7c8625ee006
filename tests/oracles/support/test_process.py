"""The settings of the process come back on any exit."""

import cvxpy as cp
import numpy as np
import pytest
import threadpoolctl

import volcut
from support.models import minimise
from volcut_oracles.support.process import blas_libraries, blas_threads, one_blas_thread


def counts():
    return {library.get_num_threads() for library in blas_libraries()}


@pytest.fixture(autouse=True)
def three_threads():
    with threadpoolctl.threadpool_limits(3, user_api="blas"):
        yield counts()


def test_the_least_wish_holds_and_wishes_end_in_any_order(three_threads):
    first, second = blas_threads(2), one_blas_thread()
    first.__enter__()
    assert max(counts()) == 2
    second.__enter__()
    first.__exit__(None, None, None)
    assert counts() == {1}
    second.__exit__(None, None, None)
    assert counts() == three_threads


def test_ctrl_c_while_the_threads_are_being_set(three_threads, monkeypatch):
    last = blas_libraries()[-1]
    faults = iter([KeyboardInterrupt])
    write = last.set_num_threads

    def interrupted(count):
        for fault in faults:
            raise fault
        write(count)

    monkeypatch.setattr(last, "set_num_threads", interrupted)
    with pytest.raises(KeyboardInterrupt), one_blas_thread():
        pass
    assert counts() == three_threads


@pytest.mark.parametrize("error", [ZeroDivisionError, SystemExit])
@pytest.mark.parametrize("integer", [False, True])
def test_a_solve_that_raises_puts_the_threads_back(error, integer, three_threads):
    def fail(latest):
        assert counts() == {1}
        raise error

    with pytest.raises(error):
        minimise(cp.norm(cp.Variable(2, integer=integer) - 0.3)).solve(solver="VOLCUT", callback=fail)
    assert counts() == three_threads


def test_the_users_code_keeps_its_threads(three_threads):
    seen = []
    volcut.minimize(lambda x: seen.append(counts()) or (x @ x, 2 * x), np.ones(2))
    assert seen and all(each == three_threads for each in seen)
