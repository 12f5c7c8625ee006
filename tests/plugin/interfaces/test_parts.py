"""`sum_over` and `for_all` in one process, against Clarabel on all rows at once."""

import copy
import pickle
import time
from concurrent.futures import ProcessPoolExecutor, ThreadPoolExecutor

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp
from hypothesis import given
from hypothesis import strategies as st

import volcut
from support.checks import clarabel
from support.functions import distance_to
from support.parts import NAMES, Apart, N, Together, absolute, huber, model, reference, residuals, rows, within
from volcut.parallel.hosts import InProcess
from volcut_oracles import CvxpyOracle

DATA = rows()
PARTS = np.array_split(DATA, 3)


def solved(objective, constraints=(), **options):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="VOLCUT", **options)
    return problem


def least(objective, constraints=()):
    return clarabel(cp.Problem(cp.Minimize(objective), list(constraints))).solution.opt_val


@pytest.fixture
def rounds(monkeypatch):
    asked = []
    ask = InProcess.ask
    monkeypatch.setattr(
        InProcess, "ask", lambda self, question, *args: asked.append(question.name) or ask(self, question, *args)
    )
    return asked


@pytest.mark.parametrize("name", NAMES)
def test_a_model_matches_clarabel(name):
    problem = model(name, Apart(PARTS))
    problem.solve(solver="VOLCUT")
    optimum = reference(name, PARTS)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(optimum, rel=2e-6, abs=1e-7)
    sign = 1 if isinstance(problem.objective, cp.Minimize) else -1
    assert problem.solver_stats.extra_stats.lower_bound <= sign * optimum + 1e-7 * (1 + abs(optimum))


@pytest.mark.parametrize("name", ["logistic_in_ball", "log_domain", "fit_below", "equalities"])
def test_each_method_solves_it(name, algorithm):
    problem = model(name, Apart(PARTS))
    problem.solve(solver="VOLCUT", algorithm=algorithm, tol=1e-6)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(reference(name, PARTS), rel=2e-6)


@given(st.lists(st.integers(0, len(DATA)), max_size=4), st.sampled_from([huber, absolute]))
def test_the_optimum_does_not_depend_on_the_split(ends, build):
    x = cp.Variable(N)
    problem = solved(volcut.sum_over(np.split(DATA, sorted(ends)), build, x))
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(least(build(DATA, x)), rel=1e-6)


@pytest.mark.parametrize(("build", "most"), [(huber, 14), (absolute, 45)])
@pytest.mark.parametrize("scale", [1e-7, 1e5])
def test_raw_units_take_few_rounds(build, most, scale, rounds):
    plain = rows(6000)
    raw = plain * [1, 3e6, 1e-4, 1, scale] + [0, 1.7e9, 0, 0, 0]
    loss = build if build is absolute else lambda part, x: cp.sum(cp.huber(residuals(part, x), scale))
    x = cp.Variable(N)
    problem = solved(volcut.sum_over(np.array_split(raw, 4), loss, x))
    assert len(rounds) <= most and "flat_cut" in rounds
    optimum = least(build(plain, x)) * (scale if build is absolute else scale**2)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(optimum, rel=1e-6)


@pytest.mark.parametrize("seed", range(4))
def test_an_intercept_beside_all_indicators(seed):
    data = rows(600, seed)
    data[:, 2] = 1 - data[:, 3]
    x, t = cp.Variable(N), cp.Variable()
    for objective in (t, t / 10 - x[1] + cp.square(t) / 100):
        problem = solved(objective, [volcut.for_all(np.array_split(data, 3), within, (x, t))], warm_start=False)
        assert problem.status == cp.OPTIMAL and np.abs(x.value).max() < 1e6
        assert problem.value == pytest.approx(least(objective, within(data, (x, t))), rel=2e-6)


@pytest.mark.parametrize("seed", range(3))
def test_collinear_rows_among_hundreds_of_variables(seed):
    def between(part, both):
        errors = residuals(part, both[0][:N])
        return [errors <= both[1], -errors <= both[1]]

    data = rows(300, seed)
    data[:, 2] = 1 - data[:, 3]
    x, t = cp.Variable(402), cp.Variable()
    objective = t + cp.sum_squares(x[N:] - 1)
    problem = solved(objective, [volcut.for_all([data], between, (x, t))], time_limit=30)
    assert problem.status == cp.OPTIMAL and np.abs(x.value).max() < 1e6
    assert problem.value == pytest.approx(least(objective, between(data, (x, t))), rel=2e-6)


def test_hundreds_of_variables_take_few_rounds(rounds):
    data = np.random.default_rng(0).standard_normal((900, 451))
    x = cp.Variable(450)
    solved(volcut.sum_over(np.array_split(data, 2), lambda part, x: cp.sum_squares(residuals(part, x)), x))
    assert len(rounds) < 10 and np.allclose(x.value, np.linalg.lstsq(data[:, :-1], data[:, -1])[0])


def test_a_conflict_holds_the_sign_of_x():
    w = cp.Variable(2, nonneg=True, name="w")
    below = volcut.for_all([np.eye(1, 2)], lambda part, w: [part @ w <= -1], w)
    conflict = volcut.find_conflict(cp.Problem(cp.Minimize(0), [below]))
    assert conflict.is_irreducible and [member.name for member in conflict] == ["constraint 0", "lower bound of w[0]"]


def test_an_exact_fit_ends():
    x = cp.Variable(N)
    exact = np.c_[DATA[:, :-1], DATA[:, :-1] @ np.arange(N)]
    for build in (huber, absolute):
        assert solved(volcut.sum_over(np.array_split(exact, 3), build, x), warm_start=False).status == cp.OPTIMAL
        assert np.allclose(x.value, np.arange(N), atol=1e-5)


def test_sparse_parts():
    x = cp.Variable(N)
    parts = [(sp.csr_array(part[:, :-1]), part[:, -1]) for part in PARTS]
    problem = solved(volcut.sum_over(parts, lambda part, x: cp.norm1(part[0] @ x - part[1]), x))
    assert problem.value == pytest.approx(least(absolute(DATA, x)), rel=1e-6)


def test_empty_and_constant_parts():
    def build(part, x):
        return 2.5 if part is None else cp.max(residuals(part, x) ** 2) + 1 / len(part)

    x, t = cp.Variable(N), cp.Variable()
    problem = solved(volcut.sum_over([DATA[:0], DATA, None], build, x))
    assert problem.value == pytest.approx(least(build(DATA, x)) + 2.5, rel=1e-6)
    for reduction in (cp.mean, cp.max):
        loss = volcut.sum_over([DATA[:0], DATA], lambda part, x, f=reduction: f(cp.abs(residuals(part, x))), x)
        assert solved(loss).value == pytest.approx(least(reduction(cp.abs(residuals(DATA, x)))), rel=1e-6)
    assert solved(t, [volcut.for_all([DATA[:0]], within, (x, t)), t >= -1]).value == pytest.approx(-1)
    assert solved(volcut.sum_over([DATA[:0]], huber, x) + cp.norm1(x - 1)).value == pytest.approx(0, abs=1e-7)


def test_parameters_change_without_a_new_build():
    x, shift, weight, threshold, scale = cp.Variable(N), cp.Parameter(N), *(cp.Parameter(nonneg=True) for _ in range(3))
    built = []

    def build(part, both):
        built.append(len(part))
        return both[1] * cp.sum(cp.huber(residuals(part, both[0]), threshold))

    loss = volcut.sum_over(PARTS, build, (x - shift, scale))
    problem = cp.Problem(cp.Minimize(loss + weight * cp.norm1(x)))
    assert {each.id for each in problem.parameters()} == {shift.id, weight.id, threshold.id, scale.id}
    for values in [(0, 1, 1, 1), (0, 1, 0.1, 1), (0, 1, 0.1, 3), (1, 20, 0.1, 3)]:
        shift.value, weight.value, threshold.value, scale.value = np.full(N, values[0]), *values[1:]
        problem.solve(solver="VOLCUT")
        whole = values[3] * cp.sum(cp.huber(residuals(DATA, x - values[0]), values[2])) + values[1] * cp.norm1(x)
        assert problem.value == pytest.approx(least(whole), rel=1e-6)
    assert built == list(map(len, PARTS))


@pytest.mark.parametrize("search", ["auto", "outer_approximation", "branch_and_cut"])
@pytest.mark.parametrize("kind", ["sum", "set"])
def test_integers_match_enumeration(kind, search):
    def written(writer, x, chosen):
        t = cp.Variable()
        switches = [cp.abs(x) <= 5 * chosen]
        if kind == "sum":
            return writer.total(huber, x), switches
        return t, switches + writer.each(within, (x, t))

    chosen = cp.Variable(N, boolean=True)
    objective, constraints = written(Apart(PARTS), cp.Variable(N), chosen)
    problem = solved(objective, [*constraints, cp.sum(chosen) <= 2], search=search)
    pairs = [np.eye(N)[i] + np.eye(N)[j] for i in range(N) for j in range(i)]
    best = min(least(*written(Together(PARTS), cp.Variable(N), pair)) for pair in pairs)
    assert problem.status == cp.OPTIMAL and problem.value == pytest.approx(best, rel=2e-6)


def test_with_a_black_box():
    x, target = cp.Variable(N), np.full(N, 3.0)
    with ThreadPoolExecutor(2) as pool:
        problem = solved(
            volcut.sum_over(PARTS, huber, x) + 90 * volcut.convex_function(distance_to(target), x), executor=pool
        )
    assert problem.value == pytest.approx(least(huber(DATA, x) + 90 * (cp.norm1(x - target) + 1)), rel=2e-6)


def test_duals():
    x, t = cp.Variable(N), cp.Variable()

    def build(part, both):
        return [residuals(part, both[0]) <= both[1], both[0][0] == 2 * both[0][1]]

    everywhere, limit = volcut.for_all(PARTS, build, (x, t)), t <= 12
    solved(cp.sum_squares(x - 5), [everywhere, limit])
    of_x, of_t = everywhere.dual_value
    assert np.allclose(of_x, 2 * (x.value - 5), atol=1e-4) and of_t == pytest.approx(limit.dual_value, rel=1e-5)
    assert limit.dual_value > 0.1

    budget, whole = volcut.sum_over(PARTS, huber, x) <= 900, huber(DATA, x) <= 900
    solved(cp.sum(x), [budget])
    cp.Problem(cp.Minimize(cp.sum(x)), [whole]).solve(solver="CLARABEL")
    assert budget.dual_value == pytest.approx(whole.dual_value, rel=1e-3)


def test_infeasible_and_unbounded():
    x, t = cp.Variable(N), cp.Variable()
    assert solved(t, [volcut.for_all(PARTS, within, (x, t)), t <= 0.5]).status == cp.INFEASIBLE
    assert solved(0, [volcut.for_all(PARTS, lambda part, x: [residuals(part, x) == 0], x)]).status == cp.INFEASIBLE
    assert solved(0, [volcut.for_all([1, 2], lambda part, x: [x >= 0, part < 2], x)]).status == cp.INFEASIBLE
    assert solved(t, [volcut.sum_over(PARTS, huber, x) <= 10]).status == cp.INFEASIBLE
    assert solved(volcut.sum_over([1, -1], lambda k, t: -cp.log(k * t - 1), t)).status == cp.INFEASIBLE
    assert solved(x[0], [volcut.for_all(PARTS, lambda part, x: [residuals(part, x) <= 0], x)]).status == cp.UNBOUNDED
    assert solved(volcut.sum_over(PARTS, absolute, x) - 300 * x[0]).status == cp.UNBOUNDED
    assert solved(volcut.sum_over(PARTS, absolute, x) - 150 * x[0]).status == cp.OPTIMAL


def test_values_gradients_and_violations():
    x, t = cp.Variable(N), cp.Variable()
    loss, band = volcut.sum_over(PARTS, huber, x), volcut.for_all(PARTS, within, (x, t))
    assert loss.value is None and loss.is_convex() and not loss.is_concave() and "huber" in str(loss)
    x.value, t.value = np.arange(N, dtype=float), 1.0
    assert loss.value == pytest.approx(huber(DATA, x).value)
    assert np.allclose(loss.grad[x].toarray(), huber(DATA, x).grad[x].toarray())
    assert band.violation() == pytest.approx(np.abs(residuals(DATA, x.value)).max() - 1) and not band.value()
    assert volcut.sum_over([2.0], lambda k, t: -cp.log(t - k), t).value == np.inf
    assert CvxpyOracle([band]).separate()[0].constraint is band


def test_the_sign_of_x_counts_for_the_rules():
    t = cp.Variable(nonneg=True)
    problem = solved(volcut.sum_over([1.0, 3.0], lambda k, t: cp.square(cp.abs(t - k) + t), t))
    assert problem.value == pytest.approx(10, rel=1e-6)


@pytest.mark.parametrize("pool", [ThreadPoolExecutor, ProcessPoolExecutor])
def test_a_pool_gives_the_same_answer(pool):
    alone, pooled = (model("fit_below", Apart(PARTS)) for _ in range(2))
    alone.solve(solver="VOLCUT")
    with pool(2) as executor:
        pooled.solve(solver="VOLCUT", executor=executor)
    assert np.array_equal(alone.variables()[0].value, pooled.variables()[0].value)
    pooled.variables()[0].value = np.zeros(N)
    assert pooled.objective.value == pytest.approx(huber(DATA, np.zeros(N)).value)


def test_copies_hold_no_built_parts_and_a_result_no_data():
    big = np.array_split(rows(6000), 3)
    x = cp.Variable(2)
    problem = solved(volcut.sum_over(big, huber, cp.hstack([x, 0, 0])), history=True)
    assert len(pickle.dumps(problem)) < 1.5 * sum(part.nbytes for part in big)
    result = problem.solver_stats.extra_stats
    assert len(result.history) and not any(part[5].tobytes() in pickle.dumps(result) for part in big)
    for twin in (pickle.loads(pickle.dumps(problem)), copy.deepcopy(problem)):
        assert twin.solve(solver="VOLCUT") == pytest.approx(problem.value, rel=1e-6)


def test_a_time_limit_stops_the_building():
    built = []
    x = cp.Variable(N)
    loss = volcut.sum_over([DATA] * 100, lambda part, x: built.append(time.sleep(0.05)) or huber(part, x), x)
    with pytest.warns(UserWarning, match="inaccurate"):
        assert solved(loss, time_limit=0.01).status == cp.USER_LIMIT
    assert len(built) < 20


def _with_nan(part, x):
    return huber(np.where(part > 2, np.nan, part), x)


OUTSIDE = cp.Variable(name="outside")


@pytest.mark.parametrize(
    ("maker", "build", "message"),
    [
        (volcut.sum_over, _with_nan, "NaN"),
        (volcut.sum_over, lambda part, x: part["y"], "build raised IndexError"),
        (volcut.sum_over, lambda part, x: cp.sum(cp.sqrt(cp.abs(residuals(part, x)))), "DCP"),
        (volcut.sum_over, lambda part, x: cp.sum(cp.log(residuals(part, x))), "negative"),
        (volcut.sum_over, lambda part, x: cp.abs(residuals(part, x)), "cp.sum"),
        (volcut.sum_over, lambda part, x: None, "returned None"),
        (volcut.sum_over, lambda part, x: huber(part, x + OUTSIDE), "variable outside"),
        (volcut.sum_over, lambda part, x: cp.Parameter(name="own", value=1) * x[0], "parameter own"),
        (volcut.sum_over, lambda part, x: volcut.sum_over([part], huber, x), "into the model itself"),
        (volcut.sum_over, lambda part, x: cp.norm1(1j * x), "complex"),
        (volcut.for_all, lambda part, x: [cp.norm(x) >= 1], "DCP"),
        (volcut.for_all, huber, "list of CVXPY constraints"),
        (volcut.for_all, lambda part, x: [cp.FiniteSet(x[0], [1, 2, 5])], "hidden variables"),
    ],
)
def test_a_bad_part_is_named(maker, build, message):
    x = cp.Variable(N)
    good = huber if maker is volcut.sum_over else lambda part, x: [x >= 0]
    made = maker(["a.csv", "b.csv"], lambda name, x: (build if name == "b.csv" else good)(DATA, x), x)
    with pytest.raises(volcut.ModelError, match=rf"part 1 \(b.csv\).*{message}"):
        solved(made) if maker is volcut.sum_over else solved(0, [made])
    assert x.value is None


@pytest.mark.parametrize(
    ("arguments", "error", "message"),
    [
        (lambda x: ("data.parquet", huber, x), TypeError, r"write \[part\]"),
        (lambda x: ([], huber, x), ValueError, "no parts"),
        (lambda x: (PARTS, 3, x), TypeError, "build must be a function"),
        (lambda x: (PARTS, huber, np.ones(N)), TypeError, "x must be a CVXPY expression"),
        (lambda x: (PARTS, huber, cp.abs(x)), ValueError, "affine"),
    ],
)
def test_bad_arguments(arguments, error, message):
    with pytest.raises(error, match=message):
        volcut.sum_over(*arguments(cp.Variable(N)))


@pytest.mark.parametrize("name", ["huber", "minimax"])
@pytest.mark.parametrize("solver", [None, "CLARABEL"])
def test_other_solvers_refuse(name, solver):
    with pytest.raises(cp.SolverError, match="only VOLCUT"):
        model(name, Apart(PARTS)).solve(solver=solver)
