"""Each formula of the Schur complement, and their mixes, against its definition."""

import numpy as np
import pytest
import scipy.sparse as sp

from volcut.methods.barrier import congruence
from volcut.methods.barrier.congruence import Congruence, Split
from volcut_oracles.support.arrays import svec

ORDER = 20


def entries(rng):
    matrix = np.zeros((ORDER, ORDER))
    matrix[tuple(rng.integers(ORDER, size=(2, rng.integers(1, 4))))] = rng.standard_normal()
    return matrix + matrix.T


def low_rank(rng):
    vectors = rng.standard_normal((ORDER, rank := rng.integers(1, 5)))
    return vectors * rng.choice([-1, 1], rank) @ vectors.T * 10.0 ** rng.integers(-6, 7)


def nearly_low_rank(rng):
    return np.outer(vector := rng.standard_normal(ORDER), vector) + 1e-8 * np.eye(ORDER)


def full(rng):
    return (matrix := rng.standard_normal((ORDER, ORDER))) + matrix.T


def corner(rng):
    return full(rng) * np.outer(rows := np.arange(ORDER) % 3 == 0, rows)


def diagonal(rng):
    return np.diag(rng.standard_normal(ORDER))


def built(matrices, rng):
    found = Congruence(ORDER, sp.csr_array(svec(matrices)))
    root = rng.standard_normal((ORDER, ORDER))
    turned = root.T @ matrices @ root
    expected = np.einsum("iab,jab->ij", turned, turned)
    sizes = np.sqrt(np.outer(expected.diagonal(), expected.diagonal()))
    assert found.matrix(root, root @ root.T) / sizes == pytest.approx(expected / sizes, abs=1e-11)
    return found


@pytest.mark.parametrize("chunk", [1, 700, 10**6])
@pytest.mark.parametrize("longest", [0, 5, 1000])
@pytest.mark.parametrize("tries_vectors", [False, True])
def test_any_mix_of_formulas_in_chunks_of_any_size(monkeypatch, chunk, longest, tries_vectors):
    def split(order, lengths):
        return Split(np.flatnonzero(lengths <= longest), np.flatnonzero(lengths > longest), float(len(lengths)))

    monkeypatch.setattr(congruence, "cheapest_split", split)
    monkeypatch.setattr(congruence, "_vector_cost", lambda *_: 0.0)
    monkeypatch.setattr(congruence, "_WORTH_A_LOOK", 0 if tries_vectors else np.inf)
    monkeypatch.setattr(congruence, "_CHUNK", chunk)
    monkeypatch.setattr(congruence, "_CACHED", chunk)
    monkeypatch.setattr(congruence, "_CALLS", 0)
    rng = np.random.default_rng(0)
    kinds = rng.permutation([entries, entries, low_rank, nearly_low_rank, full, corner, diagonal] * 3)
    found = built(np.array([kind(rng) for kind in kinds]), rng)
    assert list(found._by_vectors) == list(np.flatnonzero((kinds == low_rank) & tries_vectors))


@pytest.mark.parametrize(
    ("kind", "formula"), [(entries, "_by_entries"), (low_rank, "_by_vectors"), (nearly_low_rank, None), (full, None)]
)
def test_matrices_of_one_kind_take_its_formula(monkeypatch, kind, formula):
    monkeypatch.setattr(congruence, "_WORTH_A_LOOK", 0)
    rng = np.random.default_rng(0)
    found = built(np.array([kind(rng) for _ in range(12)]), rng)
    assert (found._stack is None) == bool(formula)
    assert not formula or len(getattr(found, formula)) == 12
