"""A bound stands only while no feasible point is clearly below it."""

import numpy as np
import pytest

from volcut.proofs.checker import Proof
from volcut.search.accuracy import Accuracy
from volcut.search.bracket import Bracket
from volcut_oracles.program import Answer


def bracket_after(value, violation, proof_first):
    """With a bound of 1."""
    bracket = Bracket(Accuracy(None, 0.0), 1e-7, lambda answer, proof: 0.0, will_refine=False, cutoff=np.inf)
    proof = Proof(1.0, None, np.zeros(0), np.zeros(1))
    if proof_first:
        bracket.offer_proof(proof)
    bracket.offer([Answer(np.zeros(1), value, violation, None)])
    if not proof_first:
        bracket.offer_proof(proof)
    return bracket


@pytest.mark.parametrize("proof_first", [False, True])
def test_a_proof_that_a_feasible_point_undercuts_is_dropped(proof_first):
    bracket = bracket_after(0.9, 0.0, proof_first)
    assert (bracket.proof, bracket.lower, bracket.value, bracket.is_proved) == (None, -np.inf, 0.9, False)


@pytest.mark.parametrize("proof_first", [False, True])
def test_rounding_refutes_no_proof(proof_first):
    bracket = bracket_after(1 - 1e-9, 0.0, proof_first)
    assert bracket.lower == 1 and bracket.is_proved


@pytest.mark.parametrize("proof_first", [False, True])
@pytest.mark.parametrize("violation", [1e-12, 1e-8, 1.0])
def test_a_point_that_gains_by_a_violation_neither_refutes_nor_closes(violation, proof_first):
    bracket = bracket_after(0.9, violation, proof_first)
    assert bracket.lower == 1 and not bracket.is_proved


@pytest.mark.parametrize(("bound", "is_cut_off"), [(1.0, False), (2.0, True)])
def test_a_poor_point_does_not_widen_the_cutoff(bound, is_cut_off):
    bracket = Bracket(Accuracy(None, 0.0), 1e-7, lambda answer, proof: 0.0, will_refine=False, cutoff=2.0)
    bracket.offer([Answer(np.zeros(1), 1e9, 0.0, None)])
    bracket.offer_proof(Proof(bound, None, np.zeros(0), np.zeros(1)))
    assert bracket.is_cut_off == is_cut_off
