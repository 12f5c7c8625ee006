"""The names in pickles of versions 1 (release d29bd3e) and 2 (release 7f3e20f). The lists are final.

A name that its module still has gives that class, which only carries the pickle's attributes to `migrations.py`.
Any other is answered here, by a module that exists for this alone if need be.
"""

import importlib
import sys
from functools import cache, partial
from types import ModuleType
from typing import Any

from volcut.stored.kinds import KINDS

KEPT = {
    "volcut.cvxpy_solver": {"BadModel": "BadModel", "CvxpySolver": "CvxpySolver", "_Memory": "Memory"},
    "volcut.history": {"History": "History", "Round": "Round", "TracedCut": "TracedCut"},
    "volcut.interfaces.cvxpy_solver": {"BadModel": "BadModel", "CvxpySolver": "CvxpySolver", "_Memory": "Memory"},
    "volcut.result": {name: name for name in ("Conflict", "Member", "Result", "Status")},
    "volcut_oracles.errors": {name: name for name in ("ModelError", "NonconvexError", "OracleError", "TooLargeError")},
    "volcut_oracles.from_cvxpy.integers": {"IntegerAnswers": "IntegerAnswers"},
    "volcut_oracles.from_cvxpy.opaque": {"ConvexFunction": "ConvexFunction", "ConvexSet": "ConvexSet"},
    "volcut_oracles.from_cvxpy.oracle": {"Cut": "Cut"},
    "volcut_oracles.from_cvxpy.over_parts": {"ForAll": "ForAll", "SumOver": "SumOver"},
    "volcut_oracles.from_cvxpy.private": {"_Chain": "Chain"},
    "volcut_oracles.from_pyomo.memberships": {
        "ConvexSetNeedsVolcut": "PyomoSet",
        "SemidefiniteNeedsVolcut": "PyomoPsd",
    },
}
"""The objects that the user gets, or that CVXPY or Pyomo hold, each with the kind that it becomes."""

INERT = {
    "volcut.driver.warm_start": "WarmStart",
    "volcut.history": "Probe",
    "volcut.parallel.parts": "Parts",
    "volcut.secants": "Secants",
    "volcut_oracles.black_boxes": "FunctionBox OpaqueFunction OpaqueSet Reply SetBox _Recent",
    "volcut_oracles.bounds": "Bounds Side",
    "volcut_oracles.cones.epigraph": "Epigraph",
    "volcut_oracles.cones.exponential": "Exponential",
    "volcut_oracles.cones.linear": "Orthant Zero",
    "volcut_oracles.cones.parabolic": "Parabolic",
    "volcut_oracles.cones.power": "PowerCone",
    "volcut_oracles.cones.second_order": "SecondOrder",
    "volcut_oracles.cones.semidefinite": "Semidefinite",
    "volcut_oracles.cuts": "Cuts",
    "volcut_oracles.from_cvxpy.over_parts": "StandIn",
    "volcut_oracles.from_cvxpy.recipes": "Recipe",
    "volcut_oracles.from_pyomo.externals": "ExternalCall _Callbacks",
    "volcut_oracles.graph.affine": "Affine Product",
    "volcut_oracles.graph.compiler": "CompiledNode Graph",
    "volcut_oracles.graph.elementwise": "Abs Divergence Entropy Exp Huber InversePower Log Logistic Maximum Pos Power "
    "PowerFromZero PowerOver RelativeEntropy Root Square XExp",
    "volcut_oracles.graph.kernels": "Core DensePart DiagonalPart Linear ProductPart SparsePart",
    "volcut_oracles.graph.perspective": "Perspective",
    "volcut_oracles.graph.reductions": "ConcavePNorm DotSort GeoMean LogSumExp Max Norm2 NormInf PNorm QuadForm "
    "QuadOverLin SumLargest SumSquares",
    "volcut_oracles.graph.smooth": "Named Times WholePower",
    "volcut_oracles.graph.spectral": "LargestEigenvalues LogDet MatrixFrac SingularValues TraceInverse "
    "VonNeumannEntropy",
    "volcut_oracles.presolve.bounds": "Bounds Side",
    "volcut_oracles.program": "Program",
    "volcut_oracles.stages": "Block",
}
"""The objects inside those, which a migration reads and drops."""

FUNCTIONS = {
    "volcut.black_box_api": "find_matrix find_point minimize",
    "volcut.interfaces.conflicts": "find_conflict",
    "volcut.interfaces.functions": "find_matrix find_point minimize",
    "volcut.interfaces.modeling": "convex_function convex_set",
    "volcut.interfaces.parts": "for_all sum_over",
    "volcut.modeling": "convex_function convex_set",
    "volcut_oracles.from_pyomo.memberships": "psd",
}
"""The public ones, which the user's code in a pickle may refer to."""


class Record:
    """What a pickle says of an object: its attributes, or the arguments of its constructor."""

    def __init__(self, *arguments: Any) -> None:
        self.arguments = arguments


@cache
def _stand_in(module: str, name: str) -> Any:
    if name in KEPT.get(module, ()):
        return KINDS[KEPT[module][name]].cls
    if name in INERT.get(module, "").split():
        return type(name, (Record,), {})
    if name in FUNCTIONS.get(module, "").split():
        return getattr(sys.modules["volcut"], name)
    raise AttributeError(f"module {module!r} has no attribute {name!r}")


def register() -> None:
    for name in KEPT | INERT | FUNCTIONS:
        try:
            module = importlib.import_module(name)
        except ModuleNotFoundError:
            module = sys.modules[name] = ModuleType(name, "A retired module, which old pickles name.")
        vars(module)["__getattr__"] = partial(_stand_in, name)
