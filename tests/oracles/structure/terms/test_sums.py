"""Sums of terms against CVXPY's values and finite differences, and chosen tangents against the functions."""

from functools import partial

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

from support.models import minimise
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.graph import elementwise, reductions
from volcut_oracles.oracle.program import Program
from volcut_oracles.structure.terms.kinked import tangent_with
from volcut_oracles.structure.terms.reading import sums_of
from volcut_oracles.structure.terms.sums import SumsAt

RNG = np.random.default_rng(0)
A = RNG.uniform(0.1, 1, (1500, 6))
SIGNS = RNG.choice([-1.0, 1.0], 1500)
SPARSE = sp.csr_array(A * (RNG.random(A.shape) < 0.1))


def scores(x):
    return A[:, :3] @ cp.reshape(x, (3, 2), order="C")


SMOOTH = {
    "logistic": lambda x: cp.logistic(cp.multiply(SIGNS, A @ x + x[0])),
    "sparse": lambda x: cp.logistic(SPARSE @ x),
    "exp": lambda x: cp.exp(A @ x / 4),
    "log": lambda x: -cp.log(A @ x),
    "entropy": lambda x: -cp.entr(A @ x),
    "root": lambda x: -cp.sqrt(A @ x),
    "inverse": lambda x: cp.inv_pos(A @ x),
    "power": lambda x: cp.power(A @ x - 2, 4),
    "square": lambda x: cp.square(A @ x - 1),
    "huber": lambda x: cp.huber(A @ x - 2, 0.5),
    "squared hinge": lambda x: cp.sum_squares(cp.pos(A @ x - 2)),
    "power of a size": lambda x: cp.power(2 * cp.abs(A @ x - 2), 2.5),
    "norm": lambda x: cp.norm(A @ x - 2),
    "quad_form": lambda x: cp.quad_form(x - 1, A.T @ A),
    "norms of rows": lambda x: cp.norm(scores(x) - 1, axis=1),
    "classes": lambda x: cp.log_sum_exp(scores(x), axis=1),
    "classes with intercepts": lambda x: cp.log_sum_exp(scores(x) + cp.reshape(x[:2], (1, 2), order="C"), axis=1),
    "classes by columns": lambda x: cp.log_sum_exp(scores(x).T, axis=0),
    "one soft maximum": lambda x: cp.log_sum_exp(scores(x)),
}
KINKED = {
    "abs": lambda x: cp.abs(A @ x - 2),
    "pos": lambda x: cp.pos(cp.multiply(SIGNS, A @ x - 2)),
    "maximum": lambda x: cp.maximum(A @ x - 2, SPARSE @ x),
}


def compiled(terms):
    x = cp.Variable(6)
    problem = minimise(cp.sum(terms(x)))
    return Program(CvxpyTranslator(problem).model), problem, x


@pytest.mark.parametrize("name", SMOOTH | KINKED)
def test_values_and_derivatives(name):
    program, problem, x = compiled((SMOOTH | KINKED)[name])
    sums = sums_of(program)
    x.value = point = np.linspace(0.3, 1, 6)
    at = SumsAt(sums, point)
    assert at.values[0] == pytest.approx(problem.objective.value, rel=1e-12)
    if name in SMOOTH:
        pairs = [(SumsAt(sums, point + step), SumsAt(sums, point - step)) for step in 1e-6 * np.eye(6)]
        slopes = np.array([(up.values[0] - down.values[0]) / 2e-6 for up, down in pairs])
        bends = np.array([(up.gradients[0] - down.gradients[0]) / 2e-6 for up, down in pairs])
        assert np.allclose(at.gradients[0], slopes, atol=1e-6 * np.abs(slopes).max())
        assert np.allclose(at.hessian(np.ones(1)), bends, atol=1e-5 * np.abs(bends).max())


@pytest.mark.parametrize("name", [name for name in SMOOTH if "norm" not in name and name != "huber"])
def test_a_tangent_of_its_own_has_the_predicted_slope(name):
    program, _, _ = compiled(SMOOTH[name])
    at = SumsAt(sums_of(program), np.linspace(0.3, 1, 6))
    step = np.linspace(-1e-3, 2e-3, 6) / (1000 if "power" in name or "hinge" in name else 1)
    (each,) = at.curved
    tape = program.tape(at.point, choices={each.term.source: partial(each.tangent_after, step)})
    cut = program.objective_tangent(np.append(at.point, 0.0), tape)
    assert np.allclose(cut.scales * cut.normals[0, :6], at.gradients[0] + at.hessian(np.ones(1)) @ step, 1e-11, 0)


@pytest.mark.parametrize("name", SMOOTH)
def test_a_cut_after_any_step_is_valid(name):
    program, _, _ = compiled(SMOOTH[name])
    rng, sums = np.random.default_rng(0), sums_of(program)
    at = SumsAt(sums, np.linspace(0.3, 1, 6))
    for size in (0.1, 1, 5):
        choices = {at.curved[0].term.source: partial(at.curved[0].tangent_after, size * rng.standard_normal(6))}
        with np.errstate(all="ignore"):
            cut = program.objective_tangent(np.append(at.point, 0.0), program.tape(at.point, choices=choices))
        for point in rng.uniform(0.01, 2, (10, 6)):
            assert (cut.violations(np.append(point, SumsAt(sums, point).values[0])) <= 1e-9).all()


@given(st.integers(0, 10_000))
def test_a_chosen_tangent_is_below_its_atom_whatever_is_asked(seed):
    rng = np.random.default_rng(seed)
    rows, flat = 3 * rng.standard_normal((2, 1, 9)), 3 * rng.standard_normal((4, 9))
    shares = list(rng.uniform(-0.5, 1.5, (2, 9)))
    cases = [(atom, shares[:1], [flat[0]], [flat[1]]) for atom in (elementwise.Abs(), elementwise.Pos())]
    cases += [(elementwise.Maximum(), shares[:1], flat[:2], flat[2:])]
    cases += [(atom, shares[:1], rows[:1], rows[1:]) for atom in (reductions.Max(), reductions.SumLargest(2.5))]
    cases += [(reductions.NormInf(), shares, rows[:1], rows[1:])]
    tangents = [(atom, tangent_with(atom, own, here), here, there) for atom, own, here, there in cases]
    for atom, tangent, here, there in tangents:
        rises = sum(slope * (b - a) for slope, a, b in zip(tangent.slopes(slice(None)), here, there, strict=True))
        assert (tangent.value + (rises if atom.elementwise else rises.sum()) <= atom.value(*there) + 1e-9).all()


@pytest.mark.parametrize("terms", [lambda x: cp.exp(cp.abs(x)), lambda x: cp.rel_entr(x, x[::-1])])
def test_other_kinds_are_declined(terms):
    assert sums_of(compiled(terms)[0]) is None
