"""What a switch is said to turn off is zero, its cuts hold, and a diagonal leaves a semidefinite rest."""

import itertools

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.optimize import linprog

from volcut_oracles.cones import Orthant, SwitchedTerm
from volcut_oracles.graph import elementwise
from volcut_oracles.graph.affine import Affine
from volcut_oracles.linalg.diagonals import separable_part
from volcut_oracles.model import Model
from volcut_oracles.structure.switches import find_switches
from volcut_oracles.support.clock import Clock


def switches_of(rows, sides, binaries):
    """Of `rows @ v <= sides`, where the first variables are binary."""
    model = Model()
    v = model.new_variables(rows.shape[1])
    model.constrain(sides - Affine.from_matrix(rows, model.variables, 0 * sides), Orthant())
    for side in (v, 1.0 - v):
        model.constrain(side.take(np.arange(binaries)), Orthant())
    model.require_integers(model.variables[:binaries])
    return find_switches(model)


@settings(max_examples=40)
@given(seed=st.integers(0, 10**6))
def test_what_is_said_to_be_zero_is(seed):
    rng = np.random.default_rng(seed)
    rows = rng.choice([-3.0, -1.0, 1.0, 3.0], (8, 5)) * (rng.random((8, 5)) < 0.35)
    rows = np.r_[rows, -np.eye(5)[2:][rng.random(3) < 0.7]]
    sides = np.append(rng.choice([0.0, 0.0, 0.0, 1.0, 3.0], 8), np.zeros(len(rows) - 8))
    if (switches := switches_of(rows, sides, 2)) is None:
        return
    for z in itertools.product([0.0, 1.0], repeat=2):
        is_off = switches.indicators.at(np.r_[z, 0, 0, 0]) == 0
        for column, sign in itertools.product(np.flatnonzero(switches.zeros @ is_off), (-1, 1)):
            found = linprog(sign * np.eye(5)[column], rows, sides, bounds=[*zip(z, z, strict=True)] + [(-9, 9)] * 3)
            assert found.status == 2 or abs(found.fun) < 1e-9


@pytest.mark.parametrize("side, is_found", [(1e9, True), (1e9 + 1e-6, False)])
def test_a_leak_beside_a_large_m_is_no_switch(side, is_found):
    switches = switches_of(np.array([[1e9, 1.0], [0.0, -1.0]]), np.array([side, 0.0]), 1)
    assert (switches.of(Affine.of(np.array([1]))) >= 0).all() == is_found


TERMS = [
    (elementwise.Square(), 0, np.square),
    (elementwise.Power(), 3, lambda u: abs(u) ** 3),
    (elementwise.PowerFromZero(), 1.5, lambda u: u**1.5),
    (elementwise.InversePower(), -2, lambda u: u**-2),
    (elementwise.Root(), 0.5, lambda u: -np.sqrt(u)),
    (elementwise.Exp(), 0, np.exp),
    (elementwise.Log(), 0, lambda u: -np.log(u)),
    (elementwise.Logistic(), 0, lambda u: np.logaddexp(0, u)),
    (elementwise.Huber(1.0), 0, lambda u: np.where(abs(u) < 1, u**2, 2 * abs(u) - 1)),
    (elementwise.Entropy(), 0, lambda u: u * np.log(np.maximum(u, 1e-300))),
]


@pytest.mark.parametrize("base", [0.0, 0.5])
@pytest.mark.parametrize("atom, exponent, function", TERMS)
@np.errstate(all="ignore")
def test_cuts_keep_both_cases_and_reach_the_perspective(atom, exponent, function, base):
    if not np.isfinite(off := function(np.float64(base))):
        pytest.skip("The term has no value where its switch is off.")
    rng, cone, count = np.random.default_rng(0), SwitchedTerm(atom), 200
    s, u = rng.choice([0, 1e-9, 0.01, 0.3, 1], count), rng.choice([-5, -0.2, 0, 1e-8, 0.4, 30], count)
    points = np.c_[rng.choice([-50, 0, 1], count), s, u, np.full(count, base), np.full(count, exponent)]
    normals = np.concatenate([cone.separate(points, count).data, cone.touching(points).data])
    moves = np.r_[0.0, np.geomspace(1e-9, 40, 50), -np.geomspace(1e-9, 40, 50)]
    moves = moves[base + moves > 0] if atom.positive else moves
    terms = normals[:, None, :3] * np.c_[function(base + moves) - off, np.ones(len(moves)), moves]
    assert (terms.sum(axis=2) >= -1e-14 * (np.abs(terms).sum(axis=2) + abs(off))).all()

    level = 0.25 * (function(base + 0.3 / 0.25) - off)
    assert cone.separate(np.array([[level - 1e-6, 0.25, 0.3, base, exponent]]), 1)
    assert not cone.separate(np.array([[level + 1e-6, 0.25, 0.3, base, exponent]]), 1)


@given(seed=st.integers(0, 10**6))
def test_the_own_risks_of_a_factor_model_are_found_again(seed):
    rng = np.random.default_rng(seed)
    factors, own = rng.standard_normal((40, 2)), 10 ** rng.uniform(-2, 0, 40)
    matrix = factors @ factors.T + np.diag(own)
    diagonal = separable_part(matrix, np.linalg.eigvalsh(matrix)[0], Clock())
    assert np.linalg.eigvalsh(matrix - np.diag(diagonal))[0] > 0
    assert np.median(diagonal / own) > 0.85
