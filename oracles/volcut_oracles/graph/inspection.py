"""The numbers of an affine expression, read without multiplying all of its data out: by chunks, or at random."""

from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.affine import DENSE_FROM, Affine, Product
from volcut_oracles.support.arrays import Array, as_slice

_UNCHANGED = 1e-12  # beside the largest value, a difference that rounding in the user's data explains


def _dense_rows(product: Product, rows: slice, blocks: Array) -> Array:
    """Some entries' coefficients. `blocks` has the inner ones, in a row for each column of the matrix."""
    if product.columns == 1 and not sp.issparse(product.left):
        values = product.matrix[rows] @ blocks
        values *= product.left[rows, None] if isinstance(product.left, np.ndarray) else product.left
        return values
    left = product.left[rows] if sp.issparse(product.left) else product.left_rows(np.arange(rows.start, rows.stop))
    used, index = np.unique(left.indices // product.columns, return_inverse=True)
    entries = (left.data, index * product.columns + left.indices % product.columns, left.indptr)
    values = (product.matrix[used] @ blocks).reshape(len(used) * product.columns, blocks.shape[1] // product.columns)
    return sp.csr_array(entries, (left.shape[0], len(values))) @ values


def dense_chunks(expression: Affine, height: int) -> Iterator[Array]:
    """The matrix [coefficients of `support`, offset], a few rows at a time."""
    triples, slots = expression.matrix()
    columns = np.searchsorted(expression.support, slots)
    inners = []
    for product in expression.products:
        inner, inner_slots = product.inner.expanded().matrix()
        blocks = inner.toarray().reshape(product.matrix.shape[1], -1)
        inners.append((product, blocks, np.searchsorted(expression.support, inner_slots)))
    for start in range(0, expression.size, height):
        rows = slice(start, min(start + height, expression.size))
        chunk = np.zeros((rows.stop - start, len(expression.support) + 1))
        if triples.nnz:
            chunk[:, as_slice(columns)] = triples[rows].toarray()
        chunk[:, -1] = expression.offset[rows]
        for product, blocks, where in inners:
            chunk[:, as_slice(where)] += _dense_rows(product, rows, blocks)
        yield chunk


def is_unchanged_by(expression: Affine, change: Callable[[Array], Array]) -> bool:
    """Whether a linear map keeps the values, up to rounding; tested at zero and in a random direction."""
    samples = (expression.offset, _random_slope(expression))
    return all(np.abs(change(values) - values).max() <= _UNCHANGED * np.abs(values).max() for values in samples)


def zero_rows(expression: Affine) -> Array:
    """Which entries are zero whatever the slots hold; tested in the same way."""
    return (expression.offset == 0) & (_random_slope(expression) == 0)


def _random_slope(expression: Affine) -> Array:
    slots = np.random.default_rng(0).uniform(1, 2, int(expression.support.max(initial=0)) + 1)
    return replace(expression, offset=np.zeros(expression.size)).at(slots)


def linear_part(expression: Affine) -> object:
    """All but the offset, as the inputs of a `Memo`."""
    if not expression.products and len(expression.slots) < DENSE_FROM:
        return expression.packed
    return expression.size, expression.rows, expression.slots, expression.coefficients, expression.products
