"""The audit's view of a CVXPY problem, against CVXPY's own values and closed forms."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from cvxpy.transforms.partial_optimize import partial_optimize

import volcut
from support.models import minimise
from volcut_oracles.from_cvxpy import nonlinear_atoms, translator
from volcut_oracles.from_cvxpy.audit import CvxpyOriginal
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator


def original(problem):
    return CvxpyOriginal(problem, CvxpyTranslator(problem))


def test_values_names_and_untouched_variables():
    x = cp.Variable(2, name="x", bounds=[-1, cp.Parameter(value=2.5)], value=[0.0, 0.0])
    cap = (sp.csr_array(np.diag([1.0, 3.0])) @ x <= [np.inf, 2]).set_label("cap")
    audited = original(cp.Problem(cp.Maximize(-cp.norm(x)), [cap]))
    found = audited.evaluate(np.array([3.0, 4.0]))
    named = {audited.name(k): found.violations[k] for k in np.flatnonzero(found.violations)}
    assert found.objective == 5 and list(x.value) == [0, 0]
    assert named == {
        "the attribute bounds of x at [0]": 0.5,
        "the attribute bounds of x at [1]": 1.5,
        "constraint 'cap' at [1]": 10,
    }


@pytest.mark.parametrize(
    "cone",
    [
        lambda x: cp.ExpCone(x[0], x[1], x[2]),
        lambda x: cp.PowCone3D(x[0], x[1], x[2], 0.3),
        lambda x: cp.PowConeND(x[:2], x[2], np.array([0.3, 0.7])),
        lambda x: cp.SOC(x[0], x[1:]),
        lambda x: cp.bmat([[x[0], x[1]], [x[1], x[2]]]) >> 0,
    ],
)
def test_a_cone_is_missed_by_about_the_distance(cone):
    x = cp.Variable(3)
    audited = original(minimise(0, cone(x)))
    for point in np.random.default_rng(0).normal(size=(8, 3)):
        distance = minimise(cp.norm(x - point), cone(x)).solve(solver="CLARABEL")
        # A step along (-1, 1, 1) into the exponential cone is up to 2.2 times the distance.
        assert distance / 2 - 1e-6 <= audited.evaluate(point).violations.max() <= 2.2 * distance + 1e-6


@pytest.mark.parametrize(
    "function",
    [
        lambda x: -cp.sum(cp.sqrt(x)),
        lambda x: -cp.sum(cp.entr(x)),
        lambda x: -cp.geo_mean(x),
        lambda x: -cp.harmonic_mean(x),
        lambda x: cp.sum(cp.power(x, 1.5)),
        lambda x: cp.rel_entr(x[0], x[1]),
        lambda x: cp.quad_over_lin(x[0], x[1]),
        lambda x: np.zeros(2) @ -cp.log(x),
        lambda x: -cp.von_neumann_entr(cp.diag(x)),
    ],
)
def test_a_point_next_to_a_domain_has_a_value_and_one_far_outside_a_violation(function):
    audited = original(minimise(function(cp.Variable(2))))
    near = audited.evaluate(np.array([-1e-12, -1e-12]))
    assert abs(near.objective) < 1e-9 and near.violations.max() < 1e-11
    far = audited.evaluate(np.array([-1.0, -1.0]))
    assert far.violations.max() == pytest.approx(1)
    assert audited.name(far.violations.argmax()) == "the domain of the objective"


def test_no_other_solver_is_called(monkeypatch):
    x, y, t, s = cp.Variable(2), cp.Variable(2), cp.Variable(), cp.Variable(nonneg=True)
    terms = [
        cp.suppfunc(y, [cp.norm(y) <= 1])(x),
        partial_optimize(minimise(cp.abs(t), t >= x[0]), [t]),
        cp.perspective(cp.sum_squares(x), s),
        cp.transforms.indicator([cp.ExpCone(x[0], 1, 30), x >= [3, 4]]),
    ]
    level = cp.Variable()
    problem = minimise(level, sum(terms) <= level, s <= 5)
    chain = problem.get_problem_data("VOLCUT")
    monkeypatch.setattr(cp.Problem, "solve", None)
    problem.unpack_results(chain[1].solve_via_data(problem, chain[0]), *chain[1:])
    assert problem.status == "optimal" and problem.value == pytest.approx(5 + 3 + 5, 1e-6)


def test_shared_subexpressions_are_evaluated_once():
    calls = []

    def f(x):
        calls.append(x)
        return x @ x, 2 * x

    shared = volcut.convex_function(f, cp.Variable(2))
    original(minimise(shared + shared, shared <= 1)).evaluate(np.ones(2))
    assert len(calls) == 1


def test_a_black_box_a_rounding_error_outside_its_domain():
    def f(x):
        return (x, 1.0) if x >= 1 else (np.inf, (-1.0, -1.0))

    found = original(minimise(volcut.convex_function(f, cp.Variable()))).evaluate(np.array([1 - 1e-16]))
    assert found.objective == pytest.approx(1) and found.violations.max() < 1e-13


def test_tall_data_takes_a_few_columns_of_memory():
    data, x = np.ones((100_000, 20)), cp.Variable(20)
    audited = original(minimise(sum(cp.sum(cp.abs(data @ x - k)) for k in range(4))))
    tracemalloc.start()
    audited.evaluate(np.ones(20))
    peak = tracemalloc.get_traced_memory()[1]
    tracemalloc.stop()
    assert peak < 5 * data[:, 0].nbytes


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
def test_a_wrong_translation_is_not_optimal(monkeypatch):
    monkeypatch.setitem(translator.ATOM_RULES, cp.norm1, nonlinear_atoms.RULES[cp.norm_inf])
    x = cp.Variable(2)
    problem = minimise(-cp.sum(x), (cp.norm1(x) <= 1).set_label("budget"))
    problem.solve(solver="VOLCUT")
    assert problem.status != "optimal" and "'budget' is violated by 1" in problem.solver_stats.extra_stats.message
