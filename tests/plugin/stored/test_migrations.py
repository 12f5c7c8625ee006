"""Pickles of every version open whole. `pickles/make.py` made them."""

import gzip
import importlib
import itertools
import pickle
from dataclasses import fields
from pathlib import Path

import cvxpy as cp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
import volcut_oracles
from support import pickled
from support.checks import assert_matches_clarabel, run_python
from volcut import plots
from volcut.history import probe_of
from volcut.stored import retired
from volcut.stored.kinds import KINDS
from volcut.stored.version import VERSION

matplotlib.use("Agg")

FOLDER = Path(__file__).with_name("pickles")
INERT = [(module, name) for module, names in retired.INERT.items() for name in names.split()]
KEPT = [(module, name) for module, names in retired.KEPT.items() for name in names]
FUNCTIONS = [(module, name) for module, names in retired.FUNCTIONS.items() for name in names.split()]


class ListedOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert "." not in module or not module.startswith("volcut") or (module, name) in INERT + KEPT + FUNCTIONS
        return super().find_class(module, name)


def stored(case, version):
    return gzip.decompress((FOLDER / str(version) / f"{case.__name__}.pickle.gz").read_bytes())


def opened(case, version):
    with gzip.open(FOLDER / str(version) / f"{case.__name__}.pickle.gz") as file:
        return ListedOnly(file).load()


def result_of(item):
    return item if isinstance(item, volcut.Result) else item.volcut


def each(cases):
    pairs = [(case, version) for case in cases for version in range(pickled.CASES[case], VERSION + 1)]
    return pytest.mark.parametrize(("case", "version"), pairs, ids=lambda item: getattr(item, "__name__", item))


def resolved(module, name):
    return getattr(importlib.import_module(module), name)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


def test_each_retired_name_resolves():
    """If this fails for a class that has taken a retired name, give that class another."""
    for module, name in INERT:
        cls = resolved(module, name)
        assert cls.__name__ == name and not hasattr(cls, "__setstate__")
        assert vars(cls.__new__(cls)) == {}
    for module, name in KEPT:
        assert resolved(module, name) is KINDS[retired.KEPT[module][name]].cls
    for module, name in FUNCTIONS:
        assert resolved(module, name) is getattr(volcut, name)
    assert not hasattr(importlib.import_module("volcut_oracles.program"), "Answer")


@each(
    [pickled.atoms, pickled.tall_data, pickled.pyomo_black_boxes, pickled.black_box_problem, pickled.problem_in_parts]
)
def test_no_retired_name_needs_its_class(case, version, monkeypatch):
    for module, name in INERT + KEPT:
        monkeypatch.setattr(importlib.import_module(module), name, retired._stand_in(module, name))
    item = opened(case, version)
    monkeypatch.undo()
    if isinstance(item, cp.Problem):
        assert item.value == pytest.approx(item.solve(solver="VOLCUT"), rel=1e-5)
    else:
        result = result_of(item)
        assert probe_of(result.history).ask(result.x)[0] == pytest.approx(result.fun)


@each(pickled.TRACES)
def test_a_result_is_whole_and_pickles_again(case, version):
    old = pickle.loads(pickle.dumps(result_of(opened(case, version))))
    new = result_of(case())
    assert set(vars(old)) == {field.name for field in fields(new)}
    assert set(vars(old.history[-1])) == {field.name for field in fields(volcut.Round)}
    assert (old.status, old.history.names) == ("optimal", new.history.names)
    assert old.nodes or len(old.history) == old.rounds
    assert old.history.integers == new.history.integers
    assert old.fun == pytest.approx(new.fun, rel=1e-5)
    assert repr(old).startswith("optimal")
    assert old.blocks == 0
    assert version > 2 or (old.route, old.bound_source) == (None, "master" if old.nodes else "checked")


@each([case for case in pickled.TRACES if case is not pickled.many_variables])
def test_the_stored_oracle_answers_as_it_did(case, version):
    assert_answers_as_it_did(result_of(opened(case, version)))


def test_the_first_version_kept_an_oracle_of_more_variables():
    assert_answers_as_it_did(opened(pickled.many_variables, 1))


def assert_answers_as_it_did(old):
    probe = probe_of(old.history)
    points = np.concatenate([latest.points.reshape(-1, old.x.size) for latest in old.history])
    values = np.concatenate([latest.values for latest in old.history])
    answers = [probe.ask(point) for point in points]
    is_known = np.isfinite(values)
    assert np.array([value for value, _, _ in answers])[is_known] == pytest.approx(values[is_known])
    for _, normals, offsets in answers:
        assert (normals @ old.x.ravel() <= offsets + 1e-6).all()
    violations = np.concatenate([latest.violations for latest in old.history])
    for point, violation, (_, normals, offsets) in zip(points, violations, answers, strict=True):
        assert violation <= 1e-6 or (normals @ point >= offsets).any()


@each([case for case in pickled.TRACES if case is not pickled.many_variables])
def test_the_stored_oracle_is_right_where_the_solve_never_was(case, version):
    old, new = (probe_of(result_of(item).history) for item in (opened(case, version), case()))
    n = new.program.n
    lower, upper = new.program.lower[:n], new.program.upper[:n]
    assert (old.program.lower[:n] == lower).all() and (old.program.upper[:n] == upper).all()
    for point in itertools.product([-30, -1, 0.13, 0.4, 1, 2.3, 50], repeat=n):
        x = np.clip(point, lower, upper)
        (value, normals, _), (wanted, wanted_normals, _) = old.ask(x), new.ask(x)
        assert value == pytest.approx(wanted, rel=1e-9)
        assert bool(len(normals)) == bool(len(wanted_normals))


@each(pickled.TRACES)
def test_a_result_draws(case, version):
    old = result_of(opened(case, version))
    assert plots.gap(old).lines and plots.bounds(old).lines
    if old.x.size == 1:
        assert plots.kelley_model(old).lines
    if old.x.size == 2:
        assert plots.still(old, 2).patches


@each([pickled.cones])
def test_a_result_opens_before_the_package_is_imported(case, version):
    code = "import pickle, sys; print(pickle.load(sys.stdin.buffer).status)"
    assert run_python(code, stored(case, version)).split() == [b"optimal"]


@each([pickled.sweep])
def test_a_problem_with_parameters_solves_again(case, version):
    problem = opened(case, version)
    assert problem.status == problem.solver_stats.extra_stats.status == "optimal"
    assert problem.value == pytest.approx(pickled.sweep().value)
    for problem.param_dict["weight"].value in (0.5, 0.6, 0.7, 5.0):
        assert_matches_clarabel(problem)


@each([pickled.black_box_problem])
def test_a_problem_with_black_boxes_solves_again(case, version, algorithm):
    problem = opened(case, version)
    assert plots.still(problem.solver_stats.extra_stats, 2).patches
    assert problem.solve(solver="VOLCUT", algorithm=algorithm) == pytest.approx(9 - 4 * np.sqrt(2), rel=1e-5)


@each([pickled.integer_problem])
def test_a_problem_with_integers_solves_again(case, version):
    problem = opened(case, version)
    assert problem.value == pytest.approx(0.25)
    assert problem.solve(solver="VOLCUT") == pytest.approx(0.25)


@each([pickled.problem_in_parts])
def test_a_problem_in_parts_solves_again(case, version):
    problem = opened(case, version)
    first, second = problem.objective.expr.args
    assert first.parts is second.parts
    assert problem.value == pytest.approx(68)
    duals = problem.constraints[0].dual_value
    problem.param_dict["weight"].value = 0.5
    assert problem.solve(solver="VOLCUT") == pytest.approx(34)
    assert problem.constraints[0].dual_value == pytest.approx(duals / 2, rel=1e-3)


@each([pickled.decomposed_problem])
def test_a_decomposed_problem_keeps_its_rounds_and_solves_again(case, version):
    problem = opened(case, version)
    old = problem.solver_stats.extra_stats
    assert (old.blocks, old.history.names, old.history[-1].x) == (4, ("order",), pytest.approx([6]))
    assert plots.bounds(old).lines
    with pytest.raises(ValueError, match="A pickle or a copy of a decomposed solve holds no blocks"):
        plots.kelley_model(old)
    assert problem.solve(solver="VOLCUT", decompose=problem.var_dict["order"], history=True) == pytest.approx(-9)
    assert plots.kelley_model(problem.solver_stats.extra_stats).lines


@each([pickled.pyomo_model])
def test_a_pyomo_model_solves_again(case, version):
    results = pyo.SolverFactory("volcut").solve(opened(case, version).clone())
    assert results.volcut.fun == pytest.approx(opened(pickled.pyomo_black_boxes, version).volcut.fun, rel=1e-5)


@each([pickled.conflict])
def test_a_conflict_is_whole(case, version):
    old = opened(case, version)
    assert old.is_irreducible and [member.index for member in old] == [member.index for member in case()]
    assert all(member.name in repr(old) and isinstance(member.constraint, cp.Constraint) for member in old)


@each([pickled.cuts_and_errors])
def test_cuts_errors_and_functions_are_whole(case, version):
    (cut,), errors, function = opened(case, version)
    assert isinstance(cut, volcut_oracles.Cut) and (cut.bound, cut.violation) == pytest.approx((1, 1))
    assert cut.coefficients[cut.constraint.variables()[0]] == pytest.approx([1, 0])
    assert list(map(type, errors)) == list(map(type, case()[1]))
    assert str(errors[0]) == "why" and isinstance(errors[-1], cp.SolverError)
    assert function.func is volcut.minimize
