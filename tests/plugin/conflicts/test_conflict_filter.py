"""The filter on made-up systems, where a subset is infeasible if it holds one of some known sets."""

import numpy as np
from hypothesis import given
from hypothesis import strategies as st

from volcut.conflicts.filter import Decision, Filter, Finding


class System:
    def __init__(self, cores, weights=None, is_undecided=lambda kept: False):
        self.cores, self.weights, self.is_undecided = cores, weights, is_undecided
        self.calls = 0

    def decide(self, kept, dropped):
        self.calls += 1
        if self.is_undecided(kept):
            return Decision(Finding.UNDECIDED, reason=RuntimeError("too hard"))
        if any(kept[list(core)].all() for core in self.cores):
            return Decision(Finding.INFEASIBLE, self.weights, self.weights is not None)
        return Decision(Finding.FEASIBLE)

    def filtered(self, is_bound):
        search = Filter(self.decide, is_bound, self.decide(np.ones(len(is_bound), dtype=bool), None))
        search.run()
        return set(np.flatnonzero(search.kept).tolist()), search


@given(st.lists(st.sets(st.integers(0, 199), min_size=1, max_size=8), min_size=1, max_size=4), st.integers(0, 999))
def test_weights_that_mislead_cannot_spoil_the_set(cores, seed):
    rng = np.random.default_rng(seed)
    found, search = System(cores, rng.random(200) * (rng.random(200) < 0.3)).filtered(rng.random(200) < 0.3)
    assert found in cores and not any(core < found for core in cores) and not search.doubts


def test_with_no_weights_the_solves_grow_with_the_logarithm_of_the_size():
    system = System([{17, 2500, 4999, 7000, 9998}])
    assert system.filtered(np.zeros(10_000, dtype=bool))[0] == system.cores[0]
    assert system.calls <= 100


def test_with_true_weights_each_member_costs_about_one_solve():
    core = set(range(0, 10_000, 500))
    system = System([core], np.isin(np.arange(10_000), list(core)).astype(float))
    assert system.filtered(np.zeros(10_000, dtype=bool))[0] == core
    assert system.calls <= len(core) + 8


def test_a_member_that_cannot_be_decided_stays_and_is_named():
    found, search = System([{1, 2}], is_undecided=lambda kept: not kept[5]).filtered(np.zeros(9, dtype=bool))
    assert found == {1, 2, 5} and list(search.doubts) == [5] and str(search.doubts[5]) == "too hard"


def test_a_doubt_goes_with_the_condition_that_caused_it():
    found, search = System([{1, 2}], is_undecided=lambda kept: kept[7] and not kept[0]).filtered(np.arange(9) > 6)
    assert found == {1, 2} and not search.doubts
