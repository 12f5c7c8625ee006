"""A program that takes over a recent one's kernels is the program that would have been compiled."""

import cvxpy as cp
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st

from support.models import minimise
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.oracle import compilation, fixed_cuts
from volcut_oracles.oracle.program import Program
from volcut_oracles.support.memo import Memo

MATRIX = np.random.default_rng(0).normal(size=(3, 4))


def model(c):
    """Some constants cross the bounds."""
    x = cp.Variable(4)
    cost = cp.sum(cp.abs(MATRIX @ x - c[:3])) + cp.abs(x[0] + x[1] - c[3]) + (3 + c[4]) * x[2] - cp.log(x[1] + 9 + c[5])
    rows = [x >= c[:4] - 1, 2 * x[1:] <= 1 + c[5], x[1] >= c[4], MATRIX @ x <= c[3:], 3 * cp.sum(x) == c[0]]
    return CvxpyTranslator(minimise(cost, *rows, cp.norm(x - c[2]) <= c[1], cp.SOC(x[0] + c[4], x[1:]))).model


def all_it_says(program):
    answer = program.query(np.linspace(-0.5, 1, program.size), 9, eager=True)
    rows = fixed_cuts.all_rows(program, [k for k, block in enumerate(program.blocks) if block.is_polyhedral])
    arrays = [program.lower, program.upper, program.bounds.lower.duals, answer.value, answer.violation, rows.scales]
    arrays += [program.tape(program.start).value(program.objective), [origin.block for origin in rows.origins]]
    return arrays + [each for cuts in (answer.cuts, rows) for each in (cuts.normals, cuts.offsets, cuts.tolerances)]


@given(st.lists(st.lists(st.sampled_from([-2, -0.3, 0, 0.1, 1.5]), min_size=6, max_size=6), min_size=2, max_size=3))
def test_new_constants_and_costs_are_taken(sequence):
    for constants in sequence:
        found = all_it_says(Program(model(np.array(constants))))
        with pytest.MonkeyPatch.context() as patch:
            patch.setattr(compilation, "_compilations", Memo())
            patch.setattr(fixed_cuts, "_MOST_REMEMBERED", 0)
            expected = all_it_says(Program(model(np.array(constants))))
        assert all(map(np.array_equal, found, expected))


def test_the_kernels_are_shared(monkeypatch):
    monkeypatch.setattr(compilation, "_compilations", Memo())
    first, second = (Program(model(np.full(6, constant))) for constant in (0.1, 0.2))
    assert second.blocks[0].linear.kernels is first.blocks[0].linear.kernels
