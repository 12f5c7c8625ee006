"""Pickles of release d29bd3e open whole. `pickles/make.py` made them."""

import gzip
import importlib
import pickle
from dataclasses import fields
from pathlib import Path

import matplotlib
import matplotlib.pyplot as plt
import numpy as np
import pyomo.environ as pyo
import pytest

import volcut
from support import pickled
from support.checks import assert_matches_clarabel
from volcut import plots
from volcut.history import probe_of

matplotlib.use("Agg")

FOLDER = Path(__file__).with_name("pickles")
RELEASED_CLASSES = {
    "volcut.cvxpy_solver": "BadModel CvxpySolver _Memory",
    "volcut.driver.warm_start": "WarmStart",
    "volcut.history": "History Probe Round TracedCut",
    "volcut.result": "Result Status",
    "volcut.secants": "Secants",
    "volcut_oracles.black_boxes": "FunctionBox OpaqueFunction OpaqueSet Reply SetBox _Recent",
    "volcut_oracles.cones.exponential": "Exponential",
    "volcut_oracles.cones.linear": "Orthant Zero",
    "volcut_oracles.cones.power": "PowerCone",
    "volcut_oracles.cones.second_order": "SecondOrder",
    "volcut_oracles.cones.semidefinite": "Semidefinite",
    "volcut_oracles.cuts": "Cuts",
    "volcut_oracles.errors": "ModelError NonconvexError OracleError TooLargeError",
    "volcut_oracles.from_cvxpy.opaque": "ConvexFunction ConvexSet",
    "volcut_oracles.from_cvxpy.oracle": "Cut",
    "volcut_oracles.from_pyomo.externals": "ExternalCall _Callbacks",
    "volcut_oracles.from_pyomo.memberships": "ConvexSetNeedsVolcut SemidefiniteNeedsVolcut",
    "volcut_oracles.graph.affine": "Affine Product",
    "volcut_oracles.graph.compiler": "CompiledNode Graph",
    "volcut_oracles.graph.elementwise": "Abs Divergence Entropy Exp Huber InversePower Log Logistic Maximum Pos Power "
    "PowerFromZero PowerOver RelativeEntropy Root Square XExp",
    "volcut_oracles.graph.kernels": "Core DensePart DiagonalPart Linear ProductPart SparsePart",
    "volcut_oracles.graph.reductions": "ConcavePNorm DotSort GeoMean LogSumExp Max Norm2 NormInf PNorm QuadForm "
    "QuadOverLin SumLargest SumSquares",
    "volcut_oracles.graph.smooth": "Named Times WholePower",
    "volcut_oracles.graph.spectral": "LargestEigenvalues LogDet MatrixFrac SingularValues TraceInverse "
    "VonNeumannEntropy",
    "volcut_oracles.presolve.bounds": "Bounds Side",
    "volcut_oracles.program": "Program",
    "volcut_oracles.stages": "Block",
    "volcut_oracles.user_code": "UserCode",
}
"""All that the release could put into a pickle of a result, a problem, a model, a cut or an error."""


class ListedOnly(pickle.Unpickler):
    def find_class(self, module, name):
        assert not module.startswith("volcut") or name in RELEASED_CLASSES[module].split()
        return super().find_class(module, name)


def opened(case):
    with gzip.open(FOLDER / f"{case.__name__}.pickle.gz") as file:
        return ListedOnly(file).load()


def result_of(item):
    return item if isinstance(item, volcut.Result) else item.volcut


def each(cases):
    return pytest.mark.parametrize("case", cases, ids=lambda case: case.__name__)


@pytest.fixture(autouse=True)
def close_figures():
    yield
    plt.close("all")


@pytest.mark.parametrize("module", RELEASED_CLASSES)
def test_each_released_class_resolves(module):
    for name in RELEASED_CLASSES[module].split():
        assert isinstance(getattr(importlib.import_module(module), name), type)


@each(pickled.TRACES)
def test_a_result_is_whole_and_pickles_again(case):
    old = pickle.loads(pickle.dumps(result_of(opened(case))))
    new = result_of(case())
    assert set(vars(old)) == {field.name for field in fields(new)}
    assert set(vars(old.history[-1])) == {field.name for field in fields(volcut.Round)}
    assert (old.status, old.history.names, len(old.history)) == ("optimal", new.history.names, old.rounds)
    assert old.fun == pytest.approx(new.fun, rel=1e-5)
    assert repr(old).startswith("optimal")


@each(pickled.TRACES)
def test_the_stored_oracle_answers_as_it_did(case):
    old = result_of(opened(case))
    probe = probe_of(old.history)
    points = np.concatenate([latest.points for latest in old.history])
    values = np.concatenate([latest.values for latest in old.history])
    answers = [probe.ask(point) for point in points]
    is_known = np.isfinite(values)
    assert np.array([value for value, _, _ in answers])[is_known] == pytest.approx(values[is_known])
    for _, normals, offsets in answers:
        assert (normals @ old.x <= offsets + 1e-6).all()
    violations = np.concatenate([latest.violations for latest in old.history])
    for point, violation, (_, normals, offsets) in zip(points, violations, answers, strict=True):
        assert violation <= 1e-6 or (normals @ point >= offsets).any()


@each(pickled.TRACES)
def test_a_result_draws(case):
    old = result_of(opened(case))
    assert plots.gap(old).lines and plots.bounds(old).lines
    if len(old.x) == 2:
        assert plots.still(old, 2).patches


def test_a_problem_with_parameters_solves_again():
    problem = opened(pickled.sweep)
    assert problem.status == problem.solver_stats.extra_stats.status == "optimal"
    assert problem.value == pytest.approx(pickled.sweep().value)
    for problem.param_dict["weight"].value in (0.5, 0.6, 0.7, 5.0):
        assert_matches_clarabel(problem)


def test_a_problem_with_black_boxes_solves_again(algorithm):
    problem = opened(pickled.black_box_problem)
    assert plots.still(problem.solver_stats.extra_stats, 2).patches
    assert problem.solve(solver="VOLCUT", algorithm=algorithm) == pytest.approx(9 - 4 * np.sqrt(2), rel=1e-5)


def test_a_pyomo_model_solves_again():
    results = pyo.SolverFactory("volcut").solve(opened(pickled.pyomo_model))
    assert results.volcut.fun == pytest.approx(opened(pickled.pyomo_black_boxes).volcut.fun, rel=1e-5)
