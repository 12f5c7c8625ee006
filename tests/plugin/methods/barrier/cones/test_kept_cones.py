"""Each kept cone against its definition, and against numerical derivatives of its barrier."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from support.cones import FAMILIES, eliminated, interior_pair, scaling_matrix

SEEDS = st.integers(0, 10**6)
STEP = 1e-4
few = settings(max_examples=8)


@pytest.fixture(params=FAMILIES, scope="module")
def family(request):
    return FAMILIES[request.param]


def gradient(family, z):
    """By complex steps, which are exact to rounding."""
    return np.array([family.barrier(z + 1e-30j * axis).imag / 1e-30 for axis in np.eye(len(z))])


def hessian(family, z):
    steps = STEP * np.eye(len(z))
    return np.array([gradient(family, z + step) - gradient(family, z - step) for step in steps]) / (2 * STEP)


def third_derivative(family, z, a, b):
    corners = [i * j * gradient(family, z + STEP * (i * a + j * b)) for i in (1, -1) for j in (1, -1)]
    return sum(corners) / (2 * STEP) ** 2


def on_the_path(family, rng, mu):
    cone = family.build()
    z = cone.unit() + 0.05 * rng.uniform(-1, 1, cone.size)
    s = -mu * gradient(family, z)
    with np.errstate(all="ignore"):
        cone.scale(s, z)
    return cone, s, z


def test_the_unit_point_is_on_the_path(family):
    cone = family.build()
    unit = cone.unit()
    assert family.holds(unit) and family.dual_holds(unit)
    assert unit == pytest.approx(-gradient(family, unit), abs=1e-8)
    assert unit @ unit == pytest.approx(cone.degree)


@few
@given(SEEDS)
def test_the_scaling_is_definite_and_maps_z_to_s(family, seed):
    cone, s, z = interior_pair(family, np.random.default_rng(seed))
    h = scaling_matrix(cone)
    assert h @ z == pytest.approx(s, rel=1e-8, abs=1e-9)
    assert h == pytest.approx(h.T, abs=1e-9) and np.linalg.eigvalsh(h)[0] > 0
    assert not h[cone.owners[:, None] != cone.owners].any()


@few
@given(SEEDS)
def test_the_entries_are_those_of_the_scaling(family, seed):
    cone, _, _ = interior_pair(family, np.random.default_rng(seed))
    assert len(set(zip(*cone.pattern(), strict=True))) == len(cone.entries())
    assert -eliminated(cone) == pytest.approx(scaling_matrix(cone), rel=1e-8, abs=1e-9)


@few
@given(SEEDS)
def test_the_scaling_maps_the_shadow_points_to_each_other(family, seed):
    rng = np.random.default_rng(seed)
    cone, z_shadow, z = family.build(), interior_pair(family, rng)[2], interior_pair(family, rng)[2]
    cone.scale(-gradient(family, z_shadow), z)
    assert cone.times(z_shadow) == pytest.approx(-gradient(family, z), rel=1e-6, abs=1e-7)


@pytest.mark.parametrize("mu", [1e-8, 3.0])
def test_on_the_path_the_scaling_is_the_hessian(family, mu):
    cone, s, z = on_the_path(family, np.random.default_rng(0), mu)
    assert scaling_matrix(cone) / mu == pytest.approx(hessian(family, z), abs=1e-5)
    assert cone.products() / mu == pytest.approx(1) and cone.is_near_path(s, z, 0.9 * mu)


@few
@given(SEEDS)
def test_the_target_is_the_way_to_the_path(family, seed):
    cone, s, z = interior_pair(family, np.random.default_rng(seed))
    for mu in (0.0, 0.3):
        assert cone.target(mu, None) == pytest.approx(-mu * gradient(family, z) - s, rel=1e-8, abs=1e-9)


def test_the_correction_is_half_the_third_derivative(family):
    rng = np.random.default_rng(0)
    cone, _, z = on_the_path(family, rng, 0.7)
    ds, dz = rng.uniform(-1, 1, (2, cone.size))
    expected = third_derivative(family, z, dz, np.linalg.solve(hessian(family, z), ds)) / 2
    assert cone.target(0.2, (ds, dz)) - cone.target(0.2, None) == pytest.approx(expected, abs=1e-5)


@few
@given(SEEDS, st.sampled_from([0.01, 1.0, 100.0]))
def test_a_step_limit_is_at_the_boundary(family, seed, length):
    rng = np.random.default_rng(seed)
    cone, s, z = interior_pair(family, rng)
    steps = length * rng.standard_normal((2, cone.size))
    beyond = 1 + 1e-7 if cone.is_symmetric else 1.26  # the others try lengths that are up to 1.25 apart
    with np.errstate(all="ignore"):
        limits = cone.step_limits(*steps)
    for point, step, limit, holds in zip((s, z), steps, limits, (family.holds, family.dual_holds), strict=True):
        assert holds(point + min(limit, 1.0) * (1 - 1e-7) * step)
        assert limit >= 1 or not holds(point + beyond * limit * step)


@few
@given(SEEDS)
def test_membership_of_the_dual_cone(family, seed):
    cone = family.build()
    for z in cone.unit() + 0.4 * np.random.default_rng(seed).standard_normal((10, cone.size)):
        with np.errstate(all="ignore"):
            assert cone.dual_holds(z).all() == family.dual_holds(z)


def test_the_noise_has_the_scaling_as_its_covariance(family):
    rng = np.random.default_rng(0)
    cone, _, _ = interior_pair(family, rng)
    samples = np.array([cone.noise(rng) for _ in range(1000)])
    white = np.linalg.solve(np.linalg.cholesky(scaling_matrix(cone)), samples.T)
    assert np.cov(white) == pytest.approx(np.eye(cone.size), abs=0.2)


@pytest.mark.parametrize("name", [name for name in FAMILIES if name != "inequalities"])
@pytest.mark.parametrize("signs", [(-1, 1), (1, -1)])
def test_a_pair_on_the_boundary_is_refused(name, signs):
    cone = FAMILIES[name].build()
    with np.errstate(all="ignore"), pytest.raises(np.linalg.LinAlgError):
        cone.scale(*(cone.unit() * (sign > 0) for sign in signs))
