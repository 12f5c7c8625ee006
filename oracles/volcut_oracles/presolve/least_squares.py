"""A Euclidean norm of many more rows than variables equals that of a small triangle.

The triangle is the Cholesky factor of the Gram matrix of [data, offset], which takes one pass and no copy. With
collinear columns or a residual near zero that would lose too many digits, and it comes from a QR by chunks of rows.
"""

from dataclasses import replace
from functools import partial
from weakref import WeakKeyDictionary

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.affine import Affine, Product
from volcut_oracles.graph.inspection import dense_chunks
from volcut_oracles.graph.reductions import Norm2, SumSquares
from volcut_oracles.linalg.gram import safe_root
from volcut_oracles.linalg.qr import CHUNK_ENTRIES, LEAST_CHUNK, qr_triangle, triangle_by_chunks
from volcut_oracles.model import Model
from volcut_oracles.presolve.step import Aims, Reduction
from volcut_oracles.support.arrays import Array, Matrix, dense, scale_rows
from volcut_oracles.support.clock import Clock
from volcut_oracles.support.tall import pays_to_compress

_MOST_COLUMNS = 3000  # the triangle is dense, and its factorisation cannot be interrupted

_compressed: WeakKeyDictionary[Affine, Affine] = WeakKeyDictionary()
"""For as long as an expression lives, as it does through a sweep over a parameter."""

_SPARSE_CHUNK = 500_000  # nonzeros; a chunk of sparse rows must pay for SciPy's overhead
_WIDEST = 2  # columns of data for each variable; with more, multiplying out first is the cheaper


def _panels(expression: Affine) -> list[Product] | None:
    """Products of the expression's height that add up to it but for the offset, if it has such a form."""
    panels = list(expression.products)
    if any(panel.columns > 1 or sp.issparse(panel.left) for panel in panels):
        return None
    if len(expression.slots):
        triples, slots = expression.matrix()
        is_full = 2 * triples.nnz > expression.size * len(slots)
        panels.append(Product(dense(triples) if is_full else triples, Affine.of(slots)))
    return panels if sum(panel.matrix.shape[1] for panel in panels) <= _WIDEST * len(expression.support) else None


def _rows(panel: Product, rows: slice) -> Matrix:
    return scale_rows(panel.matrix[rows], panel.left[rows]) if np.ndim(panel.left) else panel.matrix[rows]


def _gram(panels: list[Product], offset: Array, clock: Clock) -> Array:
    """The upper triangle of that of [the panels' matrices, offset]. A `left` that is one number is left out."""
    ends = np.cumsum([0, *(panel.matrix.shape[1] for panel in panels), 1])
    gram = np.zeros((ends[-1], ends[-1]))
    chunks = sum(p.matrix.size / (_SPARSE_CHUNK if sp.issparse(p.matrix) else CHUNK_ENTRIES) for p in panels)
    step = max(LEAST_CHUNK * len(gram), int(len(offset) / max(chunks, 1)))
    for start in clock.watched(range(0, len(offset), step)):
        rows = slice(start, start + step)
        pieces = [*(_rows(panel, rows) for panel in panels), np.ascontiguousarray(offset[rows])[:, None]]
        for i, piece in enumerate(pieces):
            for j in range(i, len(pieces)):
                gram[ends[i] : ends[i + 1], ends[j] : ends[j + 1]] += dense(piece.T @ pieces[j])
    return np.triu(gram)


def _by_gram(expression: Affine, clock: Clock) -> Array | None:
    """What `_by_qr` gives, if the Gram matrix is accurate enough."""
    panels = _panels(expression)
    if panels is None or (root := safe_root(_gram(panels, expression.offset, clock))) is None:
        return None
    small = np.zeros((len(root), len(expression.support) + 1))
    small[:, -1] = root[:, -1]
    start = 0
    for panel in panels:
        inner, slots = panel.inner.expanded().matrix()
        block = root[:, start : start + inner.shape[0]] * (1.0 if np.ndim(panel.left) else panel.left)
        small[:, np.searchsorted(expression.support, slots)] += block @ inner
        start += inner.shape[0]
    return qr_triangle(small) if np.tril(small, -1).any() else small


def _by_qr(expression: Affine, clock: Clock) -> Array:
    return triangle_by_chunks(lambda rows: clock.watched(dense_chunks(expression, rows)), len(expression.support) + 1)


def triangle_of(expression: Affine, clock: Clock) -> Array:
    """The R of [coefficients, offset], by the quicker way that is accurate enough."""
    is_large = expression.size * len(expression.support) > CHUNK_ENTRIES
    triangle = _by_gram(expression, clock) if is_large else None
    return _by_qr(expression, clock) if triangle is None else triangle


def _shortened(expression: Affine, clock: Clock) -> Affine:
    triangle = triangle_of(expression, clock)
    return Affine.of(expression.support).premultiplied(triangle[:, :-1]) + triangle[:, -1]


def is_worth_compressing(model: Model, rows: Affine) -> bool:
    columns = len(rows.support)
    is_tall = pays_to_compress(rows.size, columns)
    return is_tall and rows.entries > columns**2 and columns <= _MOST_COLUMNS and model.is_affine(rows)


def shortened(rows: Affine, clock: Clock) -> Affine:
    """Few rows with the same norm."""
    if rows not in _compressed:
        clock.check()
        _compressed[rows] = clock.run(partial(_shortened, rows, clock), rows.size * len(rows.support) ** 2)
    return _compressed[rows]


def with_short_norms(model: Model) -> Model:
    compressed = model.copy()
    for index, node in enumerate(model.nodes):
        is_norm = isinstance(node.atom, Norm2 | SumSquares) and len(node.slots) == 1
        if is_norm and is_worth_compressing(model, node.args[0]):
            compressed.nodes[index] = replace(node, args=(shortened(node.args[0], model.clock),))
    return compressed


def compress_norms(model: Model, aims: Aims) -> Reduction | None:
    compressed = with_short_norms(model)
    return None if compressed.nodes == model.nodes else Reduction(compressed)
