"""The model that pictures ask, as dicts, tuples and arrays. Each dict says its "type".

An object that several others share becomes one dict, and one object again.
"""

from collections.abc import Callable
from typing import Any

import numpy as np
import scipy.sparse as sp

from volcut.history import Probe
from volcut.stored.layout import Data, Layout
from volcut_oracles import cones
from volcut_oracles.external.black_boxes import FunctionBox, OpaqueFunction, OpaqueSet, SetBox
from volcut_oracles.external.subproblems import BlockValues, BlockViolations
from volcut_oracles.from_pyomo.externals import ExternalCall, _Callbacks
from volcut_oracles.graph import elementwise, reductions, smooth, spectral
from volcut_oracles.graph.affine import Affine, Product
from volcut_oracles.graph.compiler import Node
from volcut_oracles.graph.perspective import Perspective
from volcut_oracles.support.arrays import Array, is_range

LAYOUTS = {
    "Probe": Layout(Probe, "slot_count variables start nodes constraints objective is_disciplined integers"),
    "Node": Layout(Node, "atom args slots"),
    "Affine": Layout(Affine, "rows slots coefficients offset products"),
    "Product": Layout(Product, "matrix inner columns left"),
    "ExternalCall": Layout(ExternalCall, "source template sign"),
    "Callbacks": Layout(_Callbacks, "function gradient combined"),
    # Atoms
    "Abs": Layout(elementwise.Abs),
    "Divergence": Layout(elementwise.Divergence),
    "Entropy": Layout(elementwise.Entropy),
    "Exp": Layout(elementwise.Exp),
    "Huber": Layout(elementwise.Huber, "threshold"),
    "InversePower": Layout(elementwise.InversePower),
    "Log": Layout(elementwise.Log),
    "Logistic": Layout(elementwise.Logistic),
    "Maximum": Layout(elementwise.Maximum),
    "Pos": Layout(elementwise.Pos),
    "Power": Layout(elementwise.Power),
    "PowerFromZero": Layout(elementwise.PowerFromZero),
    "PowerOver": Layout(elementwise.PowerOver),
    "RelativeEntropy": Layout(elementwise.RelativeEntropy),
    "Root": Layout(elementwise.Root),
    "Square": Layout(elementwise.Square),
    "XExp": Layout(elementwise.XExp),
    "ConcavePNorm": Layout(reductions.ConcavePNorm, "p"),
    "DotSort": Layout(reductions.DotSort, "weights"),
    "GeoMean": Layout(reductions.GeoMean),
    "LogSumExp": Layout(reductions.LogSumExp),
    "Max": Layout(reductions.Max),
    "Norm2": Layout(reductions.Norm2),
    "NormInf": Layout(reductions.NormInf),
    "PNorm": Layout(reductions.PNorm, "p"),
    "QuadForm": Layout(reductions.QuadForm, "matrix"),
    "QuadOverLin": Layout(reductions.QuadOverLin),
    "SumLargest": Layout(reductions.SumLargest, "k"),
    "SumSquares": Layout(reductions.SumSquares),
    "Named": Layout(smooth.Named, "name"),
    "Times": Layout(smooth.Times),
    "WholePower": Layout(smooth.WholePower),
    "LargestEigenvalues": Layout(spectral.LargestEigenvalues, "k"),
    "LogDet": Layout(spectral.LogDet),
    "MatrixFrac": Layout(spectral.MatrixFrac),
    "SingularValues": Layout(spectral.SingularValues, "height largest_only"),
    "TraceInverse": Layout(spectral.TraceInverse),
    "VonNeumannEntropy": Layout(spectral.VonNeumannEntropy),
    "Perspective": Layout(Perspective, "function"),
    "OpaqueFunction": Layout(OpaqueFunction, "box"),
    # Cones
    "Epigraph": Layout(cones.Epigraph, "atom widths"),
    "Exponential": Layout(cones.Exponential),
    "Orthant": Layout(cones.Orthant),
    "Parabolic": Layout(cones.Parabolic, "steepest"),
    "SwitchedTerm": Layout(cones.SwitchedTerm, "atom"),
    "PowerCone": Layout(cones.PowerCone, "length"),
    "SecondOrder": Layout(cones.SecondOrder, "length"),
    "Semidefinite": Layout(cones.Semidefinite, "order"),
    "Zero": Layout(cones.Zero),
    "OpaqueSet": Layout(OpaqueSet, "box max_cuts"),
}
"""By stored name, which stays when a class is renamed."""

_NAMES = {layout.cls: name for name, layout in LAYOUTS.items()} | {FunctionBox: "FunctionBox", SetBox: "SetBox"}
_BUILDERS: dict[str, Callable[..., Any]] = {
    "FunctionBox": FunctionBox,
    "SetBox": SetBox,
    "sparse": lambda csr, shape: sp.csr_array(csr, shape),
    "repeated": lambda value, count: np.full(count, value),
    "range": lambda first, count: np.arange(first, first + count),
}
_SHORT = 16  # entries; a vector of no more takes as little room as its description


def shared(convert: Callable[[Any, Callable[[Any], Any]], Any]) -> Callable[[Any], Any]:
    """`convert(item, inner)`, once for each object. It calls `inner` on what the item holds."""
    done: dict[int, tuple[Any, Any]] = {}  # holding the item keeps its id from being reused

    def inner(item: Any) -> Any:
        if id(item) not in done:
            done[id(item)] = item, convert(item, inner)
        return done[id(item)][1]

    return inner


def _vector(vector: Array) -> Data | Array:
    """Tall data brings long vectors of indices, ones and zeros."""
    if (vector == vector[0]).all():
        return {"type": "repeated", "value": vector[0].item(), "count": len(vector)}
    if vector.dtype.kind == "i" and is_range(vector):
        return {"type": "range", "first": int(vector[0]), "count": len(vector)}
    return vector


def _written(item: Any, inner: Callable[[Any], Any]) -> Any:
    if type(item) is tuple:
        return tuple(map(inner, item))
    if isinstance(item, np.ndarray):
        return _vector(item) if item.ndim == 1 and len(item) > _SHORT else item
    if sp.issparse(item):
        rows = sp.csr_array(item)
        return {"type": "sparse", "csr": (rows.data, rows.indices, rows.indptr), "shape": rows.shape}
    if (name := _NAMES.get(type(item))) is None:
        return item  # a number, a string, or the user's code
    is_box = isinstance(item, FunctionBox | SetBox)
    data = {"code": item.code.function, "shape": item.shape, "name": item.name} if is_box else LAYOUTS[name].data(item)
    return {"type": name} | {key: inner(value) for key, value in data.items()}


def _read(data: Any, inner: Callable[[Any], Any]) -> Any:
    if type(data) is tuple:
        return tuple(map(inner, data))
    if type(data) is not dict:
        return data
    values = {key: inner(value) for key, value in data.items() if key != "type"}
    if (layout := LAYOUTS.get(data["type"])) is None:
        return _BUILDERS[data["type"]](**values)
    return layout.cls(**layout.arguments(values))


def probe_data(probe: Probe | None) -> Data | None:
    """None for a first stage, whose blocks are the whole model and its running solvers."""
    has_blocks = probe and any(isinstance(node.atom, BlockValues | BlockViolations) for node in probe.nodes)
    return None if has_blocks else shared(_written)(probe)


def probe_from(data: Data | None) -> Probe | None:
    return shared(_read)(data)
