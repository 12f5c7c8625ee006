"""What `find_conflict` names in a CVXPY problem, how it ends early, and what the messages of a solve name."""

import cvxpy as cp
import numpy as np
import pytest
import scipy.sparse as sp

import conflicts as benchmark
import volcut
from volcut.conflicts import subsets

x = cp.Variable(3, name="x")
X = cp.Variable((2, 3), name="X")
p = cp.Variable(3, nonneg=True, name="p")
b = cp.Variable(3, boolean=True, name="b")
z = cp.Variable(2, integer=True, bounds=[0, 9], name="z")
S = cp.Variable((2, 2), PSD=True, name="S")
T = cp.Variable((3, 2, 2), name="T")
D = cp.Variable((3, 3), diag=True, nonpos=True, name="D")
c = cp.Variable(2, complex=True, name="c")
ONES = np.ones((2, 3))


def ball(point):
    length = np.linalg.norm(point)
    return None if length <= 1 else (point / length, 1.0)


def problem_of(*constraints):
    return cp.Problem(cp.Minimize(0), list(constraints))


def short_names(conflict):
    return [member.name.removeprefix("constraint ").replace(" bound of", "") for member in conflict]


CASES = {
    "rows": ([x >= 1, (x[0] + x[2] <= 1).set_label("cap"), x <= 5], ["0 at [0]", "0 at [2]", "cap"]),
    "matrix": ([np.arange(3) <= X, cp.sum(X, axis=0) <= [9, 9, 1]], ["0 at [0, 2]", "0 at [1, 2]", "1 at [2]"]),
    "sparse data": ([cp.Constant(sp.csr_array([[0, 0, 2.0], [0, 0, 0]])) <= X, X <= 1], ["0 at [0, 2]", "1 at [0, 2]"]),
    "false": ([x >= 0, False], ["1"]),
    "constant": ([cp.Constant([1, 2, 3]) <= 2, x >= 0], ["0 at [2]"]),
    "infinite": ([x <= [np.inf, -np.inf, 1]], ["0 at [1]"]),
    "parameter": ([x >= cp.Parameter(3, value=[0, 3, 0]), x <= 1], ["0 at [1]", "1 at [1]"]),
    "dates": ([x[0] >= 1.7e9, x[1] >= x[0] + 3600, x[1] <= 1.7e9 + 3599, x >= 0], ["0", "1", "2"]),
    "nonneg": ([p[0] + p[2] <= -1], ["0", "lower p[0]", "lower p[2]"]),
    "boolean": ([b[0] + b[1] >= 3], ["0", "upper b[0]", "upper b[1]"]),
    "parity": ([z[0] <= 7, 2 * z[0] - 2 * z[1] == 1], ["1"]),
    "diagonal": ([cp.sum(D[1:]) >= 1], ["0", "upper D[1, 1]", "upper D[2, 2]"]),
    "PSD variable": ([S[0, 1] == 2, cp.diag(S) <= 1], ["0", "1 at [0]", "1 at [1]", "attribute PSD of S"]),
    "PSD batch": ([cp.PSD(T), T[1, 0, 0] <= -1], ["0 at [1]", "1"]),
    "SOC": ([cp.SOC(x, X.T, axis=1), x <= 1, X[1, 2] >= 2], ["0 at [2]", "1 at [2]", "2"]),
    "ExpCone": ([cp.ExpCone(X, ONES, 2 * ONES), X[0, 2] >= 1], ["0 at [0, 2]", "1"]),
    "PowCone3D": ([cp.PowCone3D(x, np.ones(3), np.arange(1, 4), 0.5), x <= 5], ["0 at [2]", "1 at [2]"]),
    "PowConeND": ([cp.PowConeND(X, x, ONES / 2), cp.sum(X, axis=0) <= 1, x[1] >= 2], ["0 at [1]", "1 at [1]", "2"]),
    "FiniteSet": ([cp.FiniteSet(x, [1, 4, 6]), x[1] >= 2, x[1] <= 3], ["0 at [1]", "1", "2"]),
    "domain of an entry": ([cp.sqrt(X).T >= -5, X[1, 2] <= -1], ["0 at [2, 1]", "1"]),
    "complex": ([cp.abs(c) <= 1, cp.real(c[1]) >= 2 + p[0]], ["0 at [1]", "1", "lower p[0]"]),
    "convex_set": ([volcut.convex_set(ball, p), p[0] >= 2, p <= 7], ["0", "1"]),
    "convex_function": ([volcut.convex_function(lambda v: (v @ v, 2 * v), p) <= 1, p[0] >= 2], ["0", "1"]),
    "a sign that nothing needs": ([cp.square(cp.square(x) + p) <= 9, x[0] >= 1, x[0] <= 0], ["1", "2"]),
}


@pytest.mark.parametrize("case", CASES)
def test_the_only_conflict_is_found(case):
    constraints, names = CASES[case]
    conflict = volcut.find_conflict(problem_of(*constraints))
    assert short_names(conflict) == names and conflict.is_irreducible


def test_each_method_finds_it(algorithm):
    conflict = volcut.find_conflict(problem_of(cp.norm(x) <= 1, x >= [0, 2, 0], x <= 9), algorithm=algorithm)
    assert short_names(conflict) == ["0", "1 at [1]"]


def test_members_are_the_users_objects_and_print_as_a_table(capsys):
    cap = (cp.sum(X, axis=0) + p <= [9, 9, 1]).set_label("cap")
    floor = X >= 1
    conflict = volcut.find_conflict(problem_of(cap, floor))
    assert [id(member.constraint) for member in conflict] == list(map(id, (cap, floor, floor, p)))
    assert [member.index for member in conflict] == [2, (0, 2), (1, 2), 2]
    assert str(conflict).splitlines()[-1].split() == ["lower", "bound", "of", "p[2]", "p[2]", ">=", "0"]
    assert capsys.readouterr().out == ""


def test_a_long_conflict_prints_its_start():
    conflict = volcut.find_conflict(problem_of(cp.sum(cp.Variable(22, nonneg=True)) <= -1))
    assert len(conflict) == 23 and str(conflict).splitlines()[21:] == ["  and 3 more"]


def test_one_of_two_copies_is_named():
    twice = x[0] >= 1
    assert short_names(volcut.find_conflict(problem_of(twice, twice, x[0] <= 0))) in (["0", "2"], ["1", "2"])


@pytest.mark.parametrize("constraints", [[], [x <= 1], [b[0] + b[1] == 1]])
def test_a_feasible_model_has_none_even_if_unbounded(constraints):
    conflict = volcut.find_conflict(cp.Problem(cp.Minimize(x[0]), constraints))
    assert len(conflict) == 0 and not conflict and str(conflict) == "The model is feasible."


def test_the_domain_of_the_objective_is_a_member():
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(x + p))), [x[1] + p[1] <= -1, x <= 4])
    conflict = volcut.find_conflict(problem)
    assert short_names(conflict) == ["0", "domain of the objective"] and conflict[1].constraint is problem.objective


@pytest.mark.parametrize("attributes", [{"nonneg": True, "bounds": [-2, -1]}, {"integer": True, "bounds": [0.2, 0.8]}])
def test_bounds_that_leave_no_value_need_no_constraint(attributes):
    conflict = volcut.find_conflict(cp.Problem(cp.Minimize(cp.Variable(name="y", **attributes)), [x >= 0]))
    assert short_names(conflict) == ["lower y", "upper y"]


def test_a_sign_on_which_convexity_rests_stays_in_doubt():
    with pytest.warns(UserWarning, match="not decided without attribute nonneg of p"):
        conflict = volcut.find_conflict(problem_of(cp.square(cp.square(x) + p) <= 1, x[0] >= 2))
    assert short_names(conflict) == ["0 at [0]", "1", "attribute nonneg of p"] and not conflict.is_irreducible


def test_a_search_over_integers_that_have_lost_their_bounds_ends(monkeypatch):
    monkeypatch.setattr(subsets, "_LEAST_NODES", 30)
    monkeypatch.setattr(subsets, "_NODES_BESIDE_WHOLE", 0)
    n = cp.Variable(4, integer=True, bounds=[0, 2])
    with pytest.warns(UserWarning, match="node_limit"):
        conflict = volcut.find_conflict(problem_of(cp.abs(np.array([1, -(2**0.5), np.pi, -np.e]) @ n - 0.123) <= 1e-6))
    assert conflict[0].name == "constraint 0" and not conflict.is_irreducible


def test_the_problem_is_left_as_it_was():
    y, cap = cp.Variable(2, nonneg=True), cp.Parameter(value=4.0)
    problem = cp.Problem(cp.Maximize(y[0]), [cp.sum(y) <= cap])
    problem.solve(solver="VOLCUT")

    def state():
        kept = [id(problem.solver_stats), id(problem._cache.solving_chain), dict(problem._solver_cache)]
        return problem.status, problem.value, y.value.tolist(), problem.constraints[0].dual_value, y.attributes, kept

    before = repr(state())
    cap.value = -1.0
    assert len(volcut.find_conflict(problem)) == 3
    assert repr(state()) == before


@pytest.mark.parametrize("kind", benchmark.KINDS)
@pytest.mark.parametrize("form", [benchmark.as_array, benchmark.in_pyomo])
def test_a_few_rows_among_many_take_only_small_solves(form, kind, capsys):
    A, limits, cycle = benchmark.planted(kind, rows=600)
    model, row_of = form(A, limits, kind != "continuous")
    assert list(map(row_of, volcut.find_conflict(model, verbose=True))) == cycle
    sizes = [int(line.split()[2].replace(",", "")) for line in capsys.readouterr().out.splitlines()]
    assert sizes[0] > 700 and max(sizes[1:]) < 500 and len(sizes) < 70


@pytest.mark.parametrize("error, words", [(KeyboardInterrupt, "Ctrl-C"), (subsets.OutOfTimeError, "The time limit")])
@pytest.mark.parametrize("solves", [1, 3])
def test_a_limit_leaves_an_infeasible_set_and_says_so(error, words, solves, monkeypatch):
    solve, budget = subsets.solve, iter(range(solves))

    def limited(*args):
        if next(budget, None) is None:
            raise error
        return solve(*args)

    monkeypatch.setattr(subsets, "solve", limited)
    with pytest.warns(UserWarning, match=f"{words} stopped the search before the set was irreducible"):
        conflict = volcut.find_conflict(problem_of(*CASES["rows"][0]))
    assert not conflict.is_irreducible and words in str(conflict)
    assert set(short_names(conflict)) >= set(CASES["rows"][1])


def test_an_empty_answer_never_stands_for_an_unknown_one():
    problem = problem_of(cp.norm(x) <= 1, x >= 0.6)
    with pytest.raises(TimeoutError, match="more time"):
        volcut.find_conflict(problem, time_limit=0)
    with pytest.raises(RuntimeError, match="iteration_limit"):
        volcut.find_conflict(problem, max_iters=1)
    with pytest.raises(RuntimeError, match="callback"):
        volcut.find_conflict(problem, callback=lambda round_: True)


@pytest.mark.parametrize(
    "model, options, error, words",
    [
        ("model.lp", {}, TypeError, "CVXPY problem or a Pyomo model, but got str"),
        ([x >= 0], {}, TypeError, r"cp\.Problem"),
        (problem_of(x >= 0), {"timeout": 3}, ValueError, "time_limit"),
        (problem_of(cp.square(x) == 1), {}, cp.DCPError, "DCP"),
        (cp.Problem(cp.Minimize(cp.prod(cp.Variable(2, pos=True)))), {}, cp.DCPError, "find_conflict takes"),
        (problem_of(x >= cp.Parameter()), {}, volcut.ModelError, "has no value"),
    ],
)
def test_bad_input_is_named(model, options, error, words):
    with pytest.raises(error, match=words):
        volcut.find_conflict(model, **options)


def message_of(problem, **options):
    problem.solve(solver="VOLCUT", **options)
    return problem.solver_stats.extra_stats.message


def test_an_infeasible_result_names_the_rows_whatever_their_units(algorithm):
    problem = problem_of((1e7 * x >= [0, 2e7, 0]).set_label("floor"), x[0] <= 9, (x[1] <= 1).set_label("cap"))
    message = message_of(problem, algorithm=algorithm)
    assert "'floor' at [1]" in message and "'cap'" in message and "find_conflict" in message
    assert "constraint 1" not in message


def test_an_infeasible_search_points_to_find_conflict():
    assert "find_conflict" in message_of(problem_of(2 * z[0] == 1))


@pytest.mark.parametrize("sense, word", [(cp.Minimize, "falls"), (cp.Maximize, "rises")])
@pytest.mark.parametrize("integer", [False, True])
def test_an_unbounded_result_names_the_variables(sense, word, integer):
    y = cp.Variable(3, integer=integer, name="y")
    message = message_of(cp.Problem(sense(y[0]), [y[0] + y[1] == 0, y[2] == 1]))
    up, down = ("y[0]", "y[1]") if sense is cp.Maximize else ("y[1]", "y[0]")
    assert word in message and f"{up} goes to +inf" in message and f"{down} goes to -inf" in message
    assert "y[2]" not in message


def test_whole_arguments_stay_off_the_pole_of_a_logarithm():
    counts = cp.Variable(3, integer=True)
    problem = cp.Problem(cp.Maximize(cp.sum(cp.log(counts))), [cp.sum(counts) <= 2])
    assert [member.name for member in volcut.find_conflict(problem)] == ["constraint 0", "domain of the objective"]
    for weighted in (np.array([1, 0, 2]) @ cp.log(counts), cp.sum(cp.log(counts + 0.5))):
        assert not volcut.find_conflict(cp.Problem(cp.Maximize(weighted), problem.constraints))
