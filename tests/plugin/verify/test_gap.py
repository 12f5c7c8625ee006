"""The rule for the gap, and its options in each language."""

import cvxpy as cp
import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
from support.integers import solved
from support.models import minimise
from volcut.options import Options
from volcut.verify.gap import Gap, Scale
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.oracle.program import Program


def rule(objective, *constraints, **options):
    model = CvxpyTranslator(minimise(objective, *constraints)).model
    return Gap(Options(**options), Scale(model, Program(model)))


@pytest.mark.parametrize(
    ("options", "value", "gap"),
    [
        ({}, 50, 5e-5),
        ({}, 1e-3, 1e-8),
        ({}, 1e-6, 1e-11),
        ({}, 0, 1e-8),
        ({"tol": 1e-3}, 1e-6, 1e-3),
        ({"tol": 1e-12}, 0, 1e-12),
        ({"rel_gap": 1e-2}, 1e-6, 1e-8),
        ({"rel_gap": 1e-8}, -1e-3, 1e-11),
        ({"rel_gap": 1e-2}, 0, 1e-8),
        ({"rel_gap": 0}, 50, 5e-8),
        ({"abs_gap": 0.5}, 50, 0.5),
        ({"abs_gap": 0.5, "rel_gap": 0.1, "tol": 1e-3}, 50, 5),
    ],
)
def test_the_rule(options, value, gap):
    x = cp.Variable(2)
    assert rule(10 * cp.norm1(x - 1), **options).allowed(value, np.ones(3)) == pytest.approx(gap, rel=1e-9, abs=0)


@pytest.mark.parametrize("unit", [1, 1e-12])
@pytest.mark.parametrize("huge", [1e12, 1e20, 1e30])
def test_a_huge_cost_on_an_unused_variable_does_not_widen_it(huge, unit):
    x = cp.Variable(4, nonneg=True)
    gap = rule(np.r_[huge, unit * np.array([1, 2, 3])] @ x, cp.sum(x) >= 1)
    assert gap.allowed(unit, np.eye(4)[1]) == pytest.approx(1e-6 * unit, abs=0)
    assert 1e-9 * unit <= gap.allowed(0.0, np.zeros(4)) <= 1e-7 * unit


def few_assets():
    """A variance near 0.01, and its least value by enumeration."""
    rng = np.random.default_rng(1)
    variances = rng.uniform(0.01, 0.09, 12)
    return variances, 1 / np.sort(1 / variances)[-4:].sum()


@pytest.mark.parametrize("search", ["outer_approximation", "branch_and_cut"])
def test_rel_gap_is_relative_to_a_small_value(search):
    variances, optimum = few_assets()
    w, held = cp.Variable(12, nonneg=True), cp.Variable(12, boolean=True)
    problem = minimise(variances @ cp.square(w), w <= held, cp.sum(w) == 1, cp.sum(held) <= 4)
    result = solved(problem, rel_gap=0.05, search=search)
    assert result.status == "optimal" and 0.95 * result.fun <= result.lower_bound <= optimum * (1 + 1e-9)


@pytest.mark.parametrize("as_option", [False, True])
def test_rel_gap_in_pyomo(as_option):
    variances, optimum = few_assets()
    m = pyo.ConcreteModel()
    m.w, m.held = pyo.Var(range(12), bounds=(0, 1)), pyo.Var(range(12), domain=pyo.Binary)
    m.risk = pyo.Objective(expr=sum(float(variances[i]) * m.w[i] ** 2 for i in m.w))
    m.link = pyo.Constraint(range(12), rule=lambda m, i: m.w[i] <= m.held[i])
    m.whole, m.few = pyo.Constraint(expr=sum(m.w.values()) == 1), pyo.Constraint(expr=sum(m.held.values()) <= 4)
    keywords = {"options": {"rel_gap": 0.05}} if as_option else {"rel_gap": 0.05}
    result = pyo.SolverFactory("volcut").solve(m, **keywords).volcut
    assert result.status == "optimal" and 0.95 * result.fun <= result.lower_bound <= optimum * (1 + 1e-9)


def test_a_loose_gap_saves_calls():
    def f(x):
        return 1e-4 * (np.abs(x - 0.3).sum() + 1), 1e-4 * np.sign(x - 0.3)

    default, relative, absolute = (
        volcut.minimize(f, np.zeros(4), (-2, 2), **options) for options in ({}, {"rel_gap": 0.01}, {"abs_gap": 1e-6})
    )
    for result in (relative, absolute):
        assert result.status == "optimal" and result.oracle_calls < default.oracle_calls
        assert result.fun - 1.02e-6 <= result.lower_bound <= 1e-4 and result.bound_source == "checked"


@pytest.mark.parametrize("option", ["rel_gap", "abs_gap"])
def test_a_negative_gap_is_refused(option):
    with pytest.raises(ValueError, match=f"{option} must be a number, 0 or more"):
        solved(minimise(cp.norm(cp.Variable(2) - 1)), **{option: -1})


def test_the_log_shows_the_gap_that_is_judged(capsys):
    x = cp.Variable(3, bounds=[-2, 2])
    solved(minimise(1e-5 * (cp.norm(x - 0.3) + 1)), algorithm="kelley", rel_gap=0.1, solver_verbose=True)
    *_, last, _ = capsys.readouterr().out.splitlines()
    best, bound, gap = map(float, last.split()[2:5])
    assert gap == pytest.approx((best - bound) / best, rel=0.06) and gap <= 0.1


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_large_entry_of_a_matrix_does_not_hide_what_a_small_one_violates(algorithm):
    x, y, far = cp.Variable(), cp.Variable(), 2.0**18
    result = solved(minimise(x + y / far**2, cp.bmat([[x, 1], [1, y]]) >> 0), algorithm=algorithm)
    assert result.status != "optimal" or result.fun == pytest.approx(2 / far, rel=2e-6)
    assert result.lower_bound <= 2 / far
