"""The guess at each variable's size."""

import cvxpy as cp
import numpy as np
import pytest

from support.models import minimise
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.structure.units import variable_units


@pytest.mark.parametrize("far", [lambda x: x <= 1e16, lambda x: cp.sum(x) <= 1e16])
def test_a_limit_that_stands_for_none_gives_no_unit(far):
    x = cp.Variable(3)
    assert variable_units(CvxpyTranslator(minimise(cp.sum_squares(x - 500), far(x))).model) == pytest.approx(
        np.full(3, 500)
    )


def test_a_huge_budget_gives_the_unit_if_nothing_else_does():
    x = cp.Variable(3, nonneg=True)
    assert (variable_units(CvxpyTranslator(minimise(-x[0], cp.sum(x) <= 1e10)).model) >= 1e9).all()
