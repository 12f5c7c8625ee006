"""What a new pickle holds."""

import copy
import gc
import io
import pickle
import sys
import weakref
from dataclasses import fields

import cloudpickle
import cvxpy as cp
import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest
from tblib.pickling_support import pickle_exception

import volcut
import volcut_oracles
from support import pickled
from support.checks import run_python
from volcut import plots
from volcut.history import probe_of
from volcut.stored import pickling
from volcut.stored.kinds import KINDS
from volcut.stored.models import LAYOUTS
from volcut_oracles.cones import Cone
from volcut_oracles.external.remote import PartSet, PartSum
from volcut_oracles.external.subproblems import BlockValues, BlockViolations
from volcut_oracles.graph.atom import Atom, Concave, Nonnegative
from volcut_oracles.support.errors import TooLargeError

matplotlib.use("Agg")

PUBLIC = {"volcut": volcut.__all__, "volcut_oracles": volcut_oracles.__all__}


class PublicOnly(pickle.Unpickler):
    others = ("builtins", "numpy", "support")

    def find_class(self, module, name):
        is_allowed = name in PUBLIC.get(module, ()) or module.split(".")[0] in self.others
        assert is_allowed, f"the pickle names {module}.{name}"
        return super().find_class(module, name)


class WithLanguages(PublicOnly):
    """CVXPY's and Pyomo's objects bring those of other libraries. Dask, once imported, wraps errors in `tblib`."""

    others = (*PublicOnly.others, "cvxpy", "pyomo", "scipy", "cloudpickle", "tblib", *sys.stdlib_module_names)


def solved(objective, *constraints, **options):
    problem = cp.Problem(cp.Minimize(objective), list(constraints))
    problem.solve(solver="VOLCUT", **options)
    return problem


def geometric():
    y = cp.Variable(pos=True)
    return solved(y + 1 / y, gp=True)


def quasiconvex():
    y = cp.Variable()
    return solved(cp.ceil(y), y >= 1.5, y <= 7, qcp=True)


def inspected():
    """CVXPY keeps the answers to many questions in its objects."""
    problem = pickled.black_box_problem()
    assert problem.atoms() and problem.is_dcp() and problem.is_dpp() and problem.objective.expr.grad
    copy.deepcopy(problem)
    return problem


def solved_pyomo_model():
    model = pickled.pyomo_model()
    return model, pyo.SolverFactory("volcut").solve(model, load_solutions=False)


def pieces_of_a_result():
    result = pickled.cones()
    return result.status, result.history, result.history[1], result.history[1].added, volcut.Round


def too_large():
    return TooLargeError("why")


MORE = (geometric, quasiconvex, inspected, solved_pyomo_model, pieces_of_a_result, too_large)


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.__name__)


def result_of(item):
    return item if isinstance(item, volcut.Result) else item.volcut


def subclasses(cls):
    return {found for each in cls.__subclasses__() for found in (each, *subclasses(each))}


@each([*pickled.CASES, *MORE])
def test_a_pickle_names_nothing_internal(case):
    item = case()
    for dumps in (pickle.dumps, cloudpickle.dumps):
        assert type(WithLanguages(io.BytesIO(dumps(item))).load()) is type(item)


@each(pickled.TRACES)
def test_a_result_holds_only_arrays_and_the_users_code(case):
    result = result_of(case())
    twin = PublicOnly(io.BytesIO(pickle.dumps(result))).load()
    assert repr(twin) == repr(result) and twin.status is result.status
    assert list(map(repr, twin.history)) == list(map(repr, result.history))


@pytest.mark.parametrize("protocol", range(pickle.HIGHEST_PROTOCOL + 1))
def test_each_protocol_serves(protocol):
    result = pickled.cones()
    assert repr(pickle.loads(pickle.dumps(result, protocol))) == repr(result)


@each([pickled.cones, pickled.sweep, pickled.pyomo_model, pickled.conflict, pickled.cuts_and_errors, too_large])
def test_a_newer_format_is_refused_with_advice(case, monkeypatch):
    with monkeypatch.context() as later:
        later.setattr(pickling, "VERSION", pickling.VERSION + 1)
        stored = pickle.dumps(case())
    with pytest.raises(pickle.UnpicklingError, match=r"newer release of VOLCUT.*Install a newer one"):
        pickle.loads(stored)


def test_each_atom_and_cone_has_a_stored_name():
    """But for parts and blocks, which no stored history holds."""
    ours = {cls for cls in subclasses(Atom) | subclasses(Cone) if cls.__module__.startswith("volcut")}
    concrete = {cls for cls in ours if not cls.__name__.startswith("_")} - {Concave, Nonnegative}
    assert concrete - {layout.cls for layout in LAYOUTS.values()} == {PartSet, PartSum, BlockValues, BlockViolations}


def test_each_field_has_a_key():
    for name, layout in LAYOUTS.items():
        assert len(layout.keys.split()) == len(fields(layout.cls)), name
    assert len({kind.cls for kind in KINDS.values()}) == len(KINDS)


def picture(result, limits):
    figure = plots.still(result, 2, limits=limits).figure
    figure.canvas.draw()
    pixels = np.array(figure.canvas.buffer_rgba())
    plt.close(figure)
    return pixels


@each([pickled.cones, pickled.lazy_integers, pickled.pyomo_black_boxes])
@pytest.mark.parametrize("limits", [[(-9, 9), (-7, 12)], [(0.6, 1.1), (0.5, 1.2)]])
def test_a_stored_picture_is_the_same_within_any_limits(case, limits):
    result = result_of(case())
    assert np.array_equal(picture(pickle.loads(pickle.dumps(result)), limits), picture(result, limits))


@pytest.mark.parametrize("duplicate", [copy.copy, copy.deepcopy, lambda item: pickle.loads(cloudpickle.dumps(item))])
def test_a_copy_has_one_box_for_a_function_and_its_domain(duplicate):
    history = duplicate(volcut.minimize(lambda x: pickled.bowl(x), np.zeros(2), history=True).history)
    probe = probe_of(history)
    (box,) = probe.program.boxes
    assert box is probe.nodes[0].atom.box
    assert probe.ask(np.ones(2))[0] == 2


def test_a_subclass_of_an_error_stays_itself():
    class OwnError(volcut.ModelError):
        pass

    error = OwnError("why")
    error.add_note("more")
    for each in (error, too_large()):
        twin = copy.deepcopy(each)
        assert (type(twin), twin.args, vars(twin)) == (type(each), each.args, vars(each))


def test_an_error_names_nothing_internal_as_dask_stores_it():
    file = io.BytesIO()
    pickler = pickle.Pickler(file)
    pickler.dispatch_table = {TooLargeError: pickle_exception}
    pickler.dump(too_large())
    assert type(WithLanguages(io.BytesIO(file.getvalue())).load()) is TooLargeError


def test_a_dropped_cut_stays_the_one_that_was_added():
    history = pickle.loads(pickle.dumps(pickled.many_variables().history))
    dropped = {cut for latest in history for cut in latest.dropped}
    assert dropped & {cut for latest in history for cut in latest.added}


class Study:
    """Its methods are in its own problem."""

    def __init__(self):
        self.weight = cp.Parameter(nonneg=True, value=1.0)
        x = cp.Variable(2)
        self.result = solved(volcut.convex_function(self.bowl, x), history=True).solver_stats.extra_stats
        self.problem = solved(volcut.sum_over([1.0, 3.0], self.term, x))

    def bowl(self, x):
        return pickled.bowl(x)

    def term(self, goal, x):
        return self.weight * cp.sum_squares(x - goal)


def test_the_users_code_may_refer_back_to_what_holds_it():
    study = Study()
    result = copy.deepcopy(study.result)
    assert probe_of(result.history).program.boxes[0].code.function.__self__.result is result
    twin = pickle.loads(cloudpickle.dumps(study))
    twin.weight.value = 2.0
    assert twin.problem.solve(solver="VOLCUT") == pytest.approx(8)
    assert probe_of(twin.result.history).ask(np.ones(2))[0] == 2


def test_a_history_compiles_nothing_until_it_is_drawn_and_lets_the_problem_go():
    x = cp.Variable(2)
    problem = solved(cp.norm(x - 2), cp.norm1(x) <= 1, history=True)
    result, variable = problem.solver_stats.extra_stats, weakref.ref(x)
    del problem, x
    gc.collect()
    assert variable() is None
    for each in (result, pickle.loads(pickle.dumps(result))):
        assert "program" not in vars(probe_of(each.history))


@pytest.mark.parametrize("loss", [cp.norm1, lambda errors: cp.sum(cp.huber(errors)) + cp.max(errors)])
def test_a_history_stores_its_data_once(loss):
    table = np.random.default_rng(0).normal(size=(30_000, 3))
    x = cp.Variable(2)
    result = solved(loss(table[:, :2] @ x - table[:, 2]), history=True).solver_stats.extra_stats
    assert len(pickle.dumps(result)) < 1.2 * table.nbytes


def test_the_oracles_alone_store_public_names():
    code = (
        "import pickle, sys, cvxpy as cp, volcut_oracles as o; x = cp.Variable()\n"
        "sys.stdout.buffer.write(pickle.dumps([*o.CvxpyOracle([x <= 1]).separate({x: 3}), o.ModelError('why')]))"
    )
    cut, error = WithLanguages(io.BytesIO(run_python(code))).load()
    assert cut.violation == pytest.approx(2) and error.args == ("why",)
