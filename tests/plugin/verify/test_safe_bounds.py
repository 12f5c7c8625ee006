"""No multipliers, however poor, give a bound above the optimum."""

from fractions import Fraction

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.models import maximise, minimise
from volcut.proofs.corrections import Balance, corrected
from volcut.proofs.multipliers import Bounder, Multipliers
from volcut.verify.bounds import lower_bound, safe_bound
from volcut.verify.certificate import Combination
from volcut_oracles.cones import Separation
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.oracle.cuts import join
from volcut_oracles.oracle.program import Program

seeds = st.integers(0, 10**6)
exact = np.vectorize(Fraction, otypes=[object])


def program_of(problem):
    return Program(CvxpyTranslator(problem).model)


def planted_vertex(rng, n=4, rows=9):
    """Whole data, so that the optimum is exact. The first n rows are active."""
    normals, x = rng.integers(-9, 10, (rows, n)).astype(float), rng.integers(-9, 10, n).astype(float)
    weights = np.r_[rng.integers(1, 9, n), np.zeros(rows - n)]
    return -weights @ normals, normals, normals @ x + rng.integers(1, 9, rows) * (weights == 0), weights, x


@given(seeds, st.integers(-16, 0), st.integers(0, 12))
def test_a_bound_is_below_its_exact_value(seed, error, width):
    rng = np.random.default_rng(seed)
    cost, normals, offsets, weights, x = planted_vertex(rng)
    weights = np.abs(weights + 10.0**error * rng.normal(size=len(weights)))
    lower, upper = x - 10.0**width, x + 10.0**width
    found = safe_bound(cost, normals, offsets, weights, (lower, upper), x + rng.normal(size=4)).value
    assert -np.inf < found <= cost @ x
    if width <= 2:  # the whole range is charged
        reduced = exact(cost) + exact(weights) @ exact(normals)
        assert found <= np.minimum(reduced * exact(lower), reduced * exact(upper)).sum() - exact(weights) @ exact(
            offsets
        )


@given(seeds, st.integers(-12, -8))
def test_a_slope_on_a_free_variable_proves_nothing_until_it_is_corrected(seed, error):
    rng = np.random.default_rng(seed)
    cost, normals, offsets, weights, x = planted_vertex(rng)
    weights = weights * (1 + 10.0**error * rng.uniform(1, 2, len(weights)) * np.arange(len(weights)))
    limits = np.full(4, -np.inf), np.full(4, np.inf)
    assert safe_bound(cost, normals, offsets, weights, limits, x).value == -np.inf
    better = corrected(Balance(cost, normals, offsets, np.zeros(9, dtype=bool), limits, x), weights, np.inf)
    assert cost @ x - 1e-10 <= safe_bound(cost, normals, offsets, better, limits, x).value <= cost @ x


def test_a_row_without_weight_joins_to_oppose_a_tiny_slope():
    normals, offsets, cost = np.array([[-1, 1e-17], [0, 1.0], [0, -1.0]]), np.array([-6.0, 1, 1]), np.array([1.0, 0])
    limits, near = (np.full(2, -np.inf), np.full(2, np.inf)), np.array([6.0, 0])
    better = corrected(Balance(cost, normals, offsets, np.zeros(3, dtype=bool), limits, near), np.eye(3)[0], np.inf)
    assert better == pytest.approx([1, 0, 1e-17], rel=1e-9, abs=0)


def test_a_huge_cost_at_its_bound_costs_the_bound_nothing():
    limits = np.zeros(2), np.full(2, np.inf)
    found = safe_bound(np.array([3, 1e30]), -np.ones((1, 2)), np.array([-2.0]), np.array([3.0]), limits, np.ones(2))
    assert 6 - 1e-13 <= found.value <= 6


GROWING = {
    "log_det": lambda x: cp.log_det(cp.diag(x)),
    "log": lambda x: cp.sum(cp.log(x)),
    "sqrt": lambda x: cp.sum(cp.sqrt(x)),
    "geo_mean": cp.geo_mean,
}


@pytest.mark.parametrize("name", GROWING)
def test_a_far_tangent_of_a_tiny_multiple_proves_no_bound(name):
    x = cp.Variable(2)
    program = program_of(maximise(1e-9 * GROWING[name](x), x[0] <= 1))
    far, steep = (program.query(np.array([1.0, entry, 0.0]), 1, eager=True) for entry in (1e16, 1e-12))
    combination = Combination(program, join([far.cuts, steep.cuts]), np.r_[far.cuts.scales, 0.0], far.point)
    assert lower_bound(combination).value == -np.inf


@pytest.mark.parametrize("tilt", [0, 1e-9, 1e-8, 1e-7, 1e-6])
def test_a_cut_of_noise_proves_nothing(tilt):
    """Each matrix has the null vector of ones. Every weight from 0 to 1 is feasible."""
    rng = np.random.default_rng(3)
    edges = np.eye(3) - np.roll(np.eye(3), 1, axis=0)
    weights = cp.Variable(3, bounds=[0, 1])
    laplacian = sum(
        size * w * np.outer(edge, edge) for size, w, edge in zip(rng.uniform(2, 30, 3), weights, edges, strict=True)
    )
    program = program_of(minimise(-cp.sum(weights), laplacian >> 0))
    for _ in range(50):
        vector = np.ones(3) * rng.uniform(0.5, 1) + tilt * rng.normal(size=3)
        found = Separation(np.zeros(1, dtype=int), vector[None])
        cuts = program.cuts_from(0, program.start, program.tape(program.start), found)[0]
        for weight in (1.0, 3.0, 1e6):
            multipliers = Multipliers(cuts, np.array([weight]), np.zeros(0))
            assert Bounder(program, program.no_cuts()).lower_bound(multipliers, program.start).bound <= -3
