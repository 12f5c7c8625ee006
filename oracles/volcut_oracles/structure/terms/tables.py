"""An affine argument as a table of data, which is read in blocks of rows and never copied whole."""

from __future__ import annotations

from collections.abc import Hashable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import scipy.sparse as sp

from volcut_oracles.linalg.gram import weighted_gram
from volcut_oracles.support.arrays import Array, Matrix, dense, scale_rows, squared, times

_CHUNK_ENTRIES = 60_000  # a chunk of rows should fit the cache

Products = dict[Hashable, Array]
"""Those of panels' matrices that are known already."""


@dataclass(frozen=True, eq=False)
class Panel:
    """`factors * (matrix @ Y)`, where Y is `inner @ x` read as a matrix."""

    matrix: Matrix
    factors: Array | float
    inner: Array
    """Of the shape (the matrix's width, the table's `columns`, variables)."""

    @property
    def identity(self) -> Hashable:
        """The same for two views of the same data."""
        matrix = self.matrix
        return id(matrix) if sp.issparse(matrix) else (matrix.ctypes.data, matrix.shape, matrix.strides)

    def rows(self, index: Array | slice) -> Matrix:
        rows = (
            self.matrix[index] if isinstance(index, slice) or sp.issparse(self.matrix) else _taken(self.matrix, index)
        )
        if isinstance(self.factors, np.ndarray):
            return scale_rows(rows, self.factors[index])
        return rows if self.factors == 1 else rows * self.factors


def _taken(matrix: Array, index: Array) -> Array:
    return matrix.take(index, axis=0) if matrix.flags.c_contiguous else matrix[index]


def _side_by_side(pieces: Sequence[Matrix]) -> Matrix:
    if len(pieces) == 1:
        return pieces[0]
    return (
        sp.hstack(list(map(sp.csr_array, pieces)), format="csr") if any(map(sp.issparse, pieces)) else np.hstack(pieces)
    )


@dataclass(frozen=True, eq=False)
class Table:
    """The sum of its panels and its offset. A row of data gives `columns` entries, as in `features @ W`."""

    panels: Sequence[Panel]
    offset: Array
    variables: int
    columns: int = 1

    @property
    def height(self) -> int:
        return len(self.offset) // self.columns

    @cached_property
    def _inner(self) -> Array:
        return np.concatenate([np.zeros((0, self.columns, self.variables)), *(panel.inner for panel in self.panels)])

    def scaled(self, factors: Array | float) -> Table:
        panels = [replace(panel, factors=panel.factors * factors) for panel in self.panels]
        return replace(self, panels=panels, offset=self.offset * factors)

    def plus(self, other: Table) -> Table:
        """Panels of the same data become one."""
        panels = list(self.panels)
        for panel in other.panels:
            for index, mine in enumerate(panels):
                if mine.identity == panel.identity and np.array_equal(mine.inner, panel.inner):
                    panels[index] = replace(mine, factors=mine.factors + panel.factors)
                    break
            else:
                panels.append(panel)
        return replace(self, panels=panels, offset=self.offset + other.offset)

    def change(self, step: Array, products: Products | None = None) -> Array:
        """Of the entries, for this change of the variables."""
        products = {} if products is None else products
        total = None
        for panel in self.panels:
            inner = panel.inner @ step
            if (key := (panel.identity, inner.tobytes())) not in products:
                products[key] = panel.matrix.dot(inner[:, 0] if self.columns == 1 else inner).ravel()
            term = products[key] * panel.factors
            total = term if total is None else np.add(total, term, out=total)
        return np.zeros(len(self.offset)) if total is None else total

    def at(self, x: Array, products: Products | None = None) -> Array:
        if not x.any():
            return self.offset
        entries = self.change(x, products)
        entries += self.offset
        return entries

    def pulled(self, weights: Array) -> Array:
        """The gradient of the weighted sum of the entries."""
        gradient = np.zeros(self.variables)
        shaped = weights.reshape(-1, self.columns)
        for panel in self.panels:
            if isinstance(panel.factors, np.ndarray):
                sums = times((shaped * panel.factors[:, None]).T, panel.matrix).T
            else:
                sums = panel.factors * times(shaped.T, panel.matrix).T
            gradient += sums.ravel() @ panel.inner.reshape(-1, self.variables)
        return gradient

    def _data(self, index: Array | slice) -> Matrix:
        return _side_by_side([panel.rows(index) for panel in self.panels])

    def _chunks(self) -> Iterator[tuple[slice, Matrix, Array | float]]:
        """Some rows, their data, and the squares of factors that are yet to be applied to it."""
        if not self.panels:
            return
        width = sum(p.matrix.nnz // self.height + 1 if sp.issparse(p.matrix) else len(p.inner) for p in self.panels)
        step = max(_CHUNK_ENTRIES * (5 if any(sp.issparse(p.matrix) for p in self.panels) else 1) // width, 256)
        for start in range(0, self.height, step):
            rows = slice(start, start + step)
            if len(self.panels) > 1:
                yield rows, self._data(rows), 1.0
                continue
            factors = self.panels[0].factors
            yield (
                rows,
                self.panels[0].matrix[rows],
                np.square(factors[rows] if isinstance(factors, np.ndarray) else factors),
            )

    def take(self, index: Array) -> Table:
        """Some rows of data."""
        offset = self.offset.reshape(-1, self.columns)[index].ravel()
        return replace(self, panels=[Panel(self._data(index), 1.0, self._inner)] if self.panels else [], offset=offset)

    def coefficients(self, index: Array) -> Array:
        """Those of some entries, as a dense matrix. The table must have one column."""
        return self._data(index) @ self._inner[:, 0] if self.panels else np.zeros((len(index), self.variables))

    def gram(self, diagonal: Array, vectors: Array | None = None) -> Array:
        """JᵀWJ, where J holds the coefficients, and W is diagonal less v vᵀ for each row v of `vectors`."""
        inner = self._inner
        flat = inner.reshape(-1, self.variables)
        weights = diagonal.reshape(-1, self.columns)
        blocks = np.zeros((self.columns, len(inner), len(inner)))
        across = np.zeros((len(flat), len(flat)))
        is_by_row = vectors is not None and vectors.shape[1] == self.columns
        for rows, data, squares in self._chunks():
            for column in range(self.columns):
                blocks[column] += weighted_gram(data, squares * weights[rows, column])
            if vectors is not None and is_by_row:
                outer = np.einsum(
                    "ij,ik->ijk", dense(data), np.reshape(squares, (-1, 1)) ** 0.5 * vectors[rows]
                ).reshape(data.shape[0], -1)
                across += outer.T @ outer
        gram = sum(inner[:, column].T @ blocks[column] @ inner[:, column] for column in range(self.columns))
        if vectors is None or is_by_row:
            return np.asarray(gram if vectors is None else gram - flat.T @ across @ flat)
        if len(vectors) == 1:
            sums = self.pulled(vectors[0])[None]
        else:
            size = vectors.size
            adder = sp.csr_array((vectors.ravel(), np.arange(size), np.arange(0, size + 1, vectors.shape[1])))
            sums = (adder @ self._data(slice(None))) @ flat
        return np.asarray(gram - sums.T @ sums)

    @cached_property
    def _squared_lengths(self) -> Array:
        """Of the data's columns."""
        lengths = [np.zeros(0)]
        for panel in self.panels:
            matrix = panel.matrix
            if sp.issparse(matrix):
                sums = np.bincount(matrix.indices, matrix.data**2, matrix.shape[1])
            else:
                sums = np.einsum("ij,ij->j", matrix, matrix)
            lengths.append(sums * np.mean(np.square(panel.factors)))
        return np.concatenate(lengths)

    @cached_property
    def leverages(self) -> Array:
        """Of the rows of data, as if its columns were orthogonal. They average 1, and a rare indicator's are high."""
        lengths = self._squared_lengths
        shares = np.divide(
            self.height / max(int(np.count_nonzero(lengths)), 1), lengths, out=0 * lengths, where=lengths > 0
        )
        found = np.zeros(self.height)
        for rows, data, squares in self._chunks():
            found[rows] = squares * (squared(data) @ shares)
        return found
