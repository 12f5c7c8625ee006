"""A Euclidean norm of many more rows than variables equals that of a small triangle, by one QR."""

from dataclasses import replace
from weakref import WeakKeyDictionary

import numpy as np
from scipy.linalg import lapack

from volcut_oracles.arrays import Array
from volcut_oracles.graph.affine import Affine
from volcut_oracles.graph.reductions import Norm2, SumSquares
from volcut_oracles.model import Model
from volcut_oracles.presolve.step import Aims, Reduction

_CHUNK_ENTRIES = 100_000  # a chunk of rows should fit the cache
_MOST_COLUMNS = 3000  # the triangle is dense, and its QR cannot be interrupted

_compressed: WeakKeyDictionary[Affine, Affine] = WeakKeyDictionary()
"""For as long as an expression lives, as it does through a sweep over a parameter."""

_LEAST_CHUNK = 4  # rows for each column, or factorising the triangle again would be most of the work
_PANEL = 32  # columns that LAPACK factorises at a time; its usual block size
_ROWS_A_COLUMN = 1.5  # with fewer rows than this for each column,
_SPARE_ROWS = 10  # and this many more, the triangle saves too little


def _triangle(expression: Affine) -> Array:
    """The R of [coefficients, offset], found a chunk of rows at a time."""
    width = len(expression.support) + 1
    triangle = np.zeros((0, width))
    for chunk in expression.dense_chunks(max(_LEAST_CHUNK * width, _CHUNK_ENTRIES // width)):
        stacked = np.empty((len(triangle) + len(chunk), width), order="F")
        stacked[: len(triangle)] = triangle
        stacked[len(triangle) :] = chunk
        factored = lapack.dgeqrt(min(_PANEL, *stacked.shape), stacked, overwrite_a=True)[0]
        triangle = np.triu(factored[:width])
    return triangle


def compress_norms(model: Model, aims: Aims) -> Reduction | None:
    compressed = model.copy()
    for index, node in enumerate(model.nodes):
        if isinstance(node.atom, Norm2 | SumSquares) and len(node.slots) == 1:
            (rows,) = node.args
            columns = len(rows.support)
            is_tall = rows.size > _ROWS_A_COLUMN * columns + _SPARE_ROWS
            is_worth_it = is_tall and rows.entries > columns**2 and columns <= _MOST_COLUMNS
            if is_worth_it and model.is_affine(rows):
                if rows not in _compressed:
                    triangle = _triangle(rows)
                    _compressed[rows] = Affine.of(rows.support).premultiplied(triangle[:, :-1]) + triangle[:, -1]
                compressed.nodes[index] = replace(node, args=(_compressed[rows],))
    return None if compressed.nodes == model.nodes else Reduction(compressed)
