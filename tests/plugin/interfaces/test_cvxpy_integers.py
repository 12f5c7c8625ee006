"""CVXPY problems with integers: attributes, finite sets, and what comes back."""

import itertools
import pickle

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import volcut
from volcut_oracles import CvxpyOracle
from volcut_oracles.from_cvxpy.audit import CvxpyOriginal
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.model.audit import audit_point
from volcut_oracles.oracle.repairs import off_open_edges

TARGET = np.array([[1.3, -2.6], [-2.2, 0.8]])


def closest(x, target, *constraints):
    return cp.Problem(cp.Minimize(cp.sum(cp.abs(x - target))), list(constraints))


@pytest.mark.parametrize(
    ("attributes", "expected"),
    [
        ({"integer": True}, [[1, -3], [-2, 1]]),
        ({"boolean": True}, [[1, 0], [0, 1]]),
        ({"integer": ([0], [1]), "boolean": ([1], [0])}, [[1.3, -3], [0, 0.8]]),
        ({"integer": True, "nonneg": True}, [[1, 0], [0, 1]]),
        ({"integer": True, "bounds": [-1.5, 0.9]}, [[0, -1], [-1, 0]]),
        ({"integer": True, "diag": True}, [[1, 0], [0, 1]]),
        ({"integer": True, "sparsity": ([0, 1], [1, 1])}, [[0, -3], [0, 1]]),
        ({"integer": ([0], [1]), "symmetric": True}, [[1.3, -2], [-2, 0.8]]),
    ],
)
@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_attributes(attributes, expected):
    x = cp.Variable((2, 2), **attributes)
    closest(x, TARGET).solve(solver="VOLCUT")
    assert np.allclose(x.value.toarray() if sp.issparse(x.value) else x.value, expected)


@pytest.mark.parametrize("ineq_form", [False, True])
@pytest.mark.parametrize("members", [[4, -3, 0, 4, 1], [-2.5, 0.1, 0.7], [-3, -1, 1], {2.5}, [0, 1]])
def test_finite_sets(members, ineq_form):
    x = cp.Variable((2, 2), value=np.ones((2, 2)))
    problem = closest(x, TARGET, cp.FiniteSet(x.T, members, ineq_form=ineq_form))
    best = np.abs(TARGET[..., None] - list(members)).min(axis=-1).sum()
    assert problem.solve(solver="VOLCUT") == pytest.approx(best)
    assert any(each % 1 for each in members) or set(x.value.ravel()) <= set(members)


def test_a_finite_set_of_expressions_and_parameters():
    x, members, shift = cp.Variable(2), cp.Parameter(3), cp.Parameter()
    A = np.array([[2.0, 1], [1, -1]])
    problem = cp.Problem(cp.Minimize(cp.sum_squares(x - 1)), [cp.FiniteSet(A @ x + shift, members)])
    for members.value, shift.value in (([0, 1, 5], 0), ([-1, 2.5, 3], 0.25), ([1, 2, 3], 1)):
        points = (np.linalg.solve(A, np.array(p) - shift.value) for p in itertools.product(members.value, repeat=2))
        assert problem.solve(solver="VOLCUT") == pytest.approx(min(((p - 1) ** 2).sum() for p in points), abs=1e-5)


def test_parameters_and_pickles():
    x, target = cp.Variable(2, integer=True), cp.Parameter(2)
    problem = cp.Problem(cp.Minimize(cp.sum_squares(2 * x - target)), [x <= 3])
    for target.value in ([0.8, 3.2], [-5.1, 20], [2.9, 0]):
        problem.solve(solver="VOLCUT")
        assert list(x.value) == list(np.minimum(np.round(target.value / 2), 3))
    assert pickle.loads(pickle.dumps(problem)).solve(solver="VOLCUT") == pytest.approx(problem.value)


def test_geometric_programs_take_finite_sets_but_no_integers():
    n, x = cp.Variable(pos=True, integer=True, name="n"), cp.Variable(pos=True)
    with pytest.raises(cp.SolverError, match=r"n is integer.*gp=True.*FiniteSet"):
        cp.Problem(cp.Minimize(n + 5 / n)).solve(solver="VOLCUT", gp=True)
    problem = cp.Problem(cp.Minimize(x + 5 / x), [cp.FiniteSet(x, [1, 2, 3])])
    assert problem.solve(solver="VOLCUT", gp=True) == pytest.approx(4.5)


def test_complex_models():
    z, n = cp.Variable(complex=True), cp.Variable(integer=True)
    problem = cp.Problem(cp.Minimize(cp.abs(z - 1.4 - 2j)), [cp.real(z) == n])
    assert problem.solve(solver="VOLCUT") == pytest.approx(0.4, abs=1e-5) and n.value == 1
    with pytest.raises(cp.SolverError, match="both complex and integer"):
        cp.Problem(cp.Minimize(cp.abs(cp.Variable(complex=True, integer=True)))).solve(solver="VOLCUT")


def test_quasiconvex_models():
    n, v = cp.Variable(integer=True), cp.Variable(pos=True)
    problem = cp.Problem(cp.Maximize(cp.sqrt(n) / v), [n + 2.5 <= v])
    assert problem.solve(solver="VOLCUT", qcp=True, eps=1e-4) == pytest.approx(3**0.5 / 5.5, abs=2e-4)
    assert n.value == 3


def test_no_duals_remain_of_an_earlier_solve():
    x, n = cp.Variable(2), cp.Variable(integer=True)
    shared = [x >= 0.5, cp.SOC(cp.Constant(3), x)]
    cp.Problem(cp.Minimize(cp.sum(x)), shared).solve(solver="VOLCUT")
    problem = cp.Problem(cp.Minimize(cp.sum(x)), [*shared, x[0] == n])
    assert problem.solve(solver="VOLCUT") == pytest.approx(1.5)
    assert all(dual.value is None for each in problem.constraints for dual in each.dual_variables)


@pytest.mark.filterwarnings("ignore:Solution may be inaccurate")
@pytest.mark.parametrize("is_complex", [False, True])
def test_limits_with_and_without_an_incumbent(is_complex):
    weights = np.random.default_rng(0).integers(100, 1000, (3, 40))
    x, z = cp.Variable(40, boolean=True), cp.Variable(complex=is_complex)
    problem = cp.Problem(cp.Maximize((weights.sum(axis=0) + np.arange(40)) @ x), [weights @ x <= 10_000, z == 0])
    problem.solve(solver="VOLCUT", time_limit=0)
    assert (problem.status, problem.value, x.value, z.value) == ("user_limit", None, None, None)
    x.value, z.value = np.zeros(40), 0
    problem.solve(solver="VOLCUT", node_limit=1, tol=1e-9)
    result = problem.solver_stats.extra_stats
    assert (problem.status, result.status) == ("user_limit", "node_limit")
    assert set(x.value) <= {0, 1} and problem.value == pytest.approx(-result.fun)


def test_an_integer_stays_on_the_edge_of_a_domain():
    x, b = cp.Variable(), cp.Variable(boolean=True)
    translator = CvxpyTranslator(cp.Problem(cp.Minimize(cp.quad_over_lin(x, b))))
    point = off_open_edges(translator.model, np.zeros(translator.model.slot_count))
    assert translator.values(point)[b.id] == 0


@pytest.mark.parametrize(
    ("point", "fault"),
    [
        ([2, 0.5, 1, 0.3], None),
        ([2.25, 0.5, 1, 0.3], "the attribute integer of x at [0] is violated by 0.25"),
        ([2, 0.5, 2, 0.3], "the attribute boolean of x at [2] is violated by 1"),
        ([2, 0.5, 1, 0.4], "constraint 'sizes' is violated by 0.1"),
    ],
)
def test_the_audit(point, fault):
    x = cp.Variable(4, integer=([0],), boolean=([2],), name="x")
    problem = cp.Problem(cp.Minimize(0 * x[0]), [cp.FiniteSet(x[3], [1, 0.3, -4]).set_label("sizes")])
    translator = CvxpyTranslator(problem)
    values = np.pad(point, (0, translator.model.slot_count - 4))
    assert audit_point(CvxpyOriginal(problem, translator), values, 1e-7, 0.0, lambda error: error <= 1e-9) == fault


def test_the_oracle_refuses_integers():
    for constraint in (cp.Variable(integer=True) >= 0, cp.FiniteSet(cp.Variable(), [0, 1])):
        with pytest.raises(volcut.ModelError, match="integer variable or a FiniteSet"):
            CvxpyOracle([constraint])


@pytest.mark.parametrize("search", ["branch_and_cut", "outer_approximation"])
def test_a_perspective_switches_a_variable_off(search):
    rng = np.random.default_rng(0)
    features, signal = rng.standard_normal((60, 3)), rng.standard_normal(60)
    x, used = cp.Variable(3), cp.Variable(3, boolean=True)
    penalty = sum(cp.quad_over_lin(x[k], used[k]) for k in range(3))
    problem = cp.Problem(cp.Minimize(cp.sum_squares(features @ x - signal) + penalty), [cp.sum(used) <= 1])
    problem.solve(solver="VOLCUT", search=search, time_limit=30)
    best = min(signal @ signal - (column @ signal) ** 2 / (column @ column + 1) for column in features.T)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(best, rel=1e-6)
    assert np.count_nonzero(x.value) == 1
