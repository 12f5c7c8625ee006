"""Functions that are sums of terms, each a simple atom of one row of a table.

Function 0 is the objective, and the others must not be positive. A term has a weight in each. The variables are
the program's, followed by a *level* for each atom that compares its rows, such as a maximum.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from volcut_oracles.graph.atom import Atom, Tangent
from volcut_oracles.graph.elementwise import Huber
from volcut_oracles.graph.reductions import Norm2, QuadForm
from volcut_oracles.oracle.cuts import Cuts
from volcut_oracles.structure.terms.curvature import RULES
from volcut_oracles.structure.terms.remote_terms import RemoteAt, RemoteTerm
from volcut_oracles.structure.terms.tables import Products, Table
from volcut_oracles.support.arrays import ROUNDING, Array


@dataclass(frozen=True, eq=False)
class SmoothTerm:
    source: int
    atom: Atom
    table: Table
    parameters: Sequence[Array]
    weights: Array
    """By function and term."""
    gate: Atom | None = None
    """|u| or max(u, 0), between the table and an atom that is flat at zero, as in the squared hinge."""

    @property
    def count(self) -> int:
        return int(self.weights.shape[1])

    def take(self, index: Array, factors: Array) -> SmoothTerm:
        parameters = [parameter[index] for parameter in self.parameters]
        return replace(
            self, table=self.table.take(index), parameters=parameters, weights=self.weights[:, index] * factors
        )


class SmoothAt:
    """A smooth term, evaluated."""

    def __init__(self, term: SmoothTerm, entries: Array, caution: float) -> None:
        self.term = term
        self._caution = caution
        atom = term.atom
        entries = entries if atom.elementwise else entries.reshape(term.count, -1)
        self._gate_slope = None
        if term.gate:
            self._gate_slope = term.gate.gradient(entries, entries)[0]
            entries = term.gate.value(entries)
        self.args = [entries, *term.parameters]
        is_inside = not atom.positive or term.gate or entries.min() > 0
        self.value = atom.value(*self.args) if is_inside else np.full(term.count, np.nan)

    @cached_property
    def slope(self) -> Array:
        return np.asarray(self.term.atom.gradient(self.value, *self.args)[0])

    def _gated(self, entries: Array) -> Array:
        return entries if self._gate_slope is None else entries * self._gate_slope

    def _weighted(self, weights: Array, entries: Array) -> Array:
        return self._gated(weights * entries if self.term.atom.elementwise else weights[:, None] * entries)

    def slopes(self, weights: Array) -> Array:
        """Of the terms' weighted sum, in the table's entries."""
        return self._weighted(weights, self.slope).ravel()

    def tangent_after(self, step: Array, args: Sequence[Array]) -> Tangent:
        """With the slopes that the Hessian predicts after this step. Each term is touched at a point of its own."""
        atom = self.term.atom
        change = self._gated(self.term.table.change(step).reshape(self.slope.shape))
        base = args[0] + RULES[type(atom)].shift(atom, self.slope, change, *args)
        if self.term.gate:
            base = np.maximum(base, 0.0)  # only a rising tangent keeps the gate's own tangent below the term
        return atom.tangent_from(atom.inside([base, *args[1:]], atom.margin), args)

    def gradients(self) -> Array:
        table = self.term.table
        rows = [table.pulled(self.slopes(w)) if w.any() else None for w in self.term.weights]
        return np.array([np.zeros(table.variables) if row is None else row for row in rows])

    def hessian(self, multipliers: Array) -> Array:
        """Of the functions' weighted sum."""
        caution = self._caution
        atom = self.term.atom
        table = self.term.table
        weights = np.abs(multipliers @ self.term.weights)
        if isinstance(atom, QuadForm):
            rows = table.coefficients(np.arange(table.height)).reshape(len(weights), -1, table.variables)
            return np.asarray(sum(2 * w * (row.T @ (atom.matrix @ row)) for w, row in zip(weights, rows, strict=True)))
        diagonal, vectors = RULES[type(atom)].bend(atom, self.value, self.slope, *self.args)
        if isinstance(atom, Huber):
            diagonal = np.maximum(
                diagonal, 2 * caution * atom.threshold / np.maximum(abs(self.args[0]), atom.threshold)
            )
        if vectors is not None:
            vectors = vectors * np.sqrt(weights * (1 - caution * isinstance(atom, Norm2)))[:, None]
        return table.gram(self._gated(self._weighted(weights, diagonal)).ravel(), vectors)


@dataclass(frozen=True, eq=False)
class Kinks:
    """With u the table's entries less the level: terms `base + max(u, 0)`; or, with no weights, the rows u <= 0."""

    table: Table
    weights: Array | None = None
    base: Table | None = None
    level: int | None = None
    """Its place among the variables."""
    source: int | None = None
    block: int | None = None
    cuts: Cuts | None = None
    """They come from a node, from a block of the program, from cuts, or else from its bounds."""

    @cached_property
    def can_fold(self) -> bool:
        """Whether the terms count in the same proportions in each function."""
        weights = self.weights
        if weights is None or np.count_nonzero(weights.any(axis=1)) <= 1:
            return True
        return np.allclose(weights * weights.sum(), np.outer(weights.sum(axis=1), weights.sum(axis=0)), atol=0)

    def coefficients(self, index: Array, size: int) -> Array:
        """Of some rows, for `size` variables."""
        rows = self.table.coefficients(index)
        if size > self.table.variables:
            rows = np.pad(rows, ((0, 0), (0, size - self.table.variables)))
        if self.level is not None:
            rows[:, self.level] = -1.0
        return rows

    def pulled(self, weights: Array, size: int) -> Array:
        """The coefficients of a weighted sum of the rows."""
        row = np.zeros(size)
        row[: self.table.variables] = self.table.pulled(weights)
        if self.level is not None:
            row[self.level] = -weights.sum()
        return row

    def take(self, index: Array, factors: Array) -> Kinks:
        weights = None if self.weights is None else self.weights[:, index] * factors
        return replace(self, table=self.table.take(index), weights=weights, base=self.base and self.base.take(index))


@dataclass(frozen=True, eq=False)
class Sums:
    variables: int
    """The program's."""
    linear: Array
    """By function and variable, levels included."""
    constants: Array
    smooth: Sequence[SmoothTerm]
    kinks: Sequence[Kinks]
    blocks: Sequence[int]
    """Those of the program whose rows are the functions after the first."""
    remote: Sequence[RemoteTerm] = ()

    def kinks_at(self, point: Array) -> list[Array]:
        """The u of each set. Sets on the same data, such as an upper and a lower limit, share their pass over it."""
        products: Products = {}
        entries = [kinks.table.at(point[: self.variables], products) for kinks in self.kinks]
        return [
            u if kinks.level is None else u - point[kinks.level] for kinks, u in zip(self.kinks, entries, strict=True)
        ]

    @cached_property
    def affine_part(self) -> tuple[Array, Array]:
        """`linear` and `constants`, with the bases of the kinks."""
        linear = self.linear.copy()
        constants = self.constants.copy()
        for kinks in self.kinks:
            if kinks.base and kinks.weights is not None:
                constants += kinks.weights @ kinks.base.offset
                for function in np.flatnonzero(kinks.weights.any(axis=1)):
                    linear[function, : self.variables] += kinks.base.pulled(kinks.weights[function])
        return linear, constants


class SumsAt:
    """The sums at one point. Outside an atom's domain, its functions are infinite.

    `caution`, up to 1, bends the straight stretches of the terms in the Hessian, as reweighting would.
    """

    def __init__(self, sums: Sums, point: Array, of_kinks: Sequence[Array] | None = None, caution: float = 0.0) -> None:
        self.sums = sums
        self.point = point
        self.caution = caution
        x = point[: sums.variables]
        self.remote = [RemoteAt(term, x, caution) for term in sums.remote]
        self.curved: list[SmoothAt | RemoteAt] = [SmoothAt(term, term.table.at(x), caution) for term in sums.smooth]
        self.curved += self.remote
        self.of_kinks = sums.kinks_at(point) if of_kinks is None else of_kinks
        linear, constants = sums.affine_part
        self.smooth_values = linear @ point + constants + sum(at.term.weights @ at.value for at in self.curved)
        """With the affine part."""
        values = self.smooth_values + self.kinked_values(self.of_kinks)
        self.values = np.where(np.isfinite(values), values, np.inf)

    @property
    def rounding(self) -> float:
        """About the error of the objective that its affine part causes."""
        linear, constants = self.sums.affine_part
        return ROUNDING * float(np.abs(linear[0]) @ np.abs(self.point) + abs(constants[0]) + abs(self.values[0]))

    def kinked_values(self, of_kinks: Sequence[Array]) -> Array | float:
        pairs = zip(self.sums.kinks, of_kinks, strict=True)
        return sum(kinks.weights @ np.maximum(u, 0.0) for kinks, u in pairs if kinks.weights is not None)

    @cached_property
    def gradients(self) -> Array:
        """Of `smooth_values`."""
        gradients = self.sums.affine_part[0].copy()
        for at in self.curved:
            gradients[:, : self.sums.variables] += at.gradients()
        return gradients

    def hessian(self, multipliers: Array) -> Array:
        n = self.sums.variables
        hessian = np.zeros((len(self.point),) * 2)
        for at in self.curved:
            hessian[:n, :n] += at.hessian(multipliers)
        return hessian
