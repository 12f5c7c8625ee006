"""The projections by their optimality conditions, and Anderson's steps against dense algebra."""

import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.cones import FAMILIES
from volcut.methods.barrier.cones.epigraphs import AbsSets, LogDetSets
from volcut.methods.barrier.cones.semidefinite import HermitianCones, SemidefiniteCones
from volcut.methods.splitting.anderson import Anderson
from volcut.methods.splitting.projections import projected
from volcut_oracles.support.arrays import smat

SEEDS = st.integers(0, 10**6)


def drawn(rng, size, spread):
    """With zeros, ties and entries of very different sizes."""
    v = rng.standard_normal(size) * 10 ** rng.uniform(-spread, spread, size)
    return np.where(rng.random(size) < 0.25, rng.choice([-1.0, 0.0, 0.0, 1.0], size), v)


@pytest.mark.parametrize("name", FAMILIES)
@given(SEEDS, st.sampled_from([0, 1, 4]), st.sampled_from([1e-9, 1.0, 1e9]))
def test_a_point_splits_into_one_of_the_cone_and_one_of_its_dual(name, seed, spread, unit):
    family = FAMILIES[name]
    cone = family.build()
    v = drawn(np.random.default_rng(seed), cone.size, spread) * unit
    with np.errstate(all="ignore"):
        s = projected(cone, v, np.ones(cone.size))
    size = np.abs(v).max() or 1.0
    s, z = s / size, (s - v) / size
    assert family.holds(s + 1e-7 * cone.unit()) and family.dual_holds(z + 1e-7 * cone.unit())
    assert s @ z == pytest.approx(0, abs=1e-8)


@pytest.mark.parametrize("shift", [-3, 0, 3])
@pytest.mark.parametrize("cone", [SemidefiniteCones(9, 2), HermitianCones(12, 2)])
def test_matrices_of_low_and_of_high_rank(cone, shift):
    v = np.random.default_rng(0).standard_normal(cone.size) + shift * cone.unit()
    whole = cone.selection().T.toarray()
    values, vectors = np.linalg.eigh((whole @ v).reshape(2, cone.order, cone.order))
    expected = vectors * values.clip(0)[:, None, :] @ vectors.swapaxes(1, 2)
    assert whole @ projected(cone, v, np.ones(cone.size)) == pytest.approx(expected.ravel(), abs=1e-12)


@given(SEEDS)
def test_the_epigraphs_of_absolute_values_in_any_units(seed):
    rng = np.random.default_rng(seed)
    v, factors = drawn(rng, 12, 1), 10 ** rng.uniform(-2, 2, 12)
    s = projected(AbsSets(6), v, factors)
    (x, t), (slopes, weights) = (s / factors).reshape(2, -1), ((s - v) * factors).reshape(2, -1)
    assert (np.abs(x) <= t + 1e-9).all() and (np.abs(slopes) <= weights + 1e-9).all()
    assert slopes * x + weights * t == pytest.approx(0, abs=1e-7)


@given(SEEDS)
def test_the_hypograph_of_log_det_in_any_units(seed):
    rng, cone = np.random.default_rng(seed), LogDetSets(4, 1)
    v = rng.standard_normal(cone.size) - np.eye(cone.size)[0] * 9
    v[-1] = abs(v[-1]) + 9
    factors = np.append(cone.matrices.by_diagonals(rng.uniform(0.3, 3, (1, 4))), rng.uniform(0.3, 1))
    s = projected(cone, v, factors)
    point, normal = s / factors, (s - v) * factors
    assert point[-1] == pytest.approx(np.linalg.slogdet(smat(point[:-1]))[1], abs=1e-9)
    assert normal[-1] < 0 and smat(normal[:-1]) @ smat(point[:-1]) == pytest.approx(-normal[-1] * np.eye(4), abs=1e-8)


def test_a_step_combines_the_last_images_so_that_their_residuals_cancel_best():
    rng, anderson = np.random.default_rng(0), Anderson(40)
    images, residuals = rng.standard_normal((2, 25, 40))
    for end in range(1, 26):
        of_images, of_residuals = (np.diff(each[:end], axis=0)[-15:] for each in (images, residuals))
        weights = np.linalg.lstsq(of_residuals.T, residuals[end - 1])[0]
        expected = images[end - 1] - weights @ of_images
        assert anderson.next(images[end - 1], residuals[end - 1]) == pytest.approx(expected, abs=1e-6)
    anderson.forget()
    assert anderson.next(image := images[0], residuals[0]) is image


def test_a_steady_drift_is_not_extrapolated_from_its_rounding_errors():
    rng, anderson = np.random.default_rng(0), Anderson(10)
    u = np.zeros(10)
    for _ in range(20):
        residual = 1 + 1e-14 * rng.standard_normal(10)
        u = anderson.next(u + residual, residual)
    assert u == pytest.approx(20, rel=1e-2)
