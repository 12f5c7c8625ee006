"""From the compiled program in a history of version 1 or 2 back to a model, as data of version 3."""

from collections.abc import Callable, Sequence
from functools import partial
from types import SimpleNamespace
from typing import Any

import numpy as np
import scipy.sparse as sp

from volcut.stored.layout import Data
from volcut.stored.models import shared
from volcut_oracles.support.arrays import Array

_Triples = tuple[Array, Array, Array]
_NO_TRIPLES = (np.zeros(0, dtype=np.intp), np.zeros(0, dtype=np.intp), np.zeros(0))


def attributes(old: Any) -> SimpleNamespace:
    """What the pickle gave an object, whatever a class of that name does today."""
    return SimpleNamespace(**vars(old))


def _name(old: Any) -> str:
    return type(old).__name__


def _affine(triples: Sequence[_Triples], offset: Array, products: Sequence[Data] = ()) -> Data:
    rows, slots, coefficients = map(np.concatenate, zip(_NO_TRIPLES, *triples, strict=True))
    entries = {"rows": rows, "slots": slots, "coefficients": coefficients}
    return {"type": "Affine", **entries, "offset": offset, "products": tuple(products)}


def _triples(old: Any, sources: Sequence[Array]) -> _Triples:
    kernel = attributes(old)
    slots = sources[kernel.source][getattr(kernel, "columns", slice(None))]
    if _name(old) == "DiagonalPart":
        return np.arange(len(slots)), slots, kernel.factors
    entries = sp.coo_array(kernel.matrix)
    return entries.row, slots[entries.col], entries.data


def _product(old: Any, inner: Callable[[Any], Any]) -> Data:
    """Arrays and sparse matrices can stand in the data as they are."""
    part = attributes(old)
    core = attributes(part.core)
    return {
        "type": "Product",
        "matrix": core.matrix,
        "inner": inner(core.inner),
        "columns": core.columns,
        "left": part.left,
    }


def _code(code: Any) -> Any:
    """The user's own, or a call of a Pyomo `ExternalFunction`."""
    if _name(code) not in ("ExternalCall", "_Callbacks") or not type(code).__module__.startswith("volcut"):
        return code
    return {"type": _name(code).lstrip("_")} | {key: _code(value) for key, value in vars(code).items()}


def _converted(sources: Sequence[Array], old: Any, inner: Callable[[Any], Any]) -> Data:
    """A compiled expression, a black box, an atom or a cone. The last two kept their names and their keys."""
    item = attributes(old)
    if _name(old) == "Linear":
        triples = [_triples(part, sources) for part in item.parts if _name(part) != "ProductPart"]
        products = [_product(part, inner) for part in item.parts if _name(part) == "ProductPart"]
        return _affine(triples, item.offset, products)
    if _name(old) in ("FunctionBox", "SetBox"):
        return {"type": _name(old), "code": _code(item.code), "shape": item.shape, "name": item.name}
    nested = {key: inner(value) for key, value in vars(old).items() if key in ("atom", "box", "function")}
    return {"type": _name(old)} | vars(old) | nested


def _bounds(slots: Array, values: Array, sign: float) -> tuple[Data, Data, bool]:
    (finite,) = np.nonzero(np.isfinite(values))
    triples = (np.arange(len(finite)), slots[finite], np.full(len(finite), sign))
    return _affine([triples], -sign * values[finite]), {"type": "Orthant"}, False


def decompiled(old: Any, integers: tuple[int, ...]) -> Data:
    program = attributes(old)
    graph = attributes(program.graph)
    nodes = list(map(attributes, graph.nodes))
    convert = shared(partial(_converted, [graph.variables, *(node.slots for node in nodes)]))
    n = program.n
    rows = [_bounds(graph.variables, program.lower[:n], 1.0), _bounds(graph.variables, program.upper[:n], -1.0)]
    rows += [(convert(block.linear), convert(block.cone), block.is_domain) for block in map(attributes, program.blocks)]
    return {
        "type": "Probe",
        "slot_count": program.slot_count,
        "variables": graph.variables,
        "start": program.start[:n],
        "nodes": tuple(
            {"type": "Node", "atom": convert(node.atom), "args": tuple(map(convert, node.args)), "slots": node.slots}
            for node in nodes
        ),
        "constraints": tuple(rows),
        "objective": convert(program.objective),
        "is_disciplined": program.is_disciplined,
        "integers": integers,
    }
