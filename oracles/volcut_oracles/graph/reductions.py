"""Atoms that reduce each row of a matrix to one number."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import ClassVar

import numpy as np
import scipy.sparse as sp

from volcut_oracles.graph.atom import RAY_NOISE, Atom, Concave, Nonnegative, Tangent, zero_or
from volcut_oracles.support.arrays import Array, Matrix


def squared_norms(rows: Array) -> Array:
    return np.einsum("ij,ij->i", rows, rows) if len(rows) > 1 else rows @ rows[0]


def _safe(denominators: Array) -> Array:
    return np.where(denominators > 0, denominators, 1.0)[:, None]


def _one_hot(rows: Array, columns: Array, values: Array | float) -> Array:
    result = np.zeros(rows.shape)
    result[np.arange(len(rows)), columns] = values
    return result


_RUNNERS_UP = 8  # stretches of a long row, whose maxima each add a cut for no further pass over the data
_LONG_ROW = 1000  # entries, from which a further cut costs less than a further call


def _with_runners_up(tangent: Tangent, row: Array, both_signs: bool) -> Tangent:
    """Add the largest entry of each of a few stretches of a long row."""

    def others() -> tuple[Array, Matrix]:
        length = len(row) // _RUNNERS_UP
        stretches = (np.abs(row) if both_signs else row)[: length * _RUNNERS_UP].reshape(_RUNNERS_UP, -1)
        top = stretches.argmax(axis=1) + length * np.arange(_RUNNERS_UP)
        signs = np.sign(row[top]) if both_signs else np.ones(_RUNNERS_UP)
        return signs * row[top], sp.csr_array((signs, top, np.arange(_RUNNERS_UP + 1)), (_RUNNERS_UP, len(row)))

    return tangent._replace(others=others)


@dataclass(frozen=True)
class Max(Atom):
    both_signs: ClassVar[bool] = False

    def value(self, *args: Array) -> Array:
        return args[0].max(axis=1)

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [_one_hot(args[0], args[0].argmax(axis=1), 1.0)]

    def tangent(self, args: Sequence[Array], margin: float | None = None) -> Tangent:
        tangent = super().tangent(args)
        (count, width) = args[0].shape
        return _with_runners_up(tangent, args[0][0], self.both_signs) if count == 1 and width >= _LONG_ROW else tangent


@dataclass(frozen=True)
class NormInf(Max, Nonnegative):
    both_signs = True

    def value(self, *args: Array) -> Array:
        return np.maximum(args[0].max(axis=1), -args[0].min(axis=1))

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        rows = args[0]
        top = np.abs(rows).argmax(axis=1)
        return [_one_hot(rows, top, np.sign(rows[np.arange(len(rows)), top]))]


@dataclass(frozen=True)
class Norm2(Nonnegative):
    has_round_cone = True

    def value(self, *args: Array) -> Array:
        return np.sqrt(squared_norms(args[0]))

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [args[0] / _safe(value)]


@dataclass(frozen=True)
class PNorm(Nonnegative):
    """(Σ |u|^p)^(1/p) for p > 1."""

    has_round_cone = True
    p: float

    def value(self, *args: Array) -> Array:
        sizes = np.abs(args[0])
        unit = sizes.max(axis=1) if self.p > 0 else sizes.min(axis=1)
        return np.where(unit > 0, unit * ((sizes / _safe(unit)) ** self.p).sum(axis=1) ** (1 / self.p), 0.0)

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [np.sign(args[0]) * (np.abs(args[0]) / _safe(value)) ** (self.p - 1)]


@dataclass(frozen=True)
class ConcavePNorm(PNorm, Concave):
    """(Σ u^p)^(1/p) for p < 1, on u >= 0."""

    positive = (0,)

    @property
    def is_open(self) -> bool:
        return self.p < 0


@dataclass(frozen=True)
class SumLargest(Atom):
    """The sum of the k largest entries; a fraction of k counts that share of the next one."""

    k: float

    def weights(self, rows: Array) -> Array:
        whole = int(self.k)
        if whole >= rows.shape[1]:
            return np.ones(rows.shape)
        order = np.argpartition(-rows, whole, axis=1)
        weights = _one_hot(rows, order[:, whole], self.k - whole)
        np.put_along_axis(weights, order[:, :whole], 1.0, axis=1)
        return weights

    def value(self, *args: Array) -> Array:
        rows = args[0]
        whole = int(self.k)
        if whole >= rows.shape[1]:
            return rows.sum(axis=1)
        split = np.partition(rows, -whole - 1, axis=1)[:, -whole - 1 :]
        return split[:, 1:].sum(axis=1) + (self.k - whole) * split[:, 0]

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [self.weights(args[0])]


@dataclass(frozen=True)
class DotSort(Atom):
    """The inner product of the sorted entries with `weights`, which ascend."""

    weights: tuple[float, ...]

    def value(self, *args: Array) -> Array:
        return np.sort(args[0], axis=1) @ self.weights

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        result = np.empty(args[0].shape)
        np.put_along_axis(result, np.argsort(args[0], axis=1), np.array(self.weights), axis=1)
        return [result]


@dataclass(frozen=True)
class LogSumExp(Atom):
    def value(self, *args: Array) -> Array:
        top = args[0].max(axis=1)
        return top + np.log(np.exp(args[0] - top[:, None]).sum(axis=1))

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        shares = np.exp(args[0] - value[:, None])
        return [shares / shares.sum(axis=1, keepdims=True)]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return directions[0].max(axis=1)


@dataclass(frozen=True)
class GeoMean(Nonnegative, Concave):
    """Π u^w. The second argument holds the weights w, which are positive and add up to 1."""

    has_round_cone = True
    positive = (0,)

    @property
    def margin(self) -> float:
        return 1e-120

    def value(self, *args: Array) -> Array:
        return np.exp((np.log(args[0]) * args[1]).sum(axis=1))

    def gradient(self, value: Array, *args: Array) -> list[Array | None]:
        return [value[:, None] * args[1] / args[0], None]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return self.exact([directions[0], args[1]])


@dataclass(frozen=True)
class SumSquares(Nonnegative):
    def value(self, *args: Array) -> Array:
        return squared_norms(args[0])

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [2 * args[0]]

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        return zero_or(np.inf, directions[0].any(axis=1))


@dataclass(frozen=True)
class QuadOverLin(Nonnegative):
    """‖u‖² / v, with one v for each row."""

    has_round_cone = True
    positive = (1,)

    @property
    def is_open(self) -> bool:
        return True

    def value(self, *args: Array) -> Array:
        top = squared_norms(args[0])
        return np.divide(top, args[1][:, 0], out=np.zeros(len(top)), where=top > 0)

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [2 * args[0] / args[1], -value[:, None] / args[1]]


@dataclass(frozen=True, eq=False)
class QuadForm(Nonnegative):
    """uᵀPu for a positive semidefinite P, dense or sparse."""

    matrix: Matrix

    __eq__ = object.__eq__
    __hash__ = object.__hash__

    def value(self, *args: Array) -> Array:
        return np.einsum("ij,ji->i", args[0], self.matrix @ args[0].T)

    def gradient(self, value: Array, *args: Array) -> list[Array]:
        return [2 * (self.matrix @ args[0].T).T]

    def tangent_from(self, base: Sequence[Array], args: Sequence[Array]) -> Tangent:
        return super().tangent_from(base, args)._replace(terms=lambda rows: [2 * self._terms(np.abs(base[0][rows]))])

    def _terms(self, sizes: Array) -> Array:
        """No entry of P exceeds the geometric mean of two on its diagonal, which spares a pass over a dense one."""
        if not isinstance(self.matrix, np.ndarray):
            return np.asarray(abs(self.matrix) @ sizes.T).T
        roots = np.sqrt(np.abs(self.matrix.diagonal()))
        return np.outer(sizes @ roots, roots)

    def recession(self, directions: Sequence[Array], args: Sequence[Array]) -> Array:
        moved = directions[0].T
        noise = RAY_NOISE * (abs(self.matrix) @ np.abs(moved))
        return zero_or(np.inf, (np.abs(self.matrix @ moved) > noise).any(axis=0))
