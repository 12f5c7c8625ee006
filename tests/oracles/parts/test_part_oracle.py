"""A part's replies, against finite differences and CVXPY's values."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.parts import N, absolute, huber, residuals, rows
from volcut_oracles.external.remote import Remote
from volcut_oracles.external.replies import Survey, independent_rows
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.parts.oracle import PartOracle

DATA = rows()
BUILDS = [huber, absolute, lambda part, x: cp.sum(cp.pos(3 * residuals(part, x)) + cp.exp(residuals(part, x) / 5))]


def oracle_of(build, data=DATA):
    return PartOracle(CvxpyTranslator(cp.Problem(cp.Minimize(build(data, cp.Variable(N))))).model)


@pytest.mark.parametrize("build", BUILDS)
def test_an_expansion_has_the_derivatives_of_its_value(build):
    oracle, point = oracle_of(build), np.linspace(0.3, 1, N)
    at = oracle.expansion(point, 0.0, 0.2)
    pairs = [[oracle.expansion(point + sign * step, 0.0, 0.2) for sign in (1, -1)] for step in 1e-6 * np.eye(N)]
    assert np.allclose(at.gradient, [(a.value - b.value) / 2e-6 for a, b in pairs], rtol=1e-6)
    assert np.allclose(at.hessian, [(a.gradient - b.gradient) / 2e-6 for a, b in pairs], rtol=1e-5, atol=1e-4)
    assert at.exact == pytest.approx(build(DATA, point).value)
    assert at.value - at.slack == pytest.approx(oracle.flat_cut(point, 0 * point, 0.2).value)


@given(st.sampled_from(BUILDS), st.integers(0, 1000), st.sampled_from([1e-6, 1e-2, 10.0]))
def test_a_flat_cut_is_valid_whatever_the_step(build, seed, width):
    point, step, *others = np.random.default_rng(seed).standard_normal((8, N))
    cut = oracle_of(build).flat_cut(point, step, width)
    for other in (point, point + step, *others):
        assert cut.value + cut.gradient @ (other - point) <= build(DATA, other).value + 1e-9


def test_a_sketch_has_the_gram_matrix_of_all_parts():
    survey = Survey.merged([oracle_of(huber, part).survey() for part in np.array_split(DATA, 3)])
    sketch = Remote(None, survey).sketch * [1, 1, 1, 1, -1]
    assert np.allclose(sketch.T @ sketch / len(sketch), DATA.T @ DATA / len(DATA))


@given(st.integers(0, 1000), st.integers(0, 5))
def test_independent_rows_keep_the_rank(seed, rank):
    rng = np.random.default_rng(seed)
    plain = rng.standard_normal((30, rank)) @ rng.standard_normal((rank, 5))
    assert len(independent_rows(plain * 10.0 ** rng.integers(-6, 7, 5))) == rank
