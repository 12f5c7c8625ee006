"""The cuts that stand for a multiplier are valid whatever it is, and add up to it where it is in the dual cone."""

import math
from fractions import Fraction

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from volcut_oracles.cones import Epigraph, Semidefinite
from volcut_oracles.graph.elementwise import Abs
from volcut_oracles.graph.spectral import LogDet

SEEDS = st.integers(0, 10**6)


@pytest.mark.parametrize("split", ["proof_cuts", "dual_cuts"])
@pytest.mark.parametrize("order", [3, 9, 34])
def test_the_cuts_of_matrices_of_any_rank(order, split):
    rng, cone = np.random.default_rng(0), Semidefinite(order)
    roots = rng.standard_normal((4, order, order)) * (np.arange(order) < np.array([0, 1, order, 2])[:, None, None])
    duals, points = (roots @ roots.swapaxes(1, 2)).reshape(4, -1), rng.standard_normal((4, order**2))
    found, weights = getattr(cone, split)(duals, points)
    total = np.zeros(duals.shape)
    np.add.at(total, *cone.combined(found, weights))
    normals = cone.normals(found.data)
    assert total == pytest.approx(duals, abs=1e-10) and found.data.size <= 2 * duals.size
    assert cone.values(found, points) == pytest.approx((normals * points[found.index]).sum(axis=1))
    if (of_terms := cone.term_data(found.data)) is not None:
        vectors = cone.vectors(found.data)
        terms = np.abs(vectors[..., None] * vectors[..., None, :]).sum(axis=1)
        assert np.allclose(cone.normals(of_terms).ravel(), terms.ravel(), rtol=1e-12, atol=0)
    found, _ = getattr(cone, split)(points, points)
    assert np.linalg.eigvalsh(cone.normals(found.data).reshape(-1, order, order)).min() > -1e-14


def exact_log_det(matrix):
    """Of a definite matrix."""
    rows = np.frompyfunc(Fraction, 1, 1)(matrix)
    for k in range(len(rows)):
        assert rows[k, k] > 0
        rows[k + 1 :] -= np.outer(rows[k + 1 :, k] / rows[k, k], rows[k])
    return math.fsum(math.log(pivot) for pivot in rows.diagonal())


@given(SEEDS, st.sampled_from([0, 8, 14, 17]), st.sampled_from([0, 1e-200, 1e-6, 1, 1e6]))
def test_a_tangent_of_log_det_is_never_too_low(seed, digits, weight):
    rng = np.random.default_rng(seed)
    turn = np.linalg.qr(rng.standard_normal((5, 5)))[0]
    half = turn * np.logspace(0, -digits, 5) @ turn.T
    found, _ = Epigraph(LogDet(), (25,)).dual_cuts(np.append(half + half.T, -weight)[None], np.zeros((1, 26)))
    assert len(found.index) or digits > 8
    for normal, offset in zip(found.data, found.offsets, strict=True):
        level, log_det = -normal[-1], exact_log_det(normal[:-1].reshape(5, 5))
        least = level and -level * (5 + log_det - 5 * math.log(level))
        assert offset >= least and (digits or offset == pytest.approx(least, rel=1e-9))


def test_multipliers_outside_the_dual_cone_give_no_false_cut():
    duals = np.array([[1, 0, 0, -1, -1], [1, 1, -1, 1, -1], [np.nan, 0, 0, 1, -1], [1, 0, 0, 1, 1.0]])
    found, _ = Epigraph(LogDet(), (4,)).dual_cuts(duals, 0 * duals)
    assert list(found.index) == [3] and found.data[0, -1] == found.offsets[0] == 0
    duals = np.array([[1, 1], [1 + 3e-16, 1], [1, 0], [-1, -2], [0, 0], [-1, 4]])
    found, weights = Epigraph(Abs(), (1,)).dual_cuts(duals, 0 * duals)
    assert list(found.index) == [0, 5] and found.data * weights[:, None] == pytest.approx(duals[[0, 5]])
