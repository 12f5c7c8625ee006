"""Translations and audits grow with a model's nonzeros, and have the values that CVXPY computes densely."""

import tracemalloc

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import volcut
from support.checks import assert_matches_clarabel
from support.models import minimise
from volcut_oracles import CvxpyOracle
from volcut_oracles.from_cvxpy.audit import CvxpyOriginal
from volcut_oracles.from_cvxpy.translator import CvxpyTranslator
from volcut_oracles.graph import row_index

pytestmark = pytest.mark.filterwarnings("ignore:Reading from a sparse", "ignore:.*too many subexpressions")


def numbers(*shape):
    return np.random.default_rng(0).standard_normal(shape)


def band(n):
    return sp.diags_array([numbers(n - 2), 2 + np.arange(n) % 3, numbers(n - 1) / 2], offsets=[-2, 0, 1], format="csr")


def peak_of(work):
    tracemalloc.start()
    try:
        work()
        return tracemalloc.get_traced_memory()[1]
    finally:
        tracemalloc.stop()


def translated(*expressions):
    return CvxpyTranslator(minimise(0, *(each <= 0 for each in expressions)))


def entries(model):
    return sum(each.expanded().entries for each in model.expressions)


def hidden(translator):
    return len(translator.model.variables) - len(translator.user_slots)


MATRICES = {
    "diag": lambda n: cp.diag(cp.Variable(n) + 1),
    "upper diag": lambda n: cp.diag(cp.Variable(n - 2), 2),
    "lower diag": lambda n: cp.diag(cp.Variable(n - 1), -1),
    "diag=True": lambda n: cp.Variable((n, n), diag=True),
    "sparsity": lambda n: cp.Variable((n, n), sparsity=band(n).nonzero()),
    "scaled data": lambda n: cp.Variable() * band(n),
    "kron": lambda n: cp.kron(sp.eye_array(n // 2), cp.Variable((2, 2))),
    "kron turned": lambda n: cp.kron(cp.Variable((2, 2)), band(n // 2)),
}
USES = {
    "right": lambda X, n: X @ numbers(n),
    "left": lambda X, n: numbers(3, n) @ X,
    "sparse products": lambda X, n: cp.sum(band(n) @ X @ band(n).T, axis=0),
    "arithmetic": lambda X, n: (2 * X - X.T / 3 + band(n)) @ numbers(n, 2),
    "sums": lambda X, n: cp.sum(X, axis=1, keepdims=True) + cp.sum(X) + cp.trace(X),
    "weights": lambda X, n: cp.sum(cp.multiply(band(n).T, X), axis=0),
    "picks": lambda X, n: X[3] + X[::-1, 2] + X[1, 2] + X[np.arange(n), np.arange(n) // 2] + cp.diag(X),
    "other diagonal": lambda X, n: cp.diag(X, -1) + cp.diag(X, 2)[0],
    "reshape": lambda X, n: cp.sum(cp.reshape(X, (n // 2, 2 * n), "F") + cp.reshape(X, (n // 2, 2 * n), "C"), axis=0),
    "stacks": lambda X, n: cp.bmat([[X, band(n)], [X.T, -X]]) @ numbers(2 * n),
    "norms": lambda X, n: cp.sum_squares(X - band(n)) + cp.norm(X, "fro") + cp.sum(cp.abs(X)) + cp.pnorm(X, 3),
    "constant diagonal": lambda X, n: (2 * cp.diag(numbers(n)) + band(n)).T @ (X @ numbers(n)),
}
FILLED = {
    "dense terms": lambda X, n: (X + numbers(n, n))[:3],
    "dense factors": lambda X, n: cp.sum(cp.multiply(numbers(n), X) / (2 + numbers(n, n) ** 2), axis=0),
    "other atoms": lambda X, n: cp.max(X, axis=0) + cp.norm(X, axis=1) + cp.sum(cp.exp(X)),
    "nothing stored": lambda X, n: cp.sum(X[: n // 2 - 9, n // 2 + 9 :]) + cp.norm1(cp.multiply(band(n) * 0, X)),
    "constant in other atoms": lambda X, n: cp.sum(X @ cp.exp(cp.diag(numbers(n)))[:, :2], axis=1),
}


def dense_value(node):
    """CVXPY's own `.value` fails on sparse data in several atoms."""
    value = node.numeric([dense_value(arg) for arg in node.args]) if node.args else node.value
    return np.asarray(value.toarray() if sp.issparse(value) else value)


def assert_values_are_cvxpys(expression):
    problem = minimise(0, expression <= 0)
    translator = CvxpyTranslator(problem)
    model = translator.model
    values = model.by_slot(numbers(len(model.variables)))
    for key, value in translator.values(values).items():
        translator.placed[key].variable.save_value(value.toarray() if sp.issparse(value) else value)
    expected = np.ravel(dense_value(expression))
    assert not hidden(translator)
    assert -model.evaluate(model.constraints[-1].expression, values) == pytest.approx(expected, abs=1e-9)
    violations = CvxpyOriginal(problem, translator).evaluate(values).violations
    assert violations[-expected.size :] == pytest.approx(np.maximum(expected, 0), abs=1e-9)


@pytest.mark.parametrize("use", [*USES, *FILLED])
@pytest.mark.parametrize("matrix", MATRICES)
def test_the_values_of_matrices_that_are_mostly_zero(matrix, use, monkeypatch):
    monkeypatch.setattr(CvxpyTranslator, "takes_hidden_variables", False)
    assert_values_are_cvxpys((USES | FILLED)[use](MATRICES[matrix](150), 150))


@pytest.mark.parametrize(("matrix", "use"), [*(("diag", use) for use in USES), *((m, "right") for m in MATRICES)])
def test_their_zeros_take_no_memory(matrix, use):
    n = 2000
    problem = minimise(0, USES[use](MATRICES[matrix](n), n) <= 0)

    def work():
        translator = CvxpyTranslator(problem)
        CvxpyOriginal(problem, translator).evaluate(np.ones(translator.model.slot_count))

    assert peak_of(work) < 2 * n**2  # a quarter of one dense matrix


@pytest.mark.parametrize("kind", ["diag", "diag=True", "sparsity"])
def test_a_solve_fills_in_no_zeros(kind):
    n = 2000
    problem = minimise(cp.sum_squares(MATRICES[kind](n) @ np.ones(n) - 3) + 1)
    assert peak_of(lambda: problem.solve(solver="VOLCUT")) < 4 * n**2
    assert problem.value == pytest.approx(1) and problem.value == pytest.approx(problem.objective.value, abs=1e-12)


def test_a_sparsity_pattern_with_bounds():
    n = 150
    X = cp.Variable((n, n), sparsity=band(n).nonzero(), bounds=[0, 0.6])
    problem = minimise(cp.sum(cp.multiply(band(n), X)), cp.sum(X, axis=1) == 1)
    problem.solve(solver="VOLCUT")
    shares = [np.sort(band(n)[[i]].data)[:2] @ [0.6, 0.4] for i in range(n)]
    assert problem.value == pytest.approx(sum(shares)) and X.value_sparse.sum() == pytest.approx(n)
    assert -problem.constraints[0].dual_value == pytest.approx([np.sort(band(n)[[i]].data)[1] for i in range(n)])


WHOLE = {
    "sign": lambda X, t, n: X >= 0,
    "cap": lambda X, t, n: X <= 0.5,
    "shifted": lambda X, t, n: cp.NonNeg(0.5 - X),
    "sparse data": lambda X, t, n: abs(band(n).T) / 4 >= X,
    "dense data": lambda X, t, n: 1 + np.sin(numbers(n, n)) >= X,
    "data by column": lambda X, t, n: 1 + np.sin(numbers(1, n)) >= X,
    "absolute": lambda X, t, n: cp.abs(X) <= 0.5,
    "symmetry": lambda X, t, n: X == X.T,
    "scalar": lambda X, t, n: t >= X + 9,
    "scalar at the zeros": lambda X, t, n: -t - 2 + numbers(n, n) <= X / 9 - 1,
    "broken at the zeros": lambda X, t, n: X >= 1,
    "unequal at the zeros": lambda X, t, n: np.eye(n, k=5) == X,
}


def _with_whole(kind, n, X):
    t = cp.Variable()
    cost = cp.sum_squares(X - band(n)) + cp.square(t)
    return minimise(cost, WHOLE[kind](X, t, n)), t


@pytest.mark.parametrize("kind", WHOLE)
def test_a_constraint_on_a_whole_pattern(kind):
    """Against the same with a row for each entry. The duals are checked by the Lagrangian's least value."""
    n = 150
    rows, columns = band(n).nonzero()
    X, z = cp.Variable((n, n), sparsity=(rows, columns)), cp.Variable(len(rows))
    place = sp.csr_array((np.ones(z.size), (rows * n + columns, np.arange(z.size))), (n * n, z.size))
    problem, plain = (_with_whole(kind, n, each)[0] for each in (X, cp.reshape(place @ z, (n, n), "C")))
    assert CvxpyTranslator(problem).model.dual_count < 9 * n
    assert problem.solve(solver="VOLCUT") == pytest.approx(plain.solve(solver="CLARABEL"), rel=1e-5)
    if problem.status == "optimal":
        (constraint,), dual = plain.constraints, problem.constraints[0].dual_value
        pull = cp.sum(cp.multiply(dual, constraint.expr)) * (-1 if kind == "shifted" else 1)
        assert minimise(plain.objective.expr + pull).solve(solver="CLARABEL") == pytest.approx(problem.value, rel=1e-5)


@pytest.mark.parametrize("kind", WHOLE)
def test_the_audit_finds_the_worst_entry_of_a_whole_pattern(kind):
    problem, _ = _with_whole(kind, 150, MATRICES["sparsity"](150))
    translator = CvxpyTranslator(problem)
    values = translator.model.by_slot(numbers(len(translator.model.variables)))
    for key, value in translator.values(values).items():
        translator.placed[key].variable.save_value(value.toarray() if sp.issparse(value) else value)
    (constraint,) = problem.constraints
    excess = dense_value(constraint.expr) * (-1 if kind == "shifted" else 1)
    excess = np.abs(excess) if isinstance(constraint, cp.constraints.Equality) else excess
    original = CvxpyOriginal(problem, translator)
    violations = original.evaluate(values).violations
    assert violations.max() == pytest.approx(excess.max())
    assert original.name(violations.argmax()).endswith(f"at {np.argwhere(excess == excess.max())[0].tolist()}")


@pytest.mark.parametrize("kind", ["sign", "cap", "sparse data", "absolute", "symmetry", "broken at the zeros"])
def test_its_zeros_take_no_memory(kind):
    n = 2000
    problem, _ = _with_whole(kind, n, MATRICES["sparsity"](n))

    def work():
        translator = CvxpyTranslator(problem)
        CvxpyOriginal(problem, translator).evaluate(np.ones(translator.model.slot_count))

    assert peak_of(work) < 2 * n**2


def test_a_conflict_names_entries_of_a_whole_pattern():
    X = MATRICES["sparsity"](150)
    conflict = volcut.find_conflict(minimise(0, X <= 1, X[7, 7] + X[7, 8] >= 3))
    assert {member.index for member in conflict} == {(7, 7), (7, 8), None}


def _in_a_loop(x):
    mean = cp.mean(x)
    return cp.hstack([x[i] - mean for i in range(x.size)])


def _centred_columns(x):
    X = cp.reshape(x, (-1, 3), "C")
    return cp.vec(X - cp.mean(X, axis=0, keepdims=True), "C")


LONG_SUMS = {
    "mean": lambda x: x - cp.mean(x),
    "weighted": lambda x: x - numbers(x.size) * (cp.sum(x) / x.size + 1),
    "columns": _centred_columns,
    "factors": lambda x: x + numbers(x.size, 3) @ (numbers(3, x.size) @ x) / x.size,
    "repeats": lambda x: x + (numbers(2, x.size) @ x)[np.arange(x.size) % 2] / x.size,
    "loop": _in_a_loop,
    "cumsum": cp.cumsum,
    "cumsum of columns": lambda x: cp.vec(cp.cumsum(cp.reshape(x, (-1, 3), "C"), axis=0), "C"),
    "convex": lambda x: x + cp.norm1(x) / x.size,
    "concave": lambda x: x - cp.sum(cp.minimum(x, 1)) / x.size,
}


@pytest.mark.parametrize("name", LONG_SUMS)
def test_a_long_sum_is_written_once(name):
    n = 1200
    assert entries(translated(LONG_SUMS[name](cp.Variable(n))).model) < 40 * n


@pytest.mark.parametrize("name", LONG_SUMS)
def test_values_and_duals_with_long_sums(name):
    x = cp.Variable(420)
    assert_matches_clarabel(minimise(cp.sum_squares(x - numbers(420) - 1) / 420, LONG_SUMS[name](x) <= 1.5))


def test_variance_and_deviation():
    x = cp.Variable(420)
    problem = minimise(cp.var(x) + cp.sum_squares(x - numbers(420)) / 420, cp.std(x) <= 0.25)
    assert entries(CvxpyTranslator(problem).model) < 20 * 420
    assert problem.solve(solver="VOLCUT") == pytest.approx(0.25**2 + (numbers(420).std() - 0.25) ** 2)
    assert problem.constraints[0].dual_value == pytest.approx(2 * numbers(420).std() - 1, rel=1e-4)


def test_a_named_sum_does_not_outlast_its_model():
    x, limit = cp.Variable(420), cp.Parameter()
    problem = minimise(cp.sum_squares(x - numbers(420)), x - cp.mean(x) <= limit, cp.mean(x) == 0)
    for limit.value in (0.5, 1.0, 0.2):
        assert problem.solve(solver="VOLCUT") == pytest.approx(
            minimise(problem.objective.expr, x <= limit.value, cp.sum(x) == 0).solve(solver="CLARABEL"), rel=1e-6
        )


FEW = {
    "cumsum": lambda x: cp.cumsum(numbers(5000, 12) @ x + 1),
    "cumsum of picks": lambda x: cp.cumsum(x[np.arange(5000) % 12]),
    "cumsum of columns": lambda x: cp.cumsum(numbers(5000, 4) @ cp.reshape(x, (4, 3), "C") - 1, axis=0),
    "cumsum of rows": lambda x: cp.cumsum(numbers(5000, 4) @ cp.reshape(x, (4, 3), "C"), axis=1),
    "centred": lambda x: numbers(5000, 12) @ x - cp.mean(numbers(5000, 12) @ x),
    "long kernel": lambda x: cp.convolve(numbers(5000), x),
    "echo": lambda x: cp.convolve(np.r_[1.0, np.zeros(5000), 0.5], x),
    "many blocks": lambda x: cp.hstack([(numbers(400, 12) + k) @ x for k in range(20)]),
}


@pytest.mark.parametrize("name", FEW)
def test_few_variables_stay_few(name):
    expression = FEW[name](cp.Variable(12))
    assert_values_are_cvxpys(expression)
    assert sum(each.entries for each in translated(expression).model.expressions) < 14 * expression.size


def test_a_kernel_of_few_taps():
    expression = cp.convolve(np.r_[1.0, np.zeros(2000), 0.5], cp.Variable(2000))
    assert peak_of(lambda: translated(expression)) < 2e6


def test_cuts_stay_in_the_users_variables():
    x = cp.Variable(450)
    constraints = [x - cp.mean(x) <= 1, cp.cumsum(x) <= 1e3]
    (cut,) = CvxpyOracle(constraints).separate({x: np.eye(450)[7] * 2})
    assert cut.coefficients[x] * 449 / 450 == pytest.approx(np.eye(450)[7] - 1 / 450)
    part = volcut.sum_over([1.0], lambda level, x: cp.sum_squares(x - cp.mean(x) - level), x)
    x.value = np.zeros(450)
    assert part.value == pytest.approx(450)


@pytest.mark.parametrize("pick", [lambda X, i: X[i, 1], lambda X, i: X[i], lambda X, i: X[i : i + 2, :]])
def test_an_index_costs_what_it_picks(pick):
    X = cp.Variable((30_000, 3))
    translator = translated(X[0, 0])
    whole = X + X[::-1]
    for i in range(row_index._MOST_SCANS + 1):
        translator.expression(pick(whole, i))
    nodes = [pick(whole, i) for i in range(20)]
    assert peak_of(lambda: list(map(translator.expression, nodes))) < X.size


def test_a_constant_that_a_loop_indexes_is_computed_once(monkeypatch):
    x, demand = cp.Variable(300), cp.Parameter(300)
    limits = cp.exp(demand)
    problem = minimise(-cp.sum(x), *(x[i] <= limits[i] for i in range(0, 300, 30)), x <= 5)
    calls = []
    monkeypatch.setattr(limits, "numeric", lambda args: calls.append(1) or np.exp(args[0]))
    for solves, level in enumerate((0.0, 1.0), 1):
        demand.value = np.full(300, level)
        assert problem.solve(solver="VOLCUT") == pytest.approx(-290 * 5 - 10 * np.exp(level))
        assert len(calls) == solves


def test_running_totals_whose_multipliers_die_away():
    X = cp.Variable((150, 3))
    problem = minimise(cp.sum_squares(cp.cumsum(X, axis=0) - 1) + cp.sum_squares(X))
    assert problem.solve(solver="VOLCUT") == pytest.approx(3 * (5**0.5 - 1) / 2)
    assert problem.status == "optimal" and problem.solver_stats.extra_stats.route == "interior"
